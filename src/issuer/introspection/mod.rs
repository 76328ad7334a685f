//! Asking an issuer about an opaque token (RFC 7662). The cache holds its answers, never a verdict.

mod answer;
mod endpoint;
mod pace;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout};

pub(crate) use answer::{Answer, Expected, read_answer};
pub(crate) use endpoint::IntrospectionSettings;

use self::answer::{begins_as_another_kind, not_an_access_token};
use self::endpoint::{CallError, Endpoint};
use self::pace::Lane;
use crate::error::{Code, Refusal};
use crate::jose::{Jws, SignedParts};
use crate::outbound::SingleFlight;
use crate::share::{Caller, Terms, Turn};
use crate::telemetry::metrics;
use crate::text::{Digest, sha256, unix_now};

/// This limit covers discovery and the call. It starts at the call's turn, so that no call is made too late to end.
const TIMEOUT: Duration = Duration::from_secs(3);
/// New tokens get this many calls and known ones as many again, so that a flood delays no regular caller.
const TERMS: Terms = Terms {
    width: 16,
    room: 512,
    patience: Duration::from_secs(3),
    most_in_vain: None,
    is_slow: true,
};
/// In each second, this many calls may be about new tokens that turn out not to be active.
const MOST_IN_VAIN: u32 = 200;
/// A known token is asked about again this long after the issuer has answered 429.
const AFTER_TOO_MANY: Duration = Duration::from_millis(300);
const LONGEST_REFUSAL: Duration = Duration::from_secs(5);
const MOST_REFUSALS: usize = 4096;
const MOST_OF_A_CUSTOMER: usize = 128;
const TYPICAL_ANSWER: usize = 1000;

type Introspected = Result<Arc<Jws>, Refusal>;

pub(crate) struct Introspector {
    pub(crate) settings: IntrospectionSettings,
    endpoint: Endpoint,
    /// It is made at first use, since most tenants' issuers rest.
    state: Arc<OnceLock<Box<State>>>,
}

/// What outlives a change of the client's secret.
struct State {
    /// Each active answer, with the time at which it lapses. A lapsed one still shows that its token is no invention.
    active: Cache<Digest, (Arc<Jws>, Instant), BySize>,
    refused: Cache<Digest, (Refusal, Instant)>,
    calls: SingleFlight<Digest, Introspected>,
    /// The first lane is for new tokens, and the second for known ones.
    lanes: [Lane; 2],
    /// Why the last call failed, if it did.
    last_error: Mutex<Option<String>>,
}

pub(crate) enum Lookup<'a> {
    Answered(Introspected),
    Missing(Question<'a>),
}

/// A token that the issuer must be asked about.
pub(crate) struct Question<'a> {
    token: &'a str,
    key: Digest,
    pub(crate) lapsed: Option<Arc<Jws>>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Digest, (Arc<Jws>, Instant)> for BySize {
    fn weight(&self, _: &Digest, (token, _): &(Arc<Jws>, Instant)) -> u64 {
        (256 + size_of::<Jws>() + token.claims.heap_size()) as u64
    }
}

impl Introspector {
    /// Takes over the answers and turns of `earlier`, if that differs only in its secret.
    pub(crate) fn new(settings: IntrospectionSettings, earlier: Option<&Self>) -> Self {
        metrics().announce_introspection(settings.label());
        let earlier = earlier.filter(|earlier| earlier.settings.gets_the_same_answers(&settings));
        Self {
            state: earlier.map_or_else(Arc::default, |earlier| Arc::clone(&earlier.state)),
            settings,
            endpoint: Endpoint::default(),
        }
    }

    fn state(&self) -> &State {
        let size = self.settings.cache_size;
        let of_new_tokens = Terms {
            most_in_vain: Some(MOST_IN_VAIN),
            ..TERMS
        };
        self.state.get_or_init(|| {
            Box::new(State {
                active: Cache::with_weighter((size / TYPICAL_ANSWER).max(1), size as u64, BySize),
                refused: Cache::new(if self.settings.source.reach.is_some() {
                    MOST_OF_A_CUSTOMER
                } else {
                    MOST_REFUSALS
                }),
                calls: SingleFlight::new(),
                lanes: [of_new_tokens, TERMS].map(Lane::new),
                last_error: Mutex::default(),
            })
        })
    }

    /// Whether the issuer is asked about this JWT or JWE of its own.
    pub(crate) fn takes_jwt(&self, token: &[u8]) -> bool {
        let prefix = self.settings.prefix.as_deref().unwrap_or_default();
        self.settings.takes_jwts && token.starts_with(prefix.as_bytes())
    }

    /// Whether the issuer has lately called this token active.
    pub(crate) fn knows(&self, token: &str) -> bool {
        self.state().active.contains_key(&sha256(token.as_bytes()))
    }

    pub(crate) fn look_up<'a>(&self, token: &'a str) -> Lookup<'a> {
        let prefix = self.settings.prefix.as_deref().unwrap_or_default();
        if !token.starts_with(prefix) {
            let refusal = Code::TokenInactive.because("The token does not begin as the issuer's access tokens do");
            let remedy = "Send the access token, or correct the issuer's `introspection.prefix`.";
            return Lookup::Answered(Err(refusal.with_remedy(remedy)));
        }
        // A prefix that itself looks like another kind's says that the issuer's access tokens do begin so.
        if begins_as_another_kind(token) && !begins_as_another_kind(prefix) {
            return Lookup::Answered(Err(not_an_access_token()));
        }
        let key = sha256(token.as_bytes());
        let cached = self.cached(&key);
        metrics().count_cache_lookup(cached.is_some());
        let lapsed = || self.state().active.peek(&key).map(|(claims, _)| claims);
        cached.map_or_else(
            || {
                Lookup::Missing(Question {
                    token,
                    key,
                    lapsed: lapsed(),
                })
            },
            Lookup::Answered,
        )
    }

    /// Callers with one token share one call. Each waits for a turn of its own, so none can hold another's place.
    pub(crate) async fn ask(self: &Arc<Self>, question: Question<'_>, caller: Caller) -> Introspected {
        let (Question { token, key, lapsed }, calls) = (question, &self.state().calls);
        let mut call = calls.join(&key, |_| None);
        if call.is_none() {
            let is_known = lapsed.is_some();
            let mut turn = self.state().lanes[usize::from(is_known)].turns.take(caller, 1).await;
            call = calls.join(&key, |_| {
                let turn = turn.take_if(|_| self.cached(&key).is_none())?;
                // The call has a task of its own, so that it outlives a caller who leaves.
                tokio::spawn(Arc::clone(self).call(key, token.into(), is_known, turn));
                Some(())
            });
            turn.into_iter().for_each(Turn::refund);
        }
        match call {
            Some(call) => call
                .wait(TIMEOUT * 2)
                .await
                .unwrap_or_else(|| Err(Code::IntrospectionUnavailable.into())),
            None => self.cached(&key).unwrap_or_else(|| Err(self.shed())),
        }
    }

    fn cached(&self, key: &Digest) -> Option<Introspected> {
        let now = Instant::now();
        let active = self.state().active.get(key).filter(|(_, until)| now < *until);
        let refused = || self.state().refused.get(key).filter(|(_, until)| now < *until);
        active.map(|(claims, _)| Ok(claims)).or_else(|| Some(Err(refused()?.0)))
    }

    async fn call(self: Arc<Self>, key: Digest, token: String, is_known: bool, turn: Turn) {
        let began = Instant::now();
        let outcome = timeout(TIMEOUT, self.fetch(key, &token, is_known)).await;
        self.state().lanes[usize::from(is_known)].note_call(outcome.is_ok().then(|| began.elapsed()));
        let outcome =
            outcome.unwrap_or_else(|_| Err(self.failure(&format!("no answer within {} s", TIMEOUT.as_secs()))));
        if outcome.is_ok() {
            turn.refund();
        }
        self.state().calls.finish(&key, outcome);
    }

    async fn fetch(&self, key: Digest, token: &str, is_known: bool) -> Introspected {
        // An answer ages from before the call, so that a revocation holds within `cache` however slow the answer.
        let began = Instant::now();
        let body = loop {
            match self.endpoint.call(&self.settings, token).await {
                Ok(body) => break body,
                // The issuer's own limit is used up, perhaps by invented tokens. Those wait, so that this one gets in.
                Err(CallError { is_throttled: true, .. }) if is_known && began.elapsed() < TIMEOUT / 2 => {
                    self.state().lanes[0].turns.pause();
                    tokio::time::sleep(AFTER_TOO_MANY).await;
                }
                Err(error) => return Err(self.failure(&error.cause)),
            }
        };
        let payload = SignedParts::split(token).ok().map(|(_, payload)| payload);
        let expected = Expected {
            iss: self.only_literal_iss(),
            access_tokens_only: self.settings.access_tokens_only,
            payload: payload
                .and_then(|json| serde_json::from_slice(&json).ok())
                .unwrap_or_default(),
        };
        let answer = read_answer(&body, expected).map_err(|cause| self.failure(cause))?;
        *self.state().last_error.lock() = None;
        match answer {
            Answer::Active(claims) => {
                metrics().count_introspection(self.settings.label(), "active");
                let claims: Arc<Jws> = claims.into();
                self.state()
                    .active
                    .insert(key, (Arc::clone(&claims), began + self.lifetime_of(&claims)));
                Ok(claims)
            }
            Answer::Refused(refusal) => {
                metrics().count_introspection(self.settings.label(), "inactive");
                self.state().active.remove(&key);
                self.state().refused.insert(
                    key,
                    (refusal.clone(), began + LONGEST_REFUSAL.min(self.settings.lifetime)),
                );
                Err(refusal)
            }
        }
    }

    /// Without `exp` an answer can only lead to a refusal, and is kept as long as one. Past its `exp`, it is not kept.
    fn lifetime_of(&self, token: &Jws) -> Duration {
        let left = token
            .expires
            .map(|expires| Duration::try_from_secs_f64((expires - unix_now()).max(0.0)).unwrap_or(Duration::MAX));
        self.settings.lifetime.min(left.unwrap_or(LONGEST_REFUSAL))
    }

    fn only_literal_iss(&self) -> Option<&str> {
        match self.settings.patterns.as_slice() {
            [only] if !only.is_template() => Some(&only.text),
            _ => None,
        }
    }

    pub(crate) fn last_error(&self) -> Option<String> {
        self.state.get()?.last_error.lock().clone()
    }

    fn shed(&self) -> Refusal {
        metrics().count_introspection(self.settings.label(), "shed");
        Code::IntrospectionUnavailable.because("Too many unknown tokens are being checked at once")
    }

    fn failure(&self, cause: &str) -> Refusal {
        metrics().count_introspection(self.settings.label(), "error");
        if self.state().last_error.lock().replace(cause.into()).is_none() {
            tracing::warn!(issuer = self.settings.name, cause, "introspection failed");
        }
        Refusal::from(Code::IntrospectionUnavailable).caused_by(cause)
    }
}
