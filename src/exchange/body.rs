//! What request and response bodies share. They stream, and fail rather than end early.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::Sleep;

use super::body_error::{BodyError, Polled};
use super::{Exchange, Inbox};

/// A body as a connection delivers it.
pub(crate) enum Arriving {
    Http1(Incoming),
    Http2(Box<Inbox>),
}

impl Arriving {
    /// Wraps hyper's body, or returns `None` if the message has no body.
    pub(crate) fn from_http1(body: Incoming) -> Option<Self> {
        (!body.is_end_stream()).then_some(Self::Http1(body))
    }

    pub(crate) fn unread(&self) -> Option<u64> {
        match self {
            Self::Http1(body) => body.size_hint().exact(),
            Self::Http2(inbox) => inbox.unread(),
        }
    }

    pub(crate) fn poll_frame(&mut self, payer: Option<&Exchange>, context: &mut Context<'_>) -> Polled {
        match self {
            Self::Http1(body) => Pin::new(body).poll_frame(context).map_err(BodyError::Broke),
            Self::Http2(inbox) => inbox.poll_frame(payer, context),
        }
    }

    pub(crate) fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(inbox) => inbox.is_end_stream(),
        }
    }
}

/// A body made of the bytes that were read ahead, followed by those that are still to arrive.
#[derive(Default)]
pub(crate) struct StreamedBody {
    pub(super) buffered: Bytes,
    pub(crate) rest: Option<Arriving>,
    stall_timer: StallTimer,
}

impl StreamedBody {
    pub(crate) fn new(buffered: Bytes, rest: Option<Arriving>) -> Self {
        Self {
            buffered,
            rest,
            stall_timer: StallTimer::default(),
        }
    }

    pub(crate) fn poll(&mut self, exchange: &Exchange, context: &mut Context<'_>) -> Polled {
        if !self.buffered.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.buffered)))));
        }
        let Some(rest) = &mut self.rest else {
            return Poll::Ready(None);
        };
        let Poll::Ready(frame) = rest.poll_frame(Some(exchange), context) else {
            return self
                .stall_timer
                .poll(exchange, context)
                .map(|()| Some(Err(BodyError::Stalled)));
        };
        exchange.note_progress();
        let has_ended = match &frame {
            Some(Ok(frame)) => frame.is_trailers() || rest.is_end_stream(),
            Some(Err(_)) => false,
            None => true,
        };
        if has_ended {
            self.rest = None;
        }
        Poll::Ready(frame)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.buffered.is_empty() && self.rest.is_none()
    }

    pub(crate) fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(Some(0), Arriving::unread);
        rest.map_or_else(SizeHint::default, |rest| {
            SizeHint::with_exact(rest.saturating_add(self.buffered.len() as u64))
        })
    }
}

/// Applies the idle timeout to a body. It allocates its timer only once the body has to wait.
#[derive(Default)]
pub(super) struct StallTimer(Option<Pin<Box<Sleep>>>);

impl StallTimer {
    /// Is ready once the exchange has stalled. Progress either way counts, since one direction may be silent for long.
    pub(crate) fn poll(&mut self, exchange: &Exchange, context: &mut Context<'_>) -> Poll<()> {
        loop {
            let deadline = exchange.last_progress() + exchange.idle_timeout;
            let timer = self
                .0
                .get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline.into())));
            ready!(timer.as_mut().poll(context));
            if deadline <= Instant::now() {
                return Poll::Ready(());
            }
            timer.as_mut().reset(deadline.into());
        }
    }
}
