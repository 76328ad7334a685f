//! A worker's time. Tasks run in the order in which they became ready, so a caller with thousands of requests in flight
//! would make all others wait for them. Once one pass over the ready tasks grows long, further work takes turns.
//!
//! Costs are estimates, in units of about 20 µs. No clock is read.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Caller, Terms, Turn, Turns};
use crate::error::{Code, Refusal};

/// Once this much is spent, a task is sent to the back of the ready ones, to find where the pass ends.
const MARK_THE_PASS: usize = 32;
const LONG_PASS: usize = 256;
/// `limits.connections` and `limits.streams` bound the waiters already.
const TERMS: Terms = Terms {
    width: 96,
    room: usize::MAX,
    patience: Duration::from_secs(5),
    most_in_vain: None,
    is_slow: false,
};

thread_local! {
    /// The cost of the work that has begun in this pass.
    static SPENT: Cell<usize> = const { Cell::new(0) };
    static WORKER: OnceCell<Arc<Worker>> = const { OnceCell::new() };
}

struct Worker {
    turns: Turns,
    /// The turns of this pass, which all end with it.
    taken: Mutex<Vec<Turn>>,
    pass_has_begun: Notify,
}

/// Shares the time of the thread that runs it, for ever. On other threads, no work waits.
pub(crate) async fn share() {
    let new = || Worker {
        turns: Turns::new(TERMS),
        taken: Mutex::default(),
        pass_has_begun: Notify::new(),
    };
    let worker = WORKER.with(|own| Arc::clone(own.get_or_init(|| Arc::new(new()))));
    loop {
        SPENT.set(if worker.turns.has_waiters() { LONG_PASS } else { 0 });
        drop(std::mem::take(&mut *worker.taken.lock()));
        worker.pass_has_begun.notified().await;
        if SPENT.get() >= LONG_PASS {
            // Unlike a wake-up, this lets the runtime look at its sockets first.
            tokio::task::yield_now().await;
        }
    }
}

/// Call this just before work of about `cost`. It waits only while the worker is overloaded.
pub(crate) async fn take_turn(cost: usize, caller: impl FnOnce() -> Caller) -> Result<(), Refusal> {
    match spend(cost) {
        None => Ok(()),
        // The future is boxed, so that its size is not added to every request.
        Some(worker) => Box::pin(worker.wait(caller(), cost)).await,
    }
}

/// Returns the worker if the work must wait.
fn spend(cost: usize) -> Option<Arc<Worker>> {
    let before = SPENT.get();
    SPENT.set(before.saturating_add(cost));
    if before >= LONG_PASS {
        return WORKER.with(|own| own.get().cloned());
    }
    if before < MARK_THE_PASS && before + cost >= MARK_THE_PASS {
        WORKER.with(|own| own.get().into_iter().for_each(|own| own.pass_has_begun.notify_one()));
    }
    None
}

impl Worker {
    async fn wait(self: Arc<Self>, caller: Caller, cost: usize) -> Result<(), Refusal> {
        let busy = || Code::Overloaded.because("The worker has more to do than it has time for");
        let turn = self.turns.take(caller, cost).await.ok_or_else(busy)?;
        self.taken.lock().push(turn);
        self.pass_has_begun.notify_one();
        Ok(())
    }
}
