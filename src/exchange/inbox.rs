//! A body that arrives over HTTP/2. However small its frames, it holds no more than the stream's window.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::{FlowControl, Reason, RecvStream};
use http::HeaderMap;
use http_body::Frame;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::Exchange;
use super::body_error::{BodyError, Polled};
use super::window::Window;
use crate::forward::headers::{declared_length, size_in_memory};
use crate::net::frames::Credits;

const BLOCK: usize = 16 << 10;
/// Trailers need a limit of their own, since flow control does not apply to them.
const LARGEST_TRAILERS: usize = 64 << 10;

pub(crate) struct Inbox {
    queue: Arc<Mutex<Queue>>,
    /// h2's own account of the stream and the connection, which must be kept from running out.
    account: FlowControl,
    window: Window,
    unread: Option<u64>,
    _pump: Option<AbortOnDropHandle<()>>,
}

#[derive(Default)]
struct Queue {
    /// The data is copied, since a small frame would keep alive all of the buffer that it was read into.
    blocks: VecDeque<Vec<u8>>,
    /// What follows the data: trailers, or the error that ended the body.
    last: Option<Result<HeaderMap, BodyError>>,
    has_ended: bool,
    /// The bytes that the sender may still send.
    allowed: usize,
    reader: Option<Waker>,
}

impl Inbox {
    /// Starts to receive a body, or returns `None` if the message has none.
    pub(crate) fn open(mut stream: RecvStream, headers: &HeaderMap, credits: &Arc<Credits>) -> Option<Box<Self>> {
        if stream.is_end_stream() {
            return None;
        }
        let (account, window) = (
            stream.flow_control().clone(),
            Window::new(credits, stream.stream_id().as_u32()),
        );
        let mut queue = Queue {
            allowed: credits.first_window,
            ..Queue::default()
        };
        let has_ended = queue
            .poll_fill(&mut stream, &mut Context::from_waker(Waker::noop()))
            .is_ready();
        let queue = Arc::new(Mutex::new(queue));
        let _pump = (!has_ended).then(|| {
            let queue = Arc::clone(&queue);
            let pump = poll_fn(move |context| queue.lock().poll_fill(&mut stream, context));
            AbortOnDropHandle::new(tokio::spawn(pump))
        });
        Some(Box::new(Self {
            queue,
            account,
            window,
            unread: declared_length(headers),
            _pump,
        }))
    }

    /// The window can grow only at the cost of a `payer`.
    pub(crate) fn poll_frame(&mut self, payer: Option<&Exchange>, context: &Context<'_>) -> Polled {
        let mut queue = self.queue.lock();
        if let Some(mut block) = queue.blocks.pop_front() {
            block.shrink_to_fit();
            // This fails only for a stream that has closed.
            let _ = self.account.release_capacity(block.len());
            self.unread = self.unread.map(|unread| unread.saturating_sub(block.len() as u64));
            if queue.blocks.is_empty() {
                self.window.note_drained();
            }
            if !queue.has_ended {
                queue.allowed += self.window.refill(block.len(), self.unread, payer);
            }
            return Poll::Ready(Some(Ok(Frame::data(Bytes::from(block)))));
        }
        if queue.has_ended {
            return Poll::Ready(queue.last.take().map(|last| last.map(Frame::trailers)));
        }
        queue.reader = Some(context.waker().clone());
        Poll::Pending
    }

    pub(crate) fn is_end_stream(&self) -> bool {
        let queue = self.queue.lock();
        queue.has_ended && queue.blocks.is_empty() && queue.last.is_none()
    }

    pub(crate) fn unread(&self) -> Option<u64> {
        self.unread
    }
}

impl Queue {
    /// Moves all the data that h2 has into the queue. It is ready once the body has ended.
    fn poll_fill(&mut self, stream: &mut RecvStream, context: &mut Context<'_>) -> Poll<()> {
        let end = self.poll_to_end(stream, context);
        if let Poll::Ready(end) = end {
            (self.last, self.has_ended) = (end.transpose(), true);
        }
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
        if self.has_ended { Poll::Ready(()) } else { Poll::Pending }
    }

    fn poll_to_end(
        &mut self,
        stream: &mut RecvStream,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, BodyError>> {
        while let Some(data) = ready!(stream.poll_data(context)) {
            let data = data?;
            let left = self.allowed.checked_sub(data.len());
            self.allowed = left.ok_or_else(|| h2::Error::from(Reason::FLOW_CONTROL_ERROR))?;
            self.push(&data);
        }
        Poll::Ready(match ready!(stream.poll_trailers(context))? {
            Some(trailers) if size_in_memory(&trailers) > LARGEST_TRAILERS => Err(BodyError::TrailersTooLarge),
            trailers => Ok(trailers),
        })
    }

    fn push(&mut self, mut data: &[u8]) {
        if let Some(last) = self.blocks.back_mut() {
            let room = BLOCK.saturating_sub(last.len());
            let (fitting, rest) = data.split_at(room.min(data.len()));
            last.reserve_exact(room);
            last.extend_from_slice(fitting);
            data = rest;
        }
        if !data.is_empty() {
            self.blocks.push_back(data.to_vec());
        }
    }
}
