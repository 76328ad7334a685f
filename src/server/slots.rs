//! The limit on open client connections.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::telemetry::metrics;

/// This many connections beyond the limit are told so with a 503. Any more are closed at once.
const TOLD_AT_ONCE: usize = 32;
/// Left for the admin port, reloads and key fetches.
const SPARE_DESCRIPTORS: usize = 96;

pub(super) struct Slots {
    open: AtomicUsize,
    over_limit: AtomicUsize,
    /// How many connections the process has file descriptors for.
    room: usize,
}

/// Held for as long as a connection's socket is open.
pub(super) struct Slot {
    slots: Arc<Slots>,
    pub(super) is_over_limit: bool,
}

impl Slots {
    pub(super) fn new(limit: usize) -> Self {
        let descriptors = rlimit::increase_nofile_limit(u64::MAX)
            .ok()
            .and_then(|most| usize::try_from(most).ok())
            .unwrap_or(usize::MAX);
        if descriptors / 2 < limit {
            let remedy = "raise the limit on open files to twice limits.connections, or lower that";
            tracing::warn!(
                descriptors,
                connections = limit,
                remedy,
                "too few file descriptors for a backend connection each"
            );
        }
        Self { open: 0.into(), over_limit: 0.into(), room: descriptors - SPARE_DESCRIPTORS.min(descriptors / 2) }
    }

    /// Only the accepting thread calls this, so the counts cannot overshoot.
    pub(super) fn take(self: &Arc<Self>, limit: usize) -> Option<Slot> {
        let is_over_limit = self.open() >= limit.min(self.room);
        if is_over_limit && self.over_limit.load(Relaxed) >= TOLD_AT_ONCE {
            return None;
        }
        let slot = Slot { slots: Arc::clone(self), is_over_limit };
        slot.count().fetch_add(1, Relaxed);
        metrics().open_connections.inc();
        Some(slot)
    }

    pub(super) fn open(&self) -> usize {
        self.open.load(Relaxed)
    }
}

impl Slot {
    fn count(&self) -> &AtomicUsize {
        if self.is_over_limit { &self.slots.over_limit } else { &self.slots.open }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.count().fetch_sub(1, Relaxed);
        metrics().open_connections.dec();
    }
}
