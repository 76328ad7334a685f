//! Getting a request to a backend in each version of HTTP, and sending it again where that is safe.

mod http1;
mod http2;

use http::{HeaderValue, Response};

use super::Address;
use super::balance::Choice;
use super::pool::Lease;
use crate::error::Refusal;
use crate::exchange::Arriving;
use crate::forward::BackendHead;
use crate::redact::{escape_controls, loggable};
use crate::spans::Span;

pub(super) struct Sending<'a> {
    pub(super) choice: Choice<'a>,
    /// Whether the backend may safely act on the request twice.
    pub(super) may_repeat: bool,
    /// Whether the request itself could make a healthy backend close the connection.
    pub(super) may_provoke: bool,
}

pub(super) type Answered = Result<(Response<Option<Arriving>>, Lease), Refusal>;

impl Sending<'_> {
    /// Counts a timeout or a lost connection against the address.
    pub(super) fn note_failure(&self) {
        if !self.may_provoke {
            self.choice.note_answer(true);
        }
    }

    fn host<'a>(&'a self, head: &'a BackendHead) -> &'a HeaderValue {
        if self.choice.settings().preserve_host && !head.host.is_empty() {
            &head.host
        } else {
            &self.choice.member().authority
        }
    }

    /// Ends the span of the backend call, which names the address that was tried last.
    pub(super) fn end_span(&self, mut span: Box<Span>, head: &BackendHead, outcome: &Answered) {
        if !span.is_sampled() {
            return;
        }
        let (member, server) = (self.choice.member(), self.choice.server());
        match &server.address {
            Address::Tcp(host, port) => {
                span.set("server.address", host);
                span.set_number("server.port", *port);
            }
            Address::Unix(path) => span.set("server.address", &path.to_string_lossy()),
        }
        let scheme = if server.server_name.is_some() { "https" } else { "http" };
        let (authority, path) = (
            member.authority.to_str().unwrap_or_default(),
            escape_controls(loggable(head.target.path())),
        );
        span.set("url.full", &format!("{scheme}://{authority}{path}"));
        span.set("tenantgate.upstream", &self.choice.settings().name);
        span.set("tenantgate.upstream.address", &member.dialer.destination.to_string());
        match outcome {
            Ok((response, _)) => span.set_outcome(Some(response.status().as_u16()), None),
            Err(refusal) => span.set_outcome(None, Some(refusal.code)),
        }
    }

    fn unavailable(&self, cause: &str) -> Refusal {
        self.choice.settings().unavailable(cause)
    }
}
