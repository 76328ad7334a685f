//! The key sets of an entry's tenants, and the fetches that fill them. It outlives reloads.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use super::TenantSource;
use crate::issuer::discovery::Fetched;
use crate::issuer::fetch::FetchError;
use crate::issuer::schedule::LONGEST_WAIT;
use crate::outbound::{Call, SingleFlight};
use crate::share::{Caller, Party, Terms, Turn, Turns};
use crate::telemetry::metrics;

/// The turns of the fetches that anyone can cause.
const ON_DEMAND: Terms = Terms {
    width: 64,
    room: 1024,
    patience: Duration::from_secs(4),
    most_in_vain: Some(10),
    is_slow: true,
};
/// A new key id gets more fetches in vain, since each tenant's cooldown limits those too.
const OF_NEW_KEY_IDS: Terms = Terms {
    most_in_vain: Some(50),
    ..ON_DEMAND
};
const OF_KNOWN_TENANTS: Terms = Terms {
    width: 256,
    room: MOST_RENEWALS,
    patience: LONGEST_WAIT,
    most_in_vain: None,
    ..ON_DEMAND
};
/// A fetch that takes longer goes on without its turn, so that key servers that hang hold up no others.
const LONGEST_TURN: Duration = Duration::from_millis(500);
/// This memory holds about 20,000 tenants with one RSA key each.
const MEMORY: u64 = 64 << 20;
const ENTRY_OVERHEAD: usize = 768;
const MOST_FAILURES_REMEMBERED: usize = 16_384;
const LONGEST_CAUSE: usize = 400;
const MOST_RENEWALS: usize = 8192;

/// Keys by their slot: the tenant's id in an issuer's own store, and a digest of their source in the customers' store.
pub(crate) struct KeyStore {
    pub(super) cached: Cache<String, TenantKeySet, BySize>,
    pub(super) failures: Cache<String, FailedFetch>,
    runtime: OnceLock<Handle>,
    /// The fetches that are running. One that waits for its turn is not among them, so nobody waits in another's place.
    fetches: SingleFlight<String, ()>,
    /// The renewals that are waiting or running.
    renewals: SingleFlight<String, ()>,
    /// The turns for each `FetchReason`.
    turns: [Turns; 5],
}

#[derive(Clone)]
pub(super) struct TenantKeySet {
    pub(super) fetched: Arc<Fetched>,
    pub(super) at: Instant,
    /// The share of their lifetime after which the keys are refreshed in the background.
    pub(super) refresh_share: f64,
    pub(super) failed_at: Option<Instant>,
    /// When an unknown key id last caused a fetch.
    pub(super) demanded_at: Option<Instant>,
}

#[derive(Clone)]
pub(super) struct FailedFetch {
    pub(super) at: Instant,
    pub(super) is_absent: bool,
    was_slow: bool,
    pub(super) cause: Arc<str>,
}

/// Why a fetch is wanted, which decides what limits it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FetchReason {
    /// The config names the tenant, or it has had keys.
    Known,
    /// As `Known`, but the tenant's last fetch failed slowly.
    Retry,
    /// The config names the tenant, but the issuer last said that it has none such.
    Missed,
    Stranger,
    NewKeyId,
}

#[derive(Clone)]
pub(super) struct BySize;

impl Weighter<String, TenantKeySet> for BySize {
    fn weight(&self, tenant: &String, cached: &TenantKeySet) -> u64 {
        let endpoint = cached.fetched.authorization_endpoint.as_ref().map_or(0, String::len);
        (ENTRY_OVERHEAD + tenant.len() + endpoint + cached.fetched.keys.heap_size()) as u64
    }
}

impl KeyStore {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            cached: Cache::with_weighter(10_000, MEMORY, BySize),
            failures: Cache::new(MOST_FAILURES_REMEMBERED),
            runtime: OnceLock::new(),
            fetches: SingleFlight::new(),
            renewals: SingleFlight::new(),
            turns: [OF_KNOWN_TENANTS, OF_KNOWN_TENANTS, ON_DEMAND, ON_DEMAND, OF_NEW_KEY_IDS].map(Turns::new),
        })
    }

    /// Until this is called, nothing is fetched.
    pub(crate) fn start(&self, runtime: &Handle) {
        self.runtime.get_or_init(|| runtime.clone());
    }

    /// Fetches a known tenant's keys at that tenant's own cost, whether or not anyone waits.
    pub(super) fn renew(self: &Arc<Self>, source: &Arc<TenantSource>, tenant: &str) -> Option<Call<()>> {
        self.renewals.join(tenant, |waiting| {
            let runtime = self.runtime.get().filter(|_| waiting < MOST_RENEWALS)?;
            let (store, source, tenant) = (Arc::clone(self), Arc::clone(source), tenant.to_owned());
            runtime.spawn(async move {
                let caller = Party::tenant(&source.name, Some(source.tenant_of(&tenant))).caller((), 0);
                if let Some(call) = store
                    .fetch(&source, &tenant, store.reason_of_known(&tenant), caller, || true)
                    .await
                {
                    call.wait(LONGEST_WAIT * 3).await;
                }
                store.renewals.finish(&tenant, ());
            });
            Some(())
        })
    }

    fn reason_of_known(&self, tenant: &str) -> FetchReason {
        if self.failures.peek(tenant).is_some_and(|failure| failure.was_slow) {
            FetchReason::Retry
        } else {
            FetchReason::Known
        }
    }

    /// Joins the tenant's fetch, or else starts one in the caller's turn if it `is_wanted` still.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        source: &Arc<TenantSource>,
        tenant: &str,
        reason: FetchReason,
        caller: Caller,
        is_wanted: impl FnOnce() -> bool,
    ) -> Option<Call<()>> {
        if let Some(call) = self.fetches.join(tenant, |_| None) {
            return Some(call);
        }
        let mut turn = self.turns[reason as usize].take(caller, 1).await;
        let call = self.fetches.join(tenant, |_| {
            let (runtime, turn) = (self.runtime.get()?, turn.take_if(|_| is_wanted())?);
            runtime.spawn(Arc::clone(self).fetch_in_turn(Arc::clone(source), tenant.to_owned(), reason, turn));
            Some(())
        });
        turn.into_iter().for_each(Turn::refund);
        call
    }

    async fn fetch_in_turn(
        self: Arc<Self>,
        source: Arc<TenantSource>,
        tenant: String,
        reason: FetchReason,
        turn: Turn,
    ) {
        let mut update = Box::pin(self.update(&source, &tenant, reason));
        // A tenant that has been failing keeps its turn, which bounds the sockets that hang.
        let longest = if reason == FetchReason::Retry {
            Duration::MAX
        } else {
            LONGEST_TURN
        };
        match timeout(longest, &mut update).await {
            Ok(true) => turn.refund(),
            Ok(false) => drop(turn),
            Err(_) => {
                drop(turn);
                if update.await {
                    self.turns[reason as usize].refund_late();
                }
            }
        }
        self.fetches.finish(&tenant, ());
    }

    /// Returns whether the tenant has new keys.
    async fn update(&self, source: &TenantSource, tenant: &str, reason: FetchReason) -> bool {
        let began = Instant::now();
        let outcome = source.download(tenant).await;
        let (earlier, now) = (self.cached.peek(tenant), Instant::now());
        let demanded_at = if reason == FetchReason::NewKeyId {
            Some(now)
        } else {
            earlier.as_ref().and_then(|cached| cached.demanded_at)
        };
        let mut fetched = match outcome {
            Ok(fetched) => fetched,
            Err(error) => {
                self.note_failure(
                    source,
                    tenant,
                    &error,
                    now - began > LONGEST_TURN,
                    earlier.map(|cached| TenantKeySet { demanded_at, ..cached }),
                );
                return false;
            }
        };
        metrics().key_fetches(source.label()).count(true);
        let is_new = earlier.is_none_or(|cached| !cached.fetched.keys.same_keys(&fetched.keys));
        if let Some(reason) = std::mem::take(&mut fetched.keys.skipped).first().filter(|_| is_new) {
            tracing::info!(
                issuer = source.name,
                tenant = source.tenant_of(tenant),
                reason,
                "key skipped"
            );
        }
        let refresh_share = 0.9 - fastrand::f64() / 10.0;
        self.cached.insert(
            tenant.into(),
            TenantKeySet {
                fetched: Arc::new(fetched),
                at: now,
                refresh_share,
                failed_at: None,
                demanded_at,
            },
        );
        self.failures.remove(tenant);
        is_new
    }

    fn note_failure(
        &self,
        source: &TenantSource,
        tenant: &str,
        error: &FetchError,
        was_slow: bool,
        earlier: Option<TenantKeySet>,
    ) {
        let (at, is_absent) = (Instant::now(), error.is_absent);
        // Anyone can invent a tenant, which is no fault of the issuer.
        if !is_absent || earlier.is_some() {
            metrics().key_fetches(source.label()).count(false);
            tracing::warn!(
                issuer = source.name,
                tenant = source.tenant_of(tenant),
                cause = error.cause,
                has_keys = earlier.is_some() && !is_absent,
                "key fetch failed"
            );
        }
        let cause = if is_absent { "" } else { &error.cause };
        let cause = cause[..cause.floor_char_boundary(LONGEST_CAUSE)].into();
        self.failures.insert(
            tenant.into(),
            FailedFetch {
                at,
                is_absent,
                was_slow,
                cause,
            },
        );
        match earlier {
            Some(cached) if !is_absent => self.cached.insert(
                tenant.into(),
                TenantKeySet {
                    failed_at: Some(at),
                    ..cached
                },
            ),
            _ => drop(self.cached.remove(tenant)),
        }
    }
}
