//! Where one route reaches paths that another is there to protect.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::loader::Loader;
use super::routes::RouteList;
use crate::auth::Mode;
use crate::config::read::place::At;
use crate::proxy::Address;
use crate::route::{Matcher, MatcherIndex, Neighbour};
use crate::snapshot::Route;

pub(super) fn warn_of_public_roots(
    loader: &mut Loader<'_>,
    RouteList {
        routes,
        matchers,
        places,
        index,
        ..
    }: &RouteList,
) {
    for (place, (route, own)) in routes.iter().zip(matchers).enumerate() {
        if needs_a_token(route) || own.is_exact || own.path.depth() > 0 {
            continue;
        }
        let is_hidden = |(later, theirs): &(&Route, &Matcher)| {
            // A public site on its own host may well come before an API that takes any other.
            let is_another_site = !own.hosts.is_empty() && theirs.hosts.is_empty() && !shares_a_backend(route, later);
            needs_a_token(later) && own.shares_a_host(theirs) && own.shares_a_method(theirs) && !is_another_site
        };
        let mut later = [index.covering(own), index.reaching_into(own)].concat();
        later.retain(|other| *other > place);
        later.sort_unstable();
        let mut later = later.into_iter().map(|other| (&routes[other], &matchers[other]));
        if let Some((hidden, _)) = later.find(is_hidden) {
            let (name, hidden) = (&route.name, &hidden.name);
            loader.warn(
                &places[place],
                format!(
                    "route `{name}` makes every path public for its methods, also those of the later route `{hidden}`"
                ),
                "add exact: true if only / is meant, or move this route after the protected ones",
            );
        }
    }
}

/// The paths that routes own at their backends, each with the place of its route.
#[derive(Default)]
struct OwnedPaths<'a> {
    paths: Vec<(usize, Arc<Neighbour>)>,
    /// A route that has `deny` and no upstream owns its paths at every server, and stands under `None`.
    by_server: HashMap<Option<&'a Address>, ServerPaths>,
}

#[derive(Default)]
struct ServerPaths {
    all: MatcherIndex,
    /// Only the first of those that match the same requests and have the same kinds of rule.
    distinct: MatcherIndex,
}

/// Gives each rewrite the paths below it that other routes of its backend own.
pub(super) fn guard_rewrites(
    loader: &mut Loader<'_>,
    RouteList {
        routes,
        matchers,
        places,
        ..
    }: &mut RouteList,
) {
    if routes.iter().all(|route| route.rewrite.is_none()) {
        return;
    }
    let owned = OwnedPaths::new(routes, matchers);
    let (mut lists, mut found) = (HashMap::new(), Vec::new());
    for (place, (route, matcher)) in routes.iter().zip(&*matchers).enumerate() {
        let Some(reached) = at_the_backend(route, matcher) else {
            continue;
        };
        let covering: Vec<_> = owned
            .find(route, |paths| paths.distinct.covering(&reached))
            .filter(|(other, _)| *other != place)
            .map(|(other, path)| (&path.matcher, &routes[*other]))
            .collect();
        let at = places[place].join("rewrite");
        warn_of_weaker_way_in(loader, &at, route, &reached, &covering);
        if !is_protected(route) && matcher.methods == ["OPTIONS"] {
            continue;
        }
        let is_below = |other: &&Arc<Neighbour>| {
            other.matcher.path.overlaps(&reached.path) && !other.matcher.path.covers(&reached.path)
        };
        let below = || -> Arc<[_]> {
            let near = owned.find(route, |paths| paths.all.reaching_into(&reached));
            near.map(|(_, path)| path).filter(is_below).cloned().collect()
        };
        let key = (
            reached.path.text.clone(),
            &matcher.hosts,
            Vec::from_iter(servers(route)),
        );
        found.push((place, Arc::clone(lists.entry(key).or_insert_with(below))));
    }
    for (place, neighbours) in found {
        let Route {
            name, rewrite, access, ..
        } = &mut routes[place];
        if let Some(rewrite) = rewrite {
            (rewrite.neighbours, rewrite.route) = (neighbours, name.clone());
            rewrite.may_outrank = access.policy().is_some_and(|policy| policy.mode == Mode::Enforce);
        }
    }
}

impl<'a> OwnedPaths<'a> {
    fn new(routes: &'a [Route], matchers: &[Matcher]) -> Self {
        let Self {
            mut paths,
            mut by_server,
        } = Self::default();
        for (place, (route, matcher)) in routes.iter().zip(matchers).enumerate() {
            for path in owned_paths(route, matcher) {
                let is_alike = |number: usize| {
                    paths.get(number).is_some_and(|(other, theirs)| {
                        let other = &routes[*other];
                        theirs.matcher.is_same_as(&path.matcher)
                            && other.rewrite.is_some() == route.rewrite.is_some()
                            && !asks_more(route, other)
                            && !asks_more(other, route)
                    })
                };
                for server in servers(route).map(Some).chain(route.backend.is_none().then_some(None)) {
                    let ServerPaths { all, distinct } = by_server.entry(server).or_default();
                    all.insert(&path.matcher, paths.len());
                    if !distinct.covering(&path.matcher).into_iter().any(is_alike) {
                        distinct.insert(&path.matcher, paths.len());
                    }
                }
                paths.push((place, path));
            }
        }
        Self { paths, by_server }
    }

    /// What `search` finds at any of the route's servers, in the config's order.
    fn find(
        &self,
        route: &Route,
        search: impl Fn(&ServerPaths) -> Vec<usize>,
    ) -> impl Iterator<Item = &(usize, Arc<Neighbour>)> {
        let of_servers = servers(route)
            .map(Some)
            .chain([None])
            .filter_map(|server| self.by_server.get(&server));
        let numbers: BTreeSet<_> = of_servers.flat_map(search).collect();
        numbers.into_iter().filter_map(|number| self.paths.get(number))
    }
}

fn warn_of_weaker_way_in(
    loader: &mut Loader<'_>,
    at: &At,
    route: &Route,
    reached: &Matcher,
    covering: &[(&Matcher, &Route)],
) {
    let (name, path) = (&route.name, &reached.path.text);
    let with_routes = covering
        .iter()
        .filter(|(theirs, _)| theirs.shares_a_host(reached) && theirs.shares_a_method(reached));
    let is_same_path =
        |theirs: &Matcher| theirs.path.covers(&reached.path) && theirs.path.depth() == reached.path.depth();
    if let Some((_, other)) = with_routes
        .clone()
        .find(|(theirs, other)| is_same_path(theirs) && asks_more(other, route))
    {
        let kind = if needs_a_token(route) {
            "route"
        } else {
            "the public route"
        };
        loader.warn(
            at,
            format!(
                "{kind} `{name}` rewrites to {path}, which route `{}` protects with more rules",
                other.name
            ),
            "give this route the same `auth`, or rewrite to a path that is meant for its callers",
        );
    }
    let direct = with_routes
        .clone()
        .find(|(theirs, other)| other.rewrite.is_none() && theirs.covers_path(reached));
    if let Some((_, other)) = direct.filter(|(_, other)| asks_more(route, other)) {
        let kind = if needs_a_token(other) {
            "the more lenient route"
        } else {
            "the public route"
        };
        loader.warn(
            at,
            format!(
                "route `{name}` rewrites to {path}, which {kind} `{}` also reaches",
                other.name
            ),
            format!("give {path} an earlier route with the same `auth`, or narrow the other one"),
        );
    }
}

/// Whether `one` has a kind of rule that `other` lacks.
fn asks_more(one: &Route, other: &Route) -> bool {
    let mut rules = one.access.policy().into_iter().flat_map(|policy| &policy.rules);
    (needs_a_token(one) && !needs_a_token(other)) || rules.any(|(rule, _)| !rule.is_covered_by(other.access.policy()))
}

fn needs_a_token(route: &Route) -> bool {
    route.access.is_closed()
        || route
            .access
            .policy()
            .is_some_and(|policy| policy.mode != Mode::Optional)
}

/// A protected route owns its own path and where it rewrites to. A public one owns only a path that it keeps.
fn owned_paths(route: &Route, matcher: &Matcher) -> Vec<Arc<Neighbour>> {
    let is_protected = is_protected(route);
    if !is_protected && route.rewrite.is_some() {
        return Vec::new();
    }
    let hides_the_host = route
        .upstreams()
        .iter()
        .any(|upstream| !upstream.settings().preserve_host);
    let front = (
        matcher.clone(),
        route.rewrite.as_ref().map(|rewrite| rewrite.mapping.clone()),
    );
    let neighbour = |mut matcher: Matcher| {
        if is_protected && hides_the_host {
            matcher.hosts.clear();
        }
        Arc::new(Neighbour {
            route: route.name.clone(),
            matcher,
            is_protected,
            front: front.clone(),
        })
    };
    [Some(matcher.clone()), at_the_backend(route, matcher)]
        .into_iter()
        .flatten()
        .map(neighbour)
        .collect()
}

fn at_the_backend(route: &Route, matcher: &Matcher) -> Option<Matcher> {
    Some(Matcher {
        path: route.rewrite.as_ref()?.destination.clone(),
        ..matcher.clone()
    })
}

fn is_protected(route: &Route) -> bool {
    !route.access.is_public()
}

/// Two entries of `upstreams` may name one server.
fn shares_a_backend(one: &Route, other: &Route) -> bool {
    servers(one).any(|own| servers(other).any(|theirs| own == theirs))
}

fn servers(route: &Route) -> impl Iterator<Item = &Address> {
    let servers = route
        .upstreams()
        .into_iter()
        .flat_map(|upstream| &upstream.settings().servers);
    servers.map(|server| &server.address)
}
