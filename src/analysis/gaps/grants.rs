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

#[derive(Clone)]
pub(in crate::analysis) struct Grant {
    pub(in crate::analysis) credential: Credential,
    pub(in crate::analysis) is_app_only: bool,
    pub(in crate::analysis) scopes: BTreeSet<String>,
    pub(in crate::analysis) role: Option<String>,
}

impl Grant {
    fn is_within(&self, other: &Self) -> bool {
        self.credential.covers(&other.credential)
            && self.is_app_only == other.is_app_only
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
    let was_taken = |own: &Grant| Credential::taken_by(old).any(|theirs| theirs.covers(&own.credential));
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
fn holders(policy: &Policy) -> impl Iterator<Item = (Credential, bool)> {
    let users = policy.takes_tokens().then_some((Credential::ANY_TOKEN, false));
    users
        .into_iter()
        .chain(Credential::taken_by(policy).map(|own| (own, true)))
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
    for (credential, is_app_only) in holders(policy) {
        let grant = |scopes, role| Grant {
            credential: credential.clone(),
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
    grants.retain(|own| own.credential != Credential::Hmac || own.scopes.is_empty());
    Some(grants)
}

fn meeting(grants: &[Grant], security: &Security, app_roles: &[String]) -> Option<Vec<Grant>> {
    let mut met = Vec::new();
    for (grant, alternative) in grants
        .iter()
        .flat_map(|own| security.alternatives.iter().map(move |theirs| (own, theirs)))
    {
        let credential = match (&grant.credential, &alternative.credential) {
            (own, theirs) if own.covers(theirs) => theirs.clone(),
            (own, theirs) if theirs.covers(own) => own.clone(),
            (Credential::Token { .. }, Credential::Token { .. }) => return None,
            _ => continue,
        };
        let has_an_app_role = grant.is_app_only && grant.role.as_ref().is_some_and(|own| app_roles.contains(own));
        let scopes = grant
            .scopes
            .iter()
            .chain(alternative.scopes.iter().filter(|_| !has_an_app_role));
        met.push(Grant {
            credential,
            scopes: scopes.cloned().collect(),
            ..grant.clone()
        });
        if met.len() > MOST_GRANTS {
            return None;
        }
    }
    Some(met)
}
