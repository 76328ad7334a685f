//! Gaps in what all routes share: the tenants' entries, owners and revocations.

use std::collections::HashSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::gaps::{Aspect, Gap, Lead, issuer_gaps};
use crate::auth::rules::RuleInput;
use crate::auth::{ApiKeys, Policy};
use crate::expression::Variable;
use crate::issuer::{Issuer, same_tenant};
use crate::revocation::Field;
use crate::snapshot::Snapshot;
use crate::tenant::{Listing, Tenant};

/// The routes on which a gap can let someone in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Reach {
    All,
    /// Those that take credentials which no tenant's own issuer has made.
    Shared,
    Templates,
    OwnIssuers,
    /// Those that take tenants' own issuers and have `allow_if`.
    OwnIssuersAndRules,
    /// Those that take tenants' own issuers, beside one of their own that introspects.
    Fallbacks,
    Known,
    Hosts,
    Attributes,
    Owners,
}

impl Reach {
    pub(super) fn has(self, policy: &Policy) -> bool {
        let (rules, credentials) = ([&policy.tenants, &policy.auxiliary_tenants], &policy.credentials);
        match self {
            Self::All => true,
            Self::Shared => {
                !policy.issuers.is_empty() || credentials.sources.takes_api_keys || credentials.hmac_keys.is_some()
            }
            Self::Templates => policy.issuers.iter().any(|own| own.has_template()),
            Self::OwnIssuers => policy.takes_tenant_issuers,
            Self::OwnIssuersAndRules => policy.takes_tenant_issuers && policy.allow_if().is_some(),
            Self::Fallbacks => policy.takes_tenant_issuers && policy.introspecting.is_some(),
            Self::Known => rules.iter().any(|own| own.takes_the_known),
            Self::Hosts => rules.iter().any(|own| own.takes_the_hosts),
            Self::Attributes => policy
                .allow_if()
                .is_some_and(|own| own.expression.reads(Variable::Attributes)),
            Self::Owners => policy.reads(&RuleInput::Owners),
        }
    }
}

/// Calls `found` with each gap. There may be millions.
pub(super) fn for_each_gap(new: &Snapshot, old: &Snapshot, found: &mut impl FnMut(Reach, &dyn Fn() -> Gap)) {
    let added = new
        .tenants
        .listings()
        .iter()
        .filter(|own| old.tenants.find(Some(&own.id)).is_none());
    for id in old.tenants.listings().iter().chain(added).map(|own| &*own.id) {
        tenant_gaps(id, new.tenants.find(Some(id)), old.tenants.find(Some(id)), found);
    }
    let has_host = |name: &String| new.tenants.of_host(name).is_some();
    let mut hosts = old
        .tenants
        .listings()
        .iter()
        .flat_map(|own| own.entry.iter().flat_map(|own| &own.hosts));
    if new.tenants.has_introspection() && !hosts.all(has_host) {
        found(Reach::Hosts, &|| {
            Gap::undecided(
                Aspect::Tenants,
                "more hosts of tenants",
                "fewer, which can leave one tenant to ask about opaque tokens",
            )
        });
    }
    owner_gaps(new, old, found);
    let mut lifted: Vec<_> = old.revoked.lifted_in(&new.revoked).collect();
    lifted.sort_by(|(one, _), (other, _)| one.iter().map(|own| &own.1).cmp(other.iter().map(|own| &own.1)));
    for (ids, before) in lifted {
        found(Reach::All, &|| lifted_revocation(&ids, before));
    }
    renamed_keys(new, old, found);
}

fn tenant_gaps(
    id: &str,
    new: Option<&Listing>,
    old: Option<&Listing>,
    found: &mut impl FnMut(Reach, &dyn Fn() -> Gap),
) {
    fn serving(listing: &Listing) -> Option<&Tenant> {
        listing.entry.as_deref().filter(|_| !listing.is_suspended)
    }
    let none = Tenant::default();
    let Some(now) = new.map_or(Some(&none), serving) else {
        return;
    };
    let mut add = |reach, was: &str, now: &str, lead: Option<Lead>| {
        let lead = lead.map(|own| {
            Box::new(Lead {
                tenant: Some(id.into()),
                ..own
            })
        });
        found(reach, &|| Gap {
            lead: lead.clone(),
            ..Gap::undecided(
                Aspect::Tenants,
                format!("tenant {id} {was}"),
                format!("tenant {id} {now}"),
            )
        });
    };
    let (any, reach) = (
        Some(Lead::default()),
        if new.is_some() { Reach::All } else { Reach::Shared },
    );
    let Some(was) = old.map_or(Some(&none), serving) else {
        return add(
            reach,
            "suspended or not served",
            if new.is_some() { "served" } else { "without an entry" },
            any,
        );
    };
    // No `..`, so that a new key of an entry does not compile until it is compared.
    let Tenant {
        issuers,
        hosts,
        upstreams,
        rate_limits: _,
        addresses,
        attributes,
    } = now;
    if old.is_none() {
        add(Reach::Known, "unknown", "known", any.clone());
    }
    if let Some(address) = address_beyond(addresses, &was.addresses) {
        add(
            reach,
            "limited to fewer addresses",
            "open to more addresses",
            Some(Lead {
                address,
                ..Lead::default()
            }),
        );
    }
    for host in hosts.iter().filter(|own| !was.hosts.contains(own)) {
        add(
            Reach::Hosts,
            &format!("without the host {host}"),
            &format!("with the host {host}"),
            Some(Lead {
                host: Some(host.clone()),
                ..Lead::default()
            }),
        );
    }
    if issuers.is_empty() && !was.issuers.is_empty() {
        add(
            Reach::Templates,
            "bound to its own issuer",
            "open to a shared issuer",
            any.clone(),
        );
    }
    let asking = |own: &Tenant| own.issuers.iter().filter(|own| own.introspector.is_some()).count();
    if asking(now) == 1 && asking(was) > 1 {
        add(
            Reach::OwnIssuers,
            "with several issuers that introspect",
            "with one that introspects, and is then asked",
            None,
        );
    }
    if asking(was) == 1 && (asking(now) != 1 || was.hosts.iter().any(|own| !hosts.contains(own))) {
        add(
            Reach::Fallbacks,
            "asked about opaque tokens",
            "leaving some to the route's own issuer",
            None,
        );
    }
    // A token's tenant has the entry's own spelling, which a rule can compare.
    let is_respelt = new.zip(old).is_some_and(|(new, old)| new.id != old.id);
    if is_respelt {
        add(Reach::OwnIssuersAndRules, "spelt otherwise", "in another case", None);
    }
    if attributes.as_ref().map(|own| own.json()) != was.attributes.as_ref().map(|own| own.json()) {
        add(
            Reach::Attributes,
            "with other `attributes`",
            "with these `attributes`, which `allow_if` reads",
            None,
        );
    }
    if HashSet::<_>::from_iter(upstreams) != HashSet::from_iter(&was.upstreams) {
        add(reach, "with other `upstreams`", "with these `upstreams`", None);
    }
    for issuer in issuers {
        own_issuer_gaps(id, issuer, was, found);
    }
}

fn own_issuer_gaps(id: &str, issuer: &Issuer, was: &Tenant, found: &mut impl FnMut(Reach, &dyn Fn() -> Gap)) {
    let iss = issuer.patterns.first().map(|own| own.text.clone());
    let Some(earlier) = was.issuers.iter().find(|own| own.patterns == issuer.patterns) else {
        let was = format!("tenant {id} without the issuer {}", iss.as_deref().unwrap_or_default());
        let lead = Lead {
            iss,
            tenant: Some(id.into()),
            ..Lead::default()
        };
        return found(Reach::OwnIssuers, &|| {
            Gap::new(
                Aspect::Credentials,
                &was,
                was.replacen(" without ", " with ", 1),
                lead.clone(),
            )
        });
    };
    let gaps = issuer_gaps(issuer, earlier, false);
    let for_rules = if gaps.is_empty() {
        issuer_gaps(issuer, earlier, true)
    } else {
        Vec::new()
    };
    gaps.iter().for_each(|gap| found(Reach::OwnIssuers, &|| gap.clone()));
    for_rules
        .iter()
        .for_each(|gap| found(Reach::OwnIssuersAndRules, &|| gap.clone()));
}

/// Whether `new` takes an address that `old` does not, and such an address if one is found. An empty list takes all.
fn address_beyond(new: &[IpNet], old: &[IpNet]) -> Option<Option<IpAddr>> {
    let old = IpNet::aggregate(&old.into());
    let beyond: Vec<_> = new
        .iter()
        .filter(|own| !old.iter().any(|theirs| theirs.contains(*own)))
        .collect();
    if old.is_empty() || (!new.is_empty() && beyond.is_empty()) {
        return None;
    }
    let anywhere = [[127, 0, 0, 1], [192, 0, 2, 1], [10, 0, 0, 1]]
        .map(IpAddr::from)
        .into_iter()
        .filter(|_| new.is_empty());
    let mut ends = beyond
        .iter()
        .flat_map(|own| [own.network(), own.broadcast()])
        .chain(anywhere);
    Some(ends.find(|own| !old.iter().any(|theirs| theirs.contains(own))))
}

fn owner_gaps(new: &Snapshot, old: &Snapshot, found: &mut impl FnMut(Reach, &dyn Fn() -> Gap)) {
    let (now, was) = (&new.config.trust.owners, &old.config.trust.owners);
    let is_asked = new.tenants.has_introspection() || old.tenants.has_introspection();
    for id in now.ids() {
        let [owners, earlier] = [now, was].map(|own| Vec::from_iter(own.of(id).into_iter().flatten()));
        for tenant in owners
            .iter()
            .filter(|own| !earlier.iter().any(|theirs| same_tenant(own, theirs)))
        {
            found(Reach::Owners, &|| {
                let lead = Lead {
                    tenant: Some((*tenant).into()),
                    owned_id: Some(id.into()),
                    ..Lead::default()
                };
                Gap::new(
                    Aspect::Tenants,
                    format!("{id} not owned by {tenant}"),
                    format!("{id} owned by {tenant}"),
                    lead,
                )
            });
        }
        if is_asked && !owners.is_empty() && owners.len() < earlier.len() {
            found(Reach::Owners, &|| {
                Gap::undecided(
                    Aspect::Tenants,
                    format!("{id} with more owners"),
                    "perhaps one, whose issuer is then asked about opaque tokens",
                )
            });
        }
    }
}

fn lifted_revocation(ids: &[(Field, String)], before: f64) -> Gap {
    let mut lead = Lead::default();
    lead.claims.extend(
        before
            .is_finite()
            .then(|| ("iat".into(), (before.ceil() as i64 - 1).into())),
    );
    for (field, id) in ids {
        let claim = match field {
            Field::Iss => {
                lead.iss = Some(id.clone());
                continue;
            }
            Field::Tenant => {
                lead.tenant = Some(id.clone());
                continue;
            }
            Field::Subject => "sub",
            Field::Client => "azp",
            Field::Token => "jti",
            Field::Session => "sid",
        };
        lead.claims.insert(claim.into(), id.as_str().into());
    }
    let named = ids.iter().map(|(field, id)| format!("the {} {id}", field.name()));
    let named = super::words::list(named, "with");
    Gap::new(
        Aspect::Credentials,
        format!("{named} revoked"),
        format!("{named} not revoked"),
        lead,
    )
}

/// A revocation names a key by its name, so a key with a new name escapes it.
fn renamed_keys(new: &Snapshot, old: &Snapshot, found: &mut impl FnMut(Reach, &dyn Fn() -> Gap)) {
    let [now, was] = [new, old].map(|own| own.config.api_key_tables());
    for (hash, key) in now.iter().flat_map(|own| &own.0) {
        let names = |tables: &[&ApiKeys]| {
            HashSet::<_>::from_iter(
                tables
                    .iter()
                    .filter_map(|own| Some(own.0.get(hash)?.name.to_ascii_lowercase())),
            )
        };
        let earlier = names(&was);
        let is_renamed = !earlier.is_empty() && earlier != names(&now);
        if is_renamed && (!old.revoked.is_empty() || old.config.store.is_some()) {
            let lead = || Lead {
                key: Some(*hash),
                ..Lead::default()
            };
            found(Reach::Shared, &|| {
                Gap::new(
                    Aspect::Credentials,
                    "an API key that could be revoked by its name",
                    format!("named {}", key.name),
                    lead(),
                )
            });
        }
    }
}
