//! The backends' tokens, by all that was asked for them. Each is renewed while the old one still serves.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::issuer::{Client, Failure, Form, LONGEST_CALL, Reply, TokenRequest};
use crate::jose::Jws;
use crate::outbound::SingleFlight;
use crate::share::{Caller, Lanes};
use crate::text::{Digest, sha256, unix_now};

const CACHE_BYTES: u64 = 16 << 20;
const TYPICAL_ENTRY: u64 = 2048;
/// A token whose life the issuer does not state is kept for this many seconds.
const UNSTATED_LIFE: f64 = 300.0;
const RENEWED_AFTER: f64 = 0.75;
/// A token is not sent in the last tenth of its life, or its last 15 seconds if that is less.
const LONGEST_MARGIN: f64 = 15.0;

type Outcome = Result<Arc<str>, Failure>;

pub(crate) struct CredentialCache {
    entries: Cache<Digest, Entry, BySize>,
    flights: SingleFlight<Digest, Outcome>,
}

pub(super) struct Asked {
    pub(super) client: Arc<Client>,
    pub(super) form: Form,
    pub(super) tenant: Option<String>,
    pub(super) token_url: Option<(Arc<str>, Arc<Lanes>)>,
    pub(super) payer: Caller,
    /// When the caller's token expires.
    pub(super) until: f64,
}

#[derive(Clone)]
struct Entry {
    outcome: Outcome,
    renew_at: f64,
    expires: f64,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Digest, Entry> for BySize {
    fn weight(&self, _: &Digest, entry: &Entry) -> u64 {
        entry
            .outcome
            .as_ref()
            .map_or(TYPICAL_ENTRY, |token| 256 + token.len() as u64)
    }
}

impl Default for CredentialCache {
    fn default() -> Self {
        Self {
            entries: Cache::with_weighter((CACHE_BYTES / TYPICAL_ENTRY) as usize, CACHE_BYTES, BySize),
            flights: SingleFlight::new(),
        }
    }
}

impl Asked {
    fn digest(&self) -> Digest {
        let client = &self.client;
        let url = self
            .token_url
            .as_ref()
            .map(|(url, _)| &**url)
            .or(client.document.as_deref());
        let parts = (&client.key, url, &self.tenant, &self.form);
        sha256(&serde_json::to_vec(&parts).unwrap_or_default())
    }
}

impl CredentialCache {
    pub(super) async fn get(self: &Arc<Self>, asked: Asked) -> Outcome {
        let (digest, now) = (asked.digest(), unix_now());
        let known = self.entries.get(&digest).filter(|entry| now < entry.expires);
        if let Some(entry) = known.as_ref().filter(|entry| now < entry.renew_at) {
            return entry.outcome.clone();
        }
        // The call runs in a task of its own, so that it serves the others if this client leaves.
        let begin = |_| {
            tokio::spawn(Arc::clone(self).fetch(digest, asked));
            Some(())
        };
        let call = self.flights.join(&digest, begin);
        if let Some(entry) = known {
            return entry.outcome;
        }
        let outcome = async { call?.wait(LONGEST_CALL + Duration::from_secs(1)).await };
        outcome
            .await
            .unwrap_or_else(|| Err("the issuer gave no answer in time".to_owned().into()))
    }

    async fn fetch(self: Arc<Self>, digest: Digest, asked: Asked) {
        let began = unix_now();
        let request = TokenRequest {
            form: &asked.form,
            tenant: asked.tenant.as_deref(),
            caller: asked.payer,
            elsewhere: asked.token_url.as_ref().map(|(url, turns)| (&**url, &**turns)),
        };
        let reply = asked.client.request_token(request).await;
        let entry = reply
            .and_then(|reply| Entry::of(reply, began, asked.until))
            .unwrap_or_else(|failure| {
                let renew_at = unix_now() + failure.pause().as_secs_f64();
                // The old token serves on through an outage, but not once the issuer has refused its subject.
                let serves_on =
                    |old: &Entry| old.outcome.is_ok() && unix_now() < old.expires && !failure.refuses_the_grant();
                match self.entries.get(&digest).filter(serves_on) {
                    Some(old) => Entry { renew_at, ..old },
                    None => Entry {
                        outcome: Err(failure),
                        renew_at,
                        expires: renew_at,
                    },
                }
            });
        self.entries.insert(digest, entry.clone());
        self.flights.finish(&digest, entry.outcome);
    }
}

impl Entry {
    fn of(reply: Reply, began: f64, until: f64) -> Result<Self, Failure> {
        if !reply.is_bearer || reply.access_token.contains([' ', ',', ';']) {
            return Err("the issuer's token is not a bearer token".to_owned().into());
        }
        let of_claims = Jws::parse(&reply.access_token)
            .ok()
            .and_then(|(token, _)| Some(token.expires? - began));
        let life = reply
            .lifetime
            .into_iter()
            .chain(of_claims)
            .reduce(f64::min)
            .unwrap_or(UNSTATED_LIFE);
        Ok(Self {
            outcome: Ok(reply.access_token.into()),
            renew_at: began + life * RENEWED_AFTER,
            expires: until.min(began + life - LONGEST_MARGIN.min(life / 10.0)),
        })
    }
}
