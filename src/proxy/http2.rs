//! One HTTP/2 connection to a backend, and one request on it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use h2::client::{Builder, SendRequest};
use h2::{Reason, RecvStream};
use http::{Request, Response};
use http_body::Body;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::error::chain;
use crate::exchange::{NO_FRAME_BUDGET, Outbox, Piece, Unsent, Upload};
use crate::net::backend_stream::BackendStream;
use crate::net::frames::{Credits, OwnWindows, PacedFrames, UNLIMITED_WINDOW};

/// The most streams on one connection. RFC 9113 advises servers to allow at least this many.
const MOST_STREAMS: usize = 100;
const FIRST_WINDOW: usize = 64 << 10;
/// A connection takes no more requests once this many have failed or been cancelled. Servers close one after 100.
const MOST_BROKEN_STREAMS: usize = 64;
const LARGEST_RESPONSE_HEAD: u32 = 256 << 10;
/// How long a closing connection may take to write its last resets and GOAWAY, since a backend may never read them.
const LONGEST_FAREWELL: Duration = Duration::from_secs(1);

/// A connection that streams share. Each holds a reference, and it closes once the last reference is gone.
pub(super) struct Connection {
    sender: SendRequest<Piece>,
    credits: Arc<Credits>,
    is_retired: AtomicBool,
    broken_streams: AtomicUsize,
    _in_use: oneshot::Sender<()>,
}

/// One request's hold on a connection. Dropping it cancels what is left of the request's body.
pub(super) struct Stream {
    connection: Arc<Connection>,
    upload: Option<AbortOnDropHandle<()>>,
    has_ended_well: bool,
}

pub(super) enum SendError {
    /// The backend is known not to have acted on the request, so it is safe to send again (RFC 9113, 8.7).
    Unprocessed(String),
    ConnectionLost(String),
    Other(String),
}

impl Connection {
    /// Waits for the backend's settings, so that no request is sent beyond its limit on streams.
    pub(super) async fn open(socket: BackendStream) -> io::Result<Arc<Self>> {
        let credits = Credits::new(FIRST_WINDOW, true);
        let socket = OwnWindows::to_backend(socket, Arc::clone(&credits));
        let (sender, mut connection) = Builder::new()
            .initial_max_send_streams(0)
            .enable_push(false)
            .initial_window_size(UNLIMITED_WINDOW)
            .initial_connection_window_size(UNLIMITED_WINDOW)
            // Malformed responses to one caller must not end the connection. Broken streams retire it instead.
            .max_local_error_reset_streams(None)
            .data_frame_budget(NO_FRAME_BUDGET)
            .max_header_list_size(LARGEST_RESPONSE_HEAD)
            .handshake(PacedFrames::new(socket, LARGEST_RESPONSE_HEAD as usize))
            .await
            .map_err(io::Error::other)?;
        poll_fn(|context| match Pin::new(&mut connection).poll(context) {
            Poll::Ready(Ok(())) => Poll::Ready(Err(io::Error::other("it closed the connection before any request"))),
            Poll::Ready(Err(error)) => Poll::Ready(Err(io::Error::other(error))),
            Poll::Pending if connection.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        })
        .await?;
        let (_in_use, unused) = oneshot::channel();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = &mut connection => {}
                _ = unused => drop(timeout(LONGEST_FAREWELL, connection).await),
            }
        });
        Ok(Arc::new(Self {
            sender,
            credits,
            is_retired: false.into(),
            broken_streams: 0.into(),
            _in_use,
        }))
    }

    pub(super) fn takes_requests(&self) -> bool {
        let state = self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop()));
        !self.is_retired.load(Relaxed) && !matches!(state, Poll::Ready(Err(_)))
    }

    /// Whether the connection has no stream, and has had none that its server could hold against it.
    pub(super) fn is_free_for_anyone(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) == 1 && self.broken_streams.load(Relaxed) == 0
    }

    /// Whether another stream fits. It counts references, so call it on the pool's own and not on a clone.
    pub(super) fn has_room(self: &Arc<Self>) -> bool {
        let streams = Arc::strong_count(self) - 1;
        streams < MOST_STREAMS.min(self.sender.current_max_send_streams())
    }
}

impl Stream {
    pub(super) fn on(connection: Arc<Connection>) -> Self {
        Self {
            connection,
            upload: None,
            has_ended_well: false,
        }
    }

    pub(super) fn credits(&self) -> &Arc<Credits> {
        &self.connection.credits
    }

    /// Sends the request, and returns when the response's head comes. A task of its own sends any rest of `body`.
    pub(super) async fn send(
        &mut self,
        head: Request<()>,
        body: &mut Upload,
    ) -> Result<Response<RecvStream>, SendError> {
        let has_body = !body.is_end_stream();
        let sent = self.connection.sender.clone().send_request(head, !has_body);
        let (mut response, stream) = sent.map_err(|error| self.retire(SendError::Unprocessed(chain(&error))))?;
        let mut outbox = has_body.then(|| Outbox::new(stream, Arc::clone(body.exchange())));
        let response = poll_fn(|context| {
            if let Poll::Ready(response) = Pin::new(&mut response).poll(context) {
                return Poll::Ready(response.map_err(|error| self.failure(&error)));
            }
            match outbox.as_mut().map(|outbox| outbox.poll_deliver(body, context)) {
                Some(Poll::Ready(Err(Unsent::Broke(error)))) => {
                    return Poll::Ready(Err(SendError::Other(chain(&error))));
                }
                Some(Poll::Ready(Ok(()) | Err(Unsent::Unwanted))) => outbox = None,
                // A backend that stops reading before it responds is left to the upstream's timeout.
                Some(Poll::Ready(Err(Unsent::Unread)) | Poll::Pending) | None => {}
            }
            Poll::Pending
        })
        .await?;
        if let Some(mut outbox) = outbox {
            let mut body = body.take();
            let delivery = poll_fn(move |context| outbox.poll_deliver(&mut body, context));
            self.upload = Some(AbortOnDropHandle::new(tokio::spawn(delivery.map(drop))));
        }
        Ok(response)
    }

    /// Lets go of the stream once the response has ended. An unfinished upload may go on for `patience`.
    pub(super) fn release(mut self, patience: Duration) {
        self.has_ended_well = true;
        if let Some(upload) = self.upload.take().filter(|upload| !upload.is_finished())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(timeout(patience, async move {
                let _ = upload.await;
                drop(self);
            }));
        }
    }

    /// Classifies an error. h2 reports the backend's GOAWAY only to the streams that the backend left unprocessed.
    fn failure(&self, error: &h2::Error) -> SendError {
        let cause = chain(error);
        if error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM)) {
            self.retire(SendError::Unprocessed(cause))
        } else if error.is_io() {
            self.retire(SendError::ConnectionLost(cause))
        } else {
            SendError::Other(cause)
        }
    }

    fn retire(&self, failure: SendError) -> SendError {
        self.connection.is_retired.store(true, Relaxed);
        failure
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if !self.has_ended_well && self.connection.broken_streams.fetch_add(1, Relaxed) + 1 >= MOST_BROKEN_STREAMS {
            self.connection.is_retired.store(true, Relaxed);
        }
    }
}
