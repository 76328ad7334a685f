//! What one replica remembers of sessions. It outlives a reload, but not a restart, and forgets when it is full.

use std::sync::Arc;

use quick_cache::sync::Cache;

use super::{Logout, Renewal, Ticket, Tokens};
use crate::outbound::SingleFlight;
use crate::share::{Party, Table};
use crate::text::{Digest, sha256};

const RENEWED_BYTES: usize = 32 << 20;
const MOST_ENDED: usize = 100_000;
const MOST_RESTING: usize = 10_000;

pub(crate) struct Memory {
    /// Each session's last refresh, for requests that still carry the cookie from before it.
    renewed: Table<Arc<Tokens>>,
    pub(super) flights: SingleFlight<String, Renewal>,
    /// When a refresh that failed may be tried again, and why it failed.
    pub(super) resting: Cache<String, (f64, String)>,
    signed_out: Table<()>,
    /// The time of each logout token.
    logouts: Table<f64>,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            renewed: Table::new(RENEWED_BYTES),
            flights: SingleFlight::new(),
            resting: Cache::new(MOST_RESTING),
            signed_out: Table::new(MOST_ENDED),
            logouts: Table::new(MOST_ENDED),
        }
    }
}

fn key(id: &str) -> Digest {
    sha256(id.as_bytes())
}

fn party(ticket: &Ticket) -> Party {
    Party::tenant(&ticket.iss, ticket.tenant.as_deref())
}

impl Memory {
    pub(super) fn newest(&self, ticket: &Ticket, known: Arc<Tokens>) -> Arc<Tokens> {
        let newer = self.renewed.get(&key(&ticket.id));
        newer.filter(|own| own.generation > known.generation).unwrap_or(known)
    }

    pub(super) fn keep(&self, ticket: &Ticket, tokens: &Arc<Tokens>) {
        self.renewed.insert(
            party(ticket),
            key(&ticket.id),
            Arc::clone(tokens),
            tokens.size() as usize,
        );
    }

    pub(super) fn forget(&self, id: &str) {
        self.renewed.remove(&key(id));
    }

    pub(super) fn has_ended(&self, ticket: &Ticket) -> bool {
        let covers = |own: &Logout<'_>| {
            self.logouts
                .get(&own.digest())
                .is_some_and(|time| time >= ticket.start())
        };
        self.signed_out.get(&key(&ticket.id)).is_some()
            || (!self.logouts.is_empty() && ticket.logouts().iter().any(covers))
    }

    pub(super) fn end(&self, ticket: &Ticket) {
        for id in ticket.replaces.iter().chain([&ticket.id]) {
            self.signed_out.insert(party(ticket), key(id), (), 1);
            self.forget(id);
        }
    }

    pub(super) fn log_out(&self, logout: &Logout<'_>, issued: f64) {
        let digest = logout.digest();
        let time = self.logouts.get(&digest).map_or(issued, |earlier| earlier.max(issued));
        self.logouts.insert(Party::tenant(logout.iss, None), digest, time, 1);
    }
}
