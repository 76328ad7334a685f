//! Gaps in whose credentials two routes take: issuers, audiences, keys, and where a token may come.

use std::rc::Rc;

use serde_json::Value;

use super::{Aspect, Comparer, Gap, Guarded, Lead, address_of, least_grants};
use crate::analysis::keys::{at, has_the_files_of, undecided_changes};
use crate::analysis::words;
use crate::auth::rules::Credential;
use crate::auth::{ApiKey, ApiKeys, Audience, CredentialRules, Mode, Policy, Sources};
use crate::issuer::{Issuer, Tenants};
use crate::text::{Digest, unix_now};

/// A route gets examples for this many keys. One gap is enough to fail the proof.
const MOST_KEYS_SHOWN: usize = 10;

fn gap(was: impl Into<String>, now: impl Into<String>, lead: Lead) -> Gap {
    Gap::new(Aspect::Credentials, was, now, lead)
}

fn undecided(was: impl Into<String>, now: impl Into<String>) -> Gap {
    Gap::undecided(Aspect::Credentials, was, now)
}

/// The old route's entry that took the tokens with this `iss`.
pub(super) fn counterpart<'a>(iss: &str, old: &'a Policy) -> Option<&'a Issuer> {
    let has_it = |own: &&Issuer| own.patterns.iter().any(|pattern| pattern.text == iss);
    old.issuers
        .with_iss(iss)
        .filter(has_it)
        .or_else(|| old.issuers.iter().map(AsRef::as_ref).find(has_it))
}

impl Comparer {
    pub(super) fn credential_gaps(&mut self, new: Guarded<'_>, old: Guarded<'_>) -> Vec<Gap> {
        let (now, was) = (new.policy, old.policy);
        let mut gaps = Vec::new();
        for issuer in now.issuers.iter() {
            let found: Vec<_> = issuer.patterns.iter().map(|own| counterpart(&own.text, was)).collect();
            for (pattern, _) in issuer
                .patterns
                .iter()
                .zip(&found)
                .filter(|(_, theirs)| theirs.is_none())
            {
                let lead = Lead {
                    iss: Some(pattern.text.clone()),
                    ..Lead::default()
                };
                gaps.push(gap(
                    words::credentials(was),
                    format!("also tokens with the iss {}", pattern.text),
                    lead,
                ));
            }
            let mut found: Vec<_> = found.into_iter().flatten().collect();
            found.dedup_by_key(|own| address_of(*own));
            if found.len() > 1 {
                gaps.push(undecided(
                    "several issuers",
                    format!("the one issuer {}, whose tokens can prove one principal", issuer.name),
                ));
            }
            for theirs in found {
                gaps.extend(freed_of_a_template(issuer, theirs, old));
                let key = (address_of(&**issuer), address_of(theirs), now.allow_if().is_some());
                let settings = self
                    .issuers
                    .entry(key)
                    .or_insert_with(|| issuer_gaps(issuer, theirs, key.2).into());
                gaps.extend(
                    settings
                        .iter()
                        .filter(|own| is_of_an_accepted_audience(own, issuer, now, was))
                        .cloned(),
                );
            }
        }
        if now.takes_tenant_issuers && !was.takes_tenant_issuers {
            let own = new
                .side
                .tenants
                .listings()
                .iter()
                .find_map(|own| own.issuers().next()?.patterns.first());
            let lead = Lead {
                iss: own.map(|own| own.text.clone()),
                ..Lead::default()
            };
            gaps.push(gap(
                words::credentials(was),
                "also tokens of each tenant's own issuer",
                lead,
            ));
        }
        for audience in now
            .audiences
            .iter()
            .filter(|own| was.takes_tokens() && now.takes_tokens() && !was.audiences.contains(own))
        {
            let audience = audience.for_host("{host}");
            let lead = Lead {
                audience: Some(audience.to_string()),
                ..Lead::default()
            };
            gaps.push(gap(
                format!("tokens for {}", words::audiences(was)),
                format!("also tokens for {audience}"),
                lead,
            ));
        }
        // An opaque token goes to the route's own issuer only where no tenant's is asked.
        if now.introspecting.is_some()
            && was.takes_tenant_issuers
            && !now.takes_tenant_issuers
            && old.side.tenants.has_introspection()
        {
            gaps.push(undecided(
                "asking tenants' issuers about opaque tokens",
                "asking the route's own in their place",
            ));
        }
        gaps.extend(self.key_gaps(new, old));
        gaps.extend(source_gaps(new, old));
        gaps.extend(super::sign_in::sign_in_gaps(now, was));
        gaps
    }

    fn key_gaps(&mut self, new: Guarded<'_>, old: Guarded<'_>) -> Vec<Gap> {
        let (now, was) = (&new.policy.credentials, &old.policy.credentials);
        let Some(keys) = &now.api_keys else {
            let is_unread = now.sources.takes_api_keys && !has_the_same_file("auth.api_keys_file", new, old);
            return Vec::from_iter(
                is_unread.then(|| undecided("other API keys, or none", "those of a file that is absent")),
            );
        };
        // A rule on a key's claims can tell any change, even one that takes something away.
        let reads_claims =
            new.policy.allow_if().is_some() || new.policy.permissions().is_some_and(|own| !own.claims.is_empty());
        let pair = (
            address_of(&**keys),
            was.api_keys.as_deref().map_or(0, address_of),
            reads_claims,
        );
        let changed = self
            .keys
            .entry(pair)
            .or_insert_with(|| changed_keys(keys, was.api_keys.as_deref(), reads_claims));
        if changed.is_empty() {
            return Vec::new();
        }
        let grants = least_grants(new.policy);
        let could_pass = |key: &ApiKey| {
            let rule = &new.policy.tenants;
            let is_only_listed = rule.captures.is_empty() && !rule.takes_the_hosts && !rule.takes_the_known;
            let has = |own: &super::Grant| {
                own.credential == Credential::ApiKey
                    && own.scopes.iter().all(|own| key.scopes.contains(own))
                    && own.role.iter().all(|own| key.roles.contains(own))
            };
            (!is_only_listed || rule.listed.allows(key.tenant.as_deref()))
                && grants.as_ref().is_none_or(|own| own.iter().any(has))
        };
        // More scopes or roles gain a key nothing where it had enough.
        let had_enough = |hash, key: &ApiKey| {
            let earlier = was.api_keys.as_ref().and_then(|own| own.0.get(hash));
            !reads_claims && grants.is_some() && earlier.is_some_and(|own| lasts_no_longer(key, own) && could_pass(own))
        };
        let passing = changed.iter().filter_map(|hash| {
            Some((
                hash,
                keys.0
                    .get(hash)
                    .filter(|key| could_pass(key) && !had_enough(hash, key))?,
            ))
        });
        let shown = |(hash, key): (&Digest, &ApiKey)| {
            let lead = Lead {
                key: Some(*hash),
                ..Lead::default()
            };
            gap(
                format!("no API key {} with this tenant, expiry and grants", key.name),
                format!("the API key {} with them", key.name),
                lead,
            )
        };
        passing.take(MOST_KEYS_SHOWN).map(shown).collect()
    }
}

/// A tenant with an issuer of its own takes no token of an entry that has a template, whichever `iss` that token has.
fn freed_of_a_template(new: &Issuer, old: &Issuer, Guarded { side, .. }: Guarded<'_>) -> Option<Gap> {
    let listings = side
        .tenants
        .listings()
        .iter()
        .filter(|_| old.has_template() && !new.has_template());
    let id = &listings
        .into_iter()
        .find(|own| own.issuers().next().is_some() && new.tenants.allows(Some(&own.id)))?
        .id;
    let lead = Lead {
        iss: new.patterns.first().map(|own| own.text.clone()),
        tenant: Some(id.to_string()),
        ..Lead::default()
    };
    Some(gap(
        format!("tenants such as {id} bound to their own issuers"),
        format!("also tokens of {} for them", new.name),
        lead,
    ))
}

/// The keys that are new, or have more than they had, in the order of their names.
fn changed_keys(new: &ApiKeys, old: Option<&ApiKeys>, is_any_change_wider: bool) -> Rc<[Digest]> {
    let now = unix_now();
    let is_within = |key: &ApiKey, earlier: &ApiKey| {
        let has_no_more = key.scopes.iter().all(|own| earlier.scopes.contains(own))
            && key.roles.iter().all(|own| earlier.roles.contains(own));
        let is_same = (&key.name, &key.scopes, &key.roles) == (&earlier.name, &earlier.scopes, &earlier.roles);
        lasts_no_longer(key, earlier) && if is_any_change_wider { is_same } else { has_no_more }
    };
    let is_unchanged = |hash, key: &ApiKey| {
        old.and_then(|own| own.0.get(hash))
            .is_some_and(|earlier| is_within(key, earlier))
    };
    let mut changed: Vec<_> = new
        .0
        .iter()
        .filter(|(hash, key)| end(key) > now && !is_unchanged(*hash, key))
        .collect();
    changed.sort_by_key(|(_, key)| &key.name);
    changed.into_iter().map(|(hash, _)| *hash).collect()
}

fn end(key: &ApiKey) -> f64 {
    key.expires.unwrap_or(f64::INFINITY)
}

/// Whether a key is of the same tenant as it was, and ends no later.
fn lasts_no_longer(key: &ApiKey, earlier: &ApiKey) -> bool {
    key.tenant == earlier.tenant && end(key) <= end(earlier)
}

fn has_the_same_file(key: &str, new: Guarded<'_>, old: Guarded<'_>) -> bool {
    let written = new.side.route.written.as_ref().zip(old.side.route.written.as_ref());
    written.is_none_or(|(new, old)| has_the_files_of(key, new, old))
}

fn source_gaps(new: Guarded<'_>, old: Guarded<'_>) -> Vec<Gap> {
    let (now, was) = (&new.policy.credentials, &old.policy.credentials);
    // No `..`, so that a new kind of credential does not compile until it is compared.
    let CredentialRules {
        sources,
        cookie_origins,
        hmac_keys,
        api_keys: _,
        auxiliary_max: _,
    } = now;
    let mut gaps = Vec::new();
    if hmac_keys.is_some() && (was.hmac_keys.is_none() || !has_the_same_file("auth.hmac_keys_file", new, old)) {
        gaps.push(undecided("other HMAC keys, or none", "those of `hmac_keys_file`"));
    }
    let (now_places, were_places) = (places(sources), places(&was.sources));
    let added = now_places
        .iter()
        .filter(|own| !were_places.contains(own) && old.policy.takes_tokens());
    for place in added.filter(|_| new.policy.takes_tokens()) {
        gaps.push(Gap::undecided(
            Aspect::Delivery,
            format!("a token in {}", words::list(&were_places, "or")),
            format!("also one in {place}"),
        ));
    }
    let sees_less = were_places.iter().any(|own| !now_places.contains(own))
        || (was.sources.takes_api_keys && !sources.takes_api_keys)
        || (old.policy.sign_in.is_some() && new.policy.sign_in.is_none());
    let takes_cookies = !sources.cookies.is_empty() || new.policy.sign_in.is_some();
    if new.policy.mode == Mode::Optional && sees_less {
        gaps.push(Gap::undecided(
            Aspect::Delivery,
            "checking credentials in more places",
            "taking their senders for guests",
        ));
    }
    for origin in cookie_origins
        .iter()
        .filter(|own| takes_cookies && !was.cookie_origins.contains(own))
    {
        gaps.push(Gap::undecided(
            Aspect::Delivery,
            format!("no write with a cookie from {origin}"),
            "such writes",
        ));
    }
    gaps
}

fn places(sources: &Sources) -> Vec<String> {
    let Sources {
        ignores_authorization,
        takes_dpop: _,
        takes_api_keys: _,
        headers,
        parameters,
        cookies,
    } = sources;
    let usual = (!ignores_authorization).then(|| "Authorization".into());
    let headers = headers.iter().map(|name| format!("the header {name}"));
    let parameters = parameters.iter().map(|name| format!("the parameter {name}"));
    let cookies = cookies.iter().map(|name| format!("the cookie {name}"));
    usual
        .into_iter()
        .chain(headers)
        .chain(parameters)
        .chain(cookies)
        .collect()
}

/// A new alias matters only to a route that has its audience, and did not take the alias itself.
fn is_of_an_accepted_audience(gap: &Gap, issuer: &Issuer, new: &Policy, old: &Policy) -> bool {
    let Some(alias) = gap.lead.as_ref().and_then(|lead| lead.audience.as_ref()) else {
        return true;
    };
    let is_accepted = |audience: &str| {
        new.audiences
            .iter()
            .any(|own| !matches!(own, Audience::Exact(own) if own != audience))
    };
    let was_taken = old.audiences.contains(&Audience::Exact(alias.clone())) && old.securities().next().is_none();
    issuer.audiences_called(alias).any(is_accepted) && !was_taken
}

/// Compares two entries for the same `iss` in all but their `tenants`. A CEL rule may gain from a role that is lost.
pub(in crate::analysis) fn issuer_gaps(new: &Issuer, old: &Issuer, has_a_rule: bool) -> Vec<Gap> {
    let changed = |key: &str| {
        let [now, was] = [new, old].map(|own| own.written.as_deref().map_or(&Value::Null, |own| at(own, key)));
        let shown = |value: &Value| {
            if value.is_null() {
                format!("no `{key}`")
            } else {
                format!("`{key}` {value}")
            }
        };
        let differs = if now == was { "other content in " } else { "" };
        undecided(
            format!("issuer {} with {}", old.name, shown(was)),
            format!("issuer {} with {differs}{}", new.name, shown(now)),
        )
    };
    let mut keys = undecided_changes("issuers", new.written.as_deref(), old.written.as_deref());
    let discovers = |own: &crate::written::Written| {
        let has_no = |key| at(own, key).is_null();
        has_no("discovery")
            && (["jwks_uri", "keys_file", "secret_file"].into_iter().all(has_no) || !has_no("introspection"))
    };
    let first_url = |own: &Issuer| {
        own.patterns
            .iter()
            .find(|own| !own.is_template() && own.text.starts_with("http"))
            .cloned()
    };
    if new.written.as_deref().is_some_and(discovers) && first_url(new) != first_url(old) {
        keys.push("iss");
    }
    let has_no_more = |theirs: &Vec<_>| {
        new.algorithms
            .as_ref()
            .is_some_and(|own| own.iter().all(|own| theirs.contains(own)))
    };
    let wider = [
        ("clock_skew", new.clock_skew > old.clock_skew),
        ("algorithms", !old.algorithms.as_ref().is_none_or(has_no_more)),
        (
            "typ",
            old.shape.media_type.is_some() && new.shape.media_type != old.shape.media_type,
        ),
        ("tenant_claim", new.tenant_claim != old.tenant_claim),
    ];
    keys.extend(wider.into_iter().filter_map(|(key, is_wider)| is_wider.then_some(key)));
    let mut gaps: Vec<_> = keys.into_iter().map(changed).collect();
    let of_issuer = || Lead {
        iss: new.patterns.first().map(|own| own.text.clone()),
        ..Lead::default()
    };
    for (audience, alias) in new
        .audience_aliases
        .iter()
        .filter(|own| !old.audience_aliases.contains(own))
    {
        let lead = Lead {
            audience: Some(alias.clone()),
            ..of_issuer()
        };
        gaps.push(gap(
            format!("tokens for {audience}"),
            format!("also those of {} for {alias}", new.name),
            lead,
        ));
    }
    match (new.shape.role_map.as_deref(), old.shape.role_map.as_deref()) {
        (now, was) if now == was => {}
        (Some(now), Some(was)) if !has_a_rule => {
            let mut pairs = Vec::from_iter(
                now.iter()
                    .flat_map(|(name, roles)| roles.iter().map(move |role| (name, role))),
            );
            pairs.retain(|(name, role)| !was.get(*name).is_some_and(|own| own.contains(role)));
            pairs.sort();
            for (name, role) in pairs {
                let lead = Lead {
                    unmapped_role: Some(name.clone()),
                    ..of_issuer()
                };
                gaps.push(gap(
                    format!("no role {role} for {name} of {}", new.name),
                    format!("the role {role} for {name} of {}", new.name),
                    lead,
                ));
            }
        }
        _ => gaps.push(changed("role_map")),
    }
    gaps
}

/// A tenant's own issuer speaks for that tenant alone, which its route's rule then judges.
pub(super) fn speaks_for(issuer: Option<&Issuer>) -> &Tenants {
    issuer.map_or(&Tenants::Any, |own| &own.tenants)
}
