//! The checks on one token.

use std::sync::Arc;

use super::blame::{blame, conceal};
use super::credentials::{Presented, Scheme};
use super::tenant_entry::not_served;
use super::trust::{Tag, Verified};
use super::witness::claimed;
use super::{ApiKeys, AuthContext, Check, Policy, Principal, Trace, same_principal};
use crate::error::{Code, Refusal, TokenPosition};
use crate::issuer::{Issuer, USUAL_SHAPE, same_tenant};
use crate::jose::{self, Claims, Jws, KeyPrint, Known};
use crate::share::{Caller, cpu};
use crate::telemetry::metrics;
use crate::text::{format_time, quote, quote_all};

const TENANT_AS_A_STRING: &str =
    "Have the issuer write the tenant as a string, or name another claim in `tenant_claim`.";

/// What a JWT or JWE turns out to be.
enum Opened<'p> {
    Verified(&'p Issuer, Verified),
    /// Only this issuer can say what the token means.
    ToAskAbout(&'p Issuer, String),
}

impl<'p> AuthContext<'_, 'p> {
    pub(super) async fn check_token(
        &self,
        policy: &'p Policy,
        position: TokenPosition,
        presented: &Presented<'_>,
        primary: Option<&Principal<'_>>,
        trace: &mut Trace,
    ) -> Result<Principal<'p>, Refusal> {
        trace.enter(Some(position), Check::Format);
        self.check_presentation(policy, presented)
            .map_err(|refusal| refusal.of_token(position))?;
        if self.trust.takes_given_credentials {
            return self.check_given_token(policy, position, &presented.token, trace);
        }
        if policy.sign_in.is_some() && policy.audiences.is_empty() {
            let refusal =
                Code::AudienceNotAllowed.because("This route is for people who sign in, and takes no bearer token");
            return Err(refusal
                .with_remedy("Open it in a browser, or add `audiences` to the route.")
                .of_token(position));
        }
        // The start of a token and its first dot are enough to spare nearly all JWTs a closer look.
        let is_like_a_jwt = || presented.token.starts_with(b"eyJ") && presented.token.contains(&b'.');
        if (policy.introspecting.is_some() || (policy.takes_tenant_issuers && !is_like_a_jwt()))
            && let Some(token) = str::from_utf8(&presented.token)
                .ok()
                .filter(|token| jose::is_opaque(token))
        {
            if let Some(listing) = self.listing_to_ask(policy, position).filter(|own| own.entry.is_none()) {
                return Err(not_served(listing).of_token(position));
            }
            if let Some(issuer) = self.introspecting(policy, position) {
                return Box::pin(self.check_opaque_token(policy, issuer, position, token, primary, trace)).await;
            }
        }
        let tag = self.cache.tag(&presented.token);
        // `explain` must show every check, so it never takes a short cut.
        let cached = if trace.is_on() {
            None
        } else {
            self.find_cached(policy, tag)
        };
        metrics().count_cache_lookup(cached.is_some());
        let (issuer, verified) = match cached {
            Some(hit) => hit,
            None => {
                let opened = Box::pin(self.verify(policy, position, &presented.token, self.payer(primary)?, trace));
                let (issuer, verified) = match opened.await? {
                    Opened::Verified(issuer, verified) => (issuer, verified),
                    Opened::ToAskAbout(issuer, token) => {
                        return Box::pin(self.check_opaque_token(policy, issuer, position, &token, primary, trace))
                            .await;
                    }
                };
                if let Some(tag) = tag {
                    self.cache.insert(tag, verified.clone());
                }
                (issuer, verified)
            }
        };
        let Verified { token, opened_by, .. } = verified;
        self.admit(policy, position, (token, issuer), opened_by.is_some(), trace)
    }

    /// Makes the checks on a genuine token that are never cached. `is_unreadable` says that its bearer cannot read it.
    pub(super) fn admit(
        &self,
        policy: &Policy,
        position: TokenPosition,
        (token, issuer): (Arc<Jws>, &'p Issuer),
        is_unreadable: bool,
        trace: &mut Trace,
    ) -> Result<Principal<'p>, Refusal> {
        let checked = self.check_claims(policy, position, &token, issuer, trace);
        let caller = Principal::Issued(token, issuer);
        match checked.and_then(|()| self.check_revocations(position, &caller, trace)) {
            Ok(()) => Ok(caller),
            Err(refusal) => {
                let refusal = self.sign(conceal(refusal, is_unreadable), &caller);
                Err(blame(refusal, position, caller.claims(), caller.tenant()))
            }
        }
    }

    fn check_presentation(&self, policy: &Policy, presented: &Presented<'_>) -> Result<(), Refusal> {
        let limit = self.trust.token_limit;
        match presented.scheme {
            _ if presented.token.len() > limit => {
                Err(Code::TokenMalformed.because(format!("The token is longer than {limit} bytes")))
            }
            // A key must never be shown to an issuer as an opaque token.
            _ if ApiKeys::is_well_formed(&presented.token) => Err(Code::TokenMalformed
                .because("This is an API key, where only a token is taken")
                .with_remedy("Set `api_keys_file` on the route, and send the key in x-api-key.")),
            Scheme::Bearer => Ok(()),
            Scheme::Dpop if policy.credentials.sources.takes_dpop => Ok(()),
            Scheme::EncryptedBearer if jose::is_encrypted(&presented.token) => Ok(()),
            Scheme::EncryptedBearer => {
                Err(Code::TokenMalformed.because("An EncryptedBearer token must be a five-part JWE"))
            }
            Scheme::Dpop | Scheme::Hmac | Scheme::Other => {
                Err(Code::TokenMalformed.because("The token must follow the scheme Bearer or EncryptedBearer"))
            }
        }
    }

    /// An entry counts only while this route's issuer takes its shape, and has the keys that opened and verified it.
    fn find_cached(&self, policy: &'p Policy, tag: Option<Tag>) -> Option<(&'p Issuer, Verified)> {
        let entry = self.cache.find(tag?)?;
        let Jws { claims, algorithm, .. } = &*entry.token;
        let issuer = policy.issuer_of(claims, self.tenants)?;
        let may_be_asked = issuer.introspector.as_ref().is_some_and(|own| own.settings.takes_jwts);
        if may_be_asked || issuer.shape.misfits(&entry.token).next().is_some() {
            return None;
        }
        let has_key = |print| self.trust.decryption_keys.iter().any(|key| key.print == print);
        if !entry.opened_by.is_none_or(has_key) || !issuer.still_trusts(&entry.signed_by, (*algorithm)?, claims) {
            return None;
        }
        Some((issuer, entry))
    }

    /// Checks the token's format, issuer, key and signature.
    async fn verify(
        &self,
        policy: &'p Policy,
        position: TokenPosition,
        token: &[u8],
        payer: Caller,
        trace: &mut Trace,
    ) -> Result<Opened<'p>, Refusal> {
        let unread = |refusal: Refusal| refusal.of_token(position);
        let compact = str::from_utf8(token).map_err(|_| unread(Code::TokenMalformed.into()))?;
        let (plaintext, opened_by) = if jose::is_encrypted(token) {
            let asked = self.issuer_to_ask(policy, position, token, jose::issuer_in_header(compact).as_deref());
            let is_known = |issuer: &&Issuer| issuer.introspector.as_ref().is_some_and(|own| own.knows(compact));
            if let Some(issuer) = asked.filter(is_known) {
                return Ok(Opened::ToAskAbout(issuer, compact.into()));
            }
            match (self.decrypt(compact, payer).await, asked) {
                (Ok((plaintext, key)), _) => (Some(plaintext), Some(key)),
                (Err(refusal), Some(issuer)) if refusal.code == Code::DecryptionFailed => {
                    return Ok(Opened::ToAskAbout(issuer, compact.into()));
                }
                (Err(refusal), _) => return Err(unread(refusal)),
            }
        } else {
            (None, None)
        };
        let signed = plaintext.as_deref().map_or(compact, str::trim_ascii);
        let (token, parts) = Jws::parse(signed).map_err(|refusal| unread(conceal(refusal, opened_by.is_some())))?;
        if let Some(issuer) = self.issuer_to_ask(policy, position, signed.as_bytes(), token.claims.text(Known::Iss)) {
            issuer
                .shape
                .check_media_type(&token)
                .map_err(|refusal| unread(conceal(refusal, opened_by.is_some())))?;
            return Ok(Opened::ToAskAbout(issuer, signed.into()));
        }
        let token = Arc::new(token);
        let claims = &token.claims;
        let issuer = policy.issuer_of(claims, self.tenants);
        let as_claimed = |refusal| {
            let of_iss = || Some(&*self.tenants.of_iss(claims.text(Known::Iss)?)?.id);
            let tenant = issuer.map_or_else(|| of_iss().or(claims.text(Known::Tid)), |own| own.tenant(claims));
            conceal(refusal, opened_by.is_some()).witnessed(claimed(claims, tenant, parts.key_ids().next()))
        };
        let refuse = |refusal, tenant| blame(as_claimed(refusal), position, claims, tenant);

        trace.saw(position, &token, &parts, issuer);
        check_shape(policy, issuer, &token).map_err(|refusal| unread(as_claimed(refusal)))?;

        trace.enter(Some(position), Check::Issuer);
        let issuer = issuer.ok_or_else(|| refuse(self.unknown_issuer(policy, claims), claims.text(Known::Tid)))?;
        trace.enter(Some(position), Check::Key);
        cpu::take_turn(parts.algorithm.cost(), || payer).await.map_err(unread)?;
        let outcome = issuer
            .verify(&parts, claims, payer, |tenant| {
                policy.names_tenant(tenant, self.target, &self.trust.owners)
                    || self.tenants.find(Some(tenant)).is_some()
            })
            .await;
        let key_was_found = outcome
            .as_ref()
            .err()
            .is_none_or(|refusal| refusal.code == Code::SignatureInvalid);
        if key_was_found {
            trace.enter(Some(position), Check::Signature);
        }
        let signed_by = outcome.map_err(|refusal| refuse(refusal, issuer.tenant(claims)))?;
        Ok(Opened::Verified(
            issuer,
            Verified {
                token,
                signed_by,
                opened_by,
            },
        ))
    }

    async fn decrypt(&self, token: &str, payer: Caller) -> Result<(String, KeyPrint), Refusal> {
        let (keys, limit) = (Arc::clone(&self.trust.decryption_keys), self.trust.token_limit);
        if keys.is_empty() {
            return Err(Refusal::from(Code::DecryptionFailed).caused_by("no decryption_keys are configured"));
        }
        let token = token.to_owned();
        let opened = self
            .auth_state
            .decryptors
            .run(payer, move || jose::decrypt(&token, &keys, limit));
        opened.await?.ok_or_else(|| Code::DecryptionFailed.into())
    }

    pub(super) fn unknown_issuer(&self, policy: &Policy, claims: &Claims) -> Refusal {
        let iss = claims.text(Known::Iss).unwrap_or_default();
        if let Some(listing) = self
            .tenants
            .of_iss(iss)
            .filter(|own| policy.takes_tenant_issuers && own.entry.is_none())
        {
            return not_served(listing);
        }
        if let Some(issuer) = policy.issuers.with_template_for(iss) {
            if let Some(fault) = issuer.tenant_fault(claims) {
                return Code::IssuerNotAllowed.because(fault).with_remedy(TENANT_AS_A_STRING);
            }
            return Code::IssuerNotAllowed.because(format!(
                "The issuer {} does not name the token's own tenant",
                quote(iss)
            ));
        }
        let refusal = Code::IssuerNotAllowed.because(format!("The issuer {} is not trusted here", quote(iss)));
        let all = &self.trust.issuers;
        if self.tenants.issuer(iss).is_some() {
            refusal.with_remedy("This is a tenant's own issuer, so set `tenant_issuers: true` on the route.")
        } else if all.with_iss(iss).is_some() {
            refusal
        } else {
            refusal.with_styled_reason("Jwt issuer is not configured")
        }
    }

    /// Checks time, self-issue, audience and tenant.
    fn check_claims(
        &self,
        policy: &Policy,
        position: TokenPosition,
        token: &Jws,
        issuer: &Issuer,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let claims = &token.claims;
        trace.enter(Some(position), Check::Time);
        let expires = token.expires.ok_or(Code::ExpiryMissing)?;
        if expires + issuer.clock_skew <= self.now {
            return Err(Code::TokenExpired.because(format!("The token expired at {}", format_time(expires))));
        }
        if let Some(start) = token.not_before.filter(|start| start - issuer.clock_skew > self.now) {
            return Err(Code::TokenNotYetValid.because(format!("The token is not valid before {}", format_time(start))));
        }

        trace.enter(Some(position), Check::SelfIssue);
        let iss = claims.text(Known::Iss).unwrap_or_default();
        if same_principal::is_email(iss) && claims.text(Known::Sub) != Some(iss) {
            return Err(Code::NotSelfIssued.into());
        }

        trace.enter(Some(position), Check::Audience);
        let audiences = || issuer.shape.audiences(claims);
        let host = self.target.host.as_sent();
        let is_accepted = |found: &str| policy.audiences.iter().any(|audience| audience.matches(found, host));
        let is_an_alias = |found: &str| issuer.audiences_called(found).any(is_accepted);
        if !token.is_of_a_session
            && policy
                .sign_in
                .as_ref()
                .is_some_and(|own| own.takes_no_bearer_of(issuer))
        {
            return Err(
                Code::IssuerNotAllowed.because(format!("The issuer {} is trusted here only for sign-in", quote(iss)))
            );
        }
        if !token.is_of_a_session && !audiences().any(|found| is_accepted(found) || is_an_alias(found)) {
            let expected = quote_all(policy.audiences.iter().map(|audience| audience.for_host(host)));
            let refusal = Code::AudienceNotAllowed
                .because(format!("The audience {} is not accepted here", quote_all(audiences())));
            return Err(refusal.caused_by(format_args!("the route accepts {expected}")));
        }

        trace.enter(Some(position), Check::Tenant);
        let tenant = issuer.tenant(claims);
        let checked = if issuer.is_a_customers || issuer.tenants.allows(tenant) {
            self.check_route_tenant(policy, position, tenant)
        } else {
            Err(wrong_tenant(tenant, "is not one that its issuer may speak for"))
        };
        checked.map_err(|refusal| match issuer.tenant_fault(claims) {
            Some(fault) => refusal.code.because(fault).with_remedy(TENANT_AS_A_STRING),
            None => refusal,
        })?;

        let listing = self.tenants.of_caller(tenant, Some(issuer), claims);
        self.check_tenant_entry(position, listing, Some(issuer), trace)
    }

    /// An unknown owner passes here. It is refused later, once the primary has proved valid.
    pub(super) fn check_route_tenant(
        &self,
        policy: &Policy,
        position: TokenPosition,
        tenant: Option<&str>,
    ) -> Result<(), Refusal> {
        let rule = if position == TokenPosition::Primary {
            &policy.tenants
        } else {
            &policy.auxiliary_tenants
        };
        if !rule.allows(tenant, self.target, self.tenants) {
            return Err(wrong_tenant(tenant, "is not allowed here"));
        }
        if position != TokenPosition::Primary {
            return Ok(());
        }
        let Some(mut owners) = policy.owner_id(self.target).and_then(|id| self.trust.owners.of(id)) else {
            return Ok(());
        };
        if !tenant.is_some_and(|tenant| owners.any(|owner| same_tenant(owner, tenant))) {
            return Err(wrong_tenant(tenant, "does not manage this resource"));
        }
        Ok(())
    }
}

/// A token from an unknown issuer is malformed only if no entry of the route would take its shape.
pub(super) fn check_shape(policy: &Policy, issuer: Option<&Issuer>, token: &Jws) -> Result<(), Refusal> {
    match issuer {
        Some(issuer) => issuer.shape.check(token),
        None if policy.issuers.iter().any(|other| other.shape.check(token).is_ok()) => Ok(()),
        None => USUAL_SHAPE.check(token),
    }
}

fn wrong_tenant(tenant: Option<&str>, fault: &str) -> Refusal {
    match tenant {
        Some(tenant) => Code::TenantNotAllowed.because(format!("The tenant {} {fault}", quote(tenant))),
        None => Code::TenantNotAllowed.because("The token names no tenant"),
    }
}
