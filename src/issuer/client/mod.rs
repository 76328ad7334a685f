//! The gateway's own registration at an issuer, with which it signs people in and asks for tokens.

mod authentication;
mod endpoints;
mod id_token;
mod token;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use self::authentication::{Authentication, Registration};
pub(crate) use self::token::{Failure, Form, LONGEST_CALL, Reply, TokenRequest};
use super::{IssPattern, KeySource};
use crate::share::{Lanes, Terms};

/// Calls that fail are limited, since a stranger can cause one with a made-up code or tenant.
const TERMS: Terms = Terms {
    width: 64,
    room: 1024,
    patience: Duration::from_secs(3),
    most_in_vain: Some(100),
    is_slow: true,
};

pub(crate) struct Client {
    pub(crate) registration: Registration,
    /// It names this entry and client alike on every replica, and after a reload.
    pub(crate) key: String,
    pub(crate) issuer_name: String,
    pub(crate) patterns: Vec<IssPattern>,
    /// The URL of the discovery document, which may hold `{tenantid}`.
    pub(crate) document: Option<String>,
    /// How the issuer is reached.
    pub(crate) source: KeySource,
    /// Most tenants' clients are idle, so this is made at the first call.
    pub(crate) in_use: OnceLock<Arc<InUse>>,
}

pub(crate) struct InUse {
    turns: Lanes,
    documents: endpoints::Documents,
    /// One client is for plain HTTP on loopback, which takes no proxy, and one for all other URLs.
    connections: [OnceLock<Result<reqwest::Client, String>>; 2],
}

/// A queue for calls to one token endpoint.
pub(crate) fn new_lanes() -> Lanes {
    Lanes::new(TERMS)
}

impl Client {
    fn in_use(&self) -> &InUse {
        self.in_use.get_or_init(|| {
            Arc::new(InUse {
                turns: new_lanes(),
                documents: endpoints::Documents::new(self.document.as_deref()),
                connections: Default::default(),
            })
        })
    }
}
