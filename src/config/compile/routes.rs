//! `routes`.

use std::collections::HashSet;

use super::access::Context;
use super::loader::Loader;
use super::{metadata, overlaps, route, safety};
use crate::auth::rules::RuleInput;
use crate::auth::{API_KEY, ClaimHeaders, Policy};
use crate::config::read::file;
use crate::forward::Reserved;
use crate::respond::Documents;
use crate::route::{MatcherIndex, Table};
use crate::snapshot::Route;

pub(super) struct Routing {
    pub(super) table: Table,
    pub(super) routes: Vec<Route>,
    pub(super) reserved: Reserved,
    pub(super) documents: Documents,
}

pub(super) fn compile(loader: &mut Loader<'_>, entries: Vec<file::Route>, context: &Context<'_>) -> Routing {
    let (mut routes, mut matchers, mut names) = (Vec::new(), Vec::new(), Vec::<String>::new());
    let (mut taken, mut reserved) = (HashSet::new(), Reserved::default());
    let (mut documents, mut index) = (Documents::default(), MatcherIndex::default());
    for (place, mut entry) in entries.into_iter().enumerate() {
        let at = loader.top.join("routes").join(place);
        let name = entry
            .name
            .take()
            .map_or_else(|| format!("route-{}", place + 1), |name| name.0);
        if !taken.insert(name.clone()) {
            loader.fault(
                &at.join("name"),
                format!("two routes are named `{name}`"),
                "rename one, since metrics tell routes apart by name",
            );
        }
        let Some(matcher) = route::matcher(loader, &at, &mut entry) else {
            continue;
        };
        if let Some(earlier) = matcher.hidden_by(&matchers, &index).and_then(|place| names.get(place)) {
            let cause =
                format!("route `{name}` is hidden by the earlier route `{earlier}`, so its rules would never apply");
            loader.fault(&at, cause, "move the narrower route first: the first match wins");
        }
        let metadata = entry.resource_metadata.take();
        if let Some(mut route) = route::compile(loader, &at, &name, entry, &matcher, context) {
            route.metadata = metadata.and_then(|entry| {
                metadata::compile(
                    loader,
                    &at.join("resource_metadata"),
                    entry,
                    (&route, &matcher),
                    &mut documents,
                )
            });
            reserve_headers(&route, &mut reserved);
            routes.push(route);
        }
        index.insert(&matcher, matchers.len());
        matchers.push(matcher);
        names.push(name);
    }
    // After a fault, a matcher may lack its route, and the two lists are out of step.
    if loader.faults.is_empty() {
        overlaps::warn_of_public_roots(loader, &routes, &matchers, &index);
        overlaps::guard_rewrites(loader, &mut routes, &matchers);
        safety::warn_of_replaced_headers(loader, &routes, &reserved);
    }
    Routing {
        table: Table::new(matchers),
        routes,
        reserved,
        documents,
    }
}

fn reserve_headers(route: &Route, reserved: &mut Reserved) {
    let ClaimHeaders {
        claims,
        payload,
        assertion,
        ..
    } = &route.forwarding.claim_headers;
    for header in claims
        .iter()
        .map(|(header, _)| header)
        .chain(payload)
        .chain(assertion.iter().map(|assertion| &assertion.header))
    {
        reserved.add(header);
    }
    route
        .forwarding
        .sources
        .cookies
        .iter()
        .for_each(|name| reserved.add_cookie(name));
    if route.forwarding.sources.takes_dpop {
        reserved.add_checked("dpop");
    }
    if route.forwarding.sources.takes_api_keys {
        reserved.add_checked(API_KEY.as_str());
    }
    for header in &route.forwarding.sources.headers {
        reserved.add_checked(header.as_str());
    }
    for input in route.access.policy().into_iter().flat_map(Policy::inputs) {
        if let RuleInput::Header(name) = input {
            reserved.add_checked(name);
        }
    }
}
