//! An issuer's `client`, and a route's `forward.credential`.

use std::sync::{Arc, OnceLock};

use http::header;

use super::access::{self, Context};
use super::credentials::free_header;
use super::key_source;
use super::loader::Loader;
use crate::auth::{Mode, Policy};
use crate::config::read::file::{self, SecretPlace};
use crate::config::read::place::At;
use crate::dialect::Dialect;
use crate::forward::{Credential, Grant};
use crate::issuer::{
    Authentication, Client, IssPattern, Issuer, Location, Registration, TENANT_ID, check_url, new_lanes,
};
use crate::jose::{base64url, thumbprints};
use crate::text::sha256;

pub(super) fn compile(
    loader: &mut Loader<'_>,
    at: &At,
    name: &str,
    issuer: &file::Issuer,
    patterns: &[IssPattern],
) -> Option<Arc<Client>> {
    let entry = issuer.client.as_ref()?;
    let authentication = authentication(loader, &at.join("client"), entry)?;
    let document = issuer.discovery.as_ref().map(|url| url.0.clone());
    let document = document.or_else(|| key_source::usual_discovery(patterns));
    let url = document
        .as_ref()
        .and_then(|own| check_url(&own.replace(TENANT_ID, "tenantid"), issuer.allow_http).ok());
    let document = document.filter(|_| url.is_some());
    // With no document, the client calls only a `token_url`, and this location is never read.
    let location = Location::Discovery(url.or_else(|| "https://invalid/".parse().ok())?);
    let named = format!("{name}\n{}\n{}", patterns.first()?.text, *entry.id);
    Some(Arc::new(Client {
        registration: Registration {
            id: entry.id.0.clone(),
            authentication,
        },
        key: base64url(&sha256(named.as_bytes())[..16]),
        issuer_name: name.into(),
        patterns: patterns.into(),
        document,
        source: key_source::source(loader, at, issuer, location),
        in_use: OnceLock::new(),
    }))
}

fn authentication(loader: &mut Loader<'_>, at: &At, entry: &file::Client) -> Option<Authentication> {
    for (key, is_set, other, is_needed) in [
        (
            "secret_in",
            entry.secret_in.is_some(),
            "secret_file",
            entry.secret_file.is_some(),
        ),
        (
            "cert_file",
            entry.cert_file.is_some(),
            "key_file",
            entry.key_file.is_some(),
        ),
    ] {
        if is_set && !is_needed {
            loader.fault(&at.join(key), format!("`{key}` goes only with `{other}`"), "remove it");
        }
    }
    match (&entry.secret_file, &entry.key_file, &entry.assertion_file) {
        (Some(name), None, None) => {
            let secret = loader.secret_line(&at.join("secret_file"), name)?;
            Some(match entry.secret_in {
                Some(SecretPlace::Body) => Authentication::SecretInBody(secret),
                Some(SecretPlace::Header) | None => Authentication::SecretInHeader(secret),
            })
        }
        (None, Some(name), None) => {
            let key = super::signing::key(loader, &at.join("key_file"), name)?;
            let chain = entry
                .cert_file
                .as_ref()
                .and_then(|name| loader.certificates(&at.join("cert_file"), name));
            let certificate = chain.as_ref().and_then(|own| own.first());
            if certificate.is_some_and(|own| !key.is_certified_by(own)) && !loader.skips_secrets() {
                let cause = "`cert_file` is not the certificate of `key_file`";
                loader.fault(
                    &at.join("cert_file"),
                    cause,
                    "name the certificate that was made for this key",
                );
            }
            let x5t = certificate.map(|own| thumbprints(own)).map(|[x5t, _]| x5t);
            Some(Authentication::Key(key.into(), x5t))
        }
        (None, None, Some(name)) => {
            let path = key_source::token_file(loader, &at.join("assertion_file"), name);
            Some(Authentication::AssertionFile(path))
        }
        _ => loader.fail(
            at,
            "`client` needs exactly one of `secret_file`, `key_file` and `assertion_file`",
            "name the one with which the issuer knows this client",
        ),
    }
}

/// Fails unless the issuer has a client, and a discovery document if that is needed.
pub(super) fn require(loader: &mut Loader<'_>, at: &At, issuer: &Issuer, needs_discovery: bool) -> Option<()> {
    let (name, key) = (&issuer.name, at.key());
    match &issuer.client {
        None => loader.fail(
            at,
            format!("`{key}` needs a client at issuer `{name}`"),
            format!("add client: {{id: ID, secret_file: FILE}} to issuers.{name}"),
        ),
        Some(client) if needs_discovery && client.document.is_none() => loader.fail(
            at,
            format!("`{key}` needs the endpoints of issuer `{name}`, which has no discovery document"),
            format!("set `discovery` in issuers.{name}; for a credential, `token_url` will also do"),
        ),
        Some(_) => Some(()),
    }
}

pub(super) fn credential(
    loader: &mut Loader<'_>,
    at: &At,
    entry: file::Credential,
    policy: Option<&Policy>,
    context: &Context<'_>,
) -> Option<Box<Credential>> {
    let issuer = asked_issuer(loader, at, &entry, policy, context)?;
    let header = match entry.header.filter(|name| !name.eq_ignore_ascii_case("authorization")) {
        Some(name) => free_header(loader, &at.join("header"), &name)?,
        None => header::AUTHORIZATION,
    };
    if let Some(dialect) = context.dialect.filter(|own| *own != Dialect::EnvoyGrpc)
        && (header == header::AUTHORIZATION || entry.grant == Grant::OnBehalfOf)
    {
        let cause = format!(
            "with decision_service: {}, the proxy removes Authorization and auxiliary tokens",
            dialect.name()
        );
        loader.fault(
            at,
            cause,
            "set `header` and have the proxy copy it; on_behalf_of needs envoy-grpc",
        );
    }
    let scopes = access::scopes(loader, &at.join("scopes"), entry.scopes).join(" ");
    if entry.grant == Grant::OnBehalfOf && scopes.is_empty() && entry.resource.is_none() {
        loader.fault(
            at,
            "on_behalf_of needs `scopes` or `resource`",
            "add scopes: api://BACKEND/.default",
        );
    }
    if entry.grant == Grant::ClientCredentials && policy.is_some_and(|own| own.mode == Mode::Optional) {
        let cause = "guests of this optional route reach the backend with the gateway's own token";
        loader.warn(
            &at.join("grant"),
            cause,
            "remove `mode`, or give guests a public route of their own",
        );
    }
    let audiences = loader
        .filled(&at.join("audience"), entry.audience)
        .into_iter()
        .map(|own| ("audience", own));
    let resources = loader
        .filled(&at.join("resource"), entry.resource)
        .into_iter()
        .map(|own| ("resource", own));
    let fields = Some(("scope", scopes))
        .filter(|(_, own)| !own.is_empty())
        .into_iter()
        .chain(audiences)
        .chain(resources);
    let token_url = match entry.token_url.zip(issuer.as_ref().and_then(|own| own.client.as_ref())) {
        Some((url, _)) if url.replace(TENANT_ID, "").contains(['{', '}']) => {
            return loader.fail(
                &at.join("token_url"),
                "`token_url` has an unknown placeholder",
                "the only one is {tenantid}",
            );
        }
        Some((url, client)) => {
            key_source::url(loader, &at.join("token_url"), &url, client.source.allow_http)?;
            Some((url.0.into(), new_lanes().into()))
        }
        None => None,
    };
    Some(Box::new(Credential {
        grant: entry.grant,
        issuer,
        header,
        fields: fields.collect(),
        token_url,
    }))
}

/// The inner `None` stands for each caller's own issuer.
fn asked_issuer(
    loader: &mut Loader<'_>,
    at: &At,
    entry: &file::Credential,
    policy: Option<&Policy>,
    context: &Context<'_>,
) -> Option<Option<Arc<Issuer>>> {
    let exchanges = entry.grant != Grant::ClientCredentials;
    if exchanges && !policy.is_some_and(Policy::takes_tokens) {
        let cause = "this grant exchanges the caller's token, and the route takes none";
        return loader.fail(&at.join("grant"), cause, "use client_credentials");
    }
    let of_route = policy.map_or(&[][..], |own| &own.issuers[..]);
    let has_tenants_own = policy.is_some_and(|own| own.takes_tenant_issuers);
    let issuer = match (&entry.issuer, of_route) {
        (Some(name), _) => context.issuers.find(loader, &at.join("issuer"), name)?,
        (None, [only]) if !has_tenants_own => Arc::clone(only),
        (None, []) if !has_tenants_own && context.issuers.entries.len() == 1 => {
            context.issuers.entries.values().next()?.clone()?
        }
        (None, _) if entry.token_url.is_none() && (exchanges || has_tenants_own) => {
            of_route.iter().try_for_each(|own| require(loader, at, own, true))?;
            return Some(None);
        }
        (None, _) => return loader.fail(at, "`credential` does not say which issuer to ask", "add issuer: NAME"),
    };
    if exchanges && !of_route.iter().any(|own| Arc::ptr_eq(own, &issuer)) {
        let cause = format!(
            "a token goes only to the entry that issued it, and this route takes none of `{}`",
            issuer.name
        );
        return loader.fail(&at.join("issuer"), cause, "name one of the route's issuers");
    }
    require(loader, at, &issuer, entry.token_url.is_none())?;
    Some(Some(issuer))
}
