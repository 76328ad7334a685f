//! Hands an allowed request to its upstream, or to its federation's providers.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use http::request::Parts;
use http::{Response, StatusCode};

use super::Pipeline;
use super::record::Recorder;
use super::shares::after_sending;
use super::streams::is_a_stream;
use crate::auth::Pass;
use crate::decision::Matched;
use crate::error::{Code, Refusal};
use crate::exchange::{Buffer, Exchange, Upload};
use crate::federate::{Call, Federation, Provider};
use crate::forward::{BackendHead, Forwarded};
use crate::proxy::Download;
use crate::snapshot::Backend;

impl Pipeline<'_> {
    pub(super) async fn deliver(
        &self,
        matched: &Matched<'_>,
        head: &mut Parts,
        body: Upload,
        pass: &Pass<'_>,
        record: &Recorder<'_>,
    ) -> Result<Response<Download>, Refusal> {
        match matched.route.backend.as_ref().ok_or(Code::RouteNotFound)? {
            Backend::Single(upstream) => {
                let mut head = self.backend_head(matched, head, pass, record);
                let closes = matched
                    .route
                    .access
                    .policy()
                    .is_some_and(|own| own.close_websockets_at_expiry);
                let expiry = pass.identity().filter(|_| closes).and_then(|own| own.expires());
                let upstream = self.snapshot.config.upstream_for(upstream, pass.tenant());
                let is_listed = is_a_stream(&body) && self.list_stream(matched, pass, body.exchange());
                let response = upstream.forward(&mut head, body, self.peer.worker, expiry).await?;
                if !is_listed && (response.status() == StatusCode::SWITCHING_PROTOCOLS || is_a_stream(response.body()))
                {
                    self.list_stream(matched, pass, response.body().exchange());
                }
                Ok(response)
            }
            // This future is boxed, so that other requests do not carry its size.
            Backend::Federated(federation) => {
                Box::pin(self.federate(federation, matched, head, body, pass, record)).await
            }
        }
    }

    /// Returns whether a revocation can now end the exchange. Report mode refuses nothing, so it ends nothing either.
    fn list_stream(&self, matched: &Matched<'_>, pass: &Pass<'_>, exchange: &Arc<Exchange>) -> bool {
        let identity = pass.identity().filter(|_| !matched.route.access.is_reporting());
        let add = |identity| {
            self.services
                .streams
                .add(self.peer.worker, exchange, identity, pass.session())
        };
        identity.map(add).is_some()
    }

    async fn federate<'r>(
        &'r self,
        federation: &'r Federation,
        matched: &Matched<'_>,
        head: &mut Parts,
        body: Upload,
        pass: &Pass<'_>,
        record: &Recorder<'_>,
    ) -> Result<Response<Download>, Refusal> {
        let scope = self.evaluator().scope(head, matched, pass);
        let upstream = |own: &'r Provider| self.snapshot.config.upstream_for(&own.upstream, pass.tenant());
        let call = Call {
            head: self.backend_head(matched, head, pass, record),
            worker: self.peer.worker,
            limits: self.snapshot.config.limits.buffers,
            scope,
            upstreams: federation.providers.iter().map(upstream).collect(),
        };
        let exchange = Arc::clone(body.exchange());
        let mut response = federation.answer(call, body).await?;
        if let Poll::Ready(refusal) = poll_fn(|context| Poll::Ready(exchange.poll_evicted(context))).await {
            return Err(refusal);
        }
        let merged = std::mem::take(response.body_mut());
        *response.body_mut() =
            Buffer::charge(merged, self.snapshot.config.limits.buffers, &exchange).map_err(after_sending)?;
        let response = Download::respond(record.without_body_for_head(response), &exchange);
        if is_a_stream(response.body()) {
            self.list_stream(matched, pass, &exchange);
        }
        Ok(response)
    }

    fn backend_head(
        &self,
        matched: &Matched<'_>,
        head: &mut Parts,
        pass: &Pass<'_>,
        record: &Recorder<'_>,
    ) -> BackendHead {
        let (config, peer) = (&self.snapshot.config, self.peer);
        let forwarded = Forwarded {
            address: &peer.address_text,
            is_trusted_proxy: peer.is_among(&config.listener.trusted_proxies),
            is_tls: peer.is_tls,
            host: matched.target.host.value.clone(),
            request_id: record.request_id.clone(),
            trace: record.span.as_ref().map(|span| span.as_parent()),
        };
        BackendHead::new(head, pass, &matched.route.forwarding, &config.reserved, forwarded)
    }
}
