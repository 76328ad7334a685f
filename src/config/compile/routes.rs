//! `routes`.

use std::collections::HashSet;

use super::access::Context;
use super::includes::PlacedRoute;
use super::loader::Loader;
use super::openapi::{Api, MOST_OPERATIONS, Mount};
use super::{metadata, overlaps, route, safety};
use crate::analysis::find_ways_around;
use crate::auth::rules::RuleInput;
use crate::auth::{API_KEY, Access, ClaimHeaders, Policy};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::forward::Reserved;
use crate::respond::Documents;
use crate::route::{Matcher, MatcherIndex, Preflights, Table};
use crate::snapshot::Route;

pub(super) struct Routing {
    pub(super) table: Table,
    pub(super) routes: Vec<Route>,
    pub(super) reserved: Reserved,
    pub(super) documents: Documents,
}

/// The routes so far. The three lists are in step.
#[derive(Default)]
pub(super) struct RouteList {
    pub(super) routes: Vec<Route>,
    matchers: Vec<Matcher>,
    pub(super) places: Vec<At>,
    index: MatcherIndex,
    /// Each operation counts once for each host of its route, since each host has a table of its own.
    pub(super) operations: usize,
    reserved: Reserved,
    documents: Documents,
}

pub(super) fn compile(loader: &mut Loader<'_>, entries: Vec<PlacedRoute>, context: &Context<'_>) -> Routing {
    let (mut list, mut taken) = (RouteList::default(), HashSet::new());
    for PlacedRoute {
        at,
        name,
        mut entry,
        bounds,
    } in entries
    {
        if !taken.insert(name.clone()) {
            loader.fault(
                &at.join("name"),
                format!("two routes are named `{name}`"),
                "rename one, since metrics tell routes apart by name",
            );
        }
        let api = entry
            .openapi
            .take()
            .map(|settings| Api::read(loader, &at, settings.0, &mut entry));
        if matches!(api, Some(None)) {
            continue;
        }
        let mut matcher = route::matcher(loader, &at, &mut entry);
        if let Some(bounds) = bounds {
            matcher = matcher.and_then(|own| bounds.confine(loader, &at, &entry, own));
        }
        let Some(matcher) = matcher else {
            continue;
        };
        list.check_not_hidden(loader, &at, &name, &matcher);
        if let Some(api) = api.flatten() {
            let mount = Mount {
                at: &at,
                name: &name,
                entry,
                matcher,
                context,
            };
            api.add_routes(loader, &mount, &mut list);
            if list.operations > MOST_OPERATIONS {
                break;
            }
            continue;
        }
        let metadata = entry.resource_metadata.clone();
        if let Some(route) = route::compile(loader, &at, &name, entry, &matcher, context) {
            list.add(loader, &at, (route, matcher), metadata);
        }
    }
    let table = Table::new(std::mem::take(&mut list.matchers));
    if loader.faults.is_empty() {
        overlaps::guard_rewrites(&mut list.routes, table.matchers());
        for way in find_ways_around(&list.routes, &table, &list.index) {
            let at = list.places.get(way.route).unwrap_or(&loader.top).join(way.key);
            loader.warn(&at, way.cause, way.remedy);
        }
        safety::warn_of_replaced_headers(loader, &list, &list.reserved);
    }
    Routing {
        table,
        routes: list.routes,
        reserved: list.reserved,
        documents: list.documents,
    }
}

impl RouteList {
    fn check_not_hidden(&self, loader: &mut Loader<'_>, at: &At, name: &str, matcher: &Matcher) {
        let Some(earlier) = matcher
            .hidden_by(&self.matchers, &self.index)
            .and_then(|place| self.routes.get(place))
        else {
            return;
        };
        let cause = format!(
            "route `{name}` is hidden by the earlier route `{}`, so its rules would never apply",
            earlier.name
        );
        let remedy = "move the narrower route first: the first match wins";
        // Where a document's route takes all else below its path, nothing is opened by that.
        if !matches!(earlier.access, Access::Unlisted) {
            loader.fault(at, cause, remedy);
        } else if matcher.preflights != Preflights::Any {
            loader.warn(at, cause, remedy);
        }
    }

    pub(super) fn add(
        &mut self,
        loader: &mut Loader<'_>,
        at: &At,
        (mut route, matcher): (Route, Matcher),
        metadata: Option<file::ResourceMetadata>,
    ) {
        route.metadata = metadata.and_then(|entry| {
            let at = at.join("resource_metadata");
            metadata::compile(loader, &at, entry, (&route, &matcher), &mut self.documents)
        });
        reserve_headers(&route, &mut self.reserved);
        self.index.insert(&matcher, self.matchers.len());
        self.routes.push(route);
        self.matchers.push(matcher);
        self.places.push(at.clone());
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
    let of_credential = route.forwarding.credential.iter().map(|own| &own.header);
    of_credential
        .filter(|name| *name != http::header::AUTHORIZATION)
        .for_each(|name| reserved.add(name));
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
