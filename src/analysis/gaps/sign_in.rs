//! Gaps in who can sign in. The issuers' own settings are compared with those of bearer tokens.

use super::{Aspect, Gap, Lead};
use crate::auth::{Policy, SessionToken, SignIn};

/// The `iss` values of the issuer that people are sent to, with the gateway's id there.
fn registration(sign_in: &SignIn) -> Option<(Vec<&str>, &str)> {
    let issuer = sign_in.issuer.as_ref()?;
    let iss = issuer.patterns.iter().map(|own| own.text.as_str()).collect();
    Some((iss, &issuer.client.as_ref()?.registration.id))
}

pub(super) fn sign_in_gaps(new: &Policy, old: &Policy) -> Vec<Gap> {
    let (now, was) = (new.sign_in.as_deref(), old.sign_in.as_deref());
    let mut gaps = Vec::new();
    if let Some(now) = now {
        // No `..`, so that a new field does not compile until it is compared.
        let SignIn {
            issuer: _,
            asks_tenants_own,
            is_issuers_only_use: _,
            scopes,
            has_default_scopes: _,
            token,
        } = now;
        let is_same = |was: &SignIn| {
            (was.asks_tenants_own, was.token, registration(was)) == (*asks_tenants_own, *token, registration(now))
                && was.scopes.len() == scopes.len()
                && scopes.iter().all(|own| was.scopes.contains(own))
        };
        let example = registration(now).filter(|_| *token == SessionToken::Id && was.is_none());
        if let Some((iss, client)) = example {
            let lead = Lead {
                iss: iss.first().map(|own| (*own).into()),
                audience: Some(client.into()),
                ..Lead::default()
            };
            gaps.push(Gap::new(
                Aspect::Credentials,
                "no sign-in",
                "also people who sign in",
                lead,
            ));
        } else if !was.is_some_and(is_same) {
            gaps.push(Gap::undecided(
                Aspect::Credentials,
                "another `sign_in`, or none",
                "people who sign in",
            ));
        }
    }
    let takes_none = |own: &SignIn| own.is_issuers_only_use;
    if let Some(was) = was.filter(|own| takes_none(own))
        && !new.audiences.is_empty()
        && !now.is_some_and(|now| takes_none(now) && registration(now) == registration(was))
    {
        gaps.push(Gap::undecided(
            Aspect::Credentials,
            "an issuer for sign-in alone",
            "other issuers of bearer tokens",
        ));
    }
    gaps
}
