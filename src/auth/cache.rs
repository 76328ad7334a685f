//! Tokens whose signature has been verified.
//!
//! An entry states a fact that cannot go stale: this key signed these claims. It is never a
//! verdict. Whether the key is still trusted, and every other rule, is checked on each request.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::jose::{Jws, KeyPrint};
use crate::text::Digest;

/// What an entry costs beside its claims: table slots and allocator rounding.
const ENTRY_OVERHEAD: usize = 256;
const TYPICAL_ENTRY: u64 = 1600;

/// Sharded, and resistant to scans: tokens seen once cannot evict those that keep returning.
pub(crate) struct TokenCache(Cache<Digest, Verified, BySize>);

#[derive(Clone)]
pub(super) struct Verified {
    pub(super) token: Arc<Jws>,
    pub(super) signed_by: KeyPrint,
    pub(super) opened_by: Option<KeyPrint>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Digest, Verified> for BySize {
    fn weight(&self, _: &Digest, entry: &Verified) -> u64 {
        (ENTRY_OVERHEAD + size_of::<Jws>() + entry.token.claims.heap_size()) as u64
    }
}

impl TokenCache {
    pub(crate) fn new(bytes: u64) -> Self {
        Self(Cache::with_weighter((bytes / TYPICAL_ENTRY).max(1) as usize, bytes, BySize))
    }

    pub(super) fn find(&self, digest: &Digest) -> Option<Verified> {
        self.0.get(digest)
    }

    pub(super) fn insert(&self, digest: Digest, entry: Verified) {
        self.0.insert(digest, entry);
    }
}
