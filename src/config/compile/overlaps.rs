//! Keeps each rewrite out of the paths below it that other routes are there to protect.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::auth::Mode;
use crate::proxy::Address;
use crate::route::{Matcher, MatcherIndex, Neighbour};
use crate::snapshot::Route;

/// The paths that routes own at their backends, in the config's order.
#[derive(Default)]
struct OwnedPaths<'a> {
    paths: Vec<Arc<Neighbour>>,
    /// A route that has `deny` and no upstream owns its paths at every server, and stands under `None`.
    by_server: HashMap<Option<&'a Address>, MatcherIndex>,
}

/// Gives each rewrite the paths below it that other routes of its backend own.
pub(super) fn guard_rewrites(routes: &mut [Route], matchers: &[Matcher]) {
    if routes.iter().all(|route| route.rewrite.is_none()) {
        return;
    }
    let owned = OwnedPaths::new(routes, matchers);
    let (mut lists, mut found) = (HashMap::new(), Vec::new());
    for (place, (route, matcher)) in routes.iter().zip(matchers).enumerate() {
        let Some(rewrite) = &route.rewrite else {
            continue;
        };
        // An operation is kept out of all that its route would be without `openapi`.
        let reached = Matcher {
            path: rewrite.root.clone(),
            ..matcher.clone()
        };
        if route.access.is_public() && matcher.methods == ["OPTIONS"] {
            continue;
        }
        let key = (
            reached.path.text.clone(),
            &matcher.hosts,
            matcher.operation_from.is_some(),
            Vec::from_iter(route.servers()),
        );
        found.push((
            place,
            Arc::clone(lists.entry(key).or_insert_with(|| owned.below(route, &reached))),
        ));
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
        let mut owned = Self::default();
        for (route, matcher) in routes.iter().zip(matchers) {
            for path in owned_paths(route, matcher) {
                for server in route.servers().map(Some).chain(route.backend.is_none().then_some(None)) {
                    owned
                        .by_server
                        .entry(server)
                        .or_default()
                        .insert(&path.matcher, owned.paths.len());
                }
                owned.paths.push(path);
            }
        }
        owned
    }

    /// The paths at any of the route's servers that have some of what it reaches, but not all.
    fn below(&self, route: &Route, reached: &Matcher) -> Arc<[Arc<Neighbour>]> {
        let indexes = route
            .servers()
            .map(Some)
            .chain([None])
            .filter_map(|server| self.by_server.get(&server));
        let numbers: BTreeSet<_> = indexes.flat_map(|index| index.reaching_into(reached)).collect();
        let is_below = |other: &&Arc<Neighbour>| {
            // Between two documents, only the routes that hold them count.
            let are_operations = reached.operation_from.is_some() && other.matcher.operation_from.is_some();
            !are_operations && other.matcher.path.overlaps(&reached.path) && !other.matcher.path.covers(&reached.path)
        };
        numbers
            .into_iter()
            .filter_map(|number| self.paths.get(number))
            .filter(is_below)
            .cloned()
            .collect()
    }
}

/// A protected route owns its own path and where it rewrites to. A public one owns only a path that it keeps.
fn owned_paths(route: &Route, matcher: &Matcher) -> Vec<Arc<Neighbour>> {
    let is_protected = !route.access.is_public();
    if !is_protected && route.rewrite.is_some() {
        return Vec::new();
    }
    let front = (
        matcher.clone(),
        route.rewrite.as_ref().map(|rewrite| rewrite.mapping.clone()),
    );
    let neighbour = |mut matcher: Matcher| {
        if is_protected && route.hides_the_host() {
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
