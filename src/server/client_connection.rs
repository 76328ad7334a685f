//! What one client connection's socket, requests and timeouts share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use bytes::Bytes;
use http::{HeaderMap, Response};

use super::gateway::Gateway;
use super::head_budget::UnfinishedHead;
use super::workarounds::{HeadTimer, Linger};
use crate::error::Refusal;
use crate::exchange::{Activity, Demand, Exchange};
use crate::ext_authz;
use crate::net::peer::Peer;
use crate::pipeline::Pipeline;
use crate::snapshot::{Limits, Snapshot};

pub(super) struct ClientConnection {
    pub(super) gateway: Arc<Gateway>,
    pub(super) peer: Peer,
    /// The limits as they were when the connection opened.
    pub(super) limits: Limits,
    pub(super) is_over_limit: bool,
    pub(super) activity: Arc<Activity>,
    /// Whether the client speaks HTTP/2, which its first bytes show.
    pub(super) is_http2: AtomicBool,
    pub(super) is_write_blocked: AtomicBool,
    pub(super) head: UnfinishedHead,
    pub(super) head_timer: HeadTimer,
    pub(super) linger: Linger,
}

impl ClientConnection {
    pub(super) fn new(gateway: Arc<Gateway>, peer: Peer, limits: Limits, is_over_limit: bool) -> Self {
        Self {
            gateway,
            peer,
            limits,
            is_over_limit,
            activity: Arc::new(Activity::new(limits.buffers.total)),
            is_http2: false.into(),
            is_write_blocked: false.into(),
            head: UnfinishedHead::default(),
            head_timer: HeadTimer::default(),
            linger: Linger::default(),
        }
    }

    pub(super) fn is_http2(&self) -> bool {
        self.is_http2.load(Relaxed)
    }

    pub(super) fn is_write_blocked(&self) -> bool {
        self.is_write_blocked.load(Relaxed)
    }

    /// The head size limit for hyper and h2. It is looser than `limits.headers`, so that the refusal is our own.
    pub(super) fn largest_head(&self) -> usize {
        self.limits.headers * 2 + (64 << 10)
    }

    /// Charges the arriving head to `limits.unfinished_heads`. Returns false if the head must be given up.
    pub(super) fn hold_head(&self, size: usize, context: &Context<'_>) -> bool {
        let budget = || self.gateway.snapshot().config.limits.unfinished_heads;
        self.head.hold(size, budget, context.waker())
    }

    pub(super) fn begin(&self, demand: Demand, headers: &HeaderMap) -> Arc<Exchange> {
        let streams = || self.gateway.snapshot().config.limits.streams;
        let caller = || {
            let snapshot = self.gateway.snapshot();
            self.peer
                .unchecked_caller(headers, &snapshot.config.listener.trusted_proxies)
        };
        self.activity.begin(self.limits.idle_timeout, demand, streams, caller)
    }

    pub(super) fn refuse_unreadable(&self, refusal: &Refusal) -> Response<Bytes> {
        let snapshot = self.gateway.snapshot();
        let response = self.pipeline(&snapshot).refuse_unreadable(refusal);
        ext_authz::relayable(snapshot.config.listener.dialect, response)
    }

    pub(super) fn pipeline<'a>(&'a self, snapshot: &'a Snapshot) -> Pipeline<'a> {
        Pipeline {
            services: &self.gateway.services,
            snapshot,
            peer: &self.peer,
        }
    }
}
