//! One entry of `routes`.

use std::collections::HashSet;
use std::time::Duration;

use super::access::{self, Context};
use super::credentials::free_header;
use super::loader::Loader;
use super::{client, dialect, foreign_syntax, rate_limits, signing};
use crate::auth::{Access, ClaimHeaders, Mode};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::federate::{Federation, MOST_PROVIDERS, Order, Provider};
use crate::forward::Forwarding;
use crate::respond::Cors;
use crate::route::{HostPattern, Matcher, PathPattern, Preflights, Rewrite};
use crate::snapshot::{Backend, Route};
use crate::telemetry::RouteMetrics;

const FEDERATION_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn matcher(loader: &mut Loader<'_>, at: &At, entry: &mut file::Route) -> Option<Matcher> {
    let faults_before = loader.faults.len();
    let hosts = loader.filled(&at.join("hosts"), entry.hosts.take());
    loader.doubt(
        &at.join("hosts"),
        hosts.iter().filter_map(|host| foreign_syntax::of_host(host)),
    );
    let host = |text: &String| {
        let remedy = "write a name such as api.example.com or \"*.example.com\"; leave `hosts` out to match any";
        HostPattern::parse(text)
            .or_else(|| loader.fail(&at.join("hosts"), format!("`{text}` is not a host name"), remedy))
    };
    let hosts = hosts.iter().filter_map(host).collect();

    let methods = loader.methods(&at.join("methods"), entry.methods.take());

    let text = entry.path.as_ref().map_or("/", |text| text);
    let doubt = foreign_syntax::of_path(text);
    let path = if text.starts_with('/') {
        PathPattern::parse(text)
    } else {
        Err("does not begin with /")
    };
    let usual = "write a prefix of whole segments, such as /subscriptions/{subscription}";
    let remedy = doubt.as_ref().map_or(usual, |doubt| &doubt.remedy);
    let path = path
        .map_err(|cause| loader.fault(&at.join("path"), format!("the path `{text}` {cause}"), remedy))
        .ok()?;
    loader.doubt(&at.join("path"), doubt);
    let preflights = preflights(entry, &methods);
    (loader.faults.len() == faults_before).then_some(Matcher {
        hosts,
        path,
        methods,
        is_exact: entry.exact,
        preflights,
        operation_from: None,
    })
}

pub(super) fn preflights(entry: &file::Route, methods: &[String]) -> Preflights {
    if entry.public && methods.iter().any(|method| method == "OPTIONS") {
        Preflights::Any
    } else if entry.public || entry.deny || entry.cors.is_some() {
        Preflights::Own
    } else if entry.auth.as_ref().is_some_and(|auth| auth.mode != Mode::Enforce) {
        Preflights::Forwarded
    } else {
        Preflights::Refused
    }
}

/// Returns the entry's first key that only a route which admits someone has a use for.
pub(super) fn key_for_callers(entry: &file::Route) -> Option<&'static str> {
    let file::Forward {
        tokens,
        claims,
        payload,
        payload_padded,
        assertion,
        credential,
    } = &entry.forward;
    let forwards = tokens.is_some()
        || !claims.0.is_empty()
        || payload.is_some()
        || *payload_padded
        || assertion.is_some()
        || credential.is_some();
    let keys = [
        ("auth", entry.auth.is_some()),
        ("public", entry.public),
        ("rewrite", entry.rewrite.is_some()),
        ("federate", entry.federate.is_some()),
        ("resource_metadata", entry.resource_metadata.is_some()),
        ("rate_limits", !entry.rate_limits.0.is_empty()),
        ("forward", forwards),
    ];
    keys.into_iter().find_map(|(key, is_set)| is_set.then_some(key))
}

pub(super) fn compile(
    loader: &mut Loader<'_>,
    at: &At,
    name: &str,
    entry: file::Route,
    matcher: &Matcher,
    context: &Context<'_>,
) -> Option<Route> {
    if let Some(key) = key_for_callers(&entry).filter(|_| entry.deny) {
        return loader.fail(
            &at.join(key),
            format!("route `{name}` has both `deny` and `{key}`"),
            "remove one of them",
        );
    }
    if let Some(dialect) = context.dialect {
        dialect::check_entry(loader, at, dialect, &entry);
    }
    let backend = match (entry.upstream, entry.federate) {
        _ if context.dialect.is_some() => None,
        (None, None) if entry.deny => None,
        (Some(upstream), None) => context
            .upstreams
            .find(loader, &at.join("upstream"), &upstream)
            .map(Backend::Single),
        (None, Some(federate)) => federation(loader, &at.join("federate"), name, federate, matcher, context),
        _ => loader.fail(
            at,
            format!("route `{name}` needs exactly one of `upstream` and `federate`"),
            "write upstream: NAME, with a name from `upstreams`",
        ),
    };
    let rewrite = entry
        .rewrite
        .and_then(|text| rewrite(loader, &at.join("rewrite"), &text, matcher, backend.as_ref()));
    let cors = entry.cors.map(|entry| cors(loader, &at.join("cors"), entry));
    let access = match (entry.auth, entry.public) {
        (Some(auth), false) => Access::Protected(Box::new(access::policy(
            loader,
            &at.join("auth"),
            auth,
            matcher,
            cors.as_ref(),
            context,
        ))),
        (None, true) => Access::Public,
        (None, false) if entry.deny => Access::Denied,
        (None, false) => {
            return loader.fail(
                at,
                format!("route `{name}` has neither `auth` nor `public`"),
                "add `auth`, or public: true to admit everyone, or deny: true",
            );
        }
        (Some(_), true) => {
            return loader.fail(
                &at.join("public"),
                format!("route `{name}` has both `auth` and `public`"),
                "remove one of them",
            );
        }
    };
    if let Some((dialect, policy)) = context.dialect.zip(access.policy()) {
        dialect::check_policy(loader, &at.join("auth"), dialect, policy);
    }
    if access.policy().is_some_and(|policy| policy.mode == Mode::Report) {
        let cause = format!("route `{name}` is in report mode: it forwards the requests that it would refuse");
        loader.warn(
            &at.join("auth").join("mode"),
            cause,
            "remove `mode` once tenantgate_reported_errors_total shows only what you expect",
        );
    }
    Some(Route {
        name: name.into(),
        operation: None,
        written: loader.written(at),
        path: matcher.path.text.clone(),
        forwarding: forwarding(loader, &at.join("forward"), entry.forward, &access, context),
        rate_limits: rate_limits::for_route(
            loader,
            &at.join("rate_limits"),
            entry.rate_limits,
            &matcher.path,
            context.rate_limits,
        ),
        cors,
        access,
        rewrite,
        backend,
        style: entry.errors,
        metadata: None,
        metrics: RouteMetrics::new(name),
    })
}

fn rewrite(
    loader: &mut Loader<'_>,
    at: &At,
    text: &str,
    matcher: &Matcher,
    backend: Option<&Backend>,
) -> Option<Rewrite> {
    if let Some(Backend::Federated(_)) = backend {
        let cause =
            "`rewrite` cannot go with `federate`: the providers' next links could not be checked against the route";
        return loader.fail(at, cause, "give the route the providers' own path");
    }
    loader.doubt(at, foreign_syntax::of_path(text));
    let remedy = "write a path with the route's own captures, such as /v2/forms/{id}";
    Rewrite::parse(text, &matcher.path)
        .map_err(|cause| loader.fault(at, format!("the rewrite `{text}` {cause}"), remedy))
        .ok()
}

fn forwarding(
    loader: &mut Loader<'_>,
    at: &At,
    forward: file::Forward,
    access: &Access,
    context: &Context<'_>,
) -> Forwarding {
    if forward.payload_padded && forward.payload.is_none() {
        loader.fault(
            &at.join("payload_padded"),
            "`payload_padded` is set, but no payload is sent",
            "name its header in `payload`",
        );
    }
    let assertion = forward
        .assertion
        .and_then(|entry| signing::assertion(loader, &at.join("assertion"), entry, context.signer));
    let mut taken: HashSet<_> = assertion.iter().map(|assertion| assertion.header.clone()).collect();
    let credential = forward
        .credential
        .and_then(|entry| client::credential(loader, &at.join("credential"), entry, access.policy(), context));
    if credential.as_ref().is_some_and(|own| !taken.insert(own.header.clone())) {
        loader.fault(
            &at.join("credential"),
            "`credential` and `assertion` have the same header",
            "keep one of them",
        );
    }
    if credential.is_some() && forward.tokens == Some(true) {
        let cause = "with `credential`, the caller's own tokens are never passed on";
        loader.fault(&at.join("tokens"), cause, "remove `tokens`");
    }
    let mut header = |at: At, name: &str| match free_header(loader, &at, name)? {
        header if taken.insert(header.clone()) => Some(header),
        _ => loader.fail(
            &at,
            format!("the header `{name}` is filled twice"),
            "keep one of them; header names ignore case",
        ),
    };
    let claim = |(name, claim): (String, crate::config::read::value::Text)| {
        Some((header(at.join("claims").join(&name), &name)?, claim.0))
    };
    Forwarding {
        keep_tokens: credential.is_none()
            && forward
                .tokens
                .unwrap_or(access.policy().is_none_or(|policy| policy.mode == Mode::Report)),
        sources: access
            .policy()
            .map(|policy| policy.credentials.sources.clone())
            .unwrap_or_default(),
        credential,
        claim_headers: ClaimHeaders {
            claims: forward.claims.0.into_iter().filter_map(claim).collect(),
            pads_payload: forward.payload_padded,
            assertion,
            payload: forward.payload.and_then(|name| header(at.join("payload"), &name)),
        },
    }
}

fn cors(loader: &mut Loader<'_>, at: &At, entry: file::Cors) -> Cors {
    let at = at.join("origins");
    let texts = loader.filled(&at, Some(entry.origins));
    let origin = |text: String| match url::Url::parse(&text) {
        _ if text == "*" && entry.credentials => loader.fail(
            &at,
            "with `credentials`, \"*\" would let any site act as the user",
            "list the origins",
        ),
        _ if text == "*" => Some(text),
        // Browsers send no default port and no final slash.
        Ok(url) if url.has_host() && matches!(&url[url::Position::BeforePath..], "" | "/") && !text.contains('*') => {
            Some(url[..url::Position::BeforePath].to_ascii_lowercase())
        }
        _ => loader.fail(
            &at,
            format!("`{text}` is not an origin"),
            "write a scheme and host, such as https://app.example.com, or \"*\"",
        ),
    };
    Cors {
        origins: texts.into_iter().filter_map(origin).collect(),
        credentials: entry.credentials,
    }
}

fn federation(
    loader: &mut Loader<'_>,
    at: &At,
    route: &str,
    entry: file::Federate,
    matcher: &Matcher,
    context: &Context<'_>,
) -> Option<Backend> {
    if !(1..=MOST_PROVIDERS).contains(&entry.providers.len()) {
        loader.fault(
            &at.join("providers"),
            "`providers` is empty or too long",
            format!("list 1 to {MOST_PROVIDERS} providers"),
        );
    }
    let mut taken = HashSet::new();
    let provider = |(place, entry): (usize, file::Provider)| {
        let at = at.join("providers").join(place);
        let fits_a_warning = |name: &str| name.is_ascii() && !name.contains(['"', '\\', '/']);
        if !fits_a_warning(&entry.vendor) || !fits_a_warning(&entry.provider) {
            loader.fault(
                &at,
                "a vendor or provider name cannot stand in a Warning header",
                "use ASCII without / \\ or \"",
            );
        }
        if !taken.insert((entry.vendor.0.clone(), entry.provider.0.clone())) {
            loader.fault(&at, "two providers have the same vendor and name", "rename one of them");
        }
        let upstream = context.upstreams.find(loader, &at.join("upstream"), &entry.upstream)?;
        Some(Provider {
            vendor: entry.vendor.0,
            name: entry.provider.0,
            upstream,
        })
    };
    let providers = entry.providers.into_iter().enumerate().filter_map(provider).collect();
    let order = match entry.order_by {
        Some(text) => Order::parse(&text).or_else(|| {
            loader.fail(
                &at.join("order_by"),
                format!("`{}` is not an order", *text),
                "write it like `eventDateTime desc, id`",
            )
        })?,
        None => Order::default(),
    };
    let timeout = loader.nonzero_time(&at.join("timeout"), entry.timeout, FEDERATION_TIMEOUT);
    Some(Backend::Federated(Box::new(Federation {
        route: route.into(),
        path: matcher.path.clone(),
        providers,
        timeout,
        order,
        bulk: entry.bulk,
    })))
}
