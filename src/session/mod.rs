//! The sessions of people who have signed in: what one holds, where it is kept, and how its tokens are renewed.

pub(crate) mod cookies;
mod memory;
mod record;
mod renew;
mod seal;
mod shared;

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

pub(crate) use self::memory::Memory;
pub(crate) use self::record::{Logout, Session, Ticket, Tokens};
pub(crate) use self::renew::Renewal;
pub(crate) use self::seal::Keys;
use crate::error::{Code, Refusal};
use crate::store::Store;
use crate::text::{Digest, sha256};

const OPENED_BYTES: u64 = 8 << 20;
const TYPICAL_SESSION: u64 = 4096;
/// A cookie is written again after this part of `idle`, to note that it is in use.
const PART_OF_IDLE: f64 = 0.1;

pub(crate) struct Sessions {
    pub(crate) keys: Keys,
    /// These two are in seconds.
    pub(crate) lifetime: f64,
    pub(crate) idle: f64,
    /// Access tokens make cookies larger, so they are kept only if a route checks them.
    pub(crate) keeps_access_tokens: bool,
    store: Option<Arc<Store>>,
    pub(crate) memory: Arc<Memory>,
    /// What has been opened with these keys, by the digest of its sealed text and its place.
    opened: Cache<Digest, Arc<Session>, BySize>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Digest, Arc<Session>> for BySize {
    fn weight(&self, _: &Digest, session: &Arc<Session>) -> u64 {
        2048 + session.tokens.as_ref().map_or(0, |tokens| tokens.size())
    }
}

impl Sessions {
    pub(crate) fn new(keys: Keys, [lifetime, idle]: [f64; 2], store: Option<Arc<Store>>, memory: Arc<Memory>) -> Self {
        Self {
            keys,
            lifetime,
            idle,
            keeps_access_tokens: false,
            store,
            memory,
            opened: Cache::with_weighter((OPENED_BYTES / TYPICAL_SESSION) as usize, OPENED_BYTES, BySize),
        }
    }

    /// The sessions in a request's cookies that were sealed for this host, newest first. They may have ended.
    pub(crate) fn presented(&self, headers: &HeaderMap, host: &str) -> Vec<Arc<Session>> {
        let open = |sealed: Vec<u8>| self.open(&format!("session {host}"), &sealed);
        let mut found: Vec<_> = cookies::sessions(headers).into_iter().filter_map(open).collect();
        found.sort_by(|first, second| second.ticket.began.total_cmp(&first.ticket.began));
        found
    }

    fn open(&self, place: &str, sealed: &[u8]) -> Option<Arc<Session>> {
        let digest = sha256(&[place.as_bytes(), b"\n", sealed].concat());
        self.opened.get(&digest).or_else(|| {
            let (session, has_an_old_key) = self.keys.open(place, sealed)?;
            let session = Arc::new(Session {
                has_an_old_key,
                sealed_size: sealed.len(),
                ..session
            });
            self.opened.insert(digest, Arc::clone(&session));
            Some(session)
        })
    }

    /// Returns the newest tokens of a session, or `None` if it has ended.
    pub(crate) async fn resume(&self, session: &Session, now: f64) -> Result<Option<Arc<Tokens>>, Refusal> {
        let ticket = &session.ticket;
        if ticket.began + self.lifetime <= now || self.memory.has_ended(ticket) {
            return Ok(None);
        }
        let kept = match &self.store {
            Some(store) => self.load(store, ticket, now).await?,
            None => session.tokens.clone().filter(|_| now < session.seen + self.idle),
        };
        Ok(kept.map(|tokens| self.memory.newest(ticket, tokens)))
    }

    /// Keeps a new session, and returns the `Set-Cookie` lines for it.
    pub(crate) async fn begin(
        &self,
        ticket: &Ticket,
        tokens: &Arc<Tokens>,
        (headers, host): (&HeaderMap, &str),
    ) -> Result<Vec<HeaderValue>, Refusal> {
        if let Some(store) = &self.store {
            self.save(store, ticket, tokens, shared::Write::New)
                .await
                .map_err(store_failed)?;
        }
        self.cookies_of(ticket, tokens, (headers, host), ticket.began)
            .ok_or_else(|| {
                let refusal = Code::SignInFailed.because("The provider's tokens are too large for cookies");
                refusal.caused_by("set `store`, or have the issuer put fewer claims in its tokens")
            })
    }

    /// The `Set-Cookie` lines that bring the browser's copy up to date. Most requests need none.
    pub(crate) fn updates(
        &self,
        session: &Session,
        tokens: &Arc<Tokens>,
        request: (&HeaderMap, &str),
        now: f64,
    ) -> Vec<HeaderValue> {
        let is_behind =
            |own: &Arc<Tokens>| own.generation < tokens.generation || session.seen + self.idle * PART_OF_IDLE < now;
        let is_due = session.has_an_old_key || session.tokens.as_ref().is_some_and(is_behind);
        let lines = is_due.then(|| self.cookies_of(&session.ticket, tokens, request, now));
        lines.flatten().unwrap_or_default()
    }

    fn cookies_of(
        &self,
        ticket: &Ticket,
        tokens: &Arc<Tokens>,
        (headers, host): (&HeaderMap, &str),
        now: f64,
    ) -> Option<Vec<HeaderValue>> {
        let session = Session::new(ticket, self.store.is_none().then_some(tokens), now);
        let sealed = self.keys.seal(&format!("session {host}"), &session)?;
        cookies::write_session(headers, &ticket.slot, &sealed, ticket.began + self.lifetime - now)
    }

    /// Ends a session, and those whose cookie it has replaced.
    pub(crate) async fn end(&self, ticket: &Ticket) -> Result<(), Refusal> {
        if let Some(store) = &self.store {
            shared::end(store, ticket).await.map_err(store_failed)?;
        }
        self.memory.end(ticket);
        Ok(())
    }

    /// Ends the sessions that a logout token names, if they began before `issued`.
    pub(crate) async fn log_out(&self, logout: &Logout<'_>, issued: f64, has_a_budget: bool) -> Result<(), Refusal> {
        match &self.store {
            Some(store) => shared::log_out(store, logout, (issued, has_a_budget), self.lifetime)
                .await
                .map_err(store_failed),
            None => {
                self.memory.log_out(logout, issued);
                Ok(())
            }
        }
    }
}

fn store_failed(cause: String) -> Refusal {
    let refusal = Code::CredentialUnavailable.because("The store of sessions cannot be used at the moment");
    refusal
        .caused_by(cause)
        .with_remedy("Retry shortly. The `store` log lines give the cause.")
}
