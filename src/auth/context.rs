//! Everything that one decision depends on.

use arc_swap::ArcSwapOption;
use http::request::Parts;
use ipnet::IpNet;

use super::Principal;
use super::inspector::Searchers;
use super::trust::{SeenProofs, TokenCache, Trust};
use crate::error::Refusal;
use crate::net::peer::Peer;
use crate::revocation::Revoked;
use crate::route::Target;
use crate::share::{Aside, Caller};
use crate::store::Store;
use crate::tenant::Directory;

/// A pass can borrow from what lives for `'p`, and outlives the rest.
#[derive(Clone, Copy)]
pub(crate) struct AuthContext<'a, 'p> {
    pub(crate) request: &'a Parts,
    pub(crate) target: &'a Target,
    pub(crate) peer: &'a Peer,
    pub(crate) trusted_proxies: &'a [IpNet],
    /// The route's rate limits, where they are to be asked.
    pub(crate) throttle: Option<&'a dyn Throttle>,
    /// Seconds since the epoch.
    pub(crate) now: f64,
    pub(crate) trust: &'a Trust,
    pub(crate) tenants: &'p Directory,
    pub(crate) revoked: &'a Revoked,
    pub(crate) cache: &'a TokenCache,
    pub(crate) store: Option<&'a Store>,
    pub(crate) auth_state: &'a AuthState,
    /// A dry run uses up no DPoP proof.
    pub(crate) is_dry_run: bool,
}

/// A request's rate limits, which are asked before any costly step and charged only after the last.
pub(crate) trait Throttle: Sync {
    /// With no caller, only the limits that count by address alone are asked.
    fn check(&self, caller: Option<&Principal<'_>>) -> Result<(), Refusal>;
}

/// What decisions share, and a reload keeps.
pub(crate) struct AuthState {
    /// Anyone can ask for a decryption, which costs far more than a signature check.
    pub(super) decryptors: Aside,
    pub(super) searchers: Searchers,
    pub(super) proofs: SeenProofs,
    /// What `tenantgate revoke` has revoked, as this replica last heard from the store.
    pub(crate) shared_revocations: ArcSwapOption<Revoked>,
}

impl AuthState {
    pub(crate) fn new(workers: usize) -> Self {
        Self {
            decryptors: Aside::new(workers / 2, "Too many encrypted tokens are waiting to be decrypted"),
            searchers: Searchers::new(workers),
            proofs: SeenProofs::default(),
            shared_revocations: ArcSwapOption::empty(),
        }
    }
}

impl AuthContext<'_, '_> {
    pub(crate) fn check_throttle(&self, caller: &Principal<'_>) -> Result<(), Refusal> {
        self.throttle.map_or(Ok(()), |throttle| throttle.check(Some(caller)))
    }

    /// Whom to charge for costly work on a token. `primary` is the request's own principal, once that is known.
    pub(super) fn payer(&self, primary: Option<&Principal<'_>>) -> Result<Caller, Refusal> {
        let Some(primary) = primary else {
            return Ok(self.peer.unchecked_caller(&self.request.headers, self.trusted_proxies));
        };
        self.check_throttle(primary).map(|()| primary.caller())
    }

    /// A mesh may have ended TLS before a plaintext listener. A caller gains nothing by claiming https.
    pub(crate) fn is_https(&self) -> bool {
        self.peer.is_tls
            || self
                .request
                .headers
                .get_all("x-forwarded-proto")
                .iter()
                .any(|scheme| scheme == "https")
    }
}
