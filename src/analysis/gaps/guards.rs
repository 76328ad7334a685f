//! Gaps in the paths that a rewrite may not reach, because other routes of its backend protect them.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::{Aspect, Gap, Lead};
use crate::analysis::spot::{Spot, before_rewrite, common_path, hosts_of};
use crate::route::{Matcher, Neighbour, Rewrite};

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

fn changes(new: &Neighbours, old: &Neighbours) -> Changes {
    fn identity(own: &Neighbour) -> impl std::hash::Hash + Eq + use<'_> {
        let mapping = own.front.1.as_ref().map(|own| (own.from.segments(), &own.pieces));
        (own.matcher.shape(), own.front.0.shape(), mapping, own.is_protected)
    }
    let [now, was] = [new, old].map(|list| {
        HashMap::<_, _>::from_iter(list.iter().enumerate().rev().map(|(place, own)| (identity(own), place)))
    });
    let protected: Vec<_> = old
        .iter()
        .enumerate()
        .filter(|(_, own)| own.is_protected)
        .map(|(place, own)| (place, own, now.get(&identity(own)).copied()))
        .collect();
    let mut holes = Vec::new();
    for (place, public) in new.iter().enumerate().filter(|(_, own)| !own.is_protected) {
        let earlier_place = was.get(&identity(public));
        let passed = protected.iter().filter(|(old_place, own, new_place)| {
            new_place.is_some_and(|own| own > place)
                && earlier_place.is_none_or(|own| own > old_place)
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
