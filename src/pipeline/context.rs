//! What the pipeline works with, beside the request itself.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};

use super::record::{NO_ROUTE, Recorder};
use super::streams::Streams;
use crate::auth::AuthState;
use crate::decision::Evaluator;
use crate::error::Refusal;
use crate::forward::CredentialCache;
use crate::limit::Buckets;
use crate::net::peer::Peer;
use crate::snapshot::Snapshot;
use crate::telemetry::RouteMetrics;
use crate::text::unix_now;

/// State that must survive a reload, and so cannot be in the snapshot.
pub(crate) struct Services {
    pub(crate) auth_state: AuthState,
    pub(super) streams: Streams,
    pub(crate) buckets: Buckets,
    /// It is made when a route first needs it.
    pub(super) credentials: LazyLock<Arc<CredentialCache>>,
    unrouted: RouteMetrics,
}

/// The pipeline for one request, under the snapshot that was current when it began.
pub(crate) struct Pipeline<'a> {
    pub(crate) services: &'a Services,
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) peer: &'a Peer,
}

impl Services {
    pub(crate) fn new(workers: usize) -> Self {
        Self {
            auth_state: AuthState::new(workers),
            streams: Streams::new(workers),
            buckets: Buckets::default(),
            credentials: LazyLock::new(Arc::default),
            unrouted: RouteMetrics::new(NO_ROUTE),
        }
    }

    /// Ends the streams of callers that are now revoked or suspended.
    pub(crate) fn end_revoked_streams(&self, snapshot: &Snapshot) {
        self.streams.end_the_revoked(snapshot, &self.auth_state);
    }
}

impl<'a> Pipeline<'a> {
    /// Records and answers a request that the server has refused for reasons of its own.
    pub(crate) fn refuse(&self, head: &Parts, refusal: &Refusal) -> Response<Bytes> {
        self.begin_record(head, Instant::now()).refuse_unrouted(refusal)
    }

    /// Records and answers a request whose head could not be parsed.
    pub(crate) fn refuse_unreadable(&self, refusal: &Refusal) -> Response<Bytes> {
        let mut record = self.begin_record(&Request::new(()).into_parts().0, Instant::now());
        record.forget_request_line();
        record.refuse_unrouted(refusal)
    }

    pub(super) fn evaluator(&self) -> Evaluator<'a> {
        Evaluator {
            snapshot: self.snapshot,
            peer: self.peer,
            auth_state: &self.services.auth_state,
            buckets: Some(&self.services.buckets),
            now: unix_now(),
            is_dry_run: false,
        }
    }

    pub(super) fn begin_record(&self, head: &Parts, began: Instant) -> Recorder<'a> {
        Recorder::new(self.peer, &self.services.unrouted, &self.snapshot.config, head, began)
    }
}
