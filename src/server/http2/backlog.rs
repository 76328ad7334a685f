//! Bounds the resets that h2 queues for a client that sends faulty frames and reads nothing.
//!
//! Each stream can cause one reset. So reading pauses once frames have come for many whose resets may still be queued.

use std::task::Context;

use foldhash::HashSet;
use parking_lot::Mutex;

use crate::net::frames::Frame;

const MOST_RESETS: usize = 1024;
/// This many frames come and go without a note of their streams, since the queue is nearly always emptied at once.
const UNNOTED_FRAMES: usize = 128;

pub(super) struct Backlog {
    most_streams: usize,
    state: Mutex<State>,
}

/// What has happened since the queue was last known to hold no reset.
#[derive(Default)]
struct State {
    frames: usize,
    streams: HashSet<u32>,
    /// The frames of responses that have been written since the last reset.
    since_a_reset: usize,
}

impl Backlog {
    pub(super) fn new(most_streams: usize) -> Self {
        Self {
            most_streams,
            state: Mutex::default(),
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.state.lock().streams.len() > self.most_streams + MOST_RESETS
    }

    pub(super) fn note_read(&self, streams: impl Iterator<Item = u32>) {
        let mut state = self.state.lock();
        for stream in streams {
            state.frames = state.frames.saturating_add(1);
            if state.frames > UNNOTED_FRAMES {
                state.streams.insert(stream);
            }
        }
    }

    /// h2 serves its queued streams in turn. So two rounds of responses' frames in a row show that no reset is queued.
    pub(super) fn note_written(&self, frame: &Frame, context: &Context<'_>) {
        let mut state = self.state.lock();
        state.since_a_reset = if frame.is_a_reset() {
            0
        } else {
            state.since_a_reset + usize::from(frame.is_part_of_a_message())
        };
        if state.since_a_reset > 2 * self.most_streams {
            drop(state);
            self.clear(context);
        }
    }

    /// Call this once nothing is queued.
    pub(super) fn clear(&self, context: &Context<'_>) {
        if self.is_full() {
            context.waker().wake_by_ref();
        }
        *self.state.lock() = State::default();
    }
}
