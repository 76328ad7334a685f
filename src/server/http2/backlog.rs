//! Bounds the resets that h2 queues for a client that sends faulty frames and reads nothing.
//!
//! Any frame can cause one reset. So reading pauses once many frames have come whose answers may still be queued.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use crate::net::frames::Frame;

const MOST_UNANSWERED: usize = 1024;

pub(super) struct Backlog {
    unanswered: AtomicUsize,
    /// The frames of responses that have been written since the last reset.
    since_a_reset: AtomicUsize,
    /// h2 serves its queued streams in turn. So this many such frames in a row show that no reset is queued.
    whole_round: usize,
}

impl Backlog {
    pub(super) fn new(streams: usize) -> Self {
        Self {
            unanswered: 0.into(),
            since_a_reset: 0.into(),
            whole_round: 2 * streams,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.unanswered.load(Relaxed) > MOST_UNANSWERED
    }

    pub(super) fn note_read(&self, frames: usize) {
        self.unanswered.fetch_add(frames, Relaxed);
    }

    pub(super) fn note_written(&self, frame: &Frame, context: &Context<'_>) {
        if frame.is_a_reset() {
            self.since_a_reset.store(0, Relaxed);
        } else if frame.is_part_of_a_message() && self.since_a_reset.fetch_add(1, Relaxed) >= self.whole_round {
            self.clear(context);
        }
    }

    /// Call this once nothing is queued.
    pub(super) fn clear(&self, context: &Context<'_>) {
        if self.is_full() {
            context.waker().wake_by_ref();
        }
        self.unanswered.store(0, Relaxed);
        self.since_a_reset.store(0, Relaxed);
    }
}
