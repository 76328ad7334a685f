//! Who may call a route, in words.

use crate::auth::rules::{OwnerRule, Permissions, Rule};
use crate::auth::{Access, Mode, Policy, TenantRule};
use crate::issuer::Tenants;
use crate::route::PathPattern;

/// One phrase for each thing that a route asks of its callers.
pub(crate) fn who(access: &Access, path: &PathPattern) -> Vec<String> {
    let Some(policy) = access.policy() else {
        return vec![openness(Some(access))];
    };
    let mode = (policy.mode != Mode::Enforce).then(|| openness(Some(access)));
    let names_tenants = !policy.tenants.is_any() || policy.issuers.iter().any(|own| own.has_template());
    let mut phrases = Vec::from_iter(mode.into_iter().chain([credentials(policy)]));
    phrases.extend(
        (names_tenants && (policy.owner().is_none() || !policy.tenants.is_any()))
            .then(|| tenants(&policy.tenants, path)),
    );
    if !policy.auxiliary_tenants.is_any() {
        phrases.push(format!(
            "auxiliary tokens only of {}",
            tenants(&policy.auxiliary_tenants, path)
        ));
    }
    phrases.extend(
        policy
            .rules
            .iter()
            .map(|(own, _)| rule(own, path))
            .filter(|own| !own.is_empty()),
    );
    phrases
}

pub(super) fn openness(access: Option<&Access>) -> String {
    let text = match access {
        None => "no route",
        Some(Access::Denied) => "no one",
        Some(Access::Unlisted) => "no operation",
        Some(Access::Public) => "public",
        Some(Access::Protected(policy)) => match policy.mode {
            Mode::Enforce => "only callers with a credential",
            Mode::Optional => "anyone with no credential",
            Mode::Report => "anyone, in report mode",
        },
    };
    text.into()
}

pub(super) fn credentials(policy: &Policy) -> String {
    let own = policy.takes_tenant_issuers.then_some("each tenant's own issuer");
    let issuers = policy.issuers.iter().map(|own| own.name.as_str()).chain(own);
    let kinds = [
        policy.sign_in.as_ref().map(|own| match &own.issuer {
            Some(issuer) if !own.asks_tenants_own => format!("a sign-in at {}", issuer.name),
            _ => "a sign-in at the tenant's issuer".into(),
        }),
        (!policy.audiences.is_empty()).then(|| format!("tokens of {} for {}", list(issuers, "or"), audiences(policy))),
        policy.credentials.sources.takes_api_keys.then(|| "API keys".into()),
        policy.credentials.hmac_keys.as_ref().map(|_| "HMAC keys".into()),
    ];
    Vec::from_iter(kinds.into_iter().flatten()).join(", or ")
}

pub(super) fn audiences(policy: &Policy) -> String {
    list(policy.audiences.iter().map(|own| own.for_host("{host}")), "or")
}

pub(super) fn tenants(rule: &TenantRule, path: &PathPattern) -> String {
    let Tenants::Listed(ids) = &rule.listed else {
        return "any tenant's callers".into();
    };
    let names = rule
        .captures
        .iter()
        .filter_map(|place| path.capture_names().nth(*place));
    let captured = |name| match path.capture_names().count() {
        1 => "the tenant's own callers".into(),
        _ => format!("{{{name}}}'s own callers"),
    };
    let others = [
        rule.takes_the_hosts.then(|| "the callers of the host's tenant".into()),
        rule.takes_the_known.then(|| "any known tenant's callers".into()),
        (!ids.is_empty()).then(|| {
            format!(
                "the callers of {}",
                list(std::collections::BTreeSet::from_iter(ids), "or")
            )
        }),
    ];
    list(names.map(captured).chain(others.into_iter().flatten()), "or")
}

/// It is empty for permissions that ask for nothing.
pub(super) fn rule(rule: &Rule, path: &PathPattern) -> String {
    match rule {
        Rule::Owner(owner) => {
            let id = match owner {
                OwnerRule::Capture(place) => format!("{{{}}}", path.capture_names().nth(*place).unwrap_or_default()),
                OwnerRule::Host => "the host".into(),
                OwnerRule::Literal(id) => id.clone(),
            };
            format!("the owners of {id}")
        }
        Rule::AuxiliaryCount(least) => format!("at least {}", crate::text::counted(*least, "auxiliary token")),
        Rule::Binding(binding) => binding.describe(),
        Rule::Permissions(own) => {
            Vec::from_iter(grants(own).into_iter().chain(own.claims.iter().map(claim))).join("; ")
        }
        Rule::Security(security) => security.describe(),
        Rule::AllowIf(own) => format!(
            "allow_if {}",
            Vec::from_iter(own.expression.text.split_whitespace()).join(" ")
        ),
        Rule::StepUp(step_up) => format!("a sign-in with {}", step_up.describe()),
        Rule::Linked(_) => "a token for each linked resource".into(),
    }
}

/// The scopes and roles that a route asks for, with those of its operation.
pub(super) fn permissions(policy: &Policy) -> String {
    let own = policy.permissions().and_then(grants);
    let all = own.into_iter().chain(policy.securities().map(|own| own.describe()));
    all.reduce(|all, next| all + "; " + &next)
        .unwrap_or_else(|| "any scope or role".into())
}

fn grants(permissions: &Permissions) -> Option<String> {
    let phrase =
        |noun: &str, values: &[String], joint| (!values.is_empty()).then(|| format!("{noun} {}", list(values, joint)));
    let usual = [
        phrase("the scope", &permissions.scopes, "and"),
        phrase("the scope", &permissions.scopes_any_of, "or"),
        phrase("the role", &permissions.roles, "or"),
    ];
    let usual = usual.into_iter().flatten().reduce(|all, next| all + ", and " + &next);
    let of_applications = phrase("an application with the role", &permissions.app_roles, "or");
    usual
        .into_iter()
        .chain(of_applications)
        .reduce(|all, next| all + ", or " + &next)
}

pub(super) fn claim((name, values): &(String, Vec<String>)) -> String {
    format!("the claim {name} as {}", list(values, "or"))
}

pub(super) fn list(items: impl IntoIterator<Item = impl AsRef<str>>, joint: &str) -> String {
    let items: Vec<_> = items.into_iter().map(|own| own.as_ref().to_owned()).collect();
    match items.split_last() {
        Some((last, others @ [_, ..])) => format!("{} {joint} {last}", others.join(", ")),
        _ => items.concat(),
    }
}
