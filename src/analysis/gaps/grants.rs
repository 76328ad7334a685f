//! Gaps in the scopes and roles that two routes ask for.
//!
//! More scopes and roles never lose a caller anything here. So the new route admits no more if each least grant that
//! it accepts holds one that the old route accepted.

use std::collections::BTreeSet;

use super::{Aspect, Gap, Lead};
use crate::analysis::words;
use crate::auth::Policy;
use crate::auth::rules::{Credential, Permissions, Security};

const MOST_GRANTS: usize = 2_000;

#[derive(Clone, PartialEq)]
pub(in crate::analysis) enum Holder {
    Token(Credential),
    ApiKey,
    Hmac,
}

#[derive(Clone)]
pub(in crate::analysis) struct Grant {
    pub(in crate::analysis) holder: Holder,
    pub(in crate::analysis) is_app_only: bool,
    pub(in crate::analysis) scopes: BTreeSet<String>,
    pub(in crate::analysis) role: Option<String>,
}

impl Grant {
    fn is_within(&self, other: &Self) -> bool {
        let fits = match (&self.holder, &other.holder) {
            (Holder::Token(own), Holder::Token(theirs)) => own.covers(theirs),
            (own, theirs) => own == theirs,
        };
        fits && self.is_app_only == other.is_app_only
            && self.scopes.is_subset(&other.scopes)
            && (self.role.is_none() || self.role == other.role)
    }
}

pub(super) fn gap(new: &Policy, old: &Policy) -> Option<Gap> {
    if new.permissions() == old.permissions() && new.securities().eq(old.securities()) {
        return None;
    }
    let (was, now) = (words::permissions(old), words::permissions(new));
    let Some((grants, earlier)) = least_grants(new).zip(least_grants(old)) else {
        return Some(Gap::undecided(Aspect::Permissions, was, now));
    };
    // A kind of credential that the old route did not take at all is a gap of its own.
    let was_taken = |own: &Grant| {
        holders(old).any(|(theirs, _)| std::mem::discriminant(&theirs) == std::mem::discriminant(&own.holder))
    };
    let grant = grants
        .into_iter()
        .find(|own| was_taken(own) && !earlier.iter().any(|theirs| theirs.is_within(own)))?;
    Some(Gap::new(
        Aspect::Permissions,
        was,
        now,
        Lead {
            grant: Some(grant),
            ..Lead::default()
        },
    ))
}

/// Each kind of caller that the route takes, and whether that is app-only.
fn holders(policy: &Policy) -> impl Iterator<Item = (Holder, bool)> {
    let (rules, token) = (&policy.credentials, Holder::Token(Credential::ANY_TOKEN));
    let kinds = [
        (policy.takes_tokens(), token.clone(), false),
        (policy.takes_tokens(), token, true),
        (rules.sources.takes_api_keys, Holder::ApiKey, true),
        (rules.hmac_keys.is_some(), Holder::Hmac, true),
    ];
    kinds
        .into_iter()
        .filter_map(|(is_taken, holder, is_app_only)| is_taken.then_some((holder, is_app_only)))
}

/// Returns `None` if there are too many, or if they cannot be told exactly.
pub(in crate::analysis) fn least_grants(policy: &Policy) -> Option<Vec<Grant>> {
    let Permissions {
        scopes,
        scopes_any_of,
        roles,
        app_roles,
        claims: _,
    } = policy.permissions()?;
    let each_or_none = |values: &[String]| {
        Vec::from_iter(
            values
                .iter()
                .cloned()
                .map(Some)
                .chain(values.is_empty().then_some(None)),
        )
    };
    if (scopes_any_of.len() + 1) * (roles.len() + 1) > MOST_GRANTS {
        return None;
    }
    let has_usual_way = app_roles.is_empty() || !scopes.is_empty() || !scopes_any_of.is_empty() || !roles.is_empty();
    let mut grants = Vec::new();
    for (holder, is_app_only) in holders(policy) {
        let grant = |scopes, role| Grant {
            holder: holder.clone(),
            is_app_only,
            scopes,
            role,
        };
        for scope in each_or_none(scopes_any_of).into_iter().filter(|_| has_usual_way) {
            let scopes: BTreeSet<_> = scopes.iter().cloned().chain(scope).collect();
            grants.extend(each_or_none(roles).into_iter().map(|role| grant(scopes.clone(), role)));
        }
        let of_applications = app_roles.iter().filter(|_| is_app_only);
        grants.extend(of_applications.map(|role| grant(BTreeSet::new(), Some(role.clone()))));
    }
    for security in policy.securities() {
        grants = meeting(&grants, security, app_roles)?;
    }
    grants.retain(|own| own.holder != Holder::Hmac || own.scopes.is_empty());
    Some(grants)
}

fn meeting(grants: &[Grant], security: &Security, app_roles: &[String]) -> Option<Vec<Grant>> {
    let mut met = Vec::new();
    for (grant, alternative) in grants
        .iter()
        .flat_map(|own| security.alternatives.iter().map(move |theirs| (own, theirs)))
    {
        let holder = match (&grant.holder, &alternative.credential) {
            (Holder::ApiKey, Credential::ApiKey) => Holder::ApiKey,
            (Holder::Token(own), theirs) if own.covers(theirs) => Holder::Token(theirs.clone()),
            (Holder::Token(own), theirs) if theirs.covers(own) => Holder::Token(own.clone()),
            (Holder::Token(_), Credential::Token { .. }) => return None,
            _ => continue,
        };
        let has_an_app_role = grant.is_app_only && grant.role.as_ref().is_some_and(|own| app_roles.contains(own));
        let scopes = grant
            .scopes
            .iter()
            .chain(alternative.scopes.iter().filter(|_| !has_an_app_role));
        met.push(Grant {
            holder,
            scopes: scopes.cloned().collect(),
            ..grant.clone()
        });
        if met.len() > MOST_GRANTS {
            return None;
        }
    }
    Some(met)
}
