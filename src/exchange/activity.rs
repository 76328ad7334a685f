//! A connection's requests in flight: when each last made progress, and whose it is.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::slots::{Demand, Slots};
use crate::error::Refusal;
use crate::share::{Caller, Eviction, Party};

/// A moment that tasks share, as microseconds since the connection opened.
#[derive(Default)]
struct Moment(AtomicU64);

/// The progress of one client connection, and the counts of its requests.
pub(crate) struct Activity {
    pub(crate) opened: Instant,
    /// The memory that all transfers' windows and buffers may grow by.
    growth_budget: usize,
    progress: Moment,
    /// The number of requests in flight. One stays in flight until both its body and its response's have ended.
    exchanges: AtomicU32,
    /// The number of requests in flight that have no response head yet. The idle timeout does not apply to them.
    unanswered: AtomicU32,
    requests: AtomicU64,
    /// The number of requests in flight for which `limits.streams` has no room.
    turned_away: AtomicUsize,
    /// Part of the last request's body may be unread, so only its parser knows where the next one begins.
    is_within_a_body: AtomicBool,
}

/// One request and its response.
pub(crate) struct Exchange {
    connection: Arc<Activity>,
    progress: Moment,
    answered: AtomicBool,
    demand: Demand,
    slots: Option<Slots>,
    caller: OnceLock<Caller>,
    pub(super) eviction: Eviction,
    pub(crate) idle_timeout: Duration,
    /// The request body is waiting for the client, so a slow response is not the backend's fault.
    pub(crate) awaits_client: AtomicBool,
    pub(super) upload_stalled: AtomicBool,
    pub(super) upload_broke: AtomicBool,
    pub(super) upload_ended: AtomicBool,
}

impl Activity {
    pub(crate) fn new(growth_budget: usize) -> Self {
        Self {
            opened: Instant::now(),
            growth_budget,
            progress: Moment::default(),
            exchanges: 0.into(),
            unanswered: 0.into(),
            requests: 0.into(),
            turned_away: 0.into(),
            is_within_a_body: false.into(),
        }
    }

    /// Counts a new request as in flight. `limits.streams` and the caller are found lazily, since few requests need them.
    pub(crate) fn begin(
        self: &Arc<Self>,
        idle_timeout: Duration,
        demand: Demand,
        streams: impl FnOnce() -> usize,
        unchecked_caller: impl FnOnce() -> Caller,
    ) -> Arc<Exchange> {
        self.is_within_a_body.store(false, Relaxed);
        self.exchanges.fetch_add(1, Relaxed);
        self.unanswered.fetch_add(1, Relaxed);
        self.requests.fetch_add(1, Relaxed);
        let (wanted, eviction) = (demand.slots(), Eviction::default());
        let slots = (wanted > 0).then(|| Slots::claim(wanted, streams(), unchecked_caller, &eviction));
        if slots.as_ref().is_some_and(Slots::is_turned_away) {
            self.turned_away.fetch_add(1, Relaxed);
        }
        Arc::new(Exchange {
            connection: Arc::clone(self),
            progress: Moment(self.note_progress().into()),
            answered: false.into(),
            demand,
            slots,
            caller: OnceLock::new(),
            eviction,
            idle_timeout,
            awaits_client: false.into(),
            upload_stalled: false.into(),
            upload_broke: false.into(),
            upload_ended: false.into(),
        })
    }

    pub(crate) fn note_progress(&self) -> u64 {
        let now = self.opened.elapsed().as_micros() as u64;
        self.progress.0.store(now, Relaxed);
        now
    }

    pub(crate) fn last_progress(&self) -> Instant {
        self.instant(&self.progress)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.exchanges.load(Relaxed) == 0
    }

    pub(crate) fn awaits_answer(&self) -> bool {
        self.unanswered.load(Relaxed) > 0
    }

    pub(crate) fn is_answered_but_unfinished(&self) -> bool {
        !self.is_idle() && !self.awaits_answer()
    }

    pub(crate) fn is_between_requests(&self) -> bool {
        self.is_idle() && !self.is_within_a_body.load(Relaxed)
    }

    pub(crate) fn turned_away(&self) -> usize {
        self.turned_away.load(Relaxed)
    }

    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    fn instant(&self, moment: &Moment) -> Instant {
        self.opened + Duration::from_micros(moment.0.load(Relaxed))
    }
}

impl Exchange {
    pub(crate) fn has_room(&self) -> bool {
        !self.slots.as_ref().is_some_and(Slots::is_turned_away)
    }

    /// Says whose request this is, which only the first call does. It fails if that caller's share has no room.
    pub(crate) fn assign(&self, caller: Caller) -> Result<(), Refusal> {
        let caller = *self.caller.get_or_init(|| caller);
        self.slots
            .iter()
            .try_for_each(|slots| slots.settle(caller, &self.eviction))
    }

    /// Says whose request this seems to be, once that is better known than when it arrived.
    pub(crate) fn suspect(&self, caller: impl FnOnce() -> Caller) {
        if let Some(slots) = &self.slots {
            slots.move_arriving_to(caller);
        }
    }

    /// Ends the request as an eviction would. Another thread may call this only after `expect_shedding`.
    pub(crate) fn shed(&self, refusal: Refusal) {
        self.eviction.notice().give(refusal);
    }

    /// Makes the request's task listen for `shed` from its next poll on.
    pub(crate) fn expect_shedding(&self) {
        self.eviction.notice();
    }

    /// Until it is assigned, each request counts as a caller by itself.
    pub(crate) fn caller(&self) -> Caller {
        let by_itself = || Party::UNCHECKED.caller((), fastrand::u64(..));
        self.caller.get().copied().unwrap_or_else(by_itself)
    }

    /// Is ready once the request has had to give way. Only the task of the client's side may poll it.
    pub(crate) fn poll_evicted(&self, context: &Context<'_>) -> Poll<Refusal> {
        self.eviction.poll(context).map(|refusal| {
            self.turn_away();
            refusal
        })
    }

    /// The work is borrowed, so that its size is not counted twice in the caller's future.
    pub(crate) fn unless_evicted<F: Future>(
        &self,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = Result<F::Output, Refusal>> {
        poll_fn(move |context| match work.as_mut().poll(context) {
            Poll::Ready(outcome) => Poll::Ready(Ok(outcome)),
            Poll::Pending => self.poll_evicted(context).map(Err),
        })
    }

    fn turn_away(&self) {
        if self.slots.as_ref().is_some_and(Slots::turn_away) {
            self.connection.turned_away.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn growth_budget(&self) -> usize {
        self.connection.growth_budget
    }

    /// Whether the whole of a request body has arrived. It is false for a request that has none.
    pub(crate) fn has_upload_ended(&self) -> bool {
        self.upload_ended.load(Relaxed)
    }

    pub(crate) fn has_huge_head(&self) -> bool {
        self.demand.has_huge_head()
    }

    pub(super) fn note_unread_body(&self, is_unread: bool) {
        self.connection.is_within_a_body.store(is_unread, Relaxed);
    }

    pub(crate) fn note_progress(&self) {
        self.progress.0.store(self.connection.note_progress(), Relaxed);
    }

    pub(crate) fn last_progress(&self) -> Instant {
        self.connection.instant(&self.progress)
    }

    pub(crate) fn note_answered(&self) {
        self.note_progress();
        // An answer that is never read must not fill the margin in which others arrive.
        if self.slots.as_ref().is_some_and(Slots::is_arriving) {
            self.turn_away();
        }
        self.answered.store(true, Relaxed);
        self.connection.unanswered.fetch_sub(1, Relaxed);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if !self.answered.load(Relaxed) {
            self.connection.unanswered.fetch_sub(1, Relaxed);
        }
        if !self.has_room() {
            self.connection.turned_away.fetch_sub(1, Relaxed);
        }
        self.connection.exchanges.fetch_sub(1, Relaxed);
    }
}
