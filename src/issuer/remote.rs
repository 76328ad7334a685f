//! The life cycle of fetched keys. Each issuer has a task of its own, so none can delay another.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::IssPattern;
use super::discovery::Fetched;
use super::fetch::KeySource;
use super::schedule::{LONGEST_WAIT, RETRY, Schedule};
use crate::jose::KeySet;
use crate::outbound::{Backoff, Call, SingleFlight, jitter};
use crate::telemetry::metrics;

/// The longest wait between attempts while the last good keys still serve.
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
const BACKOFF: Backoff = Backoff::new(RETRY, LONGEST_BACKOFF);
/// The share of a short `max-age` after which keys in use are renewed in the background.
const RENEWAL_SHARE: f64 = 0.7;

/// An issuer's fetched keys. Dropping it ends the refreshing.
pub(crate) struct RemoteKeys {
    shared: Arc<Shared>,
    task: OnceLock<AbortOnDropHandle<()>>,
}

struct Shared {
    name: String,
    source: KeySource,
    patterns: Vec<IssPattern>,
    schedule: Schedule,
    cached: ArcSwapOption<CachedKeys>,
    /// The fetches that requests are waiting for. Any attempt that began after they asked finishes them.
    wanted: SingleFlight<Demand, ()>,
    /// When an unknown key last caused a fetch.
    demanded_at: Mutex<Option<Instant>>,
    wake: Notify,
    first_outcome: OnceLock<()>,
}

#[derive(Clone)]
struct CachedKeys {
    fetched: Arc<Fetched>,
    began: Instant,
    at: Instant,
    failing_since: Option<Instant>,
}

/// A token with a new key does not join a renewal, which may have begun before that key was published.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Demand {
    Renewal,
    NewKey,
}

/// The time at which a fetch began, and its outcome.
type Attempt = (Instant, Result<Fetched, String>);

impl RemoteKeys {
    /// Reuses one of `earlier` if nothing changed, or at least its keys if the source did not.
    pub(crate) fn new(
        name: &str,
        source: KeySource,
        patterns: &[IssPattern],
        schedule: Schedule,
        earlier: &[&Arc<Self>],
    ) -> Arc<Self> {
        let same_source = earlier.iter().filter(|other| other.shared.source == source);
        let unchanged = |other: &Shared| other.name == name && other.patterns == patterns && other.schedule == schedule;
        if let Some(same) = same_source.clone().find(|other| unchanged(&other.shared)) {
            return Arc::clone(same);
        }
        let still_fits = |cached: &Arc<CachedKeys>| {
            cached
                .fetched
                .issuer
                .as_ref()
                .is_none_or(|issuer| patterns.iter().any(|pattern| pattern.overlaps(issuer)))
        };
        let inherited = same_source
            .filter_map(|other| other.shared.cached.load_full())
            .filter(still_fits)
            .max_by_key(|cached| cached.at);
        let shared = Shared {
            name: name.into(),
            source,
            patterns: patterns.into(),
            schedule,
            cached: ArcSwapOption::new(inherited),
            wanted: SingleFlight::new(),
            demanded_at: Mutex::default(),
            wake: Notify::new(),
            first_outcome: OnceLock::new(),
        };
        // Requests that come before the first fetch has ended wait for it.
        shared.wanted.join(&Demand::NewKey, |_| Some(()));
        Arc::new(Self {
            shared: Arc::new(shared),
            task: OnceLock::new(),
        })
    }

    pub(crate) fn start(&self, runtime: &tokio::runtime::Handle) {
        self.task
            .get_or_init(|| AbortOnDropHandle::new(runtime.spawn(Arc::clone(&self.shared).keep_fresh())));
    }

    pub(super) fn with_keys<T>(&self, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        self.shared.with_keys(read)
    }

    pub(super) fn authority(&self, tenant: Option<&str>) -> Option<String> {
        self.shared
            .cached
            .load()
            .as_ref()?
            .fetched
            .authority(tenant, &self.shared.patterns)
    }

    #[cfg(test)]
    pub(crate) fn settings(&self) -> (&KeySource, &Schedule) {
        (&self.shared.source, &self.shared.schedule)
    }

    pub(crate) fn url(&self) -> &url::Url {
        self.shared.source.location.url()
    }

    pub(crate) fn has_tried(&self) -> bool {
        self.shared.first_outcome.get().is_some()
    }

    pub(crate) fn age(&self) -> Option<Duration> {
        Some(self.shared.cached.load().as_ref()?.at.elapsed())
    }

    /// Notes that a genuine token needs the keys, and returns whether they have outlived a short `max-age`.
    ///
    /// A `max-age` that is shorter than the task's own polling holds in this way, so keys that rest cause no fetches.
    pub(super) fn note_use(&self) -> bool {
        let share = self.share_of_short_life();
        if share > RENEWAL_SHARE {
            self.shared.ask_for_a_fetch(Demand::Renewal, || true);
        }
        share > 1.0
    }

    pub(super) fn has_lapsed(&self) -> bool {
        self.share_of_short_life() > 1.0
    }

    /// How much of a short `max-age` has passed. It is zero for other keys, and while the issuer is failing.
    fn share_of_short_life(&self) -> f64 {
        let (cached, schedule) = (self.shared.cached.load(), &self.shared.schedule);
        let Some(cached) = cached.as_ref().filter(|cached| cached.failing_since.is_none()) else {
            return 0.0;
        };
        let lifetime = schedule.lifetime(cached.fetched.max_age);
        if lifetime == schedule.poll_interval(cached.fetched.max_age) {
            return 0.0;
        }
        cached.at.elapsed().div_duration_f64(lifetime)
    }

    /// Waits for the fetch that `note_use` asked for. An issuer that hangs is failing, so the last good keys serve on.
    pub(super) async fn renew(&self) {
        let began = Instant::now();
        if let Some(call) = self.shared.ask_for_a_fetch(Demand::Renewal, || false)
            && call.wait(LONGEST_WAIT).await.is_none()
        {
            self.shared.mark_failing(began);
        }
    }

    /// Joins the fetch that is wanted already, or asks for one if the cooldown allows.
    /// Returns whether one has finished since.
    pub(super) async fn refetch(&self) -> bool {
        let shared = &self.shared;
        let may_begin = || {
            let mut demanded_at = shared.demanded_at.lock();
            let is_cooling = demanded_at.is_some_and(|at| at.elapsed() < shared.schedule.refetch_cooldown);
            // With no keys at all, the task is retrying anyway.
            let is_allowed = !is_cooling && shared.with_keys(|_| ()).is_some();
            if is_allowed {
                *demanded_at = Some(Instant::now());
            }
            is_allowed
        };
        match shared.ask_for_a_fetch(Demand::NewKey, may_begin) {
            Some(call) => call.wait(LONGEST_WAIT).await.is_some(),
            // The fetch may have ended just after the caller looked at the keys.
            None => self.age().is_some_and(|age| age < Duration::from_millis(100)),
        }
    }
}

impl Shared {
    fn with_keys<T>(&self, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        let cached = self.cached.load();
        let cached = cached.as_ref()?;
        let stale = cached
            .failing_since
            .is_some_and(|since| since.elapsed() > self.schedule.max_stale);
        (!stale).then(|| read(&cached.fetched.keys))
    }

    fn ask_for_a_fetch(&self, demand: Demand, may_begin: impl FnOnce() -> bool) -> Option<Call<()>> {
        self.wanted
            .join(&demand, |_| may_begin().then(|| self.wake.notify_one()))
    }

    /// While there are no keys, attempts overlap, so one that hangs delays nothing.
    async fn keep_fresh(self: Arc<Self>) {
        let counters = metrics().key_fetches(&self.name);
        let mut attempts = FuturesUnordered::new();
        let (mut due, mut backoff) = (Instant::now(), BACKOFF);
        loop {
            let demanded = tokio::select! {
                () = tokio::time::sleep_until(due) => false,
                () = self.wake.notified() => true,
                Some(attempt) = attempts.next() => {
                    let (began, outcome): Attempt = attempt;
                    counters.count(Result::is_ok(&outcome));
                    match outcome {
                        Ok(fetched) => {
                            due = Instant::now() + jitter(self.schedule.poll_interval(fetched.max_age));
                            backoff = BACKOFF;
                            self.accept(fetched, began);
                        }
                        Err(cause) => {
                            self.note_failure(cause, began);
                            due = due.min(Instant::now() + self.until_retry(backoff.after_failure()));
                        }
                    }
                    self.first_outcome.get_or_init(|| ());
                    for demand in [Demand::Renewal, Demand::NewKey] {
                        if self.wanted.began(&demand).is_some_and(|asked| asked <= began) {
                            self.wanted.finish(&demand, ());
                        }
                    }
                    continue;
                }
            };
            let has_keys = self.with_keys(|_| ()).is_some();
            if demanded || !has_keys || attempts.is_empty() {
                attempts.push(self.attempt());
            }
            // The attempt's outcome sets the real time. This one holds while it hangs.
            due = Instant::now() + self.until_retry(LONGEST_BACKOFF);
        }
    }

    async fn attempt(&self) -> Attempt {
        let began = Instant::now();
        (
            began,
            self.source.fetch(&self.patterns).await.map_err(|error| error.cause),
        )
    }

    fn until_retry(&self, backoff: Duration) -> Duration {
        let usable_for = self.cached.load().as_ref().map_or(Duration::ZERO, |cached| {
            self.schedule
                .max_stale
                .saturating_sub(cached.failing_since.map_or(Duration::ZERO, |since| since.elapsed()))
        });
        jitter(backoff.min(usable_for.max(RETRY)).min(self.schedule.refresh))
    }

    fn accept(&self, fetched: Fetched, began: Instant) {
        let earlier = self.cached.load_full();
        // A slow answer must not bring back a key that a later one has removed.
        if earlier.as_ref().is_some_and(|cached| cached.began > began) {
            return;
        }
        if !earlier.is_some_and(|cached| cached.failing_since.is_none() && cached.fetched.keys.same_keys(&fetched.keys))
        {
            tracing::info!(issuer = self.name, keys = fetched.keys.count(), "keys fetched");
            for reason in &fetched.keys.skipped {
                tracing::warn!(issuer = self.name, reason, "key skipped");
            }
        }
        self.cached.store(Some(Arc::new(CachedKeys {
            fetched: Arc::new(fetched),
            began,
            at: Instant::now(),
            failing_since: None,
        })));
    }

    fn note_failure(&self, cause: String, began: Instant) {
        self.mark_failing(began);
        let has_keys = self.with_keys(|_| ()).is_some();
        tracing::warn!(issuer = self.name, cause, has_keys, "key fetch failed");
    }

    fn mark_failing(&self, since: Instant) {
        self.cached.rcu(|cached| match cached {
            Some(cached) if cached.failing_since.is_none() && cached.began < since => Some(Arc::new(CachedKeys {
                failing_since: Some(since),
                ..CachedKeys::clone(cached)
            })),
            other => other.clone(),
        });
    }
}
