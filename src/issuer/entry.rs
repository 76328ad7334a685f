//! One entry of `issuers`: whose tokens it takes, and which key may have signed one.

use std::sync::Arc;

use super::key_limits::{self, Origin};
use super::{Client, Introspector, IssPattern, RemoteKeys, TENANT_ID, TenantKeys, TokenShape};
use crate::error::{Code, Refusal};
use crate::expression::Expression;
use crate::jose::{Algorithm, Claims, Key, KeyPrint, KeySet, Known, SignedParts};
use crate::share::Caller;
use crate::text::quote;
use crate::written::Written;

/// Bounds the work that one token can cause by not naming its key.
const MOST_KEYS_TRIED: usize = 16;

pub(crate) struct Issuer {
    pub(crate) name: String,
    pub(crate) patterns: Vec<IssPattern>,
    pub(crate) keys: Keys,
    pub(crate) algorithms: Option<Vec<Algorithm>>,
    pub(crate) authority: Option<String>,
    /// The tenant of all its tokens, if it signs for only one.
    pub(crate) own_tenant: Option<String>,
    /// Whether the entry is in a tenant's own file.
    pub(crate) is_a_customers: bool,
    /// Each pair is a route's audience, and another name for it.
    pub(crate) audience_aliases: Vec<(String, String)>,
    pub(crate) tenant_claim: String,
    pub(crate) tenants: Tenants,
    pub(crate) principal_claim: Option<String>,
    pub(crate) clock_skew: f64,
    pub(crate) shape: TokenShape,
    pub(crate) introspector: Option<Arc<Introspector>>,
    pub(crate) client: Option<Arc<Client>>,
    pub(crate) app_only_if: Option<Expression>,
    pub(crate) written: Option<Box<Written>>,
}

pub(crate) enum Keys {
    File(KeySet),
    Secret(Box<Secret>),
    Remote(Arc<RemoteKeys>),
    PerTenant(Box<TenantKeys>),
}

pub(crate) struct Secret {
    pub(crate) keys: KeySet,
    /// The other `secret_encoding`, and the keys that it would give. Only `explain` tries them.
    pub(crate) other_encoding: &'static str,
    pub(crate) other_readings: Vec<Key>,
}

/// A set of tenant ids, in lower case.
pub(crate) enum Tenants {
    Any,
    Listed(foldhash::HashSet<String>),
}

impl Tenants {
    pub(crate) fn allows(&self, tenant: Option<&str>) -> bool {
        match self {
            Self::Any => true,
            Self::Listed(ids) => tenant.is_some_and(|id| ids.contains(id) || ids.contains(&id.to_ascii_lowercase())),
        }
    }

    pub(crate) fn single(&self) -> Option<&str> {
        match self {
            Self::Listed(ids) if ids.len() == 1 => ids.iter().next().map(String::as_str),
            _ => None,
        }
    }
}

impl Issuer {
    pub(crate) fn tenant<'a>(&'a self, claims: &'a Claims) -> Option<&'a str> {
        if let Some(tenant) = &self.own_tenant {
            return Some(tenant);
        }
        if self.tenant_keys().is_none() {
            return claims.named_text(&self.tenant_claim);
        }
        // The owner of a tenant's keys can sign any claim, but only its own `iss` leads to those keys.
        let iss = claims.text(Known::Iss)?;
        self.patterns.iter().find_map(|pattern| pattern.tenant_in(iss))
    }

    /// Why `tenant` finds none in a token that has the claim.
    pub(crate) fn tenant_fault(&self, claims: &Claims) -> Option<String> {
        let claim = claims
            .named(&self.tenant_claim)
            .filter(|_| self.tenant_keys().is_none() && self.own_tenant.is_none())?;
        (!claim.is_null() && claim.as_str().is_none())
            .then(|| format!("The token's {} is not a string", self.tenant_claim))
    }

    pub(crate) fn issued(&self, claims: &Claims) -> bool {
        let (iss, tenant) = (claims.text(Known::Iss).unwrap_or_default(), self.tenant(claims));
        self.patterns.iter().any(|pattern| pattern.matches(iss, tenant))
    }

    /// Whether `iss` is this entry's, for some tenant.
    pub(crate) fn has_iss(&self, iss: &str) -> bool {
        let mut patterns = self.patterns.iter();
        patterns.any(|pattern| pattern.matches(iss, None) || pattern.tenant_in(iss).is_some())
    }

    /// Whether a tenant owns the keys, and so can sign any subject, client or role.
    pub(crate) fn has_tenants_keys(&self) -> bool {
        self.is_a_customers || self.tenant_keys().is_some()
    }

    /// Whether each `iss` of this entry is one tenant's among many.
    pub(crate) fn is_one_of_many(&self) -> bool {
        self.is_a_customers || self.has_template()
    }

    /// The routes' audiences that `found` is another name for.
    pub(crate) fn audiences_called<'a>(&'a self, found: &'a str) -> impl Iterator<Item = &'a str> {
        let aliases = self.audience_aliases.iter().filter(move |(_, alias)| alias == found);
        aliases.map(|(audience, _)| audience.as_str())
    }

    pub(crate) fn has_template(&self) -> bool {
        !self.is_a_customers && self.patterns.iter().any(IssPattern::is_template)
    }

    pub(crate) fn remote(&self) -> Option<&Arc<RemoteKeys>> {
        match &self.keys {
            Keys::Remote(remote) => Some(remote),
            _ => None,
        }
    }

    pub(crate) fn tenant_keys(&self) -> Option<&TenantKeys> {
        match &self.keys {
            Keys::PerTenant(keys) => Some(keys),
            _ => None,
        }
    }

    /// Until this is called, nothing is fetched.
    pub(crate) fn start_fetching(&self, runtime: &tokio::runtime::Handle) {
        match &self.keys {
            Keys::Remote(remote) => remote.start(runtime),
            Keys::PerTenant(keys) => keys.start(runtime),
            Keys::File(_) | Keys::Secret(_) => {}
        }
    }

    /// Where a caller gets a token for `tenant`.
    pub(crate) fn authority_for(&self, tenant: Option<&str>) -> Option<String> {
        let tenant = tenant.or(self.tenants.single());
        if let Some(keys) = self.tenant_keys() {
            let tenant = tenant.and_then(|tenant| keys.spelling(tenant));
            return match &self.authority {
                Some(authority) if authority.contains(TENANT_ID) => Some(authority.replace(TENANT_ID, &tenant?)),
                Some(authority) => Some(authority.clone()),
                None => keys.authorization_endpoint(&tenant?),
            };
        }
        match &self.authority {
            Some(authority) => Some(authority.replace(TENANT_ID, tenant.unwrap_or("common"))),
            None => self.remote()?.authority(tenant),
        }
    }

    /// The `secret_encoding` under which a refused signature would be good.
    pub(crate) fn fitting_secret_encoding(&self, token: &SignedParts<'_>) -> Option<&'static str> {
        let Keys::Secret(secret) = &self.keys else {
            return None;
        };
        let fits = secret.other_readings.iter().any(|key| key.verifies(token));
        fits.then_some(secret.other_encoding)
    }

    /// Whether a signature that `print` once verified would verify today.
    pub(crate) fn still_trusts(&self, print: &KeyPrint, algorithm: Algorithm, claims: &Claims) -> bool {
        let trusts = |keys: &KeySet| keys.by_print(print).is_some_and(|key| self.may_sign(keys, key, claims));
        let is_trusted = match &self.keys {
            Keys::PerTenant(keys) => self
                .tenant(claims)
                .and_then(|tenant| keys.with_keys_in_use(tenant, trusts)),
            _ if self.note_use(claims) => None,
            _ => self.with_keys(trusts),
        };
        is_trusted == Some(true) && self.allows(algorithm)
    }

    /// Renews keys with a short `max-age` while genuine tokens need them, and returns whether they have lapsed.
    fn note_use(&self, claims: &Claims) -> bool {
        match &self.keys {
            Keys::Remote(remote) => remote.note_use(),
            Keys::PerTenant(keys) => keys.note_use(self.tenant(claims).unwrap_or_default()),
            Keys::File(_) | Keys::Secret(_) => false,
        }
    }

    fn has_lapsed(&self, claims: &Claims) -> bool {
        let of_tenant = |keys: &TenantKeys| keys.has_lapsed(self.tenant(claims).unwrap_or_default());
        self.remote().is_some_and(|remote| remote.has_lapsed()) || self.tenant_keys().is_some_and(of_tenant)
    }

    async fn renew(&self, claims: &Claims) {
        match &self.keys {
            Keys::Remote(remote) => remote.renew().await,
            Keys::PerTenant(keys) => keys.renew(self.tenant(claims).unwrap_or_default()).await,
            Keys::File(_) | Keys::Secret(_) => {}
        }
    }

    /// Finds the key that signed the token, fetching the keys again if the token may be newer.
    /// `expects` says whether the route names a tenant.
    pub(crate) async fn verify(
        &self,
        token: &SignedParts<'_>,
        claims: &Claims,
        caller: Caller,
        expects: impl Fn(&str) -> bool,
    ) -> Result<KeyPrint, Refusal> {
        if !self.allows(token.algorithm) {
            return Err(Code::AlgorithmNotAllowed.because(format!(
                "The algorithm {} is not allowed for this issuer",
                token.algorithm
            )));
        }
        let attempt = || {
            self.with_keys_for(claims, |keys| self.verify_with(keys, token, claims))
                .unwrap_or_else(|| Err(Miss::Unknown(Code::KeysUnavailable.into())))
        };
        // The age is read before the keys, since a renewal may replace lapsed ones while the signature is checked.
        let had_lapsed = self.has_lapsed(claims);
        // A forged token renews no keys for free. It must go through the cooldown, as an unknown key id does.
        let outcome = match attempt() {
            Ok(_) if self.note_use(claims) || had_lapsed => {
                self.renew(claims).await;
                attempt()
            }
            Err(Miss::Certain(refusal)) if !had_lapsed => return Err(refusal),
            Err(_) if self.refetch(claims, caller, expects).await? => attempt(),
            outcome => outcome,
        };
        outcome.map_err(|(Miss::Unknown(refusal) | Miss::Certain(refusal))| refusal)
    }

    /// Returns whether the keys may have changed.
    async fn refetch(&self, claims: &Claims, caller: Caller, expects: impl Fn(&str) -> bool) -> Result<bool, Refusal> {
        match &self.keys {
            Keys::Remote(remote) => Ok(remote.refetch().await),
            Keys::PerTenant(keys) => {
                let tenant = self.tenant(claims).unwrap_or_default();
                keys.fetch(tenant, expects(tenant), caller).await.map(|()| true)
            }
            Keys::File(_) | Keys::Secret(_) => Ok(false),
        }
    }

    fn verify_with(&self, keys: &KeySet, token: &SignedParts<'_>, claims: &Claims) -> Result<KeyPrint, Miss> {
        let (mut candidates, named) = keys.candidates(token);
        let miss = |refusal: Refusal| {
            Err(if named {
                Miss::Certain(refusal)
            } else {
                Miss::Unknown(refusal)
            })
        };
        if candidates.is_empty() {
            let id = quote(token.key_ids().next().unwrap_or_default());
            return miss(Code::KeyNotFound.because(format!("The issuer has no key {id}")));
        }
        candidates.retain(|key| key.fits(token.algorithm));
        if candidates.is_empty() {
            return miss(Code::AlgorithmNotAllowed.because(format!(
                "The algorithm {} does not fit the issuer's key",
                token.algorithm
            )));
        }
        candidates.retain(|key| self.may_sign(keys, key, claims));
        if candidates.is_empty() {
            return miss(Code::KeyNotFound.because("The token's key is published for another tenant or cloud"));
        }
        if candidates.len() > MOST_KEYS_TRIED {
            return miss(Code::KeyNotFound.because("The token must name its key, since the issuer has many"));
        }
        match candidates.iter().find(|key| key.verifies(token)) {
            Some(key) => Ok(key.print),
            None if token.has_der_signature() => miss(
                Code::SignatureInvalid
                    .because("The signature is in ASN.1 DER, not the two bare numbers that a JWT needs"),
            ),
            None => miss(Code::SignatureInvalid.into()),
        }
    }

    fn allows(&self, algorithm: Algorithm) -> bool {
        algorithm.uses_secret() == matches!(self.keys, Keys::Secret(_))
            && self
                .algorithms
                .as_ref()
                .is_none_or(|allowed| allowed.contains(&algorithm))
    }

    fn may_sign(&self, keys: &KeySet, key: &Key, claims: &Claims) -> bool {
        if key.issuer.is_none() && key.cloud.is_none() {
            return true;
        }
        let iss = claims.text(Known::Iss).unwrap_or_default();
        // A key for all tenants is limited by Entra's own claim, wherever the entry finds its tenants.
        let is_for_one_tenant = key.issuer.as_ref().is_some_and(|limit| !limit.contains(TENANT_ID));
        let tenant = if is_for_one_tenant {
            self.tenant(claims)
        } else {
            claims.text(Known::Tid)
        };
        key_limits::may_sign(key, &keys.publisher, &Origin { iss, tenant })
    }

    /// The keys that all tenants share. `None` while there are none, or they are too stale to use.
    pub(crate) fn with_keys<T>(&self, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        match &self.keys {
            Keys::File(keys) => Some(read(keys)),
            Keys::Secret(secret) => Some(read(&secret.keys)),
            Keys::Remote(remote) => remote.with_keys(read),
            Keys::PerTenant(_) => None,
        }
    }

    /// The keys that may sign for the token's tenant.
    pub(crate) fn with_keys_for<T>(&self, claims: &Claims, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        match self.tenant_keys() {
            Some(keys) => keys.with_keys(self.tenant(claims)?, read),
            None => self.with_keys(read),
        }
    }
}

enum Miss {
    /// Newer keys might verify the token.
    Unknown(Refusal),
    Certain(Refusal),
}
