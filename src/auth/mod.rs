//! Steps 2 to 7 of the decision. `serve` and `explain` both come here.

mod cache;
mod credentials;
mod decryptor;
mod hmac;
mod linked;
mod linked_body;
mod owners;
mod policy;
mod principal;
mod revoked;
mod token;
mod trace;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;

pub(crate) use cache::TokenCache;
pub(crate) use credentials::{AUXILIARY, Credentials, MOST_AUXILIARY, Primary, TokenSource};
pub(crate) use decryptor::Decryptor;
pub(crate) use hmac::{HmacCredential, HmacKeys};
pub(crate) use linked::Linked;
pub(crate) use linked_body::BodyPath;
pub(crate) use owners::{OwnerTable, Owners};
pub(crate) use policy::{Access, Audience, OwnerRule, Policy, TenantRule};
pub(crate) use principal::{client, describe as describe_principal, is_app_only, is_email, roles, scopes};
pub(crate) use revoked::Revoked;
pub(crate) use trace::{Check, SeenToken, Trace};

use crate::error::{Code, Refusal, Slot};
use crate::issuer::Issuer;
use crate::jose::{Claims, DecryptionKey, Jws};
use crate::route::Target;

/// The part of the config that every route's decision shares.
pub(crate) struct Trust {
    pub(crate) issuers: Vec<Arc<Issuer>>,
    pub(crate) decryption_keys: Arc<[DecryptionKey]>,
    pub(crate) owners: Owners,
    pub(crate) token_limit: usize,
}

/// A body that is read only if the decision needs it, and can still be forwarded afterwards.
pub(crate) trait BodySource {
    async fn read_whole(&mut self) -> Result<Bytes, Refusal>;
}

/// Everything that one decision depends on.
pub(crate) struct Decision<'a> {
    pub(crate) request: &'a Parts,
    pub(crate) target: &'a Target,
    pub(crate) peer: IpAddr,
    /// Seconds since the epoch.
    pub(crate) now: f64,
    pub(crate) trust: &'a Trust,
    pub(crate) revoked: &'a Revoked,
    pub(crate) cache: &'a TokenCache,
    pub(crate) decryptor: &'a Decryptor,
}

/// Leave to reach a backend. Only `decide` makes one, and nothing is forwarded without it.
pub(crate) struct Pass<'p>(Grounds<'p>);

enum Grounds<'p> {
    Public,
    Reported(Refusal),
    Identified(Identity<'p>),
}

pub(crate) struct Identity<'p> {
    pub(crate) primary: Caller<'p>,
    pub(crate) auxiliary: Vec<Caller<'p>>,
}

/// A credential that has passed its own checks.
pub(crate) enum Caller<'p> {
    Token(Arc<Jws>, &'p Issuer),
    Hmac(&'p HmacCredential),
}

impl Decision<'_> {
    pub(crate) async fn decide<'p>(
        &self,
        access: &'p Access,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Pass<'p>, Refusal> {
        let Access::Protected(policy) = access else {
            return Ok(Pass(Grounds::Public));
        };
        match self.identify(policy, body, trace).await {
            Ok(identity) => Ok(Pass(Grounds::Identified(identity))),
            Err(refusal) if policy.report_only => Ok(Pass(Grounds::Reported(refusal))),
            Err(refusal) => Err(refusal),
        }
    }

    async fn identify<'p>(
        &self,
        policy: &'p Policy,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Identity<'p>, Refusal> {
        trace.enter(None, Check::Credentials);
        let credentials = Credentials::read(self.request, policy)?;
        let primary = match credentials.primary {
            Primary::Token(token) => self.check_token(policy, Slot::Primary, &token, trace).await?,
            Primary::Hmac(parameters) => {
                let checked = Box::pin(self.check_hmac(policy, parameters, body, trace)).await;
                checked.map_err(|refusal| refusal.of_token(Slot::Primary))?
            }
        };
        if let Some(id) = policy.owner_id(self.target) {
            trace.enter(None, Check::Owner);
            if self.trust.owners.of(id).is_none() {
                return Err(
                    Code::OwnerUnknown.because(format!("The resource {} was not found", crate::text::quote(id)))
                );
            }
        }

        let mut auxiliary = Vec::with_capacity(credentials.auxiliary.len());
        for (position, token) in (1..).zip(&credentials.auxiliary) {
            auxiliary.push(self.check_token(policy, Slot::Auxiliary(position), token, trace).await?);
        }
        if policy.auxiliary_min > 0 {
            trace.enter(None, Check::AuxiliaryCount);
            if auxiliary.len() < policy.auxiliary_min {
                let (found, least) = (auxiliary.len(), policy.auxiliary_min);
                return Err(Code::AuxiliaryMissing
                    .because(format!("The request has {found} auxiliary tokens and needs at least {least}")));
            }
        }
        for (position, other) in (1..).zip(&auxiliary) {
            let slot = Slot::Auxiliary(position);
            trace.enter(Some(slot), Check::Principal);
            principal::check_same(&primary, other, &policy.trusted_clients).map_err(|reason| {
                token::blame(Code::PrincipalMismatch.because(reason), slot, other.claims(), other.tenant())
            })?;
        }

        trace.enter(None, Check::Permissions);
        policy.check_permissions(primary.claims()).map_err(|refusal| refusal.of_token(Slot::Primary))?;

        let identity = Identity { primary, auxiliary };
        if let Some(linked) = &policy.linked {
            trace.enter(None, Check::Linked);
            Box::pin(linked.check(self.request, body, &self.trust.owners, &identity)).await?;
        }
        Ok(identity)
    }

    async fn check_hmac<'p>(
        &self,
        policy: &'p Policy,
        parameters: &str,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Caller<'p>, Refusal> {
        trace.enter(Some(Slot::Primary), Check::Hmac);
        let keys = policy.hmac_keys.as_ref().ok_or(Code::TokenMissing)?;
        let caller = Caller::Hmac(keys.verify(parameters, self.request, &self.target.host, self.now, body).await?);
        trace.enter(Some(Slot::Primary), Check::Tenant);
        self.check_route_tenant(policy, Slot::Primary, caller.tenant())?;
        trace.enter(Some(Slot::Primary), Check::Revocation);
        self.revoked.check(caller.claims(), None)?;
        Ok(caller)
    }
}

impl<'p> Pass<'p> {
    pub(crate) fn identity(&self) -> Option<&Identity<'p>> {
        match &self.0 {
            Grounds::Identified(identity) => Some(identity),
            Grounds::Public | Grounds::Reported(_) => None,
        }
    }

    /// The refusal that report mode waived.
    pub(crate) fn reported(&self) -> Option<&Refusal> {
        match &self.0 {
            Grounds::Reported(refusal) => Some(refusal),
            Grounds::Public | Grounds::Identified(_) => None,
        }
    }
}

impl<'p> Identity<'p> {
    pub(crate) fn callers(&self) -> impl Iterator<Item = &Caller<'p>> {
        std::iter::once(&self.primary).chain(&self.auxiliary)
    }

    /// When the first of the tokens stops being accepted.
    pub(crate) fn expires(&self) -> Option<f64> {
        let expiry = |caller: &Caller<'_>| match caller {
            Caller::Token(token, issuer) => Some(token.expires? + issuer.clock_skew),
            Caller::Hmac(_) => None,
        };
        self.callers().filter_map(expiry).reduce(f64::min)
    }
}

impl Caller<'_> {
    pub(crate) fn claims(&self) -> &Claims {
        match self {
            Self::Token(token, _) => &token.claims,
            Self::Hmac(credential) => &credential.claims,
        }
    }

    pub(crate) fn tenant(&self) -> Option<&str> {
        match self {
            Self::Token(token, issuer) => issuer.tenant(&token.claims),
            Self::Hmac(credential) => credential.claims.named_text("tid"),
        }
    }
}
