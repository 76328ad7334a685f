//! The common mistakes behind a refusal, by name.

use super::checks::Evidence;
use super::shape_hints;
use crate::auth::{self, SeenToken, Sources};
use crate::error::{Code, Refusal, TokenPosition};
use crate::issuer::{USUAL_SHAPE, is_entra};
use crate::jose::{Claims, Known};
use crate::snapshot::CompiledConfig;
use crate::text::{format_time, quote};

const GRAPH_AUDIENCES: [&str; 2] = ["00000003-0000-0000-c000-000000000000", "https://graph.microsoft.com"];
/// A token that is out of date by less than this may be a sign of a wrong clock.
const PLAUSIBLE_DRIFT_SECONDS: f64 = 600.0;

pub(super) fn for_no_route(refusal: &Refusal, config: &CompiledConfig) -> Vec<String> {
    let routes = config
        .routes
        .iter()
        .zip(config.table.matchers())
        .filter(|_| refusal.code == Code::RouteNotFound);
    routes
        .take(20)
        .map(|(route, matcher)| format!("Route {route} matches {matcher}."))
        .collect()
}

fn places_of_the_token(sources: &Sources) -> Option<String> {
    let headers = sources.headers.iter().map(|name| format!("the header {name}"));
    let parameters = sources
        .parameters
        .iter()
        .map(|name| format!("the query parameter {name}"));
    let cookies = sources.cookies.iter().map(|name| format!("the cookie {name}"));
    let places = headers
        .chain(parameters)
        .chain(cookies)
        .collect::<Vec<_>>()
        .join(" or ");
    let reads = if sources.ignores_authorization {
        "ignores Authorization, and reads"
    } else {
        "also reads"
    };
    (!places.is_empty()).then(|| format!("This route {reads} the token from {places}."))
}

pub(super) fn for_refusal(evidence: &Evidence<'_>) -> Vec<String> {
    let mut hints = for_the_token(evidence);
    let primary = evidence.seen(TokenPosition::Primary).map(|seen| &seen.token.claims);
    if evidence
        .refusal
        .is_some_and(|refusal| refusal.code == Code::InsufficientAccess)
    {
        hints.extend(primary.into_iter().flat_map(Claims::withheld).map(|name| {
            format!(
                "The issuer left {} out of this token for its size (an overage), so no rule that reads it can pass. \
                Have it issue only the values that are assigned to this API, or use roles.",
                quote(name)
            )
        }));
    }
    hints
}

fn for_the_token(evidence: &Evidence<'_>) -> Vec<String> {
    if evidence
        .refusal
        .is_some_and(|refusal| refusal.code == Code::TokenMissing)
    {
        return places_of_the_token(&evidence.policy.credentials.sources)
            .into_iter()
            .collect();
    }
    let Some((refusal, position, seen)) = evidence
        .refusal
        .and_then(|refusal| Some((refusal, refusal.position?, evidence.seen(refusal.position?)?)))
    else {
        return Vec::new();
    };
    let claims = &seen.token.claims;
    let shape = evidence
        .policy
        .issuers
        .of(claims)
        .map_or(&USUAL_SHAPE, |issuer| &issuer.shape);
    let for_the_code = match refusal.code {
        Code::AudienceNotAllowed => near_audience(shape.audiences(claims), &evidence.audiences()),
        Code::IssuerNotAllowed => near_issuer(claims, evidence),
        Code::TokenExpired | Code::TokenNotYetValid => clock_drift(seen, evidence.decision.now),
        Code::TenantNotAllowed => wrong_tenant(evidence, position, claims),
        Code::PrincipalMismatch if !evidence.issuer_of(claims).is_some_and(|issuer| issuer.is_app_only(claims)) => Some(
            "A user's tokens match by puid and altsecid, or by oid and home_oid. Where the tokens lack these, set the issuer's principal_claim or the route's auxiliary.trusted_clients.".into(),
        ),
        _ => None,
    };
    let is_id_token = matches!(
        refusal.code,
        Code::AudienceNotAllowed | Code::InsufficientScope | Code::InsufficientAccess
    ) && is_id_token(claims);
    let of_the_token = [
        (
            is_for_graph(seen),
            "This is a Microsoft Graph token, which only Graph can verify. Request one for this API's own scope, such as api://APP-ID/.default.",
        ),
        (
            is_id_token,
            "This looks like an ID token, which tells a client who signed in. Send the access token instead.",
        ),
    ];
    of_the_token
        .into_iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, hint)| hint.to_owned())
        .chain(for_the_code)
        .chain(shape_hints::for_refusal(evidence, seen, refusal.code))
        .collect()
}

fn audiences(claims: &Claims) -> impl Iterator<Item = &str> {
    claims.known(Known::Aud).into_iter().flat_map(|claim| claim.values())
}

fn is_for_graph(seen: &SeenToken) -> bool {
    seen.has_nonce_header
        || audiences(&seen.token.claims).any(|audience| GRAPH_AUDIENCES.contains(&audience.trim_end_matches('/')))
}

fn is_id_token(claims: &Claims) -> bool {
    let has_any = |names: &[&str]| names.iter().any(|name| claims.named(name).is_some());
    let describes_a_user = has_any(&["preferred_username", "name", "email"])
        && auth::client(claims).is_none_or(|client| audiences(claims).any(|own| own == client));
    USUAL_SHAPE.scopes(claims).next().is_none() && (has_any(&["nonce", "at_hash", "c_hash"]) || describes_a_user)
}

fn near_audience<'a>(found: impl Iterator<Item = &'a str>, expected: &[String]) -> Option<String> {
    let pairs = found.flat_map(|found| expected.iter().map(move |own| (own, differences(found, own))));
    let (own, differences) = pairs
        .filter_map(|(own, differences)| Some((own, differences?)))
        .min_by_key(|(_, differences)| differences.len())?;
    Some(format!(
        "The audience differs from {} only by {}. Audiences must match exactly.",
        quote(own),
        differences.join(" and ")
    ))
}

/// Names the ways in which two URLs differ, or returns `None` if they differ by more than spelling.
fn differences(one: &str, other: &str) -> Option<Vec<&'static str>> {
    fn parts(text: &str) -> (&str, &str, &str, &str, bool) {
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        let trimmed = rest.trim_end_matches('/');
        let (authority, path) = trimmed.split_once('/').unwrap_or((trimmed, ""));
        let (host, port) = authority
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .unwrap_or((authority, ""));
        (scheme, host, port, path, rest.ends_with('/'))
    }
    let (one, other) = (parts(one), parts(other));
    let is_other_scheme = !one.0.eq_ignore_ascii_case(other.0);
    let kinds = [
        (one.4 != other.4, "a trailing slash"),
        (is_other_scheme, "its scheme"),
        (
            (one.1, one.3) != (other.1, other.3) || (one.0 != other.0 && !is_other_scheme),
            "letter case",
        ),
        (one.2 != other.2, "its port"),
    ];
    let kinds: Vec<_> = kinds
        .into_iter()
        .filter(|(differs, _)| *differs)
        .map(|(_, kind)| kind)
        .collect();
    (one.1.eq_ignore_ascii_case(other.1) && one.3.eq_ignore_ascii_case(other.3) && !kinds.is_empty()).then_some(kinds)
}

fn near_issuer(claims: &Claims, evidence: &Evidence<'_>) -> Option<String> {
    let iss = claims.text(Known::Iss)?;
    if let Some(entry) = evidence.decision.trust.issuers.of(claims) {
        return Some(format!(
            "The entry {} trusts this issuer, but the route does not list that entry.",
            entry.name
        ));
    }
    let tenant = claims.text(Known::Tid).unwrap_or(crate::issuer::TENANT_ID);
    let expected: Vec<_> = evidence
        .issuers()
        .map(|own| own.replace(crate::issuer::TENANT_ID, tenant))
        .collect();
    if let Some((own, differences)) = expected.iter().find_map(|own| Some((own, differences(iss, own)?))) {
        return Some(format!(
            "The issuer differs from {} only by {}. Issuers must match exactly.",
            quote(own),
            differences.join(" and ")
        ));
    }
    let version = |iss: &str| {
        if iss.trim_end_matches('/').ends_with("/v2.0") {
            2
        } else {
            1
        }
    };
    let for_this_tenant: Vec<_> = expected
        .iter()
        .filter(|own| iss.contains(tenant) && own.to_ascii_lowercase().contains(&tenant.to_ascii_lowercase()))
        .collect();
    match for_this_tenant.first() {
        Some(own) if for_this_tenant.iter().all(|own| version(own) != version(iss)) => Some(format!(
            "This is a v{} token, and the route trusts the v{} issuer. List both forms in iss, or set requestedAccessTokenVersion in the API's app registration.",
            version(iss),
            version(own)
        )),
        None if iss.contains(tenant) => Some(format!(
            "The token is from the wrong tenant: no issuer of this route is for {}.",
            quote(tenant)
        )),
        _ => None,
    }
}

fn clock_drift(seen: &SeenToken, now: f64) -> Option<String> {
    let (early, late) = (seen.token.not_before.unwrap_or(now) - now, now - seen.token.expires?);
    let fault = if early > 0.0 {
        format!("starts in {early:.0} s")
    } else if late < PLAUSIBLE_DRIFT_SECONDS {
        format!("expired only {late:.0} s ago")
    } else {
        return None;
    };
    Some(format!(
        "The token {fault}, which suggests clock drift. This machine's clock says {}.",
        format_time(now)
    ))
}

fn wrong_tenant(evidence: &Evidence<'_>, position: TokenPosition, claims: &Claims) -> Option<String> {
    let Evidence { decision, policy, .. } = evidence;
    evidence.issuer_of(claims)?.tenant(claims)?;
    let expected = policy.expected_tenant(decision.target, &decision.trust.owners, decision.tenants);
    let advice = match expected.filter(|_| position == TokenPosition::Primary) {
        Some(tenant) if claims.text(Known::Iss).is_some_and(is_entra) => {
            format!("{tenant}, for example after: az login --tenant {tenant}")
        }
        Some(tenant) => format!("{tenant}."),
        None => "a tenant that the failed check expects.".into(),
    };
    Some(format!("The token is from the wrong tenant. Get one from {advice}"))
}
