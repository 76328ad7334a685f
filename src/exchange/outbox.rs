//! A body that leaves over HTTP/2, no faster than its receiver takes it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h2::{Reason, SendStream};
use http_body::Body;

use super::body::StallTimer;
use super::body_error::BodyError;
use super::pace::{Pace, Receipt};
use super::{Exchange, Upload};
use crate::telemetry::metrics;

const LARGEST_PIECE: usize = 16 << 10;

/// Bytes in h2's queue. Their request counts as in flight until they have been written.
pub(crate) struct Piece {
    bytes: Bytes,
    _receipt: Receipt,
    exchange: Arc<Exchange>,
}

/// Sends one body on an HTTP/2 stream. Dropping it before the body is through resets the stream.
pub(crate) struct Outbox {
    stream: SendStream<Piece>,
    exchange: Arc<Exchange>,
    pace: Pace,
    stall_timer: StallTimer,
    /// What is left of the last frame that the body gave.
    unsent: Bytes,
    has_queued_all: bool,
    is_through: bool,
}

pub(crate) enum Unsent {
    /// The receiver ended the stream.
    Unwanted,
    /// The receiver stopped reading the body, and the idle timeout passed.
    Unread,
    Broke(BodyError),
}

impl Unsent {
    /// Counts and logs a response that the client stopped reading. `Download` counts those that broke off.
    pub(crate) fn count(&self) {
        if matches!(self, Self::Unread) {
            metrics().broken_responses.inc();
            tracing::warn!(cause = "the client stopped reading", "response cut short");
        }
    }
}

impl Outbox {
    pub(crate) fn new(stream: SendStream<Piece>, exchange: Arc<Exchange>) -> Self {
        Self {
            stream,
            exchange,
            pace: Pace::default(),
            stall_timer: StallTimer::default(),
            unsent: Bytes::new(),
            has_queued_all: false,
            is_through: false,
        }
    }

    /// Feeds `body` to h2. It is ready once all of the body is in h2's queue, or sending has failed.
    pub(crate) fn poll_send(
        &mut self,
        body: &mut (impl Body<Data = Bytes, Error = BodyError> + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<Result<(), Unsent>> {
        while !self.has_queued_all {
            if self.stream.poll_reset(context).is_ready() {
                return Poll::Ready(Err(Unsent::Unwanted));
            }
            if self.pace.poll_room(context).is_pending() {
                return self.poll_stall(context);
            }
            if self.unsent.is_empty() {
                ready!(self.poll_take(body, context))?;
            } else {
                let length = self.unsent.len().min(LARGEST_PIECE);
                let bytes = self.unsent.split_to(length);
                self.queue(bytes, self.unsent.is_empty() && body.is_end_stream())?;
            }
        }
        Poll::Ready(Ok(()))
    }

    pub(crate) fn is_written(&self) -> bool {
        self.pace.is_all_written()
    }

    /// Waits until what has been queued is written, or its receiver has read nothing for the idle timeout.
    pub(crate) fn poll_written(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Unsent>> {
        if self.pace.poll_all_written(context).is_pending() {
            return self.poll_stall(context);
        }
        self.is_through = true;
        Poll::Ready(Ok(()))
    }

    /// `poll_send`, and then `poll_written`.
    pub(crate) fn poll_deliver(&mut self, body: &mut Upload, context: &mut Context<'_>) -> Poll<Result<(), Unsent>> {
        ready!(self.poll_send(body, context))?;
        self.poll_written(context)
    }

    fn poll_take(
        &mut self,
        body: &mut (impl Body<Data = Bytes, Error = BodyError> + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<Result<(), Unsent>> {
        Poll::Ready(match ready!(Pin::new(body).poll_frame(context)) {
            Some(Ok(frame)) => match frame.into_data().map_err(|frame| frame.into_trailers()) {
                Ok(data) => {
                    self.unsent = data;
                    Ok(())
                }
                Err(trailers) => {
                    self.has_queued_all = true;
                    self.stream
                        .send_trailers(trailers.unwrap_or_default())
                        .map_err(|_| Unsent::Unwanted)
                }
            },
            Some(Err(error)) => {
                self.stream.send_reset(reason_to_pass_on(&error));
                Err(Unsent::Broke(error))
            }
            None => self.queue(Bytes::new(), true),
        })
    }

    fn queue(&mut self, bytes: Bytes, is_last: bool) -> Result<(), Unsent> {
        self.has_queued_all = is_last;
        let piece = Piece {
            _receipt: self.pace.charge(bytes.len()),
            exchange: Arc::clone(&self.exchange),
            bytes,
        };
        self.stream.send_data(piece, is_last).map_err(|_| Unsent::Unwanted)
    }

    fn poll_stall(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Unsent>> {
        self.stall_timer
            .poll(&self.exchange, context)
            .map(|()| Err(Unsent::Unread))
    }
}

/// Picks the reset reason to relay, from which gRPC takes its status. Three would be untrue of this hop, and become
/// INTERNAL_ERROR: that all is well, that the receiver broke the protocol, and that nothing was processed.
fn reason_to_pass_on(error: &BodyError) -> Reason {
    const UNTRUE: [Reason; 3] = [Reason::NO_ERROR, Reason::PROTOCOL_ERROR, Reason::REFUSED_STREAM];
    match error {
        BodyError::Reset(error) if error.is_reset() && error.is_remote() => error.reason(),
        _ => None,
    }
    .filter(|reason| !UNTRUE.contains(reason))
    .unwrap_or(Reason::INTERNAL_ERROR)
}

impl Drop for Outbox {
    fn drop(&mut self) {
        if !self.is_through {
            self.stream.send_reset(Reason::CANCEL);
        }
    }
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        self.exchange.note_progress();
    }
}
