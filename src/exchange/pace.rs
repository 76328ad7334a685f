//! Holds a body back while its receiver has not taken what it was given.
//!
//! hyper would queue 400 KiB for a slow reader, and h2 a whole window in pieces however small.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http_body::{Body, Frame, SizeHint};

const MOST_UNSENT: usize = 16 << 10;
/// Each piece is charged this much extra, for the read buffer that it keeps alive and its place in a queue.
const PIECE_COST: usize = 4 << 10;

/// Counts a body's unwritten bytes. It allocates nothing until a piece is charged.
#[derive(Default)]
pub(super) struct Pace(Option<Arc<Unsent>>);

#[derive(Default)]
struct Unsent {
    cost: AtomicUsize,
    sender: AtomicWaker,
}

/// Travels with a piece of a body, and is dropped once that has been written.
pub(super) struct Receipt {
    unsent: Arc<Unsent>,
    cost: usize,
}

impl Pace {
    pub(super) fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        self.poll_below(MOST_UNSENT, context)
    }

    pub(super) fn poll_all_written(&self, context: &Context<'_>) -> Poll<()> {
        self.poll_below(1, context)
    }

    pub(super) fn is_all_written(&self) -> bool {
        self.0.as_ref().is_none_or(|unsent| unsent.cost.load(Acquire) == 0)
    }

    pub(super) fn charge(&mut self, length: usize) -> Receipt {
        let (unsent, cost) = (Arc::clone(self.0.get_or_insert_default()), length + PIECE_COST);
        unsent.cost.fetch_add(cost, AcqRel);
        Receipt { unsent, cost }
    }

    fn poll_below(&self, limit: usize, context: &Context<'_>) -> Poll<()> {
        let is_full = |unsent: &Unsent| unsent.cost.load(Acquire) >= limit;
        let Some(unsent) = self.0.as_deref().filter(|unsent| is_full(unsent)) else {
            return Poll::Ready(());
        };
        unsent.sender.register(context.waker());
        if is_full(unsent) {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.unsent.cost.fetch_sub(self.cost, AcqRel);
        self.unsent.sender.wake();
    }
}

/// A body for hyper's HTTP/1.1, which yields no more while too much of it is unwritten.
pub(crate) struct Paced<B> {
    pub(crate) body: B,
    pace: Pace,
}

struct Charged {
    bytes: Bytes,
    _receipt: Receipt,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<B> Paced<B> {
    pub(crate) fn new(body: B) -> Self {
        Self {
            body,
            pace: Pace::default(),
        }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Paced<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let Self { body, pace } = self.get_mut();
        ready!(pace.poll_room(context));
        let frame = ready!(Pin::new(&mut *body).poll_frame(context));
        if body.is_end_stream() {
            return Poll::Ready(frame);
        }
        let charge = |bytes: Bytes| {
            let _receipt = pace.charge(bytes.len());
            Bytes::from_owner(Charged { bytes, _receipt })
        };
        Poll::Ready(frame.map(|frame| frame.map(|frame| frame.map_data(charge))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
