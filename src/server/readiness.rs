//! Whether the gateway has the keys to serve. Once it has been ready it stays so, since a cause that came later, such as
//! a new issuer that hangs, would take every replica out at once.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::issuer::Issuer;
use crate::snapshot::Snapshot;

#[derive(Default)]
pub(super) struct Readiness {
    has_been_ready: AtomicBool,
}

impl Readiness {
    pub(super) fn awaited_issuer<'a>(&self, snapshot: &'a Snapshot) -> Option<&'a Issuer> {
        if self.has_been_ready.load(Relaxed) {
            return None;
        }
        let awaited = awaited_issuer(&snapshot.config.trust.issuers);
        self.has_been_ready.fetch_or(awaited.is_none(), Relaxed);
        awaited
    }
}

/// Finds an issuer that readiness waits for. Once any has keys, one that is down does not hold up the others' callers.
fn awaited_issuer(issuers: &[Arc<Issuer>]) -> Option<&Issuer> {
    let has_keys = |issuer: &Issuer| {
        issuer.tenant_keys().is_some() || issuer.introspector.is_some() || issuer.with_keys(|_| ()).is_some()
    };
    let any_has_keys = issuers.iter().any(|issuer| has_keys(issuer));
    let is_excused = |issuer: &Issuer| any_has_keys && issuer.remote().is_some_and(|keys| keys.has_tried());
    issuers
        .iter()
        .map(Arc::as_ref)
        .find(|issuer| !has_keys(issuer) && !is_excused(issuer))
}
