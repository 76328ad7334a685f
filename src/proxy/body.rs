//! Request and response bodies. They stream, and fail rather than end early.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::Sleep;

use super::pool::Lease;
use super::{Exchange, Reserved};
use crate::error::{Code, Refusal, chain};
use crate::telemetry::metrics;

const LONGEST_DISCARD: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the body stalled")]
    Stalled,
    #[error("the body broke off")]
    Broke(#[source] hyper::Error),
}

type Polled = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

/// Bytes at hand, then whatever is still to arrive.
struct Flow {
    at_hand: Bytes,
    rest: Option<Incoming>,
    exchange: Arc<Exchange>,
    /// Made only once the body has to wait.
    stall_timer: Option<Pin<Box<Sleep>>>,
}

impl Flow {
    fn new(at_hand: Bytes, rest: Option<Incoming>, exchange: Arc<Exchange>) -> Self {
        Self { at_hand, rest: rest.filter(|rest| !rest.is_end_stream()), exchange, stall_timer: None }
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Polled {
        if !self.at_hand.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.at_hand)))));
        }
        let Some(rest) = &mut self.rest else {
            return Poll::Ready(None);
        };
        if let Poll::Ready(frame) = Pin::new(&mut *rest).poll_frame(context) {
            self.exchange.note_progress();
            let has_ended = match &frame {
                Some(Ok(frame)) => frame.is_trailers() || rest.is_end_stream(),
                Some(Err(_)) => false,
                None => true,
            };
            if has_ended {
                self.rest = None;
            }
            return Poll::Ready(frame.map(|frame| frame.map_err(BodyError::Broke)));
        }
        // Progress either way counts, since one half of a two-way stream may be silent for long.
        loop {
            let deadline = self.exchange.last_progress() + self.exchange.idle_timeout;
            let timer = self.stall_timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline.into())));
            ready!(timer.as_mut().poll(context));
            if deadline <= Instant::now() {
                return Poll::Ready(Some(Err(BodyError::Stalled)));
            }
            timer.as_mut().reset(deadline.into());
        }
    }

    fn has_ended(&self) -> bool {
        self.at_hand.is_empty() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(Some(0), |rest| rest.size_hint().exact());
        rest.map_or_else(SizeHint::default, |rest| SizeHint::with_exact(rest.saturating_add(self.at_hand.len() as u64)))
    }
}

/// A request body.
pub(crate) struct Upload {
    flow: Flow,
    /// Trailers that arrived while the body was being read ahead.
    trailers: Option<Box<HeaderMap>>,
    reserved: Option<Arc<Reserved>>,
    /// The client is not asked for its body before this is ready.
    go_ahead: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
    /// What is unread at the end is read and dropped, or the client could lose its response to a reset.
    discards_rest: bool,
}

impl Upload {
    pub(crate) fn new(body: Incoming, exchange: Arc<Exchange>, reserved: &Arc<Reserved>, discards_rest: bool) -> Self {
        let flow = Flow::new(Bytes::new(), Some(body), exchange);
        Self {
            reserved: (!flow.has_ended()).then(|| Arc::clone(reserved)),
            flow,
            trailers: None,
            go_ahead: None,
            discards_rest,
        }
    }

    pub(super) fn whole(bytes: Bytes, exchange: Arc<Exchange>) -> Self {
        Self {
            flow: Flow::new(bytes, None, exchange),
            trailers: None,
            reserved: None,
            go_ahead: None,
            discards_rest: false,
        }
    }

    pub(super) fn exchange(&self) -> &Arc<Exchange> {
        &self.flow.exchange
    }

    pub(super) fn at_hand_if_whole(&self) -> Option<Bytes> {
        self.flow.rest.is_none().then(|| self.flow.at_hand.clone())
    }

    /// A copy, if all of the body is at hand.
    pub(super) fn try_clone(&self) -> Option<Self> {
        let mut copy = Self::whole(self.at_hand_if_whole()?, Arc::clone(self.exchange()));
        copy.trailers.clone_from(&self.trailers);
        Some(copy)
    }

    /// Returns what was read ahead to the front of the body.
    pub(super) fn put_back(&mut self, bytes: Bytes, trailers: Option<HeaderMap>) {
        self.flow.at_hand = bytes;
        self.trailers = trailers.map(Box::new);
    }

    pub(super) fn hold_until(&mut self, go_ahead: impl Future<Output = ()> + Send + Sync + 'static) {
        self.go_ahead = Some(Box::pin(go_ahead));
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut rest) = self.flow.rest.take().filter(|_| self.discards_rest)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let exchange = Arc::clone(self.exchange());
            runtime.spawn(tokio::time::timeout(LONGEST_DISCARD, async move {
                while let Some(Ok(_)) = rest.frame().await {}
                drop(exchange);
            }));
        }
    }
}

impl Exchange {
    /// The refusal, if the client is why the request failed.
    pub(super) fn client_fault(&self) -> Option<Refusal> {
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
        let this = self.get_mut();
        if let Some(go_ahead) = &mut this.go_ahead {
            ready!(go_ahead.as_mut().poll(context));
            this.go_ahead = None;
        }
        let polled = this.flow.poll(context);
        let exchange = &this.flow.exchange;
        exchange.awaits_client.store(polled.is_pending(), Relaxed);
        let mut frame = ready!(polled).or_else(|| this.trailers.take().map(|trailers| Ok(Frame::trailers(*trailers))));
        match &mut frame {
            Some(Ok(frame)) => {
                if let (Some(trailers), Some(reserved)) = (frame.trailers_mut(), &this.reserved) {
                    reserved.scrub_trailers(trailers);
                }
            }
            Some(Err(BodyError::Stalled)) => exchange.upload_stalled.store(true, Relaxed),
            Some(Err(BodyError::Broke(_))) => exchange.upload_broke.store(true, Relaxed),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.flow.has_ended() && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.trailers.is_some() { SizeHint::default() } else { self.flow.size_hint() }
    }
}

/// A response body. Once it has ended, its backend connection goes back to the pool.
pub(crate) struct Download {
    flow: Flow,
    lease: Option<Lease>,
}

impl Download {
    pub(crate) fn whole(bytes: Bytes, exchange: Arc<Exchange>) -> Self {
        Self { flow: Flow::new(bytes, None, exchange), lease: None }
    }

    pub(super) fn streamed(body: Incoming, lease: Option<Lease>, exchange: Arc<Exchange>) -> Self {
        Self { flow: Flow::new(Bytes::new(), Some(body), exchange), lease }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        let frame = ready!(self.get_mut().flow.poll(context));
        if let Some(Err(error)) = &frame {
            metrics().broken_responses.inc();
            tracing::warn!(cause = chain(error), "response cut short");
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.flow.has_ended()
    }

    fn size_hint(&self) -> SizeHint {
        self.flow.size_hint()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(lease) = self.lease.take().filter(|_| self.flow.has_ended()) {
            lease.release();
        }
    }
}
