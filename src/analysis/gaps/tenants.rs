//! Gaps in which tenants two routes admit, by `tenants`, `owner`, `auxiliary.tenants` and the issuers' own lists.

use super::credentials::{counterpart, speaks_for};
use super::{Aspect, Gap, Guarded, Lead};
use crate::analysis::spot::Term;
use crate::analysis::words;
use crate::auth::TenantRule;
use crate::auth::rules::{OwnerRule, Rule};
use crate::issuer::{Issuer, Tenants};
use crate::tenant::Directory;

/// Tenants that a rule allows, and whose ids depend on the request.
#[derive(PartialEq)]
enum Unnamed<'a> {
    Any,
    Known,
    OfHost,
    Captured(&'a str),
}

/// A tenant rule for the requests that are compared. The ids are in lower case.
struct Allowed<'a> {
    listed: &'a Tenants,
    captured_ids: Vec<String>,
    unnamed: Vec<Unnamed<'a>>,
    directory: &'a Directory,
}

impl<'a> Allowed<'a> {
    fn of(rule: &'a TenantRule, own: Guarded<'a>) -> Self {
        let TenantRule {
            listed,
            captures,
            takes_the_hosts,
            takes_the_known,
        } = rule;
        let kinds = [
            (rule.is_any(), Unnamed::Any),
            (*takes_the_known, Unnamed::Known),
            (*takes_the_hosts, Unnamed::OfHost),
        ];
        let mut allowed = Self {
            listed,
            captured_ids: Vec::new(),
            unnamed: kinds
                .into_iter()
                .filter_map(|(is_set, kind)| is_set.then_some(kind))
                .collect(),
            directory: own.side.tenants,
        };
        for term in captures.iter().filter_map(|place| own.side.terms.get(*place)) {
            match term {
                Term::Fixed(id) => allowed.captured_ids.push(id.to_ascii_lowercase()),
                Term::Variable(name) => allowed.unnamed.push(Unnamed::Captured(name)),
            }
        }
        allowed
    }

    fn has_id(&self, id: &str) -> bool {
        self.listed.allows(Some(id))
            || self.captured_ids.iter().any(|own| own == id)
            || (self.unnamed.contains(&Unnamed::Known) && self.directory.find(Some(id)).is_some())
    }

    fn has(&self, tenants: &Unnamed<'_>) -> bool {
        self.unnamed.iter().any(|own| {
            own == tenants || matches!((own, tenants), (Unnamed::Any, _) | (Unnamed::Known, Unnamed::OfHost))
        })
    }

    /// Finds tenants that pass this rule and `issuer`, but not both `old` and `old_issuer`. It names one if it can.
    fn beyond(&self, issuer: &Tenants, old: &Self, old_issuer: &Tenants) -> Option<Option<String>> {
        let listed = match self.listed {
            Tenants::Listed(ids) => Some(ids),
            Tenants::Any => None,
        };
        let named = listed.into_iter().flatten().chain(&self.captured_ids);
        let named = named.filter(|id| issuer.allows(Some(id)) && !(old_issuer.allows(Some(id)) && old.has_id(id)));
        if let Some(id) = named.min() {
            return Some(Some(id.clone()));
        }
        self.unnamed.iter().find_map(|tenants| match issuer {
            Tenants::Any => (!matches!(old_issuer, Tenants::Any) || !old.has(tenants)).then_some(None),
            Tenants::Listed(ids) => {
                let passed = |id: &&String| old_issuer.allows(Some(id)) && (old.has(tenants) || old.has_id(id));
                ids.iter().filter(|id| !passed(id)).min().cloned().map(Some)
            }
        })
    }
}

pub(super) fn gaps(new: Guarded<'_>, old: Guarded<'_>) -> Vec<Gap> {
    let (now, was) = (new.policy, old.policy);
    let primary = rule_gap(&now.tenants, &was.tenants, new, old, true);
    let takes_auxiliaries = now.credentials.auxiliary_max > 0 && was.credentials.auxiliary_max > 0;
    let auxiliary = (takes_auxiliaries && primary.is_none())
        .then(|| rule_gap(&now.auxiliary_tenants, &was.auxiliary_tenants, new, old, false));
    let mut gaps = Vec::from_iter(primary.into_iter().chain(auxiliary.flatten()));
    if owner(old).is_some_and(|theirs| owner(new) != Some(theirs)) {
        let shown = |own: Guarded<'_>| {
            let rule = own.policy.rules.iter().find(|(rule, _)| matches!(rule, Rule::Owner(_)));
            rule.map_or_else(
                || words::tenants(&own.policy.tenants, own.side.path),
                |(rule, _)| words::rule(rule, own.side.path),
            )
        };
        gaps.push(Gap::new(Aspect::Tenants, shown(old), shown(new), Lead::default()));
    }
    // An opaque token is shown to a tenant's issuer only where the route leaves one tenant, so a narrower rule can add that.
    let is_narrower = || {
        Allowed::of(&was.tenants, old)
            .beyond(&Tenants::Any, &Allowed::of(&now.tenants, new), &Tenants::Any)
            .is_some()
            || owner(new) != owner(old)
    };
    if now.takes_tenant_issuers
        && gaps.is_empty()
        && is_narrower()
        && [new, old].iter().any(|own| own.side.tenants.has_introspection())
    {
        gaps.push(Gap::undecided(
            Aspect::Tenants,
            "several tenants",
            "perhaps one, whose issuer is then asked about opaque tokens",
        ));
    }
    gaps
}

fn rule_gap(now: &TenantRule, was: &TenantRule, new: Guarded<'_>, old: Guarded<'_>, is_primary: bool) -> Option<Gap> {
    let (allowed, earlier) = (Allowed::of(now, new), Allowed::of(was, old));
    let shared = new
        .policy
        .issuers
        .iter()
        .flat_map(|own| own.patterns.iter().map(move |iss| (Some(&**own), Some(&iss.text))));
    let rules = &new.policy.credentials;
    let has_keys = is_primary && (rules.sources.takes_api_keys || rules.hmac_keys.is_some());
    let has_own_issuers = new.policy.takes_tenant_issuers && !earlier.has(&Unnamed::Known);
    shared
        .chain((has_keys || has_own_issuers).then_some((None, None)))
        .find_map(|(issuer, iss)| {
            let theirs = iss.and_then(|iss| counterpart(iss, old.policy));
            let tenant = allowed.beyond(speaks_for(issuer), &earlier, speaks_for(theirs.or(issuer)))?;
            let is_the_rules = allowed.beyond(speaks_for(issuer), &earlier, &Tenants::Any).is_some();
            let (was, now) = match issuer.zip(theirs).filter(|_| !is_the_rules) {
                Some((issuer, theirs)) => (of_issuer(theirs), of_issuer(issuer)),
                None => (words::tenants(was, old.side.path), words::tenants(now, new.side.path)),
            };
            let lead = Lead {
                iss: iss.cloned(),
                ..Lead::default()
            };
            Some(if is_primary {
                Gap::new(Aspect::Tenants, was, now, Lead { tenant, ..lead })
            } else {
                let lead = Lead {
                    auxiliary_tenant: tenant,
                    auxiliaries: Some(1),
                    ..lead
                };
                Gap::new(
                    Aspect::Rule("auxiliaries"),
                    format!("auxiliary tokens of {was}"),
                    format!("those of {now}"),
                    lead,
                )
            })
        })
}

fn of_issuer(issuer: &Issuer) -> String {
    match &issuer.tenants {
        Tenants::Any => format!("{} for any tenant", issuer.name),
        Tenants::Listed(ids) => format!(
            "{} for {}",
            issuer.name,
            words::list(std::collections::BTreeSet::from_iter(ids), "and")
        ),
    }
}

/// The id that the route looks up in `owners`.
fn owner(own: Guarded<'_>) -> Option<Term> {
    Some(match own.policy.owner()? {
        OwnerRule::Capture(place) => own.side.terms.get(*place)?.clone(),
        OwnerRule::Host => Term::Variable("host".into()),
        OwnerRule::Literal(id) => Term::Fixed(id.to_ascii_lowercase()),
    })
}
