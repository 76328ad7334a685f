//! One request to one provider, within the deadline that all share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use super::{Federation, Provider, Scope, json};
use crate::error::Code;
use crate::exchange::{Buffer, BufferError, BufferLimits, Exchange, Upload, lack_of_buffers};
use crate::forward::{BackendHead, headers};
use crate::proxy::Upstream;
use crate::respond::REQUEST_ID;
use crate::telemetry::metrics;

pub(crate) struct Call<'a> {
    pub(crate) head: BackendHead,
    pub(crate) worker: usize,
    pub(crate) limits: BufferLimits,
    pub(crate) scope: Scope<'a>,
    /// Each provider's upstream for this caller, in the providers' order.
    pub(crate) upstreams: Vec<&'a Upstream>,
}

pub(super) struct FanOut<'a> {
    pub(super) federation: &'a Federation,
    pub(super) call: Call<'a>,
    pub(super) body: Bytes,
    exchange: Arc<Exchange>,
    began: Instant,
}

pub(super) enum Reply {
    /// A 2xx whose body is empty or JSON.
    Found(Response<Bytes>),
    NotFound(Response<Bytes>),
    Failed(ProviderFailure),
}

#[derive(Clone)]
pub(super) struct ProviderFailure {
    pub(super) status: StatusCode,
    pub(super) latency: Duration,
    /// The provider's response body, or empty if the gateway found the failure.
    pub(super) body: Bytes,
    /// The reason for a failure that the gateway found itself. It goes only to the log.
    cause: Option<String>,
}

impl<'a> FanOut<'a> {
    pub(super) fn new(federation: &'a Federation, mut call: Call<'a>, body: Bytes, exchange: Arc<Exchange>) -> Self {
        let head = &mut call.head;
        if head.method == Method::HEAD {
            head.method = Method::GET;
        }
        (head.websocket, head.expects_continue) = (None, false);
        head.headers
            .insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        for name in [header::EXPECT, header::TRAILER, header::RANGE, header::IF_RANGE] {
            head.headers.remove(name);
        }
        // A validator of the merged answer means nothing to a provider, and a 304 could not be merged.
        if head.method == Method::GET {
            head.headers.remove(header::IF_NONE_MATCH);
            head.headers.remove(header::IF_MODIFIED_SINCE);
        }
        Self {
            federation,
            call,
            body,
            exchange,
            began: Instant::now(),
        }
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub(super) async fn ask(&self, provider: &Provider, target: PathAndQuery) -> Reply {
        let reply = self.attempt(provider, target).await;
        self.record(provider, &reply);
        reply
    }

    /// Like `ask`, but it leaves no trace in the log or the metrics.
    pub(super) async fn attempt(&self, provider: &Provider, target: PathAndQuery) -> Reply {
        let timeout = self.federation.timeout;
        let outcome = tokio::time::timeout_at((self.began + timeout).into(), self.fetch(provider, target)).await;
        let response = match outcome {
            Ok(Ok(response)) => response,
            Ok(Err((status, cause))) => return Reply::Failed(self.failure(status, &cause)),
            Err(_) => {
                return Reply::Failed(ProviderFailure {
                    latency: timeout,
                    ..self.failure(StatusCode::GATEWAY_TIMEOUT, "no whole answer in time")
                });
            }
        };
        match response.status() {
            StatusCode::NOT_FOUND => Reply::NotFound(response),
            status if status.is_success() => Reply::Found(response),
            status => Reply::Failed(ProviderFailure {
                status,
                latency: self.elapsed(),
                body: response.into_body(),
                cause: None,
            }),
        }
    }

    pub(super) fn failure(&self, status: StatusCode, cause: &str) -> ProviderFailure {
        ProviderFailure {
            status,
            latency: self.elapsed(),
            body: Bytes::new(),
            cause: Some(cause.into()),
        }
    }

    /// Records a failure that the gateway found.
    pub(super) fn fail(&self, provider: &Provider, status: StatusCode, cause: &str) -> ProviderFailure {
        let failure = self.failure(status, cause);
        self.record(provider, &Reply::Failed(failure.clone()));
        failure
    }

    pub(super) fn record(&self, provider: &Provider, reply: &Reply) {
        metrics()
            .provider_responses
            .with_label_values(&[&self.federation.route, reply.status().as_str(), &provider.label()])
            .inc();
        if let Reply::Failed(ProviderFailure { cause: Some(cause), .. }) = reply {
            let request_id = self.call.head.headers.get(REQUEST_ID).and_then(|id| id.to_str().ok());
            tracing::warn!(
                route = self.federation.route,
                provider = provider.label(),
                cause,
                request_id,
                "provider failed"
            );
        }
    }

    async fn fetch(&self, provider: &Provider, target: PathAndQuery) -> Result<Response<Bytes>, (StatusCode, String)> {
        let mut head = BackendHead {
            target,
            ..self.call.head.clone()
        };
        let (may_repeat, body) = (
            head.method == Method::GET,
            Upload::whole(self.body.clone(), Arc::clone(&self.exchange)),
        );
        let mut all = self.federation.providers.iter().zip(&self.call.upstreams);
        let own = all.find(|(own, _)| std::ptr::eq(*own, provider));
        let response = own
            .map_or(&*provider.upstream, |(_, upstream)| upstream)
            .send(
                &mut head,
                body,
                self.call.worker,
                may_repeat,
                Some(self.began + self.federation.timeout),
            )
            .await
            .map_err(|refusal| {
                let status = if refusal.code == Code::UpstreamTimeout {
                    StatusCode::GATEWAY_TIMEOUT
                } else {
                    StatusCode::BAD_GATEWAY
                };
                (status, refusal.cause.clone().unwrap_or_default())
            })?;
        let (mut head, mut download) = response.into_parts();
        let mut buffer = Buffer::default();
        let filled = buffer.fill(&mut download, self.call.limits, &self.exchange).await;
        if filled == Err(BufferError::OverTotal) && may_repeat {
            self.exchange.shed(lack_of_buffers());
        }
        let body = match readable(&head.headers, filled, Bytes::from_owner(buffer)) {
            Ok(body) if !head.status.is_success() => body,
            Ok(body) => json::checked(body).map_err(|cause| (StatusCode::BAD_GATEWAY, cause.into()))?,
            Err(cause) if head.status.is_success() => return Err((StatusCode::BAD_GATEWAY, cause.into())),
            Err(_) => Bytes::new(),
        };
        headers::strip_hop_by_hop(&mut head.headers, |name| {
            [
                header::CONTENT_LENGTH,
                header::CONTENT_ENCODING,
                header::TRAILER,
                header::WARNING,
            ]
            .contains(name)
        });
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers);
        Ok(response)
    }
}

fn readable(headers: &HeaderMap, filled: Result<(), BufferError>, body: Bytes) -> Result<Bytes, &'static str> {
    match filled {
        Err(BufferError::TooLarge) => Err("its body is larger than limits.inspected_body"),
        Err(BufferError::OverTotal) => Err("the bodies being read together exceed limits.buffered_total"),
        Err(BufferError::Broke) => Err("its body broke off"),
        Ok(())
            if headers::list_items(headers, &header::CONTENT_ENCODING)
                .any(|coding| !coding.eq_ignore_ascii_case(b"identity")) =>
        {
            Err("its body is compressed, though it was asked not to be")
        }
        Ok(()) => Ok(body),
    }
}

impl Reply {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Found(response) | Self::NotFound(response) => response.status(),
            Self::Failed(failure) => failure.status,
        }
    }

    pub(super) fn is_refusal(&self) -> bool {
        matches!(self, Self::Failed(failure) if failure.is_refusal())
    }
}

impl ProviderFailure {
    /// Whether the status is one with which providers refuse a query option.
    pub(super) fn is_refusal(&self) -> bool {
        matches!(self.status.as_u16(), 400 | 422 | 501)
    }

    /// Whether asking again may help.
    pub(super) fn is_transient(&self) -> bool {
        self.status.is_server_error() && !self.is_refusal()
            || matches!(self.status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
    }
}
