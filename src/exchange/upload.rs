//! A request's body, on its way to the backend.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::Exchange;
use super::body::{Arriving, StreamedBody};
use super::body_error::{BodyError, Polled};
use crate::error::{Code, Refusal};
use crate::forward::Reserved;

const LONGEST_DISCARD: Duration = Duration::from_secs(2);
/// A body up to this size is kept until the response comes, so that it can be sent again.
pub(crate) const LARGEST_REPEATED: usize = 64 << 10;

/// A request body. Most requests have none, and hyper copies it often, so it is kept small.
pub(crate) struct Upload {
    exchange: Arc<Exchange>,
    content: Option<Box<Content>>,
}

#[derive(Default)]
struct Content {
    body: StreamedBody,
    /// Trailers that arrived while the body was being read ahead.
    trailers: Option<HeaderMap>,
    reserved: Option<Arc<Reserved>>,
    /// The client is not asked for its body until this future is ready.
    go_ahead: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
    /// Whether to read and drop any unread body at the end, so that the client does not lose its response to a reset.
    discards_rest: bool,
    /// A copy of what has been read since `record`. It is dropped once it would exceed `LARGEST_REPEATED`.
    recording: Option<Recording>,
}

#[derive(Default)]
struct Recording {
    bytes: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl Upload {
    pub(crate) fn new(
        body: Option<Arriving>,
        exchange: Arc<Exchange>,
        reserved: &Arc<Reserved>,
        discards_rest: bool,
    ) -> Self {
        let content = body.map(|body| {
            let (body, reserved) = (StreamedBody::new(Bytes::new(), Some(body)), Some(Arc::clone(reserved)));
            Box::new(Content {
                body,
                reserved,
                discards_rest,
                ..Content::default()
            })
        });
        Self { exchange, content }
    }

    pub(crate) fn whole(bytes: Bytes, exchange: Arc<Exchange>) -> Self {
        let mut upload = Self {
            exchange,
            content: None,
        };
        if !bytes.is_empty() {
            upload.put_back(bytes, None);
        }
        upload
    }

    /// Returns the body's first piece without consuming it.
    pub(crate) async fn peek(&mut self) -> Option<Bytes> {
        let piece = self.frame().await?.ok()?.into_data().ok()?;
        self.put_back(piece.clone(), None);
        Some(piece)
    }

    pub(crate) fn exchange(&self) -> &Arc<Exchange> {
        &self.exchange
    }

    pub(crate) fn buffered_if_whole(&self) -> Option<Bytes> {
        match &self.content {
            Some(content) => content.body.rest.is_none().then(|| content.body.buffered.clone()),
            None => Some(Bytes::new()),
        }
    }

    /// Returns a copy of the body, if all of it has been read ahead.
    pub(crate) fn try_clone(&self) -> Option<Self> {
        let mut copy = Self {
            exchange: Arc::clone(&self.exchange),
            content: None,
        };
        if let Some(content) = &self.content {
            copy.put_back(self.buffered_if_whole()?, content.trailers.clone());
        }
        Some(copy)
    }

    /// Returns what was read ahead to the front of the body.
    pub(super) fn put_back(&mut self, bytes: Bytes, trailers: Option<HeaderMap>) {
        let content = self.content.get_or_insert_default();
        (content.body.buffered, content.trailers) = (bytes, trailers);
    }

    /// Starts to keep a copy of what is read, for `rewind`.
    pub(crate) fn record(&mut self) {
        if let Some(content) = &mut self.content {
            content.recording = Some(Recording::default());
        }
    }

    /// Goes back to where `record` was called. Returns false if too much has been read since.
    pub(crate) fn rewind(&mut self) -> bool {
        let Some(content) = &mut self.content else {
            return true;
        };
        let Some(Recording { mut bytes, trailers }) = content.recording.take() else {
            return false;
        };
        bytes.extend_from_slice(&content.body.buffered);
        content.body.buffered = bytes.into();
        content.trailers = trailers.or(content.trailers.take());
        true
    }

    /// Moves the body out and leaves an empty one. It also ends any recording.
    pub(crate) fn take(&mut self) -> Self {
        let mut content = self.content.take();
        if let Some(content) = &mut content {
            content.recording = None;
        }
        Self {
            exchange: Arc::clone(&self.exchange),
            content,
        }
    }

    pub(crate) fn hold_until(&mut self, go_ahead: impl Future<Output = ()> + Send + Sync + 'static) {
        self.content.get_or_insert_default().go_ahead = Some(Box::pin(go_ahead));
    }
}

impl Recording {
    fn with(mut self, frame: &Frame<Bytes>) -> Option<Self> {
        let data = frame.data_ref().map_or(&[][..], |data| data);
        if self.bytes.len() + data.len() > LARGEST_REPEATED {
            return None;
        }
        self.bytes.reserve_exact(data.len());
        self.bytes.extend_from_slice(data);
        self.trailers = frame.trailers_ref().cloned();
        Some(self)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let Some(content) = &mut self.content else {
            return;
        };
        let Some(rest) = content.body.rest.take() else {
            return;
        };
        self.exchange.note_unread_body(true);
        if content.discards_rest
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(timeout(LONGEST_DISCARD, discard(rest, Arc::clone(&self.exchange))));
        }
    }
}

async fn discard(mut rest: Arriving, exchange: Arc<Exchange>) {
    // hyper ends a body of known length only when the next request comes.
    while !rest.is_end_stream()
        && let Some(frame) = poll_fn(|context| rest.poll_frame(None, context)).await
    {
        if frame.is_err() {
            return;
        }
    }
    exchange.note_unread_body(false);
}

impl Exchange {
    /// Returns the refusal to give if the request failed because the client's body stalled or broke off.
    pub(crate) fn client_fault(&self) -> Option<Refusal> {
        if self.upload_stalled.load(Relaxed) {
            return Some(Code::RequestTimeout.into());
        }
        self.upload_broke
            .load(Relaxed)
            .then(|| Code::RequestMalformed.because("The request body broke off or is badly framed"))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        let Self {
            exchange,
            content: Some(content),
        } = self.get_mut()
        else {
            return Poll::Ready(None);
        };
        if let Some(go_ahead) = &mut content.go_ahead {
            ready!(go_ahead.as_mut().poll(context));
            content.go_ahead = None;
        }
        let polled = content.body.poll(exchange, context);
        exchange.awaits_client.store(polled.is_pending(), Relaxed);
        exchange.upload_ended.store(content.body.rest.is_none(), Relaxed);
        let mut frame =
            ready!(polled).or_else(|| content.trailers.take().map(|trailers| Ok(Frame::trailers(trailers))));
        match &mut frame {
            Some(Ok(frame)) => {
                if let (Some(trailers), Some(reserved)) = (frame.trailers_mut(), &content.reserved) {
                    reserved.scrub_trailers(trailers);
                }
                content.recording = content.recording.take().and_then(|recording| recording.with(frame));
            }
            Some(Err(BodyError::Stalled)) => exchange.upload_stalled.store(true, Relaxed),
            Some(Err(_)) => exchange.upload_broke.store(true, Relaxed),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.content
            .as_ref()
            .is_none_or(|content| content.body.has_ended() && content.trailers.is_none())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Some(content) if content.trailers.is_some() => SizeHint::default(),
            Some(content) => content.body.size_hint(),
            None => SizeHint::with_exact(0),
        }
    }
}
