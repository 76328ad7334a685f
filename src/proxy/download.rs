//! A response's body, on its way to the client.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Response};
use http_body::{Body, Frame, SizeHint};

use super::pool::Lease;
use crate::exchange::{Arriving, BodyError, Exchange, Polled, StreamedBody};
use crate::forward::headers::strip_hop_by_hop;
use crate::net::buffers::LARGEST_READ;

/// A client that has taken this much is reading, since its socket alone would have held less.
const PROOF_OF_MOVEMENT: usize = 192 << 10;

/// A response body. Once it has ended, its backend connection goes back to the pool.
pub(crate) struct Download {
    body: StreamedBody,
    exchange: Arc<Exchange>,
    lease: Option<Lease>,
    /// The bytes that have been passed on.
    passed: usize,
    /// Trailers that the gateway adds to a response of its own. A backend's trailers come through `body`.
    trailers: Option<Box<HeaderMap>>,
}

/// The last piece of a body that was read in wide pieces. It keeps the connection that its memory is charged to.
struct LastPiece {
    bytes: Bytes,
    lease: Option<Lease>,
}

impl AsRef<[u8]> for LastPiece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for LastPiece {
    fn drop(&mut self) {
        self.lease
            .take()
            .into_iter()
            .for_each(|lease| lease.release(Instant::now()));
    }
}

impl Download {
    /// Wraps a response that the gateway made itself.
    pub(crate) fn respond(response: Response<Bytes>, exchange: &Arc<Exchange>) -> Response<Self> {
        response.map(|bytes| Self {
            body: StreamedBody::new(bytes, None),
            exchange: Arc::clone(exchange),
            lease: None,
            passed: 0,
            trailers: None,
        })
    }

    pub(crate) fn end_with(&mut self, trailers: HeaderMap) {
        self.trailers = Some(trailers.into());
    }

    pub(super) fn streamed(body: Option<Arriving>, lease: Lease, exchange: Arc<Exchange>) -> Self {
        Self {
            body: StreamedBody::new(Bytes::new(), body),
            exchange,
            lease: Some(lease),
            passed: 0,
            trailers: None,
        }
    }

    pub(crate) fn exchange(&self) -> &Arc<Exchange> {
        &self.exchange
    }

    pub(super) fn take_lease(&mut self) -> Option<Lease> {
        self.lease.take()
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        let Self {
            body,
            exchange,
            lease,
            passed,
            trailers,
        } = self.get_mut();
        let mut frame = ready!(body.poll(exchange, context));
        match &mut frame {
            Some(Ok(frame)) => {
                if let Some(data) = frame.data_mut() {
                    let before = std::mem::replace(passed, passed.saturating_add(data.len()));
                    if body.has_ended() && data.len() > LARGEST_READ {
                        let (bytes, lease) = (std::mem::take(data), lease.take());
                        *data = Bytes::from_owner(LastPiece { bytes, lease });
                    } else if let Some(lease) = lease
                        .as_mut()
                        .filter(|_| (before..*passed).contains(&PROOF_OF_MOVEMENT))
                    {
                        lease.widen_reads(exchange);
                    }
                } else if let Some(trailers) = frame.trailers_mut() {
                    strip_hop_by_hop(trailers, |name| name == CONTENT_LENGTH);
                }
            }
            Some(Err(error)) => error.count(),
            None => frame = trailers.take().map(|trailers| Ok(Frame::trailers(*trailers))),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.has_ended() && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.trailers.is_some() {
            SizeHint::default()
        } else {
            self.body.size_hint()
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(lease) = self.lease.take().filter(|_| self.body.has_ended()) {
            lease.release(self.exchange.last_progress());
        }
    }
}
