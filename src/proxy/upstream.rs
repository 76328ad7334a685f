//! A backend, and the time that it has to answer.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use futures_util::future::Either;
use http::{Response, StatusCode, Version, header};
use tokio::runtime::Handle;

use super::balance::Balancer;
use super::send::{Answered, Sending};
use super::{Download, UpstreamSettings, websocket};
use crate::error::{Code, Refusal};
use crate::exchange::{Exchange, Upload};
use crate::forward::{BackendHead, headers};

pub(crate) struct Upstream {
    balancer: Balancer,
}

impl Upstream {
    /// `earlier` is the upstream before a reload. An address that was unhealthy there starts as unhealthy here.
    pub(crate) fn new(settings: UpstreamSettings, workers: usize, earlier: Option<&Self>) -> Self {
        Self {
            balancer: Balancer::new(settings, workers, earlier.map(|earlier| &earlier.balancer)),
        }
    }

    pub(crate) fn settings(&self) -> &UpstreamSettings {
        &self.balancer.members.settings
    }

    pub(crate) fn workers(&self) -> usize {
        self.balancer.members.workers
    }

    pub(crate) fn start_health_checks(&self, runtime: &Handle) {
        if self.settings().health.is_some() {
            self.balancer.start_watching(runtime);
        }
    }

    /// Returns the number of healthy addresses, and the number of all addresses.
    pub(crate) fn count_addresses(&self) -> (usize, usize) {
        self.balancer.count_addresses()
    }

    /// Proxies a request, which may upgrade to a WebSocket. That is closed at the Unix time `expires`, if it is set.
    pub(crate) async fn forward(
        &self,
        head: &mut BackendHead,
        body: Upload,
        worker: usize,
        expires: Option<f64>,
    ) -> Result<Response<Download>, Refusal> {
        let exchange = Arc::clone(body.exchange());
        let client_upgrade = head.websocket.clone();
        if client_upgrade.is_some() {
            websocket::add_upgrade_headers(&mut head.headers);
        }
        let may_repeat = head.method.is_idempotent();
        let mut response = self.send(head, body, worker, may_repeat, None).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            headers::strip_hop_by_hop(response.headers_mut(), |_| false);
            return Ok(response);
        }

        let agreed = client_upgrade.filter(|_| headers::lists(response.headers(), &header::UPGRADE, "websocket"));
        let client = agreed.ok_or_else(|| {
            self.settings()
                .unavailable("it switched to a protocol that nobody asked for")
        })?;
        let backend = hyper::upgrade::on(&mut response);
        websocket::join(client, backend, response.body_mut().take_lease(), exchange, expires);
        headers::strip_hop_by_hop(response.headers_mut(), |_| false);
        websocket::add_upgrade_headers(response.headers_mut());
        Ok(response)
    }

    /// If the future is dropped after `gives_up`, that counts as the address's timeout.
    pub(crate) async fn send(
        &self,
        head: &mut BackendHead,
        body: Upload,
        worker: usize,
        may_repeat: bool,
        gives_up: Option<Instant>,
    ) -> Result<Response<Download>, Refusal> {
        let exchange: Arc<Exchange> = Arc::clone(body.exchange());
        let mut sending = Sending {
            choice: self.balancer.choose(worker).await?,
            may_repeat,
            may_provoke: false,
        };
        sending.choice.gives_up = gives_up;
        let span = head
            .trace
            .as_ref()
            .map(|parent| parent.begin_call(&head.method, &mut head.headers));
        let outcome = self
            .in_time(&mut sending, head, body, &exchange)
            .await
            .unwrap_or_else(|| {
                sending.choice.pool().retire_shared();
                Err(Refusal::from(Code::UpstreamTimeout).caused_by(format_args!("upstream {}", self.settings().name)))
            });
        if let Some(span) = span {
            sending.end_span(span, head, &outcome);
        }
        let outcome = outcome.map_err(|refusal| exchange.client_fault().unwrap_or(refusal));
        sending.choice.gives_up = None;
        match &outcome {
            Ok((response, _)) => sending.choice.note_answer(is_a_failure(response)),
            Err(refusal) if matches!(refusal.code, Code::UpstreamTimeout | Code::UpstreamUnavailable) => {
                sending.note_failure();
            }
            Err(_) => {}
        }
        let (mut response, mut lease) = outcome?;
        if exchange.has_huge_head() {
            lease.forbid_reuse();
        }
        *response.version_mut() = Version::HTTP_11;
        Ok(response.map(|body| Download::streamed(body, lease, exchange)))
    }

    /// Sends the request, or gives `None` at the timeout. That runs from the last byte sent, to allow long uploads.
    async fn in_time(
        &self,
        sending: &mut Sending<'_>,
        head: &mut BackendHead,
        body: Upload,
        exchange: &Exchange,
    ) -> Option<Answered> {
        let settings = self.settings();
        let mut attempts = pin!(if settings.is_http2 && head.websocket.is_none() {
            // The future is boxed, so that its size is not added to HTTP/1.1 requests.
            Either::Left(Box::pin(sending.over_http2(head, body)))
        } else {
            Either::Right(sending.over_http1(head, body))
        });
        let mut deadline = Instant::now() + settings.timeout;
        loop {
            if let Ok(outcome) = tokio::time::timeout_at(deadline.into(), &mut attempts).await {
                return Some(outcome);
            }
            let now = Instant::now();
            let since = if exchange.awaits_client.load(Relaxed) {
                now
            } else {
                exchange.last_progress()
            };
            deadline = since + settings.timeout;
            if deadline <= now {
                return None;
            }
        }
    }
}

/// gRPC's UNAVAILABLE is its 503.
fn is_a_failure<B>(response: &Response<B>) -> bool {
    let is_unavailable = || {
        response
            .headers()
            .get("grpc-status")
            .is_some_and(|status| status == "14")
    };
    response.status().is_server_error() || (response.version() == Version::HTTP_2 && is_unavailable())
}
