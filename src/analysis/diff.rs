//! What one config admits that another does not.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::data::{self, Reach};
use super::examples::Search;
use super::gaps::{Aspect, Comparer, Gap, Guards, Side, admits_everyone};
use super::keys::undecided_changes;
use super::pairs::{Case, CaseKey, Ordered, cases, route_at};
use super::spot::{Spot, Step};
use super::trial::place_of_the_token;
use super::{Caller, Trial, words};
use crate::auth::Mode;
use crate::error::Code;
use crate::forward::headers::as_backends_read;
use crate::proxy::Upstream;
use crate::route::Matcher;
use crate::snapshot::{Backend, CompiledConfig, Route, Snapshot};
use crate::text::counted;

/// This many changes to tenants, owners and revocations are shown, each tried on this many routes.
const MOST_DATA_GAPS: usize = 100;
const MOST_ROUTES_TRIED: usize = 100;
/// An example is sought in this many regions of one pair of routes.
const MOST_REGIONS_TRIED: usize = 8;

pub(crate) struct Difference {
    pub(crate) widened: Vec<Finding>,
    pub(crate) narrowed: Vec<Finding>,
    pub(crate) undecided: Vec<Undecided>,
}

/// A request that one config admits and the other refuses, as the real decision has confirmed.
pub(crate) struct Finding {
    /// The method and the path of the requests that it stands for.
    pub(crate) title: String,
    pub(crate) route: String,
    pub(crate) has_other_methods: bool,
    pub(crate) was: String,
    pub(crate) now: String,
    pub(crate) method: String,
    pub(crate) url: String,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) caller: Caller,
    /// The kind and the name of the token's place, unless that is Authorization.
    pub(crate) token_in: Option<(&'static str, String)>,
    /// The code with which one of the two refuses it.
    pub(crate) code: &'static str,
}

pub(crate) struct Undecided {
    pub(crate) change: String,
    /// The requests that it may matter to. It is empty for a change to all.
    pub(crate) titles: Vec<String>,
}

/// One direction of a comparison: what `trials[new]` admits beyond the other.
struct Direction<'a> {
    trials: &'a [Trial<'a>; 2],
    new: usize,
    found: Vec<Finding>,
    /// The changes with no example, each with where it applies.
    open: Ordered<(String, String), BTreeSet<String>>,
    shown: HashSet<(String, String)>,
}

impl Difference {
    /// Whether nothing can be newly admitted.
    pub(crate) fn is_proved(&self) -> bool {
        self.widened.is_empty() && self.undecided.is_empty()
    }

    pub(crate) fn add_undecided(&mut self, change: String) {
        self.undecided.push(Undecided {
            change,
            titles: Vec::new(),
        });
    }
}

pub(crate) fn diff(old: &Snapshot, new: &Snapshot) -> std::io::Result<Difference> {
    let trials = [Trial::new(old)?, Trial::new(new)?];
    let (cases, is_complete) = cases([&old.config, &new.config]);
    let [narrowing, widening] = [0, 1].map(|new| {
        let mut direction = Direction {
            trials: &trials,
            new,
            found: Vec::new(),
            open: Ordered::default(),
            shown: HashSet::new(),
        };
        direction.compare_routes(&cases);
        direction.compare_data(&cases);
        direction
    });
    let mut changes = shared_changes(&new.config, &old.config);
    changes.extend((!is_complete).then(|| "the routes overlap in too many ways to compare them all".into()));
    let of_all = changes.into_iter().map(|change| Undecided {
        change,
        titles: Vec::new(),
    });
    // A change that has an example on one route is not listed again for the routes where it may make no difference.
    let open = widening
        .open
        .into_iter()
        .filter(|(change, _)| !widening.shown.contains(change));
    let open = open.map(|((was, now), titles)| Undecided {
        change: format!("was {was}, now {now}"),
        titles: titles.into_iter().collect(),
    });
    let reversed = |own: Finding| match own.now.strip_prefix("also ") {
        Some(lost) => Finding {
            was: format!("open to {lost}"),
            now: format!("only to {}", own.was),
            ..own
        },
        None => Finding {
            was: own.now,
            now: own.was,
            ..own
        },
    };
    Ok(Difference {
        undecided: of_all.chain(open).collect(),
        widened: widening.found,
        narrowed: narrowing.found.into_iter().map(reversed).collect(),
    })
}

impl<'a> Direction<'a> {
    fn snapshots(&self) -> [&'a Snapshot; 2] {
        [self.new, 1 - self.new].map(|side| self.trials[side].snapshot)
    }

    fn side<'k>(&self, key: &'k CaseKey, side: usize) -> Option<(Side<'k>, &'k Matcher)>
    where
        'a: 'k,
    {
        let snapshot = self.trials[side].snapshot;
        let (route, matcher) = route_at(&snapshot.config, key.routes[side])?;
        Some((
            Side {
                route,
                path: &matcher.path,
                terms: &key.terms[side],
                tenants: &snapshot.tenants,
            },
            matcher,
        ))
    }

    fn compare_routes(&mut self, cases: &Ordered<CaseKey, Case>) {
        let (mut comparer, mut guards) = (Comparer::default(), Guards::default());
        let (mut tries, mut have_gaps) = (HashMap::<_, usize>::new(), HashSet::new());
        for (key, case) in cases {
            let (Some((new, matcher)), old) = (self.side(key, self.new), self.side(key, 1 - self.new).map(|own| own.0))
            else {
                continue;
            };
            let mut gaps = match key
                .is_preflight
                .then(|| preflight_gaps(new.route, old.map(|own| own.route)))
                .flatten()
            {
                Some(_) if have_gaps.contains(&key.routes) => continue,
                Some(gaps) => gaps,
                None => comparer.gaps(new, old),
            };
            if let Some(old) = old.filter(|own| own.route.can_admit() && new.route.can_admit()) {
                gaps.extend(self.delivery_gap(new.route, old.route, key.has_same_backend_path));
                let guarded = old.route.rewrite.iter().filter(|_| key.has_same_backend_path);
                gaps.extend(guarded.flat_map(|own| guards.gaps(&case.spot, matcher, new.route.rewrite.as_ref(), own)));
            }
            for gap in gaps {
                have_gaps.insert(key.routes);
                let tries = tries.entry((key.routes, gap.was.clone(), gap.now.clone())).or_default();
                if *tries < MOST_REGIONS_TRIED {
                    *tries = if self.show(key, case, &gap) {
                        MOST_REGIONS_TRIED
                    } else {
                        *tries + 1
                    };
                    let title = self.title(key, &case.spot);
                    self.open.entry((gap.was, gap.now)).or_default().insert(title);
                }
            }
        }
    }

    fn compare_data(&mut self, cases: &Ordered<CaseKey, Case>) {
        let ([new, old], mut reached, mut gaps, mut unlisted) = (self.snapshots(), HashMap::new(), Vec::new(), 0);
        let takes = |key: &CaseKey, reach: Reach| {
            let [now, was] = [self.new, 1 - self.new].map(|side| self.side(key, side).map(|own| own.0.route));
            let is_guarded = |own: &Route| own.can_admit() && !admits_everyone(&own.access);
            now.is_some_and(|own| is_guarded(own) && own.access.policy().is_some_and(|own| reach.has(own)))
                && was.is_some_and(is_guarded)
        };
        data::for_each_gap(new, old, &mut |reach, gap| {
            let cases = reached.entry(reach).or_insert_with(|| {
                Vec::from_iter(
                    cases
                        .iter()
                        .filter(|(key, _)| takes(key, reach))
                        .take(MOST_ROUTES_TRIED),
                )
            });
            match (cases.is_empty(), gaps.len() < MOST_DATA_GAPS) {
                (true, _) => {}
                (false, true) => gaps.push((reach, gap())),
                (false, false) => unlisted += 1,
            }
        });
        for (reach, gap) in gaps {
            reached
                .get(&reach)
                .into_iter()
                .flatten()
                .any(|(key, case)| self.show(key, case, &gap));
            self.open.entry((gap.was, gap.now)).or_default();
        }
        if unlisted > 0 {
            let was = format!(
                "otherwise in {} of tenants, owners or revocations",
                counted(unlisted, "more setting")
            );
            self.open.entry((was, "perhaps wider".into())).or_default();
        }
    }

    /// Looks for an example of the gap, and returns whether the real decision confirmed one.
    fn show(&mut self, key: &CaseKey, case: &Case, gap: &Gap) -> bool {
        let (Some(lead), Some((side, matcher))) = (gap.lead.as_deref(), self.side(key, self.new)) else {
            return false;
        };
        // A path that a rewrite has opened may lie only below the one that was protected.
        let below = lead.spot.clone().map(|own| Spot {
            steps: [own.steps, vec![Step::sample("x0")]].concat(),
            ..own
        });
        let spots = [lead.spot.as_ref().unwrap_or(&case.spot)].into_iter().chain(&below);
        let (snapshot, access) = (self.snapshots()[0], &side.route.access);
        let searches: Vec<_> = spots
            .map(|spot| Search {
                snapshot,
                access,
                matcher,
                spot,
                lead,
            })
            .collect();
        let sources = access.policy().map(|own| &own.credentials.sources);
        let confirm = |(spot, caller): (Spot, Caller)| {
            let request = spot.request()?;
            let new = Some(self.trials[self.new].run(&request, &caller)).filter(|own| own.refusal.is_none())?;
            let old = self.trials[1 - self.new].run(&request, &caller);
            let code = old
                .refusal
                .filter(|_| [new.route, old.route] == [key.routes[self.new], key.routes[1 - self.new]])?;
            let headers = request
                .head
                .headers
                .iter()
                .filter(|(name, _)| *name != http::header::HOST);
            Some(Finding {
                title: self.title(key, &spot),
                route: side.route.to_string(),
                has_other_methods: case.has_other_methods,
                was: gap.was.clone(),
                now: gap.now.clone(),
                method: request.head.method.to_string(),
                url: spot.url(),
                headers: headers
                    .map(|(name, value)| (name.to_string(), value.to_str().unwrap_or_default().into()))
                    .collect(),
                token_in: caller.claims.as_ref().and(sources).and_then(place_of_the_token),
                caller,
                code: code.name(),
            })
        };
        // An example that two changes admit is best one whose refusal was for this change.
        let is_apt = |own: &Finding| match gap.aspect {
            Aspect::Openness => true,
            Aspect::Tenants => own.code != Code::IssuerNotAllowed.name(),
            _ => {
                own.code != Code::TenantNotAllowed.name()
                    && (gap.aspect == Aspect::Credentials || own.code != Code::IssuerNotAllowed.name())
            }
        };
        let mut confirmed = searches.iter().flat_map(Search::candidates).filter_map(confirm);
        let Some(first) = confirmed.next() else {
            return false;
        };
        let finding = if is_apt(&first) {
            first
        } else {
            confirmed.take(8).find(is_apt).unwrap_or(first)
        };
        self.found.push(finding);
        self.shown.insert((gap.was.clone(), gap.now.clone()));
        true
    }

    /// The spot's method, with the narrower of the two routes' paths and hosts.
    fn title(&self, key: &CaseKey, spot: &Spot) -> String {
        let matchers = [1 - self.new, self.new].map(|side| self.side(key, side).map(|own| own.1));
        let matchers = || matchers.iter().flatten();
        let path = matchers()
            .map(|own| &own.path)
            .max_by_key(|own| Vec::from_iter(own.segments().iter().map(|own| own.rank())));
        let host = matchers().any(|own| !own.hosts.is_empty());
        let kind = if spot.is_preflight { "a preflight for " } else { "" };
        let on = if host {
            format!(" on {}", spot.host)
        } else {
            String::new()
        };
        format!("{kind}{} {}{on}", spot.method, path.map_or("/", |own| &own.text))
    }

    /// A request that reaches another backend, or another path there, is another request.
    fn delivery_gap(&self, new: &Route, old: &Route, has_same_path: bool) -> Option<Gap> {
        let servers =
            |own: &Upstream| HashSet::<_>::from_iter(own.settings().servers.iter().map(|own| own.address.clone()));
        let earlier = &self.snapshots()[1].config.upstreams;
        // An upstream that keeps its name has moved, unless it now names the server of another.
        let is_same = |own: &Upstream, theirs: &Upstream| {
            let is_anothers = |other: &Upstream| {
                other
                    .settings()
                    .servers
                    .iter()
                    .any(|other| servers(own).contains(&other.address) && !servers(theirs).contains(&other.address))
            };
            servers(own).is_subset(&servers(theirs))
                || (own.settings().name == theirs.settings().name && !earlier.values().any(|other| is_anothers(other)))
        };
        let has_same_backend = new
            .upstreams()
            .into_iter()
            .all(|own| old.upstreams().into_iter().any(|theirs| is_same(own, theirs)));
        let shown = |route: &Route| {
            let names = route.upstreams().into_iter().map(|own| own.settings().name.clone());
            let path = route
                .rewrite
                .as_ref()
                .map_or("its own path", |own| &own.destination.text);
            format!("sent to {} at {path}", words::list(names, "and"))
        };
        // A federated route refuses some requests by itself.
        let bulk = |route: &Route| {
            if let Some(Backend::Federated(own)) = &route.backend {
                Some(own.bulk)
            } else {
                None
            }
        };
        if bulk(old).is_some() && bulk(new) != bulk(old) {
            return Some(Gap::undecided(
                Aspect::Delivery,
                "federated",
                "not federated, or with another `bulk`",
            ));
        }
        (!has_same_backend || !has_same_path).then(|| Gap::undecided(Aspect::Delivery, shown(old), shown(new)))
    }
}

/// Returns `None` where neither route answers preflights itself, so that they are judged as any request is.
fn preflight_gaps(new: &Route, old: Option<&Route>) -> Option<Vec<Gap>> {
    let [now, was] = [Some(new), old].map(|own| own.filter(|own| !own.access.is_closed())?.cors.as_ref());
    let took_all = old.is_some_and(|own| {
        admits_everyone(&own.access) || own.access.policy().is_some_and(|own| own.mode == Mode::Optional)
    });
    let is_wider = match (now, was) {
        (None, None) => return None,
        (Some(now), Some(was)) => {
            let has = |origin: &String| was.origins.iter().any(|own| own == "*" || own == origin);
            !now.origins.iter().all(has) || (now.credentials && !was.credentials)
        }
        (Some(_), None) => !took_all,
        (None, Some(_)) => new.can_admit(),
    };
    let shown = |cors: Option<&crate::respond::Cors>| match cors {
        Some(own) => format!(
            "`cors` for {}{}",
            words::list(&own.origins, "and"),
            if own.credentials { ", with cookies" } else { "" }
        ),
        None => "no `cors`".into(),
    };
    Some(Vec::from_iter(
        is_wider.then(|| Gap::undecided(Aspect::Delivery, shown(was), shown(now))),
    ))
}

/// The undecided changes that belong to no one route.
fn shared_changes(new: &CompiledConfig, old: &CompiledConfig) -> Vec<String> {
    let keys = undecided_changes("", new.written.as_deref(), old.written.as_deref());
    let mut changes: Vec<_> = keys.into_iter().map(|key| format!("`{key}` differs")).collect();
    if old.trust.sessions.is_some() && new.trust.sessions.is_none() {
        changes.push("with no `sessions`, its cookies and the paths below /.tenantgate/ go to the routes".into());
    }
    let sizes = |own: &CompiledConfig| [own.limits.headers, own.limits.token, own.limits.buffers.each];
    let limits = ["headers", "token", "inspected_body"]
        .into_iter()
        .zip(sizes(new).into_iter().zip(sizes(old)));
    changes.extend(
        limits
            .filter(|(_, (now, was))| now > was)
            .map(|(key, _)| format!("`limits.{key}` lets larger requests in")),
    );
    let freed = old
        .reserved
        .names
        .iter()
        .filter(|own| !new.reserved.has(&as_backends_read(own)));
    changes.extend(
        freed.map(|name| {
            format!("no `forward` fills the header {name} any more, so a client's own reaches the backends")
        }),
    );
    let was_served = |own: &&crate::respond::Document| {
        old.documents
            .0
            .iter()
            .any(|theirs| (&theirs.host, &theirs.path) == (&own.host, &own.path))
    };
    let added = new.documents.0.iter().filter(|own| !was_served(own));
    changes.extend(added.map(|own| format!("the gateway now answers anyone at {}", own.path)));
    changes
}
