//! Holds a response body back while the client's socket is full.
//!
//! rustls accepts a chunk even then, so hyper would fetch another, and a stalled client would hold both in memory.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, SizeHint};

use crate::exchange::{BodyError, Paced, Polled};
use crate::proxy::Download;
use crate::server::client_connection::ClientConnection;

pub(super) struct WhileUnblocked {
    pub(super) body: Paced<Download>,
    pub(super) client: Arc<ClientConnection>,
}

impl Body for WhileUnblocked {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        if let Poll::Ready(error) = self.body.body.exchange().poll_evicted(context).map(BodyError::Evicted) {
            error.count();
            return Poll::Ready(Some(Err(error)));
        }
        if self.client.is_write_blocked() {
            // The socket wakes this task once it has been flushed.
            return Poll::Pending;
        }
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
