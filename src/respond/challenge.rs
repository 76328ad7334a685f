//! Builds `WWW-Authenticate` challenges. Clients split them on `,`, `=` and `"`, so descriptions are fixed text.

use std::borrow::Cow;

use super::{MetadataLink, Style};
use crate::error::{Code, Refusal};
use crate::jose::PROOF_ALGORITHMS;

/// What the route tells a refused caller about getting a better token.
#[derive(Default)]
pub(crate) struct ChallengeHints<'a> {
    pub(crate) authority: Option<String>,
    pub(crate) resource: Option<Cow<'a, str>>,
    pub(crate) tenant: Option<&'a str>,
    pub(crate) scopes: Vec<&'a str>,
    pub(crate) metadata: Option<&'a MetadataLink>,
    pub(crate) schemes: Schemes,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Schemes {
    #[default]
    Bearer,
    Both,
    Dpop,
}

type Parameter<'a> = (&'a str, Option<&'a str>);

pub(super) fn build(style: Style, refusal: &Refusal, hints: &ChallengeHints<'_>) -> String {
    let scopes = (refusal.code == Code::InsufficientScope).then(|| hints.scopes.join(" "));
    let scope = (
        "scope",
        hints
            .metadata
            .and_then(|link| link.scope.as_deref())
            .or(scopes.as_deref()),
    );
    let mut more = vec![scope];
    more.extend(
        refusal
            .parameters
            .iter()
            .map(|(name, value)| (*name, Some(value.as_str()))),
    );
    more.extend(
        hints
            .metadata
            .map(|link| ("resource_metadata", Some(link.url.as_str()))),
    );
    if hints.schemes == Schemes::Bearer {
        return bearer(style, refusal, hints, &more);
    }

    let fault = [
        ("error", refusal.bearer_error),
        ("error_description", Some(refusal.code.entry().summary)),
    ];
    let fault = if refusal.code == Code::TokenMissing {
        &[][..]
    } else {
        &fault
    };
    let dpop = with_parameters("DPoP", &[fault, &more, &[("algs", Some(PROOF_ALGORITHMS))]]);
    let is_only_dpop =
        hints.schemes == Schemes::Dpop || refusal.bearer_error == Code::ProofInvalid.entry().bearer_error;
    // MCP clients read only a challenge that begins with Bearer, and DPoP clients take a nonce only from one that stands alone.
    if refusal.code == Code::NonceRequired || (is_only_dpop && hints.metadata.is_none()) {
        dpop
    } else {
        format!("{}, {dpop}", bearer(style, refusal, hints, &more))
    }
}

fn bearer(style: Style, refusal: &Refusal, hints: &ChallengeHints<'_>, more: &[Parameter<'_>]) -> String {
    let entry = refusal.code.entry();
    let error = ("error", Some(refusal.bearer_error.unwrap_or("invalid_token")));
    let description = ("error_description", Some(entry.summary));
    let (authority, resource) = (hints.authority.as_deref(), hints.resource.as_deref());
    let usual = [("authorization_uri", authority), error, description];
    match (style, refusal.code) {
        // Client libraries act on a step-up challenge by themselves, so it is the same in every style.
        (_, Code::StepUpRequired) => {
            let realm = ("realm", (refusal.bearer_error != entry.bearer_error).then_some(""));
            with_parameters("Bearer", &[&[realm], &usual, more])
        }
        (Style::Oauth, _) => {
            let for_older_clients = [
                ("resource_id", resource),
                ("authorization", authority),
                ("resource", resource),
            ];
            with_parameters("Bearer", &[&usual, more, &for_older_clients])
        }
        (Style::Arm, _) => with_parameters("Bearer", &[&usual, more]),
        (Style::Endpoints, Code::TokenMissing) => with_parameters("Bearer", &[more]),
        (Style::Endpoints, _) => with_parameters("Bearer", &[&[error], more]),
        (Style::Appconfig, Code::TokenMissing) => "HMAC-SHA256, Bearer".into(),
        (Style::Appconfig, Code::HmacInvalid) => {
            let reason = refusal.styled_reason.unwrap_or(entry.summary);
            format!("HMAC-SHA256 error=\"invalid_token\" error_description=\"{reason}\", Bearer")
        }
        (Style::Appconfig, code) => {
            let text: Cow<'_, str> = match (code, hints.tenant) {
                (Code::TenantNotAllowed, Some(tenant)) => {
                    format!("The access token is from the wrong issuer. It must match the tenant {tenant}.").into()
                }
                (Code::TenantNotAllowed, None) => {
                    "The access token is from the wrong issuer. It must match a tenant that manages this store.".into()
                }
                _ if entry.status == 401 => "Authorization token failed validation".into(),
                _ => entry.summary.into(),
            };
            with_parameters(
                "HMAC-SHA256, Bearer",
                &[&[error, ("error_description", Some(&text))], more],
            )
        }
    }
}

fn with_parameters(scheme: &str, groups: &[&[Parameter<'_>]]) -> String {
    let mut challenge = String::with_capacity(384);
    challenge.push_str(scheme);
    let mut separator = " ";
    for (name, value) in groups.iter().copied().flatten() {
        if let Some(value) = value {
            challenge.extend([separator, name, "=\"", value, "\""]);
            separator = ", ";
        }
    }
    challenge
}
