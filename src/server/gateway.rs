//! What all of the gateway's threads share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use tokio::runtime::Handle;

use super::connection_limit::ConnectionLimit;
use super::readiness::Readiness;
use crate::pipeline::Services;
use crate::snapshot::Snapshot;
use crate::telemetry::log;

pub(super) struct Gateway {
    snapshot: ArcSwap<Snapshot>,
    pub(super) services: Services,
    pub(super) connections: Arc<ConnectionLimit>,
    pub(super) readiness: Readiness,
    draining: AtomicBool,
    background: Handle,
    /// The settings that a reload cannot change, as they were at the start.
    fixed: [(&'static str, String); 3],
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Serving,
    /// The gateway still accepts connections, but asks clients to go elsewhere.
    Leaving,
    /// The gateway closes each connection once the requests that have begun on it are finished.
    Closing,
}

impl Gateway {
    pub(super) fn new(snapshot: Arc<Snapshot>, background: Handle) -> Self {
        log::set_format(snapshot.config.log_format);
        let gateway = Self {
            services: Services::new(snapshot.config.listener.workers),
            connections: Arc::new(ConnectionLimit::new(
                snapshot.config.limits.connections,
                snapshot.config.listener.workers,
            )),
            readiness: Readiness::default(),
            draining: false.into(),
            background,
            fixed: fixed_settings(&snapshot),
            snapshot: ArcSwap::new(Arc::clone(&snapshot)),
        };
        gateway.install(snapshot);
        gateway
    }

    pub(super) fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    pub(super) fn install(&self, snapshot: Arc<Snapshot>) {
        log::set_format(snapshot.config.log_format);
        snapshot.config.start_background(&self.background);
        snapshot
            .tenants
            .keys
            .iter()
            .for_each(|keys| keys.start(&self.background));
        for ((key, running), (_, configured)) in self.fixed.iter().zip(fixed_settings(&snapshot)) {
            if *running != configured {
                tracing::warn!(key, running, configured, "this change needs a restart");
            }
        }
        // The replica may be ready now, though nobody has asked yet.
        self.readiness.awaited_issuer(&self.snapshot());
        self.snapshot.store(snapshot);
    }

    pub(super) fn begin_draining(&self) {
        self.draining.store(true, Relaxed);
    }

    pub(super) fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }
}

fn fixed_settings(snapshot: &Snapshot) -> [(&'static str, String); 3] {
    let listener = &snapshot.config.listener;
    [
        ("listen.address", listener.address.to_string()),
        ("admin.address", listener.admin_address.to_string()),
        ("listen.workers", listener.workers.to_string()),
    ]
}
