//! The pairs of an old and a new route that take some of the same requests.

use indexmap::IndexMap;

use super::regions::{Budget, for_each_region};
use super::spot::{Spot, Term, common_path, hosts_of};
use crate::auth::Policy;
use crate::route::Matcher;
use crate::snapshot::{CompiledConfig, Route};

/// The regions of two configs may take this many steps, which is some seconds.
const STEPS: usize = 100_000_000;
const MOST_CASES: usize = 500_000;

pub(super) type Ordered<K, V> = IndexMap<K, V, foldhash::fast::RandomState>;

/// The regions that two routes share, and in which they capture and rewrite alike.
pub(super) struct Case {
    pub(super) spot: Spot,
    pub(super) has_other_methods: bool,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct CaseKey {
    /// The route in each config.
    pub(super) routes: [Option<usize>; 2],
    pub(super) terms: [Vec<Term>; 2],
    pub(super) has_same_backend_path: bool,
    pub(super) is_preflight: bool,
}

pub(super) fn route_at(config: &CompiledConfig, place: Option<usize>) -> Option<(&Route, &Matcher)> {
    config.routes.get(place?).zip(config.table.matchers().get(place?))
}

/// Returns the cases, and whether those are all.
pub(super) fn cases(configs: [&CompiledConfig; 2]) -> (Ordered<CaseKey, Case>, bool) {
    let (mut cases, mut has_room) = (Ordered::default(), true);
    let [old, new] = configs.map(|own| own.table.matchers());
    let walked = for_each_region(old.iter().chain(new).collect(), Budget(STEPS), |spot| {
        has_room &= add(&mut cases, configs, configs.map(|own| spot.route_in(&own.table)), spot);
    });
    let is_alike =
        |(own, theirs): (&Matcher, &Matcher)| own.shape() == theirs.shape() && own.preflights == theirs.preflights;
    if walked.is_ok() || old.len() != new.len() || !old.iter().zip(new).all(is_alike) {
        return (cases, walked.is_ok() && has_room);
    }
    // Two lists that match alike send every request to the same place in each, however their routes overlap.
    for (place, matcher) in new.iter().enumerate() {
        for is_preflight in [false, true] {
            let spot = Spot {
                host: hosts_of(matcher).swap_remove(0),
                method: matcher.methods.first().map_or("GET", String::as_str).into(),
                steps: common_path(&matcher.path, &matcher.path),
                is_preflight,
            };
            has_room &= add(&mut cases, configs, [Some(place); 2], &spot);
        }
    }
    (cases, has_room)
}

/// Returns whether there was room for the spot's case.
fn add(
    cases: &mut Ordered<CaseKey, Case>,
    configs: [&CompiledConfig; 2],
    routes: [Option<usize>; 2],
    spot: &Spot,
) -> bool {
    let found = [0, 1].map(|side| route_at(configs[side], routes[side]));
    let reads_captures = |(route, _): &(&Route, _)| route.access.policy().is_some_and(Policy::reads_captures);
    let [old, new] = found.map(|own| own.and_then(|(route, _)| route.rewrite.as_ref()));
    let key = CaseKey {
        routes,
        terms: found.map(|own| {
            own.filter(reads_captures)
                .map_or_else(Vec::new, |(_, own)| spot.terms(&own.path))
        }),
        has_same_backend_path: old.or(new).is_none() || spot.backend_path(old) == spot.backend_path(new),
        is_preflight: spot.is_preflight && found.iter().flatten().any(|(route, _)| route.cors.is_some()),
    };
    if let Some(case) = cases.get_mut(&key) {
        case.has_other_methods |= !spot.is_preflight && ![&case.spot.method, "HEAD"].contains(&spot.method.as_str());
    } else if cases.len() < MOST_CASES {
        let has_other_methods = !spot.is_preflight && found.iter().flatten().all(|(_, own)| own.methods.is_empty());
        cases.insert(
            key,
            Case {
                spot: spot.clone(),
                has_other_methods,
            },
        );
    } else {
        return false;
    }
    true
}
