//! The trusted issuers, owners and caches that all routes share.

mod cache;
mod owners;
mod seen_proofs;

use std::sync::Arc;

pub(super) use cache::Tag;
pub(crate) use cache::{TokenCache, Verified};
pub(crate) use owners::{OwnerTable, Owners};
pub(super) use seen_proofs::{SeenProof, SeenProofs};

use crate::issuer::Issuers;
use crate::jose::DecryptionKey;
use crate::session::Sessions;

/// The part of the config that every route's decision shares.
pub(crate) struct Trust {
    pub(crate) issuers: Issuers,
    pub(crate) decryption_keys: Arc<[DecryptionKey]>,
    pub(crate) sessions: Option<Arc<Sessions>>,
    pub(crate) owners: Arc<Owners>,
    /// Only a config that was loaded without its secrets has this. See `given.rs`.
    pub(crate) takes_given_credentials: bool,
    pub(crate) token_limit: usize,
    pub(crate) most_proofs: usize,
    pub(crate) logged_claims: Vec<String>,
}
