//! Gaps in the paths that a rewrite may not reach, because other routes of its backend protect them.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use super::{Aspect, Gap, Lead};
use crate::analysis::spot::{Spot, before_rewrite, common_path, hosts_of};
use crate::route::{HostPattern, Matcher, Neighbour, Piece, Rewrite, Segment};

type Neighbours = Arc<[Arc<Neighbour>]>;

/// Rewrites share their lists of neighbours, so each pair of lists is compared once.
#[derive(Default)]
pub(in crate::analysis) struct Guards(HashMap<(usize, usize), Rc<Changes>>);

struct Changes {
    /// Each protected neighbour of the old list, with the one that stands for it in the new.
    twins: Vec<(Arc<Neighbour>, Option<Arc<Neighbour>>)>,
    /// Each public neighbour that now comes before a protected one, with that one.
    holes: Vec<(Arc<Neighbour>, Arc<Neighbour>)>,
}

impl Guards {
    /// Both routes give the backend the same path. `matcher` is the new one's.
    pub(in crate::analysis) fn gaps(
        &mut self,
        spot: &Spot,
        matcher: &Matcher,
        new: Option<&Rewrite>,
        old: &Rewrite,
    ) -> Vec<Gap> {
        let lists = [
            new.map(|own| own.neighbours.clone()).unwrap_or_default(),
            old.neighbours.clone(),
        ];
        let [now, was] = lists
            .each_ref()
            .map(|own| if own.is_empty() { 0 } else { own.as_ptr().addr() });
        let changes = Rc::clone(
            self.0
                .entry((now, was))
                .or_insert_with(|| changes(&lists[0], &lists[1]).into()),
        );
        let destination = new.map_or(&matcher.path, |own| &own.destination);
        let is_kept = |twin: &Neighbour| {
            let may_yield =
                |own: &Rewrite| own.may_outrank && !old.may_outrank && twin.front.0.path.overlaps(&matcher.path);
            new.is_some_and(|own| own.route != twin.route && !may_yield(own))
        };
        let lost = changes
            .twins
            .iter()
            .filter(|(own, twin)| own.route != old.route && !twin.as_deref().is_some_and(is_kept));
        let opened = lost
            .map(|(own, _)| (own, own))
            .chain(changes.holes.iter().map(|(own, theirs)| (own, theirs)));
        let is_reached = |(own, theirs): &(&Arc<Neighbour>, &Arc<Neighbour>)| {
            let has_a_method =
                matcher.methods.is_empty() || matcher.methods.iter().any(|method| own.matcher.allows(method));
            theirs.route != old.route
                && has_a_method
                && own.matcher.shares_a_host(matcher)
                && own.matcher.path.overlaps(destination)
        };
        let gap = |(own, theirs): (&Arc<Neighbour>, &Arc<Neighbour>)| {
            let deeper = std::cmp::max_by_key(&theirs.matcher, &own.matcher, |own| own.path.depth());
            let method = deeper
                .methods
                .iter()
                .find(|own| !deeper.allows(&spot.method) && matcher.allows(own));
            let host = hosts_of(deeper)
                .into_iter()
                .find(|own| !deeper.has_host(&spot.host) && matcher.has_host(own));
            let spot = Spot {
                host: host.unwrap_or_else(|| spot.host.clone()),
                method: method.unwrap_or(&spot.method).clone(),
                steps: before_rewrite(new, &common_path(&deeper.path, destination)),
                is_preflight: spot.is_preflight,
            };
            let was = format!(
                "kept out of the backend's {} by route {}",
                theirs.matcher.path.text, theirs.route
            );
            Gap::new(
                Aspect::Rule("rewrite"),
                was,
                "rewritten into it",
                Lead {
                    spot: Some(spot),
                    ..Lead::default()
                },
            )
        };
        opened.filter(is_reached).take(10).map(gap).collect()
    }
}

/// One host and one method of a neighbour. Two parts that are equal keep a rewrite out of the same requests.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Part<'a> {
    host: Option<&'a HostPattern>,
    method: Option<&'a String>,
    paths: [&'a [Segment]; 2],
    is_exact: bool,
    is_protected: bool,
    mapping: Option<&'a [Piece]>,
    /// The route's own hosts, where its backend cannot tell hosts apart.
    hidden_hosts: &'a [HostPattern],
}

fn parts(own: &Neighbour) -> impl Iterator<Item = Part<'_>> {
    fn each_or_any<T>(items: &[T]) -> impl Iterator<Item = Option<&T>> {
        items.iter().map(Some).chain(items.is_empty().then_some(None))
    }
    let Neighbour { matcher, front, .. } = own;
    let pairs =
        each_or_any(&matcher.hosts).flat_map(|host| each_or_any(&matcher.methods).map(move |method| (host, method)));
    pairs.map(|(host, method)| Part {
        host,
        method,
        paths: [matcher.path.segments(), front.0.path.segments()],
        is_exact: matcher.is_exact,
        is_protected: own.is_protected,
        mapping: front.1.as_ref().map(|own| &own.pieces[..]),
        hidden_hosts: if matcher.hosts.is_empty() { &front.0.hosts } else { &[] },
    })
}

fn changes(new: &Neighbours, old: &Neighbours) -> Changes {
    let [now, was] = [new, old].map(|list| {
        let all = list
            .iter()
            .enumerate()
            .rev()
            .flat_map(|(place, own)| parts(own).map(move |part| (part, place)));
        HashMap::<_, _>::from_iter(all)
    });
    let find = |places: &HashMap<Part<'_>, usize>, part: Part<'_>| {
        let wider = [
            Part {
                method: None,
                ..part.clone()
            },
            part,
        ];
        wider.iter().filter_map(|own| places.get(own).copied()).min()
    };
    let mut protected = Vec::new();
    for (place, own) in old.iter().enumerate().filter(|(_, own)| own.is_protected) {
        let places = BTreeSet::from_iter(parts(own).map(|part| find(&now, part)));
        protected.extend(places.into_iter().map(|new_place| (place, own, new_place)));
    }
    let mut holes = Vec::new();
    for (place, public) in new.iter().enumerate().filter(|(_, own)| !own.is_protected) {
        let earlier_place = parts(public).map(|part| find(&was, part).unwrap_or(usize::MAX)).max();
        let passed = protected.iter().filter(|(old_place, own, new_place)| {
            *new_place > Some(place)
                && earlier_place > Some(*old_place)
                && own.matcher.path.overlaps(&public.matcher.path)
                && own.matcher.shares_a_host(&public.matcher)
        });
        holes.extend(passed.map(|(_, own, _)| (Arc::clone(public), Arc::clone(own))));
    }
    let twin = |(_, own, place): (_, &Arc<Neighbour>, Option<usize>)| {
        (Arc::clone(own), place.and_then(|place| new.get(place).cloned()))
    };
    Changes {
        twins: protected.into_iter().map(twin).collect(),
        holes,
    }
}
