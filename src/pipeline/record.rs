//! The one place where a request is counted, logged and traced.

use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Response, header};

use super::line::Line;
use crate::auth::Pass;
use crate::decision::Matched;
use crate::error::{Code, Refusal, Witness};
use crate::net::peer::Peer;
use crate::redact::{escape_controls, loggable};
use crate::respond::{ChallengeHints, REQUEST_ID, RequestTraits, Style};
use crate::share::Caller;
use crate::snapshot::{CompiledConfig, Route};
use crate::spans::{Span, Tracer};
use crate::telemetry::log::{self, AccessLog, WhenFull};
use crate::telemetry::{RouteMetrics, metrics};
use crate::text::new_request_id;

/// The `route` label of requests that have none.
pub(crate) const NO_ROUTE: &str = "none";
/// The status under which nginx, too, counts a client that left before its answer.
const CLIENT_LEFT: u16 = 499;

pub(super) struct Recorder<'a> {
    peer: &'a Peer,
    unrouted: &'a RouteMetrics,
    config: &'a CompiledConfig,
    route: Option<&'a Route>,
    /// The route's index in the config.
    place: usize,
    /// Whose share of the log the line comes from.
    pub(super) caller: Caller,
    pub(super) request_id: HeaderValue,
    traits: RequestTraits,
    began: Instant,
    is_head: bool,
    /// The fields of the log line, unless nothing is logged.
    line: Option<Box<Line>>,
    pub(super) span: Option<Box<Span>>,
    is_admitted: bool,
    is_finished: bool,
}

impl<'a> Recorder<'a> {
    pub(super) fn new(
        peer: &'a Peer,
        unrouted: &'a RouteMetrics,
        config: &'a CompiledConfig,
        head: &Parts,
        began: Instant,
    ) -> Self {
        let (mut traits, access_log) = (RequestTraits::of(&head.headers), config.access_log);
        // A gRPC refusal has the status 200, which a proxy would take for an admission.
        traits.is_grpc &= config.listener.dialect.is_none();
        Self {
            peer,
            unrouted,
            config,
            route: None,
            place: 0,
            caller: Caller::NOBODY,
            request_id: traits.request_id.take().unwrap_or_else(new_request_id),
            traits,
            began,
            is_head: head.method == Method::HEAD,
            line: (access_log != AccessLog::None).then(|| Box::new(Line::of(head))),
            span: config
                .tracer
                .as_ref()
                .map(|tracer| begin_span(tracer, config, peer, head)),
            is_admitted: false,
            is_finished: false,
        }
    }

    pub(super) fn note_route(&mut self, &Matched { route, ref target }: &Matched<'a>) {
        (self.route, self.place) = (Some(route), target.route);
        if let Some(line) = &mut self.line {
            line.captures.clone_from(&target.captures);
        }
    }

    /// Fails if the request's line would be lost, and the config would rather refuse the request.
    pub(super) fn check_room(&self) -> Result<(), Refusal> {
        if self.keeps_its_line() && !log::has_room_for(self.caller) {
            return Err(Code::Overloaded.because("The request cannot be logged, and log.when_full is refuse"));
        }
        Ok(())
    }

    fn keeps_its_line(&self) -> bool {
        self.config.when_log_is_full == WhenFull::Refuse && self.config.access_log == AccessLog::All
    }

    pub(super) fn note_pass(&mut self, pass: &Pass<'_>) {
        if let (true, Some(line)) = (
            self.config.access_log == AccessLog::All || pass.reported().is_some(),
            &mut self.line,
        ) {
            line.caller = match pass.identity() {
                Some(identity) => Some(identity.witness(&self.config.trust.logged_claims).into()),
                None => pass.reported().and_then(|refusal| refusal.witness.clone()),
            };
        }
        if let (Some(refusal), Some(route)) = (pass.reported(), self.route) {
            route.metrics.count_reported(refusal.code);
            self.log("would refuse", None, Some(refusal));
        }
        self.is_admitted = true;
    }

    /// A head that could not be parsed has no method or target to log.
    pub(super) fn forget_request_line(&mut self) {
        if let Some(line) = &mut self.line {
            **line = Line::default();
        }
        self.span.iter_mut().for_each(|span| span.discard());
    }

    pub(super) fn answer<B>(&mut self, mut response: Response<B>) -> Response<B> {
        response
            .headers_mut()
            .entry(REQUEST_ID)
            .or_insert_with(|| self.request_id.clone());
        self.finish(response.status().as_u16(), None);
        response
    }

    pub(super) fn refuse_unrouted(&mut self, refusal: &Refusal) -> Response<Bytes> {
        self.refuse(Style::Oauth, refusal, &ChallengeHints::default())
    }

    pub(super) fn refuse(&mut self, style: Style, refusal: &Refusal, hints: &ChallengeHints<'_>) -> Response<Bytes> {
        metrics().count_error(refusal);
        self.finish(style.status(refusal.code).as_u16(), Some(refusal));
        self.without_body_for_head(style.respond(refusal, hints, &self.traits, &self.request_id))
    }

    /// Drops the body of an answer to HEAD, which hyper does only for HTTP/1.1.
    pub(super) fn without_body_for_head(&self, mut response: Response<Bytes>) -> Response<Bytes> {
        if self.is_head && !response.body().is_empty() {
            let length = std::mem::take(response.body_mut()).len();
            response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
        }
        response
    }

    fn finish(&mut self, status: u16, refusal: Option<&Refusal>) {
        self.is_finished = true;
        let series = self.route.map_or(self.unrouted, |route| &route.metrics);
        series.count_request(status, refusal.map(|refusal| refusal.code), self.began.elapsed());
        if let Some(span) = &mut self.span {
            if let Some(route) = self.route {
                span.set_route(&route.path);
                span.set("tenantgate.route", &route.name);
            }
            span.set_outcome(Some(status), refusal.map(|refusal| refusal.code));
        }
        if refusal.is_some() || self.config.access_log == AccessLog::All {
            self.log(
                if refusal.is_some() { "refused" } else { "request" },
                Some(status),
                refusal,
            );
        }
    }

    fn log(&self, message: &str, status: Option<u16>, refusal: Option<&Refusal>) {
        let Some(line) = &self.line else {
            return;
        };
        let nobody = Witness::default();
        let caller = refusal.and_then(|refusal| refusal.witness.as_deref());
        let caller = caller.or(line.caller.as_deref()).unwrap_or(&nobody);
        let matcher = self.config.table.matchers().get(self.place);
        let captures = line.captures(matcher.into_iter().flat_map(|own| own.path.capture_names()));
        let token = refusal
            .and_then(|refusal| refusal.position)
            .map(|position| position.to_string());
        let _charged = log::charge_to(self.caller, self.is_admitted && self.keeps_its_line());
        tracing::info!(
            message,
            status,
            code = refusal.map(|refusal| refusal.code.name()),
            reason = refusal.map(|refusal| &*refusal.reason),
            cause = refusal.and_then(|refusal| refusal.cause.as_deref()),
            token,
            route = self.route.map_or(NO_ROUTE, |route| &route.name),
            operation = self.route.and_then(|route| route.operation.as_deref()),
            method = line.method.as_ref().map(|method| loggable(method.as_str())).as_deref(),
            host = line.host().map(loggable).as_deref(),
            path = line.uri.as_ref().map(|uri| loggable(uri.path())).as_deref(),
            captures = (!captures.is_empty()).then(|| log::json(&captures)).as_deref(),
            issuer = caller.issuer,
            subject = caller.subject,
            client = caller.client,
            tenant = caller.tenant,
            token_id = caller.token_id,
            key_id = caller.key_id,
            auxiliary_tenants = caller.auxiliary_tenants.as_ref().map(log::json).as_deref(),
            claims = (!caller.claims.is_empty())
                .then(|| log::json(&caller.claims))
                .as_deref(),
            config = self.config.digest,
            peer = self.peer.address_text.to_str().ok(),
            request_id = self.request_id.to_str().ok(),
            trace_id = self.span.as_ref().map(|span| span.trace_id()),
            duration_ms = self.began.elapsed().as_micros() as f64 / 1000.0,
        );
    }
}

impl Drop for Recorder<'_> {
    fn drop(&mut self) {
        if !self.is_finished {
            self.finish(CLIENT_LEFT, None);
        }
    }
}

fn begin_span(tracer: &Tracer, config: &CompiledConfig, peer: &Peer, head: &Parts) -> Box<Span> {
    let trusted_proxies = &config.listener.trusted_proxies;
    let mut span = tracer.begin(head, peer.is_among(trusted_proxies));
    if span.is_sampled() {
        span.set("url.scheme", if peer.is_tls { "https" } else { "http" });
        span.set("url.path", &escape_controls(loggable(head.uri.path())));
        span.set(
            "client.address",
            &peer.client_address(&head.headers, trusted_proxies).to_string(),
        );
    }
    span
}
