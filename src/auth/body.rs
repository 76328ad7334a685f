//! A request's body, as the decision sees it.

use bytes::Bytes;

use crate::error::{Code, Refusal};
use crate::share::Caller;

/// A body that is read only if the decision needs it, and can still be forwarded afterwards.
pub(crate) trait BodySource {
    fn state(&self) -> BodyState;

    /// Says whose share the body's memory comes from, if reading it takes any.
    fn charge_to(&mut self, _: Caller) -> Result<(), Refusal> {
        Ok(())
    }

    async fn read_whole(&mut self) -> Result<Bytes, Refusal>;
}

/// What is known of a body before it is read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BodyState {
    Empty,
    Readable,
    /// The request has a body, and the proxy that asks about it has not sent that.
    Withheld,
    /// The proxy that asks has not sent a body, and does not know whether there is one.
    Unknown,
    /// The auth request gives no sign of a body. A client may have seen to that, so it proves nothing.
    Unmentioned,
}

/// A whole body, or what is known of one that a proxy has not shown, with the reason for a rule that needs it.
pub(crate) type ShownBody = Result<Bytes, (BodyState, &'static str)>;

/// A body of which nothing more will arrive.
pub(crate) struct GivenBody {
    pub(crate) body: ShownBody,
    pub(crate) limit: usize,
}

impl BodySource for GivenBody {
    fn state(&self) -> BodyState {
        match &self.body {
            Ok(bytes) if bytes.is_empty() => BodyState::Empty,
            Ok(_) => BodyState::Readable,
            Err((state, _)) => *state,
        }
    }

    async fn read_whole(&mut self) -> Result<Bytes, Refusal> {
        match &self.body {
            Ok(bytes) if bytes.len() > self.limit => Err(body_too_large(self.limit)),
            Ok(bytes) => Ok(bytes.clone()),
            Err((_, reason)) => Err(Code::RequestMalformed.because(*reason)),
        }
    }
}

pub(crate) fn body_too_large(limit: usize) -> Refusal {
    Code::BodyTooLarge.because(format!(
        "The body is larger than the {limit} bytes that can be inspected"
    ))
}
