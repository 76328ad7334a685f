//! Keys that belong to one tenant: a realm's, or those of a customer's own issuer.
//! They are fetched on use, so a resting tenant costs no task.

mod source;
mod store;
mod url;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

pub(crate) use source::{KeyScope, TenantSource};
pub(crate) use store::KeyStore;
pub(crate) use url::{fill as fill_key_url, fits_a_url, has_tenant_in_host, is_safe_template};

use self::store::{FetchReason, TenantKeySet};
use super::schedule::{LONGEST_WAIT, RETRY, Schedule};
use crate::error::{Code, Refusal};
use crate::jose::KeySet;
use crate::outbound::Call;
use crate::share::Caller;
use crate::text::quote;

/// A 404 is remembered only briefly, so that a tenant that has just been made soon works.
const ABSENCE_REMEMBERED: Duration = Duration::from_secs(10);
/// The wait between attempts while the last good keys still serve.
const RETRY_WITH_KEYS: Duration = Duration::from_secs(30);

pub(crate) struct TenantKeys {
    store: Arc<KeyStore>,
    source: Arc<TenantSource>,
    schedule: Schedule,
    /// The entry's `tenants` as they are written, by their lower case. Empty for `"*"`.
    spellings: foldhash::HashMap<String, String>,
}

impl TenantKeys {
    pub(crate) fn new(source: TenantSource, schedule: Schedule, tenants: &[String], store: Arc<KeyStore>) -> Self {
        Self {
            store,
            source: source.into(),
            schedule,
            spellings: tenants.iter().map(|id| (id.to_ascii_lowercase(), id.clone())).collect(),
        }
    }

    /// The keys that have been fetched, if they are from this source.
    pub(crate) fn store_of(&self, source: &TenantSource) -> Option<Arc<KeyStore>> {
        (*self.source == *source).then(|| Arc::clone(&self.store))
    }

    /// How long ago the tenant's keys were fetched, and why the last fetch failed if it did.
    pub(crate) fn state(&self, tenant: &str) -> (Option<Duration>, Option<Arc<str>>) {
        let slot = self.source.slot_of(tenant);
        let age = self.store.cached.peek(slot).map(|cached| cached.at.elapsed());
        (age, self.store.failures.peek(slot).map(|failure| failure.cause))
    }

    pub(super) fn start(&self, runtime: &tokio::runtime::Handle) {
        self.store.start(runtime);
    }

    /// How many tenants' keys are cached.
    pub(crate) fn count(&self) -> usize {
        self.store.cached.len()
    }

    /// Rules ignore a tenant's case, and an issuer may not. So each id has one spelling that counts.
    pub(crate) fn spelling(&self, tenant: &str) -> Option<String> {
        let lower = tenant.to_ascii_lowercase();
        if self.source.is_a_customers() {
            Some(tenant.into())
        } else if self.spellings.is_empty() {
            fits_a_url(tenant).then_some(lower)
        } else {
            self.spellings.get(&lower).cloned()
        }
    }

    fn is_spelt_right(&self, tenant: &str) -> bool {
        if self.source.is_a_customers() {
            return true;
        }
        if self.spellings.is_empty() {
            return fits_a_url(tenant) && !tenant.bytes().any(|byte| byte.is_ascii_uppercase());
        }
        self.spellings
            .get(&*crate::text::fold_case(tenant))
            .is_some_and(|own| own == tenant)
    }

    pub(super) fn authorization_endpoint(&self, tenant: &str) -> Option<String> {
        self.store
            .cached
            .peek(self.source.slot_of(tenant))?
            .fetched
            .authorization_endpoint
            .clone()
    }

    /// Returns `None` while the tenant has no keys, or they must be fetched again before they are used.
    pub(super) fn with_keys<T>(&self, tenant: &str, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        let cached = self.store.cached.get(self.source.slot_of(tenant));
        let cached = cached.filter(|cached| self.is_spelt_right(tenant) && self.is_usable(cached))?;
        self.refresh_if_due(tenant, &cached, self.schedule.poll_interval(cached.fetched.max_age));
        Some(read(&cached.fetched.keys))
    }

    /// Notes that a genuine token needs the keys, and returns whether they have outlived a short `max-age`.
    pub(super) fn note_use(&self, tenant: &str) -> bool {
        self.store
            .cached
            .peek(self.source.slot_of(tenant))
            .is_some_and(|cached| {
                let lifetime = self.schedule.lifetime(cached.fetched.max_age);
                self.refresh_if_due(tenant, &cached, lifetime);
                cached.failed_at.is_none() && cached.at.elapsed() > lifetime
            })
    }

    /// As `note_use` and then `with_keys`, but with one look-up, since every cached token needs both.
    pub(super) fn with_keys_in_use<T>(&self, tenant: &str, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        let cached = self.store.cached.get(self.source.slot_of(tenant))?;
        let lifetime = self.schedule.lifetime(cached.fetched.max_age);
        let soonest = lifetime.min(self.schedule.poll_interval(cached.fetched.max_age));
        if cached.at.elapsed() < soonest.mul_f64(cached.refresh_share) {
            return self.is_spelt_right(tenant).then(|| read(&cached.fetched.keys));
        }
        (!self.note_use(tenant)).then(|| self.with_keys(tenant, read))?
    }

    pub(super) fn has_lapsed(&self, tenant: &str) -> bool {
        let cached = self
            .store
            .cached
            .peek(self.source.slot_of(tenant))
            .filter(|own| own.failed_at.is_none());
        cached.is_some_and(|own| own.at.elapsed() > self.schedule.lifetime(own.fetched.max_age))
    }

    fn refresh_if_due(&self, tenant: &str, cached: &TenantKeySet, lifetime: Duration) {
        let is_resting = cached
            .failed_at
            .is_some_and(|at| at.elapsed() < RETRY_WITH_KEYS.min(lifetime));
        if cached.at.elapsed() > lifetime.mul_f64(cached.refresh_share) && !is_resting {
            self.renewal(tenant);
        }
    }

    fn is_usable(&self, cached: &TenantKeySet) -> bool {
        let (schedule, max_age) = (&self.schedule, cached.fetched.max_age);
        let while_failing = |_| schedule.lifetime(max_age) + schedule.max_stale;
        cached.at.elapsed() < cached.failed_at.map_or(schedule.poll_interval(max_age), while_failing)
    }

    /// Waits for the fetch that `note_use` asked for.
    pub(super) async fn renew(&self, tenant: &str) {
        if self.has_lapsed(tenant) {
            self.await_fetch(tenant, self.renewal(tenant)).await;
        }
    }

    fn renewal(&self, tenant: &str) -> Option<Call<()>> {
        self.store.renew(&self.source, self.source.slot_of(tenant))
    }

    async fn await_fetch(&self, tenant: &str, call: Option<Call<()>>) {
        let has_ended = match call {
            Some(call) => call.wait(LONGEST_WAIT).await.is_some(),
            None => false,
        };
        if !has_ended {
            self.note_hanging(tenant);
        }
    }

    /// Fetches keys for a token that the cached ones do not verify. `is_expected` if the route names its tenant.
    pub(super) async fn fetch(&self, tenant: &str, is_expected: bool, caller: Caller) -> Result<(), Refusal> {
        self.check_spelling(tenant)?;
        let Some(reason) = self.fetch_reason(tenant, is_expected) else {
            return self.check_exists(tenant);
        };
        if reason == FetchReason::Known {
            self.await_fetch(tenant, self.renewal(tenant)).await;
            return self.check_exists(tenant);
        }
        // Another caller's fetch may end while this one waits for its turn.
        let asked = Instant::now();
        let is_wanted = || {
            let fetched = self
                .store
                .cached
                .peek(self.source.slot_of(tenant))
                .map(|cached| cached.at);
            fetched.max(
                self.store
                    .failures
                    .peek(self.source.slot_of(tenant))
                    .map(|failure| failure.at),
            ) < Some(asked)
        };
        match self
            .store
            .fetch(&self.source, self.source.slot_of(tenant), reason, caller, is_wanted)
            .await
        {
            None if is_wanted() => Err(Code::KeysUnavailable.because(if reason == FetchReason::NewKeyId {
                "Too many unknown key ids are being looked up"
            } else {
                "Too many unknown tenants are being looked up"
            })),
            None => self.check_exists(tenant),
            call => {
                self.await_fetch(tenant, call).await;
                self.check_exists(tenant)
            }
        }
    }

    /// Returns `None` while it is too soon to ask again.
    fn fetch_reason(&self, tenant: &str, is_expected: bool) -> Option<FetchReason> {
        let cached = self.store.cached.peek(self.source.slot_of(tenant));
        if let Some(cached) = cached.as_ref().filter(|cached| self.is_usable(cached)) {
            let is_cooling = cached
                .demanded_at
                .is_some_and(|at| at.elapsed() < self.schedule.refetch_cooldown);
            return (!is_cooling).then_some(FetchReason::NewKeyId);
        }
        let is_named = is_expected || !self.spellings.is_empty() || self.source.is_a_customers();
        match self.store.failures.peek(self.source.slot_of(tenant)) {
            Some(failure) if failure.is_absent && failure.at.elapsed() <= ABSENCE_REMEMBERED => None,
            Some(failure) if failure.is_absent && is_named => Some(FetchReason::Missed),
            Some(failure) if failure.at.elapsed() < RETRY => None,
            _ if cached.is_some() || is_named => Some(FetchReason::Known),
            _ => Some(FetchReason::Stranger),
        }
    }

    /// An issuer that hangs is failing, so the last good keys serve on.
    fn note_hanging(&self, tenant: &str) {
        if let Some(cached) = self
            .store
            .cached
            .peek(self.source.slot_of(tenant))
            .filter(|cached| cached.failed_at.is_none())
        {
            self.store.cached.insert(
                self.source.slot_of(tenant).into(),
                TenantKeySet {
                    failed_at: Some(Instant::now()),
                    ..cached
                },
            );
        }
    }

    fn check_exists(&self, tenant: &str) -> Result<(), Refusal> {
        if self
            .store
            .failures
            .peek(self.source.slot_of(tenant))
            .is_some_and(|failure| failure.is_absent)
        {
            let refusal = Code::IssuerNotAllowed.because(format!("The issuer has no tenant {}", quote(tenant)));
            return Err(refusal.caused_by("the URL of its keys answered 404"));
        }
        Ok(())
    }

    fn check_spelling(&self, tenant: &str) -> Result<(), Refusal> {
        let (code, fault) = match self.spelling(tenant) {
            Some(own) if own == tenant => return Ok(()),
            Some(_) => (
                Code::IssuerNotAllowed,
                "is not spelt in lower case, or as the issuer's tenants spell it",
            ),
            None if self.spellings.is_empty() => (Code::IssuerNotAllowed, "is not an id of letters, digits, - and _"),
            None => (Code::TenantNotAllowed, "is not one that its issuer may speak for"),
        };
        Err(code.because(format!("The tenant {} {fault}", quote(tenant))))
    }
}
