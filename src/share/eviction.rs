//! Tells a request that it must end, as when what it held has gone to another caller.

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::error::Refusal;

/// It allocates nothing until a pool could evict the request. One task polls it, after each step that may use a pool.
#[derive(Default)]
pub(crate) struct Eviction(OnceLock<Arc<Notice>>);

#[derive(Default)]
pub(crate) struct Notice {
    refusal: Mutex<Option<Refusal>>,
    task: AtomicWaker,
}

impl Eviction {
    pub(crate) fn notice(&self) -> Arc<Notice> {
        Arc::clone(self.0.get_or_init(Arc::default))
    }

    /// Is ready once for each eviction, so that the refusal can still be sent.
    pub(crate) fn poll(&self, context: &Context<'_>) -> Poll<Refusal> {
        let Some(notice) = self.0.get() else {
            return Poll::Pending;
        };
        notice.task.register(context.waker());
        notice.refusal.lock().take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Notice {
    pub(crate) fn give(&self, refusal: Refusal) {
        *self.refusal.lock() = Some(refusal);
        self.task.wake();
    }
}
