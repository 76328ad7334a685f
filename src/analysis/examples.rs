//! Builds requests that could show a gap: callers with the least that the new route asks for, and the gap's lead.
//!
//! Nothing here needs to be complete. A gap with no confirmed example stays undecided.

use serde_json::{Value, json};

use super::gaps::{Grant, Lead, admits_everyone, least_grants};
use super::spot::{Spot, Step};
use super::{Caller, Claims};
use crate::auth::rules::{Credential, OwnerRule};
use crate::auth::{Access, ApiKey, BindingMode, Mode, Policy, TenantRule, is_email};
use crate::expression::{Expression, Variable};
use crate::issuer::{Issuer, TENANT_ID, Tenants, same_tenant};
use crate::jose::base64url;
use crate::route::Matcher;
use crate::snapshot::Snapshot;
use crate::text::{Digest, unix_now};

/// How many values of one kind are tried.
const FEW: usize = 4;
const MOST_TRIES: usize = 400;
/// How far a long table is searched for an entry that fits.
const MOST_SEARCHED: usize = 20_000;
const YEAR_2100: u64 = 4_102_444_800;

/// The new route of a gap.
pub(super) struct Search<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) access: &'a Access,
    pub(super) matcher: &'a Matcher,
    pub(super) spot: &'a Spot,
    pub(super) lead: &'a Lead,
}

impl<'a> Search<'a> {
    pub(super) fn candidates(&'a self) -> impl Iterator<Item = (Spot, Caller)> {
        let policy = self.access.policy().filter(|_| !admits_everyone(self.access));
        let stranger = json!({"iss": "https://untrusted.example", "sub": "user-1", "aud": "other", "exp": YEAR_2100});
        let guests = [None, stranger.as_object().cloned()].map(|claims| Caller {
            claims,
            ..Caller::default()
        });
        let guests = guests
            .into_iter()
            .filter(move |_| policy.is_none_or(|own| own.mode == Mode::Optional));
        let guests = guests.map(|caller| (self.spelt(self.spot.captures(&self.matcher.path)), caller));
        let others = policy
            .into_iter()
            .flat_map(|policy| self.with_tokens(policy).take(MOST_TRIES).chain(self.with_keys(policy)));
        guests.chain(others)
    }

    fn with_keys(&'a self, policy: &'a Policy) -> impl Iterator<Item = (Spot, Caller)> {
        let (lead, keys) = (self.lead, policy.credentials.api_keys.as_deref());
        let all = keys.into_iter().flat_map(|own| own.0.iter().take(MOST_SEARCHED));
        let mut keys: Vec<(&Digest, &ApiKey)> = match &lead.key {
            Some(hash) => keys.and_then(|own| own.0.get_key_value(hash)).into_iter().collect(),
            None => all.collect(),
        };
        let is_named = |key: &ApiKey| {
            lead.claims
                .get("sub")
                .and_then(Value::as_str)
                .is_some_and(|own| own.eq_ignore_ascii_case(&format!("key:{}", key.name)))
        };
        let is_of_tenant = |key: &ApiKey| {
            lead.tenant
                .as_deref()
                .zip(key.tenant.as_deref())
                .is_some_and(|(own, theirs)| same_tenant(own, theirs))
        };
        keys.sort_by_cached_key(|(_, key)| (!is_named(key), !is_of_tenant(key), &key.name));
        keys.into_iter().take(MOST_TRIES / 2).flat_map(move |(hash, key)| {
            let tenant = key.tenant.as_deref().unwrap_or_default();
            let caller = Caller {
                api_key: Some((key.name.to_string(), vec![*hash])),
                ..self.caller_of(tenant)
            };
            self.spots(policy, tenant)
                .into_iter()
                .map(move |spot| (spot, caller.clone()))
        })
    }

    fn with_tokens(&'a self, policy: &'a Policy) -> impl Iterator<Item = (Spot, Caller)> {
        let mut grants = self
            .lead
            .grant
            .clone()
            .map(|own| vec![own])
            .or_else(|| least_grants(policy))
            .unwrap_or_default();
        grants.retain(|own| Credential::ANY_TOKEN.covers(&own.credential) && self.lead.key.is_none());
        let mut callers = Vec::new();
        for (issuer, iss) in self.issuers(policy) {
            for tenant in self.tenants(policy, &policy.tenants, issuer, self.lead.tenant.as_ref()) {
                callers.push((issuer, iss, tenant));
            }
        }
        let captured = self.spot.captures(&self.matcher.path);
        let of_issuers = callers
            .iter()
            .filter_map(|(issuer, ..)| issuer.app_only_if.as_ref())
            .take(1);
        let rules = policy
            .allow_if()
            .map(|own| &own.expression)
            .into_iter()
            .chain(of_issuers);
        let guesses: Vec<_> = [Claims::new()]
            .into_iter()
            .chain(rules.flat_map(|rule| guesses(rule, &captured)))
            .collect();
        let tries = (0..guesses.len()).flat_map(move |guess| {
            let grants = grants.clone().into_iter().take(4 * FEW);
            let callers = callers.clone();
            grants.flat_map(move |grant| callers.clone().into_iter().map(move |own| (guess, grant.clone(), own)))
        });
        tries.flat_map(move |(guess, grant, (issuer, iss, tenant))| {
            let tries = self.spots(policy, &tenant).into_iter().flat_map(|spot| {
                let mut claims = self.claims(policy, (issuer, iss), &tenant, &grant, &spot.host);
                for (name, value) in guesses.get(guess).into_iter().flatten() {
                    add_guess(&mut claims, name, value);
                }
                let callers = self.with_auxiliaries(policy, (issuer, iss), &tenant, claims);
                callers.into_iter().map(move |caller| (spot.clone(), caller))
            });
            Vec::from_iter(tries)
        })
    }

    /// The route's issuers that the lead allows, each with one `iss`.
    fn issuers(&self, policy: &'a Policy) -> Vec<(&'a Issuer, &'a str)> {
        let (directory, lead) = (&self.snapshot.tenants, self.lead);
        let captured = self.spot.captures(&self.matcher.path);
        let named = lead
            .tenant
            .iter()
            .chain(&captured)
            .filter_map(|id| directory.find(Some(id)));
        let named = named
            .chain(lead.iss.iter().filter_map(|iss| directory.of_iss(iss)))
            .chain(directory.of_host(&self.spot.host));
        let serving = directory
            .listings()
            .iter()
            .filter(|own| !own.is_suspended && own.issuers().next().is_some());
        let own = named
            .chain(serving.take(FEW))
            .flat_map(|own| own.issuers())
            .filter(|_| policy.takes_tenant_issuers);
        let all = policy.issuers.iter().map(AsRef::as_ref).chain(own);
        let all = all.flat_map(|issuer| issuer.patterns.iter().map(move |own| (issuer, own)));
        let is_led_to = |pattern: &crate::issuer::IssPattern, iss: &str| {
            pattern
                .text
                .trim_end_matches('/')
                .eq_ignore_ascii_case(iss.trim_end_matches('/'))
                || pattern
                    .tenant_in(iss)
                    .or(pattern.tenant_in(&format!("{iss}/")))
                    .is_some()
        };
        let fitting = all.filter(|(issuer, own)| {
            lead.iss.as_ref().is_none_or(|iss| is_led_to(own, iss))
                && lead.tenant.as_ref().is_none_or(|id| issuer.tenants.allows(Some(id)))
        });
        fitting
            .take(2 * FEW)
            .map(|(issuer, own)| (issuer, own.text.as_str()))
            .collect()
    }

    /// Tenants that could pass `rule` and the issuer.
    fn tenants(&self, policy: &Policy, rule: &TenantRule, issuer: &Issuer, led: Option<&String>) -> Vec<String> {
        if let Some(id) = issuer.own_tenant.as_ref().or(led) {
            return vec![id.clone()];
        }
        let listed = |own: &Tenants| match own {
            Tenants::Listed(ids) => std::collections::BTreeSet::from_iter(ids)
                .into_iter()
                .cloned()
                .collect(),
            Tenants::Any => Vec::new(),
        };
        let (captured, owners) = (
            self.spot.captures(&self.matcher.path),
            &self.snapshot.config.trust.owners,
        );
        let owned = match policy.owner() {
            Some(OwnerRule::Literal(id)) => vec![id.as_str()],
            Some(_) => captured
                .iter()
                .map(String::as_str)
                .chain([&*self.spot.host])
                .chain(owners.ids().take(FEW))
                .collect(),
            None => Vec::new(),
        };
        let known = self.snapshot.tenants.listings().iter().filter(|own| {
            let fits = |own: &crate::tenant::Tenant| own.hosts.iter().any(|host| self.matcher.has_host(host));
            !own.is_suspended
                && (rule.takes_the_known || (rule.takes_the_hosts && own.entry.as_deref().is_some_and(fits)))
        });
        let named_by_iss = self.lead.iss.iter().flat_map(|iss| [iss.clone(), format!("{iss}/")]);
        let named_by_iss = named_by_iss.filter_map(|iss| {
            issuer
                .patterns
                .iter()
                .find_map(|own| own.tenant_in(&iss).map(str::to_owned))
        });
        let kinds = [
            named_by_iss.collect(),
            owned
                .into_iter()
                .flat_map(|id| owners.of(id))
                .flatten()
                .map(Into::into)
                .collect(),
            listed(&rule.listed),
            listed(&issuer.tenants),
            known.take(2 * FEW).map(|own| own.id.to_string()).collect(),
            vec!["other-tenant".into()],
            rule.captures
                .iter()
                .filter_map(|place| captured.get(*place).cloned())
                .collect(),
        ];
        let allowed = |ids: Vec<String>| {
            ids.into_iter()
                .filter(|id| issuer.tenants.allows(Some(id)))
                .take(2 * FEW)
        };
        kinds.into_iter().flat_map(allowed).collect()
    }

    /// The gap's own spot, and then one whose path and host are the tenant's.
    fn spots(&self, policy: &Policy, tenant: &str) -> Vec<Spot> {
        let (mut captures, owners) = (
            self.spot.captures(&self.matcher.path),
            &self.snapshot.config.trust.owners,
        );
        let as_it_is = self.spelt(captures.clone());
        let is_owned = |id: &&str| {
            owners
                .of(id)
                .is_some_and(|mut own| own.any(|own| same_tenant(own, tenant)))
        };
        let mut owned = self
            .lead
            .owned_id
            .as_deref()
            .into_iter()
            .chain(owners.ids().take(MOST_SEARCHED).filter(is_owned));
        let entry = self
            .snapshot
            .tenants
            .find(Some(tenant))
            .and_then(|own| own.entry.as_ref());
        let hosts = self
            .lead
            .host
            .iter()
            .chain(entry.into_iter().flat_map(|own| &own.hosts));
        let mut host = hosts
            .map(String::as_str)
            .find(|own| policy.tenants.takes_the_hosts && self.matcher.has_host(own));
        let mut set = |place: usize, value: &str| {
            captures
                .iter_mut()
                .skip(place)
                .take(1)
                .for_each(|own| *own = value.into())
        };
        policy
            .tenants
            .captures
            .iter()
            .take(1)
            .for_each(|place| set(*place, tenant));
        match policy.owner() {
            Some(OwnerRule::Capture(place)) => owned.take(1).for_each(|id| set(*place, id)),
            Some(OwnerRule::Host) => host = owned.find(|id| self.matcher.has_host(id)).or(host),
            Some(OwnerRule::Literal(_)) | None => {}
        }
        let mut spots = vec![as_it_is, self.spelt(captures)];
        spots
            .iter_mut()
            .skip(1)
            .zip(host)
            .for_each(|(spot, host)| spot.host = host.into());
        spots.dedup_by_key(|own| own.url());
        spots
    }

    fn spelt(&self, captures: Vec<String>) -> Spot {
        let own = self.matcher.path.filled(&captures).into_iter().map(Step::sample);
        let steps = own.chain(self.spot.steps.iter().skip(self.matcher.path.depth()).cloned());
        Spot {
            steps: steps.collect(),
            ..self.spot.clone()
        }
    }

    fn caller_of(&self, tenant: &str) -> Caller {
        let entry = self
            .snapshot
            .tenants
            .find(Some(tenant))
            .and_then(|own| own.entry.as_ref());
        let address = self.lead.address.or_else(|| Some(entry?.addresses.first()?.addr()));
        Caller {
            address,
            ..Caller::default()
        }
    }

    fn claims(
        &self,
        policy: &Policy,
        (issuer, iss): (&Issuer, &str),
        tenant: &str,
        grant: &Grant,
        host: &str,
    ) -> Claims {
        let (shape, mut claims) = (&issuer.shape, Claims::new());
        let mut set = |name: &str, value: Value| claims.insert(name.into(), value);
        let first = |names: &[String], usual: &str| names.first().map_or(usual, String::as_str).to_owned();
        let of_scheme = match &grant.credential {
            Credential::Token { audiences, .. } => audiences.first().cloned(),
            _ => None,
        };
        let audience = self
            .lead
            .audience
            .clone()
            .or(of_scheme)
            .or_else(|| Some(policy.audiences.first()?.for_host("{host}").into()));
        let caller = if grant.is_app_only { "app-1" } else { "user-1" };
        set("iss", iss.replace(TENANT_ID, tenant).into());
        set(
            shape.audience_claim.as_deref().unwrap_or("aud"),
            audience.unwrap_or_default().replace("{host}", host).into(),
        );
        set(&first(&shape.subject_claims, "sub"), caller.into());
        if is_email(iss) {
            set("sub", iss.replace(TENANT_ID, tenant).into());
        }
        if issuer.own_tenant.is_none() {
            set(&issuer.tenant_claim, tenant.into());
        }
        if grant.is_app_only {
            for (name, value) in [("idtyp", "app"), ("azp", caller), ("client_id", caller)] {
                set(name, value.into());
            }
        }
        if !grant.scopes.is_empty() {
            set(
                &first(&shape.scopes_claims, "scp"),
                Vec::from_iter(grant.scopes.iter().cloned()).join(" ").into(),
            );
        }
        let unmapped = |role: &String| match &shape.role_map {
            Some(map) => map
                .iter()
                .filter(|(_, own)| own.contains(role))
                .map(|(name, _)| name)
                .min()
                .cloned(),
            None => Some(role.clone()),
        };
        if let Some(role) = self
            .lead
            .unmapped_role
            .clone()
            .or_else(|| unmapped(grant.role.as_ref()?))
        {
            set(&first(&shape.roles_claims, "roles"), json!([role]));
        }
        claims.extend(required_claims(policy));
        claims.extend(self.lead.claims.clone());
        claims.insert("exp".into(), YEAR_2100.into());
        claims
    }

    fn with_auxiliaries(
        &self,
        policy: &Policy,
        (issuer, iss): (&Issuer, &str),
        tenant: &str,
        mut claims: Claims,
    ) -> Vec<Caller> {
        let count = self.lead.auxiliaries.unwrap_or(0).max(policy.least_auxiliaries());
        if count == 0 {
            return vec![Caller {
                claims: Some(claims),
                ..self.caller_of(tenant)
            }];
        }
        claims.insert("oid".into(), "object-1".into());
        let caller = |other: String| {
            let mut guest = claims.clone();
            guest.insert("iss".into(), iss.replace(TENANT_ID, &other).into());
            guest.insert(issuer.tenant_claim.clone(), other.into());
            guest.extend([
                ("idp".into(), iss.replace(TENANT_ID, tenant).into()),
                ("home_oid".into(), "object-1".into()),
            ]);
            Caller {
                claims: Some(claims.clone()),
                auxiliary: vec![guest; count],
                ..self.caller_of(tenant)
            }
        };
        let others = self.tenants(
            policy,
            &policy.auxiliary_tenants,
            issuer,
            self.lead.auxiliary_tenant.as_ref(),
        );
        others.into_iter().chain([tenant.into()]).map(caller).collect()
    }
}

/// What `claims`, `step_up` and the bindings ask for.
fn required_claims(policy: &Policy) -> Claims {
    let listed = policy.permissions().into_iter().flat_map(|own| &own.claims);
    let mut claims: Claims = listed
        .filter_map(|(name, values)| Some((name.clone(), values.first()?.as_str().into())))
        .collect();
    if let Some(rule) = policy.step_up() {
        claims.extend(rule.acr.first().map(|own| ("acr".into(), own.as_str().into())));
        claims.extend(rule.acrs.iter().map(|own| ("acrs".into(), json!([own]))));
        claims.extend(rule.max_age.map(|_| ("auth_time".into(), (unix_now() as u64).into())));
    }
    let modes = policy
        .binding()
        .into_iter()
        .flat_map(|own| [("jkt", own.dpop), ("x5t#S256", own.certificate)]);
    let required = modes.filter(|(_, mode)| *mode == Some(BindingMode::Required));
    let thumbprints: Claims = required
        .map(|(name, _)| (name.into(), base64url([0; 32]).into()))
        .collect();
    claims.extend((!thumbprints.is_empty()).then(|| ("cnf".into(), thumbprints.into())));
    claims
}

/// Claims that could meet a rule, made of its own constants and of the path's captures.
fn guesses(rule: &Expression, captured: &[String]) -> Vec<Claims> {
    let variables = [
        (Variable::Roles, "roles"),
        (Variable::Scopes, "scp"),
        (Variable::Subject, "sub"),
        (Variable::Client, "azp"),
    ];
    let mut names = rule.keys_of(Variable::Claims);
    names.extend(
        variables
            .into_iter()
            .filter_map(|(own, name)| rule.reads(own).then_some(name)),
    );
    let constants = rule
        .constants()
        .iter()
        .filter(|own| !names.contains(&own.as_str()))
        .take(2 * FEW);
    let texts = captured.iter().chain(constants);
    let values = texts.flat_map(|own| [json!(own), json!([own])]).chain([json!(true)]);
    let guess = |value: Value| names.iter().map(|name| ((*name).to_owned(), value.clone())).collect();
    values.map(guess).collect()
}

fn add_guess(claims: &mut Claims, name: &str, value: &Value) {
    match (name, claims.get_mut(name), value.as_str()) {
        ("roles", Some(Value::Array(roles)), _) => roles.push(value.clone()),
        ("scp", Some(Value::String(scopes)), Some(scope)) => scopes.extend([" ", scope]),
        ("sub", Some(own), _) => *own = value.clone(),
        (_, Some(_), _) => {}
        (_, None, _) => drop(claims.insert(name.into(), value.clone())),
    }
}
