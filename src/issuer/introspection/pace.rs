//! How many calls an issuer gets at once. One that has a queue of its own must get fewer, or all would time out.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::share::{Terms, Turns};

const FIRST_WIDTH: usize = 3;
const LEAST_WIDTH: usize = 2;
/// Milliseconds within which an answer is quick, and beyond which it is slow, unless the issuer is always that slow.
const QUICK: u64 = 500;
const SLOW: u64 = 1800;

pub(super) struct Lane {
    pub(super) turns: Turns,
    /// The milliseconds of the quickest recent answer, which is about what a call takes with no queue.
    quickest: AtomicU64,
}

impl Lane {
    pub(super) fn new(terms: Terms) -> Self {
        let turns = Turns::new(terms);
        turns.adjust_width(isize::MIN, FIRST_WIDTH);
        Self {
            turns,
            quickest: u64::MAX.into(),
        }
    }

    /// `time` is `None` for a call that timed out.
    pub(super) fn note_call(&self, time: Option<Duration>) {
        let step = time.map_or(-2, |time| {
            let (time, before) = (time.as_millis() as u64, self.quickest.load(Relaxed));
            let quickest = time.min(before.saturating_add(1 + before / 100));
            self.quickest.store(quickest, Relaxed);
            // The first answer is the quickest so far however slow it is, so that alone says nothing.
            let is_quick = time <= QUICK || (before < u64::MAX && time <= quickest * 5 / 4);
            isize::from(is_quick) - isize::from(time > SLOW.max(quickest * 3 / 2))
        });
        self.turns.adjust_width(step, LEAST_WIDTH);
    }
}
