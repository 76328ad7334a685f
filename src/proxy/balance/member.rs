//! One address of an upstream, and what is known of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use http::HeaderValue;

use super::outlier::Record;
use crate::proxy::dial::Dialer;
use crate::proxy::pool::Pool;

pub(in crate::proxy) struct Member {
    /// The index of the entry in `url` that this address came from.
    pub(super) server: usize,
    pub(in crate::proxy) authority: HeaderValue,
    pub(in crate::proxy) dialer: Arc<Dialer>,
    /// One connection pool for each worker.
    pools: Vec<Arc<Pool>>,
    /// The number of requests that are waiting for a response head from this address.
    pub(super) waiting: AtomicUsize,
    is_healthy: AtomicBool,
    pub(super) record: Record,
}

impl Member {
    pub(super) fn new(server: usize, authority: HeaderValue, dialer: Dialer, workers: usize, is_healthy: bool) -> Self {
        let dialer = Arc::new(dialer);
        Self {
            server,
            authority,
            pools: (0..workers).map(|_| Pool::new(Arc::clone(&dialer))).collect(),
            dialer,
            waiting: 0.into(),
            is_healthy: is_healthy.into(),
            record: Record::default(),
        }
    }

    pub(super) fn pool(&self, worker: usize) -> &Arc<Pool> {
        &self.pools[worker % self.pools.len()]
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.is_healthy.load(Relaxed)
    }

    pub(super) fn takes_requests(&self) -> bool {
        self.is_healthy() && !self.record.is_away()
    }

    /// Records whether the address is healthy, and logs it if that has changed.
    pub(super) fn note(&self, upstream: &str, outcome: Result<(), &str>) {
        if self.is_healthy.swap(outcome.is_ok(), Relaxed) == outcome.is_ok() {
            return;
        }
        let address = &self.dialer.destination;
        match outcome {
            Ok(()) => tracing::info!(upstream, %address, "a backend is healthy again"),
            Err(cause) => tracing::warn!(upstream, %address, cause, "a backend is unhealthy"),
        }
    }
}
