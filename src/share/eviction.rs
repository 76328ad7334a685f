//! Tells a request that what it held has gone to another caller.

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::error::{Code, Refusal};

/// It allocates nothing until a pool could evict the request. One task polls it, after each step that may use a pool.
#[derive(Default)]
pub(crate) struct Eviction(OnceLock<Arc<Notice>>);

#[derive(Default)]
pub(super) struct Notice {
    reason: Mutex<Option<&'static str>>,
    task: AtomicWaker,
}

impl Eviction {
    pub(super) fn notice(&self) -> Arc<Notice> {
        Arc::clone(self.0.get_or_init(Arc::default))
    }

    /// Is ready once for each eviction, so that the refusal can still be sent.
    pub(crate) fn poll(&self, context: &Context<'_>) -> Poll<Refusal> {
        let Some(notice) = self.0.get() else {
            return Poll::Pending;
        };
        notice.task.register(context.waker());
        let reason = notice.reason.lock().take();
        reason.map_or(Poll::Pending, |reason| Poll::Ready(Code::Overloaded.because(reason)))
    }
}

impl Notice {
    pub(super) fn give(&self, reason: &'static str) {
        *self.reason.lock() = Some(reason);
        self.task.wake();
    }
}
