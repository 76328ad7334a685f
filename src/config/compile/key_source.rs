//! Where an issuer entry's keys come from.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::loader::{Customer, Loader};
use crate::config::read::file::{self, SecretEncoding};
use crate::config::read::place::At;
use crate::config::read::value::List;
use crate::issuer::{
    IssPattern, KeyScope, KeySource, KeyStore, Keys, Location, RemoteKeys, Schedule, Secret, TENANT_ID, TenantKeys,
    TenantSource, bearer_token_in, check_url, fits_a_url, has_tenant_in_host, is_safe_template,
};
use crate::jose::{Key, KeySet, decode_any_base64};

/// A document has room for a set of 1,000 keys with their certificates.
const LARGEST_DOCUMENT: usize = 4 << 20;
/// A tenant's document must be smaller, since many are fetched at once.
const LARGEST_TENANT_DOCUMENT: usize = 256 << 10;
/// The default refresh is what Entra advises. A new key is found sooner, by its first token.
const REFRESH: Duration = Duration::from_secs(3600);
const REFETCH_COOLDOWN: Duration = Duration::from_secs(10);
const MAX_STALE: Duration = Duration::from_secs(24 * 3600);

pub(super) fn compile(
    loader: &mut Loader<'_>,
    at: &At,
    name: &str,
    entry: &file::Issuer,
    patterns: &[IssPattern],
) -> Option<Keys> {
    warn_of_unused_keys(loader, at, name, entry);
    let mut url = |key: &str, text: &str| url(loader, &at.join(key), text, entry.allow_http);
    let location = match (&entry.discovery, &entry.jwks_uri, &entry.keys_file, &entry.secret_file) {
        (Some(text), None, None, None) => Location::Discovery(url("discovery", text)?),
        (None, Some(text), None, None) => Location::Direct(url("jwks_uri", text)?),
        (None, None, Some(file), None) => return keys_file(loader, &at.join("keys_file"), file).map(Keys::File),
        (None, None, None, Some(files)) => {
            return secret_files(loader, &at.join("secret_file"), files, entry.secret_encoding).map(Keys::Secret);
        }
        (None, None, None, None) if entry.introspection.as_ref().is_some_and(|entry| entry.url.is_some()) => {
            return Some(Keys::File(KeySet::new(Vec::new())));
        }
        (None, None, None, None) => match usual_discovery(patterns) {
            Some(text) => Location::Discovery(url("iss", &text)?),
            None => {
                let cause =
                    format!("issuer `{name}` has no source of keys, and no literal iss URL to discover them from");
                return loader.fail(at, cause, "add discovery, jwks_uri, keys_file or secret_file");
            }
        },
        _ => {
            return loader.fail(
                at,
                format!("issuer `{name}` has several sources of keys"),
                "keep one of discovery, jwks_uri, keys_file and secret_file",
            );
        }
    };
    let source = source(loader, at, entry, location);
    let schedule = Schedule {
        refresh: loader.nonzero_time(&at.join("refresh"), entry.refresh.clone(), REFRESH),
        refetch_cooldown: entry.refetch_cooldown.as_ref().map_or(REFETCH_COOLDOWN, |time| time.0),
        max_stale: entry.max_stale.as_ref().map_or(MAX_STALE, |time| time.0),
    };
    if let Some(Customer { id, keys, .. }) = &loader.customer {
        let source = TenantSource {
            name: name.into(),
            scope: KeyScope::of_customer(id, &source, patterns),
            source,
            patterns: patterns.into(),
        };
        return Some(Keys::PerTenant(Box::new(TenantKeys::new(
            source,
            schedule,
            &[],
            Arc::clone(keys),
        ))));
    }
    let url_text = entry.discovery.as_ref().or(entry.jwks_uri.as_ref());
    let Some(template) = url_text.filter(|text| text.contains(TENANT_ID)) else {
        let earlier = loader.registry.remote_keys(name, source.location.url());
        return Some(Keys::Remote(RemoteKeys::new(
            name, source, patterns, schedule, &earlier,
        )));
    };
    let tenants = tenants_with_own_keys(loader, at, entry, patterns);
    if entry.bearer_token_file.is_some() && tenants.is_empty() && has_tenant_in_host(template) {
        let cause = "`bearer_token_file` goes to any host under this domain that a caller's token names";
        loader.warn(&at.join("bearer_token_file"), cause, "list this entry's `tenants`");
    }
    let source = TenantSource {
        name: name.into(),
        scope: KeyScope::EachTenant {
            template: template.0.clone(),
        },
        source: KeySource {
            size_limit: LARGEST_TENANT_DOCUMENT,
            ..source
        },
        patterns: patterns.into(),
    };
    let earlier = loader
        .registry
        .tenant_keys(name)
        .and_then(|keys| keys.store_of(&source));
    Some(Keys::PerTenant(Box::new(TenantKeys::new(
        source,
        schedule,
        &tenants,
        earlier.unwrap_or_else(KeyStore::new),
    ))))
}

pub(super) fn url(loader: &mut Loader<'_>, at: &At, text: &str, allow_http: bool) -> Option<Url> {
    if text.contains(TENANT_ID) && !is_safe_template(text) {
        return loader.fail(
            at,
            format!(
                "`{}` holds {TENANT_ID} where a caller could choose the server",
                at.key()
            ),
            "put it in the path, or as the first label of your domain: https://{tenantid}.example.com/",
        );
    }
    let remedy = "use an https URL, or set allow_http: true on a network that you trust";
    let url = check_url(&text.replace(TENANT_ID, "tenantid"), allow_http)
        .map_err(|cause| loader.fault(at, cause, remedy))
        .ok()?;
    match loader
        .customer
        .iter()
        .try_for_each(|customer| customer.reach.check(&url))
    {
        Ok(()) => Some(url),
        Err(cause) => loader.fail(
            at,
            cause,
            "use a public address, or add this one's network to tenants.allow_networks",
        ),
    }
}

pub(super) fn usual_discovery(patterns: &[IssPattern]) -> Option<String> {
    let iss = patterns
        .iter()
        .find(|pattern| !pattern.is_template() && pattern.text.starts_with("http"))?;
    Some(format!(
        "{}/.well-known/openid-configuration",
        iss.text.trim_end_matches('/')
    ))
}

pub(super) fn source(loader: &mut Loader<'_>, at: &At, entry: &file::Issuer, location: Location) -> KeySource {
    KeySource {
        location,
        extra_roots: loader.extra_roots(at, entry.ca_file.as_ref()),
        allow_http: entry.allow_http,
        bearer_token_file: entry
            .bearer_token_file
            .as_ref()
            .map(|name| token_file(loader, &at.join("bearer_token_file"), name)),
        size_limit: if loader.customer.is_some() {
            LARGEST_TENANT_DOCUMENT
        } else {
            LARGEST_DOCUMENT
        },
        reach: loader.customer.as_ref().map(|customer| customer.reach.clone()),
        may_have_no_keys: entry.introspection.is_some(),
    }
}

/// Checks an entry with `{tenantid}` in its key URL, and returns its listed tenants as they are written.
fn tenants_with_own_keys(
    loader: &mut Loader<'_>,
    at: &At,
    entry: &file::Issuer,
    patterns: &[IssPattern],
) -> Vec<String> {
    if let Some(literal) = patterns.iter().find(|pattern| !pattern.is_template()) {
        let cause = format!(
            "the key URL holds {TENANT_ID}, but the iss `{}` names no tenant to put there",
            literal.text
        );
        loader.fault(
            &at.join("iss"),
            cause,
            "write {tenantid} in each iss, or name one key URL for all tenants",
        );
    }
    if entry.tenant_claim.is_some() {
        let cause = "`tenant_claim` does nothing: with keys for each tenant, the tenant is the one in iss";
        loader.warn(&at.join("tenant_claim"), cause, "remove it");
    }
    let mut ids = entry.tenants.clone().unwrap_or_default().into_strings();
    ids.retain(|id| id != "*");
    let mut spellings = HashMap::new();
    for id in &ids {
        if !fits_a_url(id) {
            loader.fault(
                &at.join("tenants"),
                format!("`{id}` cannot stand in a key URL"),
                "use ids of letters, digits, - and _",
            );
        } else if let Some(other) = spellings
            .insert(id.to_ascii_lowercase(), id)
            .filter(|other| *other != id)
        {
            let cause = format!("`{other}` and `{id}` differ only by case, so rules would take them for one tenant");
            loader.fault(&at.join("tenants"), cause, "keep one of them");
        }
    }
    ids
}

pub(super) fn token_file(loader: &mut Loader<'_>, at: &At, name: &str) -> PathBuf {
    if let Some(document) = loader.read_private(at, name)
        && bearer_token_in(&document.text).is_none()
    {
        loader.faults.push(document.fault(
            "it does not hold one token",
            "write the token alone, on one line of at most 64 KiB",
        ));
    }
    at.resolve(name)
}

fn keys_file(loader: &mut Loader<'_>, at: &At, name: &str) -> Option<KeySet> {
    let Some(document) = loader.read_secret(at, name) else {
        return loader.skips_secrets().then(|| KeySet::new(Vec::new()));
    };
    let remedy = "give a JWK Set, a JSON map of certificates, or PEM public keys or certificates";
    let keys = loader.accept(KeySet::parse(&document.text).map_err(|cause| document.fault(cause, remedy)))?;
    for reason in &keys.skipped {
        loader
            .warnings
            .push(document.fault(format!("skipped {reason}"), "remove or replace that key"));
    }
    Some(keys)
}

fn secret_files(
    loader: &mut Loader<'_>,
    at: &At,
    names: &List,
    encoding: Option<SecretEncoding>,
) -> Option<Box<Secret>> {
    let names = loader.filled(at, Some(names.clone()));
    let readings: Vec<_> = names
        .iter()
        .map(|name| secret_file(loader, at, name, encoding))
        .collect();
    let readings = readings.into_iter().filter(|_| !loader.skips_secrets());
    let (keys, other_readings): (Vec<_>, Vec<_>) = readings.collect::<Option<_>>()?;
    Some(Box::new(Secret {
        keys: KeySet::new(keys),
        other_encoding: if encoding == Some(SecretEncoding::Text) {
            "base64url"
        } else {
            "text"
        },
        other_readings: other_readings.into_iter().flatten().collect(),
    }))
}

/// Returns the key, and the one that the other encoding would give.
fn secret_file(
    loader: &mut Loader<'_>,
    at: &At,
    name: &str,
    encoding: Option<SecretEncoding>,
) -> Option<(Key, Option<Key>)> {
    let document = loader.read_secret(at, name)?;
    let line = document.text.strip_suffix('\n').unwrap_or(&document.text);
    let is_text = encoding == Some(SecretEncoding::Text);
    if KeySet::parse(line).is_ok() {
        let cause = "it holds a public key, with which anyone could sign as a secret";
        let fault = document.fault(cause, "name it in keys_file instead");
        // Bare base64 loads, since configs of 0.1.0 must.
        if is_text || decode_any_base64(line).is_none() {
            return loader.accept(Err(fault));
        }
        loader.warnings.push(fault);
    }
    if is_text && line.trim() != line {
        let cause = "the secret has a space or blank line at one end, which counts as part of it";
        loader
            .warnings
            .push(document.fault(cause, "remove that, unless the issuer signs with it"));
    }
    let (as_text, as_base64) = (Some(line.as_bytes().to_vec()), decode_any_base64(line));
    let (secret, other_reading) = match encoding {
        Some(SecretEncoding::Text) => (as_text, as_base64),
        Some(SecretEncoding::Base64url) | None => (as_base64, as_text),
    };
    let key = secret
        .ok_or_else(|| "it is not base64url".to_owned())
        .and_then(|secret| Key::secret(&secret));
    let remedy = "write a secret of at least 32 bytes as base64url, such as the output of: openssl rand -base64 32; \
              if the issuer signs with the text itself, set secret_encoding: text";
    let key = loader.accept(key.map_err(|cause| document.fault(cause, remedy)))?;
    Some((key, other_reading.and_then(|secret| Key::secret(&secret).ok())))
}

fn warn_of_unused_keys(loader: &mut Loader<'_>, at: &At, name: &str, entry: &file::Issuer) {
    let for_fetching = [
        ("ca_file", entry.ca_file.is_some()),
        ("allow_http", entry.allow_http),
        ("bearer_token_file", entry.bearer_token_file.is_some()),
        ("refresh", entry.refresh.is_some()),
        ("refetch_cooldown", entry.refetch_cooldown.is_some()),
        ("max_stale", entry.max_stale.is_some()),
    ];
    for (key, _) in for_fetching.iter().filter(|(_, is_set)| {
        *is_set
            && entry.introspection.is_none()
            && entry.client.is_none()
            && (entry.keys_file.is_some() || entry.secret_file.is_some())
    }) {
        loader.warn(
            &at.join(key),
            format!("`{key}` does nothing, since issuer `{name}` fetches no keys"),
            "remove it",
        );
    }
    if entry.secret_encoding.is_some() && entry.secret_file.is_none() {
        loader.warn(
            &at.join("secret_encoding"),
            format!("`secret_encoding` does nothing, since issuer `{name}` has no secret_file"),
            "remove it",
        );
    }
}
