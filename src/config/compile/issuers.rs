//! `issuers` and `decryption_keys`.

use std::sync::Arc;
use std::time::Duration;

use super::loader::{Loader, Named};
use super::{client, foreign_syntax, introspection, key_source};
use crate::config::read::file::{self, Quirk};
use crate::config::read::place::At;
use crate::config::read::value::{List, Map};
use crate::expression::{Variable, Vocabulary};
use crate::issuer::{IssPattern, Issuer, TENANT_ID, Tenants, TokenShape};
use crate::jose::{DecryptionKey, is_never_access_token, media_type};
use crate::text::{fits_a_challenge, is_plain_id};

/// The default skew is enough for synchronised clocks, without prolonging a token's life.
const CLOCK_SKEW: Duration = Duration::from_secs(5);

pub(super) fn compile(loader: &mut Loader<'_>, issuers: Map<file::Issuer>, cache_size: usize) -> Named<Issuer> {
    let entry = |(name, entry): (String, _)| {
        let at = loader.top.join("issuers").join(&name);
        (name.clone(), issuer(loader, at, name, entry, cache_size).map(Arc::new))
    };
    Named {
        section: "issuers",
        entries: issuers.0.into_iter().map(entry).collect(),
    }
}

pub(super) fn issuer(
    loader: &mut Loader<'_>,
    at: At,
    name: String,
    mut entry: file::Issuer,
    cache_size: usize,
) -> Option<Issuer> {
    let patterns: Vec<_> = loader
        .filled(&at.join("iss"), Some(entry.iss.clone()))
        .iter()
        .map(|text| IssPattern::new(text))
        .collect();
    for pattern in patterns
        .iter()
        .filter(|pattern| pattern.text.replace(TENANT_ID, "").contains(['{', '}', '*']))
    {
        loader.fault(
            &at.join("iss"),
            format!("`{}` has an unknown placeholder", pattern.text),
            "an iss is exact, but for {tenantid} in lower case",
        );
    }
    let own_tenant = own_tenant(loader, &at, &entry, &patterns);
    let shape = shape(loader, &at, &mut entry);
    let keys = key_source::compile(loader, &at, &name, &entry, &patterns);

    let client = client::compile(loader, &at, &name, &entry, &patterns);
    let introspector = introspection::compile(loader, &at, &name, &entry, &patterns, client.as_deref(), cache_size);

    let algorithms = entry.algorithms.map(|list| list.0);
    match algorithms.as_deref() {
        Some([]) => loader.fault(
            &at.join("algorithms"),
            "`algorithms` is an empty list",
            "name one, or remove the key",
        ),
        Some(listed)
            if listed
                .iter()
                .any(|algorithm| algorithm.uses_secret() != entry.secret_file.is_some()) =>
        {
            let remedy = "HS256, HS384 and HS512 go with secret_file, and all others with public keys";
            loader.fault(
                &at.join("algorithms"),
                "an algorithm does not fit this entry's kind of key",
                remedy,
            );
        }
        _ => {}
    }
    if entry
        .authority
        .as_ref()
        .is_some_and(|authority| !fits_a_challenge(authority))
    {
        loader.fault(
            &at.join("authority"),
            "`authority` cannot stand in a challenge",
            "use a URL without spaces, quotes or backslashes",
        );
    }
    let ids = loader.filled(&at.join("tenants"), entry.tenants);
    let tenants = if let Some(id) = &own_tenant {
        Tenants::Listed([id.to_ascii_lowercase()].into_iter().collect())
    } else if ids.is_empty() {
        Tenants::Any
    } else {
        tenants(loader, &at.join("tenants"), ids)
    };
    if entry.principal_claim.is_some() && matches!(tenants, Tenants::Any) {
        let cause = "`principal_claim` needs listed `tenants`: the admin of any tenant could set that claim";
        loader.fault(
            &at.join("principal_claim"),
            cause,
            "list the tenants whose admins you trust in this entry's `tenants`",
        );
    }
    let vocabulary = Vocabulary {
        variables: &[Variable::Claims],
        captures: &[],
    };
    let app_only_if = entry
        .app_only_if
        .and_then(|text| loader.expression(&at.join("app_only_if"), &text, &vocabulary));
    let aliases = lists(loader, &at.join("audience_aliases"), entry.audience_aliases);
    let pairs =
        |(audience, aliases): (String, Vec<String>)| aliases.into_iter().map(move |own| (audience.clone(), own));
    Some(Issuer {
        written: loader.written(&at),
        own_tenant,
        is_a_customers: loader.customer.is_some(),
        audience_aliases: aliases.into_iter().flat_map(pairs).collect(),
        introspector,
        client,
        app_only_if,
        name,
        patterns,
        keys: keys?,
        algorithms,
        authority: entry.authority.map(|text| text.0),
        tenant_claim: entry.tenant_claim.map_or_else(|| "tid".into(), |text| text.0),
        tenants,
        principal_claim: entry.principal_claim.map(|text| text.0),
        clock_skew: entry.clock_skew.map_or(CLOCK_SKEW, |time| time.0).as_secs_f64(),
        shape,
    })
}

fn own_tenant(loader: &mut Loader<'_>, at: &At, entry: &file::Issuer, patterns: &[IssPattern]) -> Option<String> {
    let id = entry.tenant.as_ref()?;
    if !is_plain_id(id) {
        loader.fault(
            &at.join("tenant"),
            format!("`{}` is not one tenant id", **id),
            "use up to 80 letters, digits and -_.:@",
        );
    }
    if patterns.iter().any(IssPattern::is_template) {
        let cause = format!("`tenant` names one tenant, but {TENANT_ID} in `iss` stands for each token's own");
        loader.fault(&at.join("tenant"), cause, "write that tenant's exact iss");
    }
    let is_same = |list: &List| matches!(list.0.as_slice(), [only] if only.eq_ignore_ascii_case(id));
    if !entry.tenants.as_ref().is_none_or(is_same) {
        let cause = format!("this issuer signs only for `{}`, so `tenants` cannot name others", **id);
        loader.fault(&at.join("tenants"), cause, "remove `tenants`");
    }
    if entry.tenant_claim.is_some() {
        let cause = format!(
            "`tenant_claim` does nothing: every token of this issuer is of `{}`",
            **id
        );
        loader.warn(&at.join("tenant_claim"), cause, "remove it");
    }
    Some(id.0.clone())
}

fn lists(loader: &mut Loader<'_>, at: &At, map: Map<List>) -> Vec<(String, Vec<String>)> {
    let list = |(name, values): (String, List)| {
        let at = at.join(&name);
        let values = loader.filled(&at, Some(values));
        let texts = values.iter().chain([&name]);
        loader.doubt(&at, texts.filter_map(|text| foreign_syntax::of_value(text)));
        (name, values)
    };
    map.0.into_iter().map(list).collect()
}

fn shape(loader: &mut Loader<'_>, at: &At, entry: &mut file::Issuer) -> TokenShape {
    let media_type = entry.typ.as_ref().map(|typ| media_type(typ));
    if let Some(typ) = media_type
        .as_ref()
        .filter(|typ| typ.is_empty() || is_never_access_token(typ))
    {
        loader.fault(
            &at.join("typ"),
            format!("no access token has the typ `{typ}`"),
            "name the typ of this issuer's access tokens, such as at+jwt",
        );
    }
    TokenShape {
        subject_claims: claim_names(loader, &at.join("subject_claim"), &entry.subject_claim),
        audience_claim: entry.audience_claim.clone().map(|name| name.0),
        roles_claims: claim_names(loader, &at.join("roles_claim"), &entry.roles_claim),
        scopes_claims: claim_names(loader, &at.join("scopes_claim"), &entry.scopes_claim),
        role_map: entry
            .role_map
            .take()
            .map(|map| Box::new(lists(loader, &at.join("role_map"), map).into_iter().collect())),
        media_type,
        tolerates_padding: entry.tolerate.0.contains(&Quirk::Padding),
        tolerates_zero_times: entry.tolerate.0.contains(&Quirk::ZeroTimes),
    }
}

fn claim_names(loader: &mut Loader<'_>, at: &At, list: &Option<List>) -> Vec<String> {
    let names = loader.filled(at, list.clone());
    loader.doubt(at, names.iter().filter_map(|name| foreign_syntax::of_claim_name(name)));
    for name in names.iter().filter(|name| name.contains(", ")) {
        loader.fault(
            at,
            format!("`{name}` is not one claim"),
            "write several as a list, such as [sub, client_id]",
        );
    }
    names
}

/// Compiles a list of tenants, which is either `"*"` or ids.
pub(super) fn tenants(loader: &mut Loader<'_>, at: &At, ids: Vec<String>) -> Tenants {
    if ids == ["*"] {
        return Tenants::Any;
    }
    for id in ids.iter().filter(|id| id.contains(['*', ',', ' ', '{', '}'])) {
        loader.fault(
            at,
            format!("`{id}` is not one tenant id"),
            "write a list of ids such as [a, b], or \"*\" alone",
        );
    }
    Tenants::Listed(ids.iter().map(|id| id.to_ascii_lowercase()).collect())
}

pub(super) fn decryption_keys(loader: &mut Loader<'_>, entries: Vec<file::DecryptionKey>) -> Arc<[DecryptionKey]> {
    let key = |(place, entry): (usize, file::DecryptionKey)| {
        let at = loader.top.join("decryption_keys").join(place);
        let chain = entry
            .cert
            .and_then(|name| loader.certificates(&at.join("cert"), &name))
            .unwrap_or_default();
        let key = loader.private_key(&at.join("key"), &entry.key)?;
        let key = DecryptionKey::new(
            key.secret_der(),
            chain.first().map(AsRef::as_ref),
            entry.kid.as_ref().map(|kid| kid.as_str()),
        );
        key.map_err(|cause| {
            loader.fault(
                &at,
                format!("{}: {cause}", *entry.key),
                "name an RSA key, and the certificate that was made for it",
            )
        })
        .ok()
    };
    entries.into_iter().enumerate().filter_map(key).collect()
}
