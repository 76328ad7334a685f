//! Whom a token stands for, and whether two tokens stand for the same one.

use crate::auth::Principal;
use crate::issuer::{Issuer, host_and_tenant, same_tenant};
use crate::jose::{Claims, Known};
use crate::text::quote;

/// Entra writes a guest's `idp` in its v1 form, even in a v2 token.
const ENTRA_V1_HOSTS: [&str; 2] = ["sts.windows.net", "sts.chinacloudapi.cn"];

/// Older B2C policies give every user the same `sub`, which begins with these words.
const B2C_SHARED_SUBJECT: &str = "Not supported currently";

pub(crate) fn client(claims: &Claims) -> Option<&str> {
    entra_client(claims)
        .or_else(|| claims.text(Known::ClientId))
        .or_else(|| claims.text(Known::Cid))
}

pub(crate) fn is_email(iss: &str) -> bool {
    iss.contains('@') && !iss.contains("://")
}

/// Fails with the reason unless the tokens prove one identity.
pub(in crate::auth) fn check_same(
    primary: &Principal<'_>,
    auxiliary: &Principal<'_>,
    trusted_clients: &[String],
) -> Result<(), &'static str> {
    let (Principal::Issued(first, first_issuer), Principal::Issued(second, second_issuer)) = (primary, auxiliary)
    else {
        return Err("Only tokens can share an identity");
    };
    let (first, second) = (&first.claims, &second.claims);
    let principal_claims = first_issuer
        .principal_claim
        .as_deref()
        .zip(second_issuer.principal_claim.as_deref());
    if !std::ptr::eq(*first_issuer, *second_issuer) && principal_claims.is_none() {
        return Err("The tokens are from different issuer entries that do not both set principal_claim");
    }
    let is_application = first_issuer.is_app_only(first);
    if is_application != second_issuer.is_app_only(second) {
        return Err("One token is app-only and the other is a user's");
    }
    let same_principal_claim = || {
        principal_claims.is_some_and(|(first_name, second_name)| {
            shared(first.named_text(first_name), second.named_text(second_name)).is_some()
        })
    };
    // Whoever owns a tenant's keys can sign any client id or home identity.
    if first_issuer.has_tenants_keys() || second_issuer.has_tenants_keys() {
        return require(
            same_subject(primary, auxiliary) || same_principal_claim(),
            "Tokens signed with a tenant's own keys match only by issuer and subject, or by principal_claim",
        );
    }
    if is_application {
        return require(
            shared(application(first, first_issuer), application(second, second_issuer)).is_some(),
            "The tokens were issued to different applications",
        );
    }
    let is_trusted = |client: &str| {
        trusted_clients
            .iter()
            .any(|trusted| trusted.eq_ignore_ascii_case(client))
    };
    if shared(client(first), client(second)).is_some_and(is_trusted) {
        return Ok(());
    }
    if principal_claims.is_some() {
        return require(
            same_principal_claim(),
            "The principal claim is missing or differs between the tokens",
        );
    }
    let is_same =
        same_subject(primary, auxiliary) || same_home(homes(first, first_issuer), homes(second, second_issuer));
    require(is_same, "The tokens do not prove the same home identity")
}

fn require(holds: bool, reason: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(reason) }
}

/// The value that both have. Two that are missing are not equal.
fn shared<T: PartialEq>(one: Option<T>, other: Option<T>) -> Option<T> {
    if one == other { one } else { None }
}

fn same_subject(one: &Principal<'_>, other: &Principal<'_>) -> bool {
    let (first, second) = (one.claims(), other.claims());
    // The tenants of a Firebase project share its `iss`, but each has user ids of its own.
    first.text(Known::Iss) == second.text(Known::Iss)
        && first.named_text("firebase.tenant") == second.named_text("firebase.tenant")
        && shared(one.subject(), other.subject()).is_some_and(|subject| !subject.starts_with(B2C_SHARED_SUBJECT))
        && !one.shape().has_a_shared_subject(first)
        && !other.shape().has_a_shared_subject(second)
}

fn same_home(first: Homes<'_>, second: Homes<'_>) -> bool {
    first.iter().zip(&second).any(|pair| match pair {
        (Some((home, id)), Some((other_home, other_id))) => {
            same_tenant(home, other_home) && id.eq_ignore_ascii_case(other_id)
        }
        _ => false,
    })
}

/// What `check_same` compares, for `explain`.
pub(crate) fn describe(claims: &Claims, issuer: &Issuer) -> String {
    let shown = |value: Option<&str>| value.map_or_else(|| "missing".to_owned(), quote);
    if issuer.has_tenants_keys() && issuer.principal_claim.is_none() {
        return format!(
            "subject {} of {}",
            shown(issuer.shape.subject(claims).as_deref()),
            shown(claims.text(Known::Iss))
        );
    }
    if issuer.is_app_only(claims) && !issuer.has_tenants_keys() {
        return format!("application {}", shown(application(claims, issuer)));
    }
    if let Some(name) = &issuer.principal_claim {
        return format!("user with {name} {}", shown(claims.named_text(name)));
    }
    match homes(claims, issuer).into_iter().flatten().next() {
        Some((home, id)) => format!("user {} of home {}", quote(id), quote(home)),
        None => format!(
            "user {} with no puid, altsecid or home_oid",
            shown(issuer.shape.subject(claims).as_deref())
        ),
    }
}

fn application<'a>(claims: &'a Claims, issuer: &Issuer) -> Option<&'a str> {
    if issuer.app_only_if.is_some() {
        client(claims)
    } else {
        entra_client(claims)
    }
}

fn entra_client(claims: &Claims) -> Option<&str> {
    claims.text(Known::Appid).or_else(|| claims.text(Known::Azp))
}

/// A user's home and id there: by `puid`, by object id, and as a personal account.
type Homes<'a> = [Option<(&'a str, &'a str)>; 3];

fn homes<'a>(claims: &'a Claims, issuer: &'a Issuer) -> Homes<'a> {
    let idp = claims.text(Known::Idp);
    if claims.known(Known::Idp).is_none() || idp == claims.text(Known::Iss) {
        let tenant = issuer.tenant(claims);
        // Some providers call the organisation `oid`, and all of its users share that.
        let by_object = tenant
            .zip(claims.text(Known::Oid))
            .filter(|(tenant, oid)| !same_tenant(tenant, oid));
        return [tenant.zip(claims.text(Known::Puid)), by_object, None];
    }
    let home = idp.and_then(|idp| home_tenant(idp, issuer));
    let altsecid = |prefix| {
        claims
            .text(Known::Altsecid)?
            .strip_prefix(prefix)
            .filter(|id: &&str| !id.is_empty())
    };
    [
        home.zip(altsecid("5::")),
        home.zip(claims.text(Known::HomeOid)),
        Some("live.com").zip(altsecid("1:live.com:")),
    ]
}

/// A tenant's admin can federate with any provider, so only the issuer's own hosts name tenants.
fn home_tenant<'a>(idp: &'a str, issuer: &Issuer) -> Option<&'a str> {
    if let Some(tenant) = issuer.patterns.iter().find_map(|pattern| pattern.tenant_in(idp)) {
        return Some(tenant);
    }
    let (host, tenant) = host_and_tenant(idp)?;
    let own_hosts = issuer
        .patterns
        .iter()
        .filter_map(|pattern| Some(host_and_tenant(&pattern.text)?.0));
    own_hosts.chain(ENTRA_V1_HOSTS).any(|own| own == host).then_some(tenant)
}
