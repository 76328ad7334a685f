//! `sessions`, and a route's `sign_in`.

use std::sync::Arc;
use std::time::Duration;

use super::access::{self, Context};
use super::client;
use super::loader::Loader;
use crate::auth::{Access, BindingMode, Policy, SessionToken, SignIn};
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
    let has_default_scopes = scopes.is_empty();
    if has_default_scopes {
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
    Some(Box::new(SignIn {
        is_issuers_only_use: unlisted.is_some(),
        issuer,
        asks_tenants_own: takes_tenant_issuers && entry.issuer.is_none(),
        scopes,
        has_default_scopes,
        token: entry.token,
    }))
}

pub(super) fn warn_of_unmeetable_rules(loader: &mut Loader<'_>, at: &At, policy: &Policy) {
    let (Some(sign_in), Some(needs)) = (&policy.sign_in, policy.permissions()) else {
        return;
    };
    let needs_scopes = !needs.scopes.is_empty() || !needs.scopes_any_of.is_empty();
    let is_bound = policy
        .binding()
        .is_some_and(|own| [own.dpop, own.certificate].contains(&Some(BindingMode::Required)));
    let rules = [
        (
            needs_scopes && sign_in.token == SessionToken::Id,
            "scopes, which an ID token lacks",
        ),
        (is_bound, "a bound token"),
        (policy.least_auxiliaries() > 0, "auxiliary tokens"),
        (
            !needs.app_roles.is_empty() && needs.roles.is_empty() && !needs_scopes,
            "an application's roles",
        ),
    ];
    for (_, needed) in rules.into_iter().filter(|(is_unmeetable, _)| *is_unmeetable) {
        let cause = format!("the route needs {needed}, so everyone who signs in is refused");
        loader.warn(
            at,
            cause,
            "give people a route with other rules; for scopes, token: access will do",
        );
    }
}

/// One sign-in asks for the scopes of all of a document's operations, since a script cannot be sent to get more.
pub(super) fn ask_for_all_scopes(operations: &mut [Route]) {
    let policies = operations.iter().filter_map(|route| route.access.policy());
    let asks = |own: &SignIn| own.has_default_scopes && own.token == SessionToken::Access;
    let asking = policies.filter(|own| own.sign_in.as_deref().is_some_and(asks));
    let all: std::collections::BTreeSet<_> = asking.flat_map(Policy::scopes).map(str::to_owned).collect();
    for route in operations {
        if let Access::Protected(policy) = &mut route.access
            && let Some(sign_in) = policy.sign_in.as_deref_mut().filter(|own| asks(own))
        {
            sign_in.scopes.retain(|scope| !all.contains(scope));
            sign_in.scopes.extend(all.iter().cloned());
        }
    }
}
