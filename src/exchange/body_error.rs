//! How a body can fail.

use std::task::Poll;

use bytes::Bytes;
use http_body::Frame;

use crate::error::{Refusal, chain};
use crate::telemetry::metrics;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the body stalled")]
    Stalled,
    #[error("the body broke off")]
    Broke(#[from] hyper::Error),
    #[error("the body broke off")]
    Reset(#[from] h2::Error),
    #[error("the trailers are too large")]
    TrailersTooLarge,
    /// The gateway ended it, as when its caller held the most of a limit or was revoked.
    #[error("{}", .0.reason)]
    Evicted(Refusal),
}

impl BodyError {
    /// Counts and logs a response that this error has ended.
    pub(crate) fn count(&self) {
        metrics().broken_responses.inc();
        tracing::warn!(cause = chain(self), "response cut short");
    }
}

pub(crate) type Polled = Poll<Option<Result<Frame<Bytes>, BodyError>>>;
