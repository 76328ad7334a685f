//! `sessions`, and a route's `sign_in`.

use std::sync::Arc;
use std::time::Duration;

use super::access::{self, Context};
use super::client;
use super::loader::Loader;
use crate::auth::{SessionToken, SignIn};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::dialect::Dialect;
use crate::issuer::Issuer;
use crate::jose::decode_any_base64;
use crate::session::{Keys, Sessions};
use crate::snapshot::Route;
use crate::store::Store;

const LIFETIME: Duration = Duration::from_secs(8 * 3600);
const IDLE: Duration = Duration::from_secs(3600);
const LEAST_KEY_BYTES: usize = 32;
const MOST_KEYS: usize = 16;

pub(super) fn compile(
    loader: &mut Loader<'_>,
    entry: file::Sessions,
    (store, dialect): (Option<&Arc<Store>>, Option<Dialect>),
    routes: &[Route],
) -> Option<Arc<Sessions>> {
    let at = loader.top.join("sessions");
    if let Some(dialect) = dialect.filter(|own| !own.relays_any_response() && store.is_none()) {
        let cause = format!(
            "with decision_service: {}, sessions need a `store`: the proxy would drop the cookie that a refresh writes",
            dialect.name()
        );
        loader.fault(&at, cause, "add store: {url: URL}, or use envoy-grpc");
    }
    let times = [("lifetime", entry.lifetime, LIFETIME), ("idle", entry.idle, IDLE)];
    let times = times.map(|(key, time, usual)| loader.nonzero_time(&at.join(key), time, usual).as_secs_f64());
    let keys = keys(loader, &at.join("keys_file"), &entry.keys_file)?;
    let mut sessions = Sessions::new(keys, times, store.cloned(), loader.registry.session_memory());
    let mut of_routes = routes
        .iter()
        .filter_map(|route| route.access.policy()?.sign_in.as_ref());
    sessions.keeps_access_tokens = of_routes.any(|own| own.token == SessionToken::Access);
    Some(sessions.into())
}

fn keys(loader: &mut Loader<'_>, at: &At, name: &str) -> Option<Keys> {
    let Some(document) = loader.read_private(at, name) else {
        return Keys::new(&[]).filter(|_| loader.skips_secrets());
    };
    let lines = document
        .text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    let secrets: Option<Vec<_>> = lines
        .map(|line| decode_any_base64(line).filter(|own| own.len() >= LEAST_KEY_BYTES))
        .collect();
    let keys = secrets
        .filter(|own| (1..=MOST_KEYS).contains(&own.len()))
        .and_then(|own| Keys::new(&own));
    let cause =
        format!("it does not hold 1 to {MOST_KEYS} keys, each a line of base64 of at least {LEAST_KEY_BYTES} bytes");
    loader.accept(keys.ok_or_else(|| document.fault(cause, "make each line with: openssl rand -base64 32")))
}

/// `issuers` are the route's own, to which the issuer of the sign-in is added.
pub(super) fn sign_in(
    loader: &mut Loader<'_>,
    at: &At,
    entry: file::SignIn,
    (issuers, takes_tenant_issuers): (&mut Vec<Arc<Issuer>>, bool),
    route_scopes: &[String],
    context: &Context<'_>,
) -> Option<Box<SignIn>> {
    if !context.has_sessions {
        loader.fault(
            at,
            "`sign_in` needs keys for its cookies",
            "add sessions: {keys_file: FILE} at the top level",
        );
    }
    let with_a_client: Vec<_> = issuers.iter().filter(|own| own.client.is_some()).collect();
    let issuer = match (&entry.issuer, with_a_client.as_slice(), issuers.as_slice()) {
        (Some(name), ..) => Some(context.issuers.find(loader, &at.join("issuer"), name)?),
        (None, &[only], _) => Some(Arc::clone(only)),
        (None, [], _) if takes_tenant_issuers => None,
        (None, [], [only]) => Some(Arc::clone(only)),
        (None, ..) => {
            return loader.fail(
                at,
                "`sign_in` does not say at which issuer",
                "write sign_in: {issuer: NAME}",
            );
        }
    };
    let unlisted = issuer
        .as_ref()
        .filter(|own| !issuers.iter().any(|other| Arc::ptr_eq(own, other)));
    if let Some(issuer) = &issuer {
        client::require(loader, at, issuer, true)?;
    }
    if let Some(issuer) = unlisted.filter(|_| entry.token == SessionToken::Access) {
        let cause = format!(
            "with token: access, the route must take the tokens of issuer `{}`",
            issuer.name
        );
        return loader.fail(at, cause, "add it to the route's `issuers`");
    }
    issuers.extend(unlisted.cloned());
    let mut scopes = access::scopes(loader, &at.join("scopes"), entry.scopes);
    if scopes.is_empty() {
        scopes.push("profile".into());
        scopes.extend(
            route_scopes
                .iter()
                .filter(|_| entry.token == SessionToken::Access)
                .cloned(),
        );
    }
    scopes.retain(|scope| scope != "openid");
    scopes.insert(0, "openid".into());
    if entry.token == SessionToken::Id && !route_scopes.is_empty() {
        let cause = "the route needs scopes, and an ID token has none, so everyone who signs in is refused";
        loader.warn(at, cause, "write token: access, or use `roles`");
    }
    Some(Box::new(SignIn {
        is_issuers_only_use: unlisted.is_some(),
        issuer,
        asks_tenants_own: takes_tenant_issuers && entry.issuer.is_none(),
        scopes,
        token: entry.token,
    }))
}
