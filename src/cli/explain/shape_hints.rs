//! The config line that would admit a token which was refused for its provider's shape.

use serde_json::Value;

use super::checks::Evidence;
use crate::auth::{Policy, SeenToken};
use crate::cli::subject;
use crate::error::Code;
use crate::issuer::{CLIENT_CLAIMS, Issuer, Misfit, Tenants, TokenShape};
use crate::jose::{Claims, Jws};
use crate::text::quote;

/// Claims that hold a wanted value only by chance, or because the user chose it.
const NOT_FOR_ACCESS: [&str; 12] = [
    "iss",
    "sub",
    "name",
    "given_name",
    "family_name",
    "nickname",
    "username",
    "preferred_username",
    "email",
    "nonce",
    "user_metadata",
    "jti",
];

pub(super) fn for_refusal(evidence: &Evidence<'_>, seen: &SeenToken, code: Code) -> Vec<String> {
    let (policy, claims) = (evidence.policy, &seen.token.claims);
    let Some(issuer) = evidence.issuer_of(claims) else {
        return Vec::new();
    };
    let lines: Vec<String> = match code {
        Code::TokenMalformed => format_lines(issuer, &seen.token, &evidence.audiences()),
        Code::SignatureInvalid => Vec::from_iter(
            seen.fitting_secret_encoding
                .map(|name| format!("secret_encoding: {name}")),
        ),
        Code::AudienceNotAllowed => Vec::from_iter(line("audience_claim", &holders(claims, &evidence.audiences()), 1)),
        Code::InsufficientScope => Vec::from_iter(scopes_line(policy, issuer, claims)),
        Code::InsufficientAccess => Vec::from_iter(roles_line(policy, issuer, claims)),
        Code::TenantNotAllowed if issuer.tenant(claims).is_none() => {
            Vec::from_iter(tenant_line(policy, issuer, claims))
        }
        _ => Vec::new(),
    };
    let hint = |line| {
        format!(
            "If this is how the provider writes its access tokens, set in issuers.{}: {line}",
            issuer.name
        )
    };
    let mut hints: Vec<_> = lines.into_iter().map(hint).collect();
    if code == Code::InsufficientAccess {
        hints.extend(misnamed_claims(policy, claims));
    }
    hints
}

fn format_lines(issuer: &Issuer, token: &Jws, audiences: &[String]) -> Vec<String> {
    let (shape, claims) = (&issuer.shape, &token.claims);
    let present = |names: &[&str]| Some(names.iter().find(|name| claims.named_text(name).is_some())?.to_string());
    let misfits: Vec<_> = shape.misfits(token).collect();
    let mut lines = Vec::new();
    if misfits.contains(&Misfit::NoSubject) {
        lines.extend(subject_line(shape, claims));
    }
    if misfits.contains(&Misfit::NoAudience) {
        let mut names = holders(claims, audiences);
        names.extend(present(&CLIENT_CLAIMS));
        lines.extend(line("audience_claim", &names, 1));
    }
    if misfits.contains(&Misfit::Padding) || misfits.contains(&Misfit::ZeroTime) {
        let quirks = [
            ("padding", token.is_padded || shape.tolerates_padding),
            ("zero_times", token.has_zero_time || shape.tolerates_zero_times),
        ];
        let names: Vec<_> = quirks
            .into_iter()
            .filter_map(|(name, is_needed)| is_needed.then_some(name))
            .collect();
        lines.push(format!("tolerate: [{}]", names.join(", ")));
    }
    lines
}

fn subject_line(shape: &TokenShape, claims: &Claims) -> Option<String> {
    // A subject that is no string must be replaced, since no later claim is tried.
    let is_absent = shape.subject_claim(claims).is_none();
    let mut names = match shape.subject_claims.as_slice() {
        _ if !is_absent => Vec::new(),
        [] => vec!["sub".into()],
        names => names.to_vec(),
    };
    names.push(subject::stand_in(claims, is_absent)?.into());
    line("subject_claim", &names, usize::MAX)
}

fn scopes_line(policy: &Policy, issuer: &Issuer, claims: &Claims) -> Option<String> {
    let is_missing = |scope: &&String| !issuer.shape.scopes(claims).any(|own| own == *scope);
    let missing: Vec<_> = policy
        .permissions()?
        .scopes
        .iter()
        .filter(is_missing)
        .cloned()
        .collect();
    let found = holders(claims, &missing).into_iter().next()?;
    line(
        "scopes_claim",
        &[issuer.shape.scopes_claims.as_slice(), &[found]].concat(),
        usize::MAX,
    )
}

fn roles_line(policy: &Policy, issuer: &Issuer, claims: &Claims) -> Option<String> {
    let permissions = policy.permissions()?;
    let wanted = [permissions.roles.as_slice(), &permissions.app_roles].concat();
    if issuer
        .shape
        .roles(claims)
        .any(|own| wanted.iter().any(|role| role == own))
    {
        return None;
    }
    let found = holders(claims, &wanted).into_iter().next()?;
    line(
        "roles_claim",
        &[issuer.shape.roles_claims.as_slice(), &[found]].concat(),
        usize::MAX,
    )
}

fn tenant_line(policy: &Policy, issuer: &Issuer, claims: &Claims) -> Option<String> {
    let mut ids = Vec::new();
    for tenants in [&policy.tenants.listed, &issuer.tenants] {
        if let Tenants::Listed(listed) = tenants {
            ids.extend(listed.iter().cloned());
        }
    }
    let is_tenant = |name: &String| {
        claims
            .named_text(name)
            .is_some_and(|id| ids.contains(&id.to_ascii_lowercase()))
    };
    let names: Vec<_> = claim_names(claims).into_iter().filter(is_tenant).collect();
    line("tenant_claim", &names, 1)
}

/// A rule in `claims` that names an absent claim, while another claim has one of its values.
fn misnamed_claims(policy: &Policy, claims: &Claims) -> Vec<String> {
    let rules = policy.permissions().into_iter().flat_map(|own| &own.claims);
    let absent = rules.filter(|(name, _)| claims.named(name).is_none());
    let hint = |(name, values): &(String, Vec<String>)| {
        let holder = holders(claims, values).into_iter().next()?;
        Some(format!(
            "The token has no claim {}, but {} has an accepted value.",
            quote(name),
            quote(&holder)
        ))
    };
    absent.filter_map(hint).collect()
}

/// The claims that have one of `wanted` as a value, a word or a member's name.
fn holders(claims: &Claims, wanted: &[String]) -> Vec<String> {
    let holds = |name: &String| {
        claims.named(name).is_some_and(|claim| {
            let words = claim.values().flat_map(|value| value.split(' '));
            claim
                .values()
                .chain(words)
                .chain(claim.granted_names())
                .any(|value| wanted.iter().any(|own| own == value))
        })
    };
    claim_names(claims).into_iter().filter(holds).collect()
}

fn claim_names(claims: &Claims) -> Vec<String> {
    fn collect(prefix: &str, value: &Value, names: &mut Vec<String>) {
        for (name, inner) in value.as_object().into_iter().flatten() {
            if !NOT_FOR_ACCESS.contains(&name.as_str()) {
                names.push(format!("{prefix}{name}"));
                collect(&format!("{prefix}{name}."), inner, names);
            }
        }
    }
    let mut names = Vec::new();
    collect("", &serde_json::from_str(claims.json()).unwrap_or_default(), &mut names);
    names
}

/// `key` with the first `most` of `names`, as YAML.
fn line(key: &str, names: &[String], most: usize) -> Option<String> {
    let as_yaml = |name: &String| {
        let is_plain = name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._".contains(&byte));
        if is_plain { name.clone() } else { format!("{name:?}") }
    };
    let names: Vec<_> = names.iter().take(most).map(as_yaml).collect();
    match names.as_slice() {
        [] => None,
        [only] => Some(format!("{key}: {only}")),
        several => Some(format!("{key}: [{}]", several.join(", "))),
    }
}
