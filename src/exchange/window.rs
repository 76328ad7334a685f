//! How far one HTTP/2 body may run ahead of its reader. That grows while the reader waits for more, and shrinks when
//! it does not, so that only a fast transfer over a long distance holds much.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Exchange, Growth};
use crate::net::frames::Credits;

/// This much fills a link of a gigabit with a round trip of 60 ms.
const LARGEST: usize = 8 << 20;
const LARGEST_STEP: usize = 64 << 10;
const GROWTH_IN_A_ROUND: usize = 8;
/// A body that takes longer to use up its window is not held back by that.
const LONGEST_ROUND: Duration = Duration::from_secs(1);

pub(super) struct Window {
    credits: Arc<Credits>,
    stream: u32,
    size: usize,
    /// The bytes that the sender has been allowed and the reader has not taken.
    outstanding: usize,
    /// What the reader has taken since the sender was last allowed more.
    unanswered: usize,
    round: Round,
    growth: Option<Growth>,
}

/// The time in which the reader takes one window's worth.
#[derive(Default)]
struct Round {
    began: Option<Instant>,
    taken: usize,
    has_waited: bool,
}

impl Window {
    pub(super) fn new(credits: &Arc<Credits>, stream: u32) -> Self {
        Self {
            credits: Arc::clone(credits),
            stream,
            size: credits.first_window,
            outstanding: credits.first_window,
            unanswered: 0,
            round: Round::default(),
            growth: None,
        }
    }

    /// Notes that the reader has taken all that has arrived.
    pub(super) fn note_drained(&mut self) {
        self.round.has_waited = true;
    }

    /// Notes what the reader has taken, and returns how much more the sender may now send.
    /// `unread` is what is left of a body of known length. With no `payer`, the window keeps its size.
    pub(super) fn refill(&mut self, taken: usize, unread: Option<u64>, payer: Option<&Exchange>) -> usize {
        self.outstanding = self.outstanding.saturating_sub(taken);
        if let Some(exchange) = payer.filter(|_| self.credits.may_grow) {
            self.round.taken += taken;
            self.adapt(unread, exchange);
        }
        self.unanswered += taken;
        if self.unanswered < (self.size / 4).min(LARGEST_STEP) && self.outstanding > 0 {
            return 0;
        }
        // A window shrinks by halves of what is taken. A sender that got nothing meanwhile would time out.
        let more = (std::mem::take(&mut self.unanswered) / 2).max(self.size.saturating_sub(self.outstanding));
        self.credits.give(self.stream, more);
        self.outstanding += more;
        more
    }

    fn adapt(&mut self, unread: Option<u64>, exchange: &Exchange) {
        let (now, first) = (exchange.last_progress(), self.credits.first_window);
        let is_slow = now.saturating_duration_since(*self.round.began.get_or_insert(now)) > LONGEST_ROUND;
        // A sender that has not seen our settings yet stops one byte short of the first window.
        if !is_slow && self.round.taken + 1 < self.size {
            return;
        }
        let Round { taken, has_waited, .. } = std::mem::take(&mut self.round);
        self.round.began = Some(now);
        let wanted = match (is_slow, has_waited) {
            (true, _) => taken.min(self.size),
            (false, true) => LARGEST.min(self.size * GROWTH_IN_A_ROUND),
            (false, false) => self.size / 2,
        };
        let needed = unread
            .and_then(|unread| usize::try_from(unread).ok())
            .unwrap_or(usize::MAX);
        let extra = wanted.min(needed).saturating_sub(first);
        if extra == 0 && self.growth.is_none() {
            return;
        }
        let growth = self.growth.get_or_insert_with(Growth::new);
        self.size = first + extra.min(growth.fair_size(exchange));
        growth.resize(self.size.max(self.outstanding) - first, exchange);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.credits.withdraw(self.stream);
    }
}
