//! The file descriptors that client and backend connections may take, so that some are always left.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Descriptors set aside for the admin port, reloads, key fetches and the threads that are not workers.
const SPARE: usize = 96;
const FOR_EACH_WORKER: usize = 4;
/// New clients must leave this many descriptors free, for 503s and for the other clients' backend connections.
pub(crate) const MARGIN: usize = 32;

static ROOM: AtomicUsize = AtomicUsize::new(usize::MAX);
static TAKEN: AtomicUsize = AtomicUsize::new(0);

/// A permit for one file descriptor, held for as long as a connection is open.
pub(crate) struct Descriptor(());

/// Raises the limit on open files as far as it may, sets the connections' share of it, and returns the limit.
pub(crate) fn claim_all(workers: usize) -> usize {
    let limit = rlimit::increase_nofile_limit(u64::MAX)
        .ok()
        .and_then(|most| usize::try_from(most).ok())
        .unwrap_or(usize::MAX);
    ROOM.store(
        limit.saturating_sub(SPARE + FOR_EACH_WORKER * workers).max(2 * MARGIN),
        Relaxed,
    );
    limit
}

/// The descriptors that connections may take in all.
pub(crate) fn room() -> usize {
    ROOM.load(Relaxed)
}

impl Descriptor {
    pub(crate) fn take_leaving(margin: usize) -> Option<Self> {
        let (taken, descriptor) = (TAKEN.fetch_add(1, Relaxed), Self(()));
        (taken + margin < ROOM.load(Relaxed)).then_some(descriptor)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        TAKEN.fetch_sub(1, Relaxed);
    }
}
