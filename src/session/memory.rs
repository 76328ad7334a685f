//! What one replica remembers of sessions. It outlives a reload, but not a restart, and forgets when it is full.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::{Logout, Renewal, Ticket, Tokens};
use crate::outbound::SingleFlight;
use crate::text::{Digest, sha256};

const RENEWED_BYTES: u64 = 32 << 20;
const MOST_ENDED: usize = 100_000;
const MOST_RESTING: usize = 10_000;

pub(crate) struct Memory {
    /// Each session's last refresh, for requests that still carry the cookie from before it.
    pub(super) renewed: Cache<String, Arc<Tokens>, BySize>,
    pub(super) flights: SingleFlight<String, Renewal>,
    /// When a refresh that failed may be tried again, and why it failed.
    pub(super) resting: Cache<String, (f64, String)>,
    signed_out: Cache<Digest, ()>,
    /// The time of each logout token. Issuers fill this, so it is apart from what people have ended.
    logouts: Cache<Digest, f64>,
}

#[derive(Clone)]
pub(super) struct BySize;

impl Weighter<String, Arc<Tokens>> for BySize {
    fn weight(&self, _: &String, tokens: &Arc<Tokens>) -> u64 {
        tokens.size()
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            renewed: Cache::with_weighter((RENEWED_BYTES / 4096) as usize, RENEWED_BYTES, BySize),
            flights: SingleFlight::new(),
            resting: Cache::new(MOST_RESTING),
            signed_out: Cache::new(MOST_ENDED),
            logouts: Cache::new(MOST_ENDED),
        }
    }
}

impl Memory {
    pub(super) fn newest(&self, ticket: &Ticket, known: Arc<Tokens>) -> Arc<Tokens> {
        let newer = self
            .renewed
            .get(&ticket.id)
            .filter(|own| own.generation > known.generation);
        newer.unwrap_or(known)
    }

    pub(super) fn has_ended(&self, ticket: &Ticket) -> bool {
        let covers = |own: &Logout<'_>| {
            self.logouts
                .get(&own.digest())
                .is_some_and(|time| time >= ticket.issued)
        };
        self.signed_out.get(&sha256(ticket.id.as_bytes())).is_some()
            || (!self.logouts.is_empty() && ticket.logouts().iter().any(covers))
    }

    pub(super) fn end(&self, ticket: &Ticket) {
        for id in ticket.replaces.iter().chain([&ticket.id]) {
            self.signed_out.insert(sha256(id.as_bytes()), ());
            self.renewed.remove(id);
        }
    }

    pub(super) fn log_out(&self, logout: &Logout<'_>, issued: f64) {
        let digest = logout.digest();
        self.logouts.insert(
            digest,
            self.logouts.get(&digest).map_or(issued, |earlier| earlier.max(issued)),
        );
    }
}
