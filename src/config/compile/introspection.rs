//! An issuer's `introspection`.

use std::sync::Arc;
use std::time::Duration;

use super::key_source;
use super::loader::Loader;
use crate::config::read::file;
use crate::config::read::place::At;
use crate::issuer::{
    Authentication, Client, IntrospectionSettings, Introspector, IssPattern, Location, Registration, TENANT_ID,
};

const CACHE: Duration = Duration::from_secs(30);

pub(super) fn compile(
    loader: &mut Loader<'_>,
    at: &At,
    name: &str,
    issuer: &file::Issuer,
    patterns: &[IssPattern],
    client: Option<&Client>,
    cache_size: usize,
) -> Option<Arc<Introspector>> {
    let (entry, own_at) = (issuer.introspection.as_ref()?, at.join("introspection"));
    if [&issuer.discovery, &issuer.jwks_uri, &entry.url]
        .into_iter()
        .flatten()
        .any(|url| url.contains(TENANT_ID))
    {
        let cause = format!("an opaque token names no tenant, so `introspection` cannot go with {TENANT_ID} in a URL");
        return loader.fail(&own_at, cause, "give that tenant an entry of its own");
    }
    let document = issuer
        .discovery
        .as_ref()
        .map(|url| url.0.clone())
        .or_else(|| key_source::usual_discovery(patterns));
    let location = match (&entry.url, document) {
        (Some(url), _) => Location::Direct(key_source::url(loader, &own_at.join("url"), url, issuer.allow_http)?),
        (None, Some(url)) => Location::Discovery(key_source::url(loader, &own_at, &url, issuer.allow_http)?),
        (None, None) => {
            return loader.fail(
                &own_at,
                "`introspection` has no `url`, and nothing to discover one from",
                "add url",
            );
        }
    };
    let registration = match (&entry.client_id, &entry.client_secret_file) {
        (Some(id), Some(name)) => Registration {
            id: id.0.clone(),
            authentication: Authentication::SecretInHeader(
                loader.secret_line(&own_at.join("client_secret_file"), name)?,
            ),
        },
        (None, None) if issuer.client.is_some() => client?.registration.clone(),
        _ => {
            let cause = "`introspection` needs both `client_id` and `client_secret_file`";
            return loader.fail(
                &own_at,
                cause,
                "add them, or leave both out and set the issuer's `client`",
            );
        }
    };
    let settings = IntrospectionSettings {
        name: name.into(),
        source: key_source::source(loader, at, issuer, location),
        patterns: patterns.into(),
        client: registration,
        lifetime: entry.cache.as_ref().map_or(CACHE, |time| time.0),
        cache_size,
        takes_jwts: entry.tokens == file::IntrospectedTokens::All,
        prefix: entry.prefix.clone().map(|prefix| prefix.0),
        access_tokens_only: entry.access_tokens_only,
    };
    warn_of_mistakes(loader, &own_at, issuer, &settings);
    Some(loader.registry.introspector(settings))
}

fn warn_of_mistakes(loader: &mut Loader<'_>, at: &At, issuer: &file::Issuer, settings: &IntrospectionSettings) {
    let stand_in = issuer.audience_claim.as_ref().filter(|name| name.as_str() != "aud");
    if let Some(name) = stand_in.filter(|_| settings.prefix.is_none() && !settings.access_tokens_only) {
        loader.warn(
            at,
            format!(
                "with audience_claim: {}, a refresh token passes if the issuer calls it an active Bearer token, as Okta does",
                **name
            ),
            "set `prefix` to how access tokens begin, or `access_tokens_only` if the issuer never calls a refresh token active",
        );
    }
    let Some(prefix) = &settings.prefix else {
        return;
    };
    if prefix.contains(['*', '^', ' ', ',']) {
        let cause = "`prefix` is one plain text, and no token begins like this";
        loader.warn(
            &at.join("prefix"),
            cause,
            "write it with no wildcard or scheme, such as authelia_at_",
        );
    } else if settings.takes_jwts && !prefix.starts_with("eyJ") && !"eyJ".starts_with(prefix) {
        let cause = "no JWT or JWE begins with `prefix`, so with tokens: all the issuer is still not asked about them";
        loader.warn(&at.join("prefix"), cause, "remove one of the two, or write prefix: eyJ");
    }
}
