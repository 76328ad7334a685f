//! Finds where one route lets callers reach what another is there to keep from them. It compares the two as `diff` does.

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap, HashSet};

use super::gaps::{Aspect, Comparer, Gap, Side, admits_everyone};
use super::regions::{Budget, TooComplex};
use super::spot::{Spot, Step, Term, before_rewrite, common_path, hosts_of};
use crate::auth::{Access, Mode, Policy};
use crate::route::{Host, Matcher, MatcherIndex, Table};
use crate::snapshot::Route;
use crate::tenant::Directory;

/// This bounds the time that a load spends here to about a second.
const STEPS: usize = 20_000_000;
const STEPS_OF_A_COMPARISON: usize = 100;
/// Of the routes that have the same path at a backend and the same kinds of rule, this many are compared with others.
const MOST_ALIKE: usize = 4;

pub(crate) struct WayAround {
    /// The index of the route to warn at, and its key.
    pub(crate) route: usize,
    pub(crate) key: &'static str,
    pub(crate) cause: String,
    pub(crate) remedy: String,
}

/// A route with its index, its matcher, and the requests that its backend gets.
struct Entry<'a> {
    place: usize,
    route: &'a Route,
    front: &'a Matcher,
    backend: Matcher,
}

struct Finder<'a> {
    table: &'a Table,
    comparer: Comparer,
    budget: Budget,
    found: Vec<WayAround>,
}

pub(crate) fn find_ways_around(routes: &[Route], table: &Table, index: &MatcherIndex) -> Vec<WayAround> {
    let entry = |(place, (route, front))| Entry {
        place,
        route,
        front,
        backend: at_the_backend(route, front),
    };
    let entries: Vec<_> = routes.iter().zip(table.matchers()).enumerate().map(entry).collect();
    let mut finder = Finder {
        table,
        comparer: Comparer::default(),
        budget: Budget(STEPS),
        found: Vec::new(),
    };
    if finder
        .find_taken(&entries, index)
        .and_then(|()| finder.find_at_backends(&entries))
        .is_err()
    {
        finder.found.push(WayAround {
            route: 0,
            key: "",
            cause: "the routes overlap in too many ways to look for every way around them".into(),
            remedy: "give routes paths or hosts that set them apart, and prove the rest with `tenantgate test`".into(),
        });
    }
    finder.found
}

fn at_the_backend(route: &Route, front: &Matcher) -> Matcher {
    Matcher {
        path: route
            .rewrite
            .as_ref()
            .map_or(&front.path, |own| &own.destination)
            .clone(),
        hosts: if route.hides_the_host() {
            Vec::new()
        } else {
            front.hosts.clone()
        },
        ..front.clone()
    }
}

/// A path is narrower if it has a fixed segment where the other first has a template or ends.
fn narrowness(one: &Matcher, other: &Matcher) -> Ordering {
    let [own, theirs] = [one, other].map(|own| own.path.segments().iter().map(|own| own.rank()));
    own.cmp(theirs).then(one.is_exact.cmp(&other.is_exact))
}

fn admits_guests(route: &Route) -> bool {
    route.access.is_public() || route.access.policy().is_some_and(|own| own.mode == Mode::Optional)
}

fn shares_a_backend(one: &Route, other: &Route) -> bool {
    // A route that has `deny` and no upstream stands for every backend.
    (other.backend.is_none() && other.access.is_closed())
        || one.servers().any(|own| other.servers().any(|theirs| own == theirs))
}

impl Finder<'_> {
    /// An earlier route that is no exception to a later one, and takes some of its requests.
    fn find_taken(&mut self, entries: &[Entry<'_>], index: &MatcherIndex) -> Result<(), TooComplex> {
        let mut warned = HashSet::new();
        for later in entries
            .iter()
            .filter(|own| !admits_everyone(&own.route.access) && !matches!(own.route.access, Access::Unlisted))
        {
            let near = [index.covering(later.front), index.reaching_into(later.front)].concat();
            self.budget.spend(near.len())?;
            for earlier in near
                .into_iter()
                .filter(|own| *own < later.place)
                .filter_map(|own| entries.get(own))
            {
                if warned.contains(&earlier.place) || !is_suspect(earlier, later) {
                    continue;
                }
                let hosts = hosts_of(later.front).into_iter().chain(hosts_of(earlier.front));
                let host = hosts
                    .into_iter()
                    .find(|own| earlier.front.has_host(own) && later.front.has_host(own));
                for spot in host.iter().flat_map(|host| spots(earlier.front, later.front, host)) {
                    self.budget.spend(STEPS_OF_A_COMPARISON)?;
                    let Some(gap) = &self
                        .gaps(&spot.steps, (earlier, &spot), (later, &spot))
                        .into_iter()
                        .next()
                    else {
                        break;
                    };
                    if self.reaches(earlier, &spot) {
                        warned.insert(earlier.place);
                        self.found.push(taken(earlier, later, &spot, gap));
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    /// Two routes by which different requests come to one path of one backend.
    fn find_at_backends(&mut self, entries: &[Entry<'_>]) -> Result<(), TooComplex> {
        if entries
            .iter()
            .all(|own| own.route.rewrite.is_none() && own.front.hosts.is_empty())
        {
            return Ok(());
        }
        // A route that has `deny` and no upstream stands under `None`, for every server.
        let (mut by_server, mut alike) = (HashMap::<_, MatcherIndex>::new(), HashMap::<_, usize>::new());
        for own in entries.iter().filter(|own| !admits_everyone(&own.route.access)) {
            let kinds = own.route.access.policy().map(|own| {
                let permissions = own
                    .permissions()
                    .map(|own| [&own.scopes, &own.scopes_any_of, &own.roles, &own.app_roles].map(Vec::is_empty));
                (
                    own.mode == Mode::Enforce,
                    own.tenants.is_any(),
                    permissions,
                    Vec::from_iter(own.rules.iter().map(|(_, own)| own.name)),
                )
            });
            for server in own
                .route
                .servers()
                .map(Some)
                .chain(matches!((&own.route.access, &own.route.backend), (Access::Denied, None)).then_some(None))
            {
                let count = alike
                    .entry((server, own.backend.shape(), own.route.rewrite.is_some(), kinds.clone()))
                    .or_default();
                *count += 1;
                if *count <= MOST_ALIKE {
                    by_server.entry(server).or_default().insert(&own.backend, own.place);
                }
            }
        }
        for way in entries.iter().filter(|own| own.route.can_admit()) {
            let indexes = way
                .route
                .servers()
                .map(Some)
                .chain([None])
                .filter_map(|server| by_server.get(&server));
            // What lies below a rewrite is refused at each request.
            let below = |own: &MatcherIndex| {
                if way.route.rewrite.is_some() {
                    Vec::new()
                } else {
                    own.reaching_into(&way.backend)
                }
            };
            let near: BTreeSet<_> = indexes
                .flat_map(|own| [own.covering(&way.backend), below(own)].concat())
                .collect();
            self.budget.spend(near.len())?;
            for owner in near
                .into_iter()
                .filter_map(|own| entries.get(own))
                .filter(|own| is_another_way(way, own))
            {
                if let Some(found) = self.second_way(way, owner)? {
                    self.found.push(found);
                    break;
                }
            }
        }
        Ok(())
    }

    fn second_way(&mut self, way: &Entry<'_>, owner: &Entry<'_>) -> Result<Option<WayAround>, TooComplex> {
        let shared = hosts_of(owner.front)
            .into_iter()
            .chain(hosts_of(way.front))
            .find(|own| way.front.has_host(own) && owner.front.has_host(own));
        let may_differ = way.route.hides_the_host() || (way.front.hosts.is_empty() && !owner.front.hosts.is_empty());
        let mut own_hosts = hosts_of(way.front)
            .into_iter()
            .filter(|own| !owner.front.has_host(own) || owner.front.hosts.is_empty());
        let differing = own_hosts
            .next()
            .zip(hosts_of(owner.front).into_iter().next())
            .filter(|_| may_differ);
        for (host, owners_host) in shared.map(|own| (own.clone(), own)).into_iter().chain(differing) {
            for backend in spots(&way.backend, &owner.backend, &host) {
                self.budget.spend(STEPS_OF_A_COMPARISON)?;
                let [spot, theirs] = [(way, &host), (owner, &owners_host)].map(|(own, host)| Spot {
                    steps: before_rewrite(own.route.rewrite.as_ref(), &backend.steps),
                    host: host.clone(),
                    ..backend.clone()
                });
                if [&spot, &theirs].map(|own| own.route_in(self.table)) != [Some(way.place), Some(owner.place)] {
                    continue;
                }
                let mut gaps = self.gaps(&backend.steps, (way, &spot), (owner, &theirs));
                // Two mounts or two hosts of one backend may well be for different callers. One must ask for less to count.
                if (way.route.rewrite.is_some() && owner.route.rewrite.is_some()) || host != owners_host {
                    let reverse = self.gaps(&backend.steps, (owner, &theirs), (way, &spot));
                    let is_tied_to_the_path = owner.route.access.policy().is_some_and(Policy::reads_captures);
                    gaps.retain(|gap| {
                        (gap.aspect == Aspect::Tenants && is_tied_to_the_path)
                            || reverse.iter().all(|own| own.aspect != gap.aspect)
                    });
                }
                match gaps.first() {
                    Some(gap) if self.reaches(way, &spot) => return Ok(Some(second(way, owner, &spot, gap))),
                    Some(_) => {}
                    None => break,
                }
            }
        }
        Ok(None)
    }

    /// Whether the route takes the request, and its rewrite lets that through.
    fn reaches(&self, own: &Entry<'_>, spot: &Spot) -> bool {
        let is_let_through = |rewrite: &crate::route::Rewrite| {
            let request = spot.request();
            request.is_some_and(|own| Host::of(&own.head).is_ok_and(|host| rewrite.apply(&own.head, &host).is_ok()))
        };
        spot.route_in(self.table) == Some(own.place) && own.route.rewrite.as_ref().is_none_or(is_let_through)
    }

    /// Captures are compared by their values, which come from the `shared` path and differ wherever they can.
    fn gaps(&mut self, shared: &[Step], way: (&Entry<'_>, &Spot), owner: (&Entry<'_>, &Spot)) -> Vec<Gap> {
        let term = |value: String| {
            let is_fixed = shared.iter().any(|own| own.is_fixed && own.text.contains(&value));
            if is_fixed {
                Term::Fixed(value)
            } else {
                Term::Variable(value)
            }
        };
        let terms =
            [way, owner].map(|(own, spot)| Vec::from_iter(spot.captures(&own.front.path).into_iter().map(term)));
        let tenants = &Directory::default();
        let [new, old] = [(way.0, &terms[0]), (owner.0, &terms[1])].map(|(own, terms)| Side {
            route: own.route,
            path: &own.front.path,
            terms,
            tenants,
        });
        let mut gaps = self.comparer.gaps(new, Some(old));
        gaps.retain(|gap| gap.aspect != Aspect::Delivery);
        gaps
    }
}

/// Requests that both matchers take on `host`: one for each method, at the longer path and below it.
fn spots(one: &Matcher, other: &Matcher, host: &str) -> Vec<Spot> {
    let usual = ["GET", "POST", "PUT", "PATCH", "DELETE"];
    // Routes for preflights are meant to overlap others.
    let methods = one
        .methods
        .iter()
        .chain(&other.methods)
        .map(String::as_str)
        .chain(usual)
        .filter(|own| *own != "OPTIONS");
    let mut methods: Vec<_> = BTreeSet::from_iter(methods.filter(|own| one.allows(own) && other.allows(own)))
        .into_iter()
        .collect();
    methods.sort_by_key(|own| *own != "GET");
    let path = common_path(&one.path, &other.path);
    let below = [path.clone(), vec![Step::sample("x0")]].concat();
    let fits = |steps: &Vec<Step>| {
        [one, other]
            .iter()
            .all(|own| !own.is_exact || own.path.depth() == steps.len())
    };
    let paths = [path, below]
        .into_iter()
        .filter(|own| fits(own) && one.path.overlaps(&other.path));
    let spot = |steps: &Vec<Step>, method: &str| Spot {
        host: host.into(),
        method: method.into(),
        steps: steps.clone(),
        is_preflight: false,
    };
    paths
        .flat_map(|steps| Vec::from_iter(methods.iter().map(|method| spot(&steps, method))))
        .collect()
}

/// Whether `earlier` does not read as a deliberate exception to `later`.
fn is_suspect(earlier: &Entry<'_>, later: &Entry<'_>) -> bool {
    let (own, theirs) = (earlier.front, later.front);
    let is_within = theirs.covers_path(own);
    // A backend chooses between two operations by rules of its own, unless one is a special case of the other.
    if earlier.route.name == later.route.name {
        return if is_within {
            theirs.methods == ["HEAD"] && own.methods.len() > 1
        } else {
            true
        };
    }
    let has_narrower_hosts = !own.hosts.is_empty() && !own.covers_hosts(theirs) && theirs.covers_hosts(own);
    // A site on its own host may well come before an API that takes any other.
    if has_narrower_hosts && !shares_a_backend(earlier.route, later.route) {
        return false;
    }
    match narrowness(own, theirs) {
        // A fixed first segment, such as /static beside /{tenant}/orders, sets its paths apart.
        Ordering::Greater => {
            !is_within && own.path.depth() < theirs.path.depth() && theirs.path.fixed_part().next().is_some()
        }
        Ordering::Less => true,
        Ordering::Equal if has_narrower_hosts && !theirs.hosts.is_empty() => false,
        Ordering::Equal
            if own.path.depth() == 0
                && !own.is_exact
                && admits_guests(earlier.route)
                && !admits_guests(later.route) =>
        {
            true
        }
        Ordering::Equal => !has_narrower_hosts && (!theirs.methods.is_empty() || !theirs.covers_hosts(own)),
    }
}

/// Whether `way` could bring other requests than `owner` does to its paths, and not as a deliberate exception.
fn is_another_way(way: &Entry<'_>, owner: &Entry<'_>) -> bool {
    // A route for the whole backend leaves room for one that names a part of it.
    let names_a_part = owner.backend.path.depth() == 0
        && (way.backend.path.fixed_part().next().is_some() || (way.backend.is_exact && way.backend.path.depth() == 0));
    let is_an_exception = match way.route.rewrite.as_ref().or(owner.route.rewrite.as_ref()) {
        Some(_) => names_a_part,
        None => owner.front.covers_hosts(way.front),
    };
    way.route.name != owner.route.name && !is_an_exception
}

fn example(spot: &Spot, own: &Entry<'_>, gap: &Gap) -> String {
    let host = if own.front.hosts.is_empty() { "" } else { &spot.host };
    format!(
        "{} {host}{} gets [{}] in place of [{}]",
        spot.method,
        spot.path(),
        gap.now,
        gap.was
    )
}

fn taken(earlier: &Entry<'_>, later: &Entry<'_>, spot: &Spot, gap: &Gap) -> WayAround {
    let remedy = match narrowness(earlier.front, later.front) {
        _ if earlier.route.name == later.route.name => {
            "give both the same security, or those requests an earlier route"
        }
        Ordering::Equal => "add exact: true if only its own path is meant, or give it a narrower path or other methods",
        _ => "move this route after that one, or add exact: true if only its own path is meant",
    };
    let [own, theirs] = [earlier, later].map(|own| {
        own.route
            .operation
            .as_ref()
            .map(|_| format!(" at {}", own.front.path.text))
            .unwrap_or_default()
    });
    let (name, other, example) = (earlier.route, later.route, example(spot, earlier, gap));
    WayAround {
        route: earlier.place,
        key: "",
        cause: format!(
            "route `{name}`{own} takes requests of the later route `{other}`{theirs} under weaker rules: {example}"
        ),
        remedy: remedy.into(),
    }
}

fn second(way: &Entry<'_>, owner: &Entry<'_>, spot: &Spot, gap: &Gap) -> WayAround {
    let (name, other, example) = (way.route, owner.route, example(spot, way, gap));
    let kind = if admits_guests(way.route) {
        "the public route"
    } else {
        "the more lenient route"
    };
    let (route, key, cause, remedy) = if way.route.rewrite.is_some() {
        let path = &way.backend.path.text;
        let cause = format!("{kind} `{name}` rewrites to {path}, which route `{other}` protects with more rules");
        let remedy = if narrowness(&way.backend, &owner.backend).is_gt()
            && way.backend.path.fixed_part().count() > owner.backend.path.fixed_part().count()
        {
            format!("give this route the same `auth`; if that is meant, give {path} an earlier route with this one's")
        } else {
            "give this route the same `auth`, or rewrite to a path that is meant for its callers".into()
        };
        (way.place, "rewrite", cause, remedy)
    } else if owner.route.rewrite.is_some() {
        let path = &owner.backend.path.text;
        let cause = format!("route `{other}` rewrites to {path}, which {kind} `{name}` also reaches");
        (
            owner.place,
            "rewrite",
            cause,
            format!("give {path} an earlier route with the same `auth`, or narrow the other one"),
        )
    } else {
        let cause = format!(
            "a caller chooses Host, and with another one {kind} `{name}` reaches the backend of route `{other}`"
        );
        (
            owner.place,
            "hosts",
            cause,
            "list `hosts` on both routes and keep `preserve_host`, or protect the path on every host".into(),
        )
    };
    WayAround {
        route,
        key,
        cause: format!("{cause}: {example}"),
        remedy,
    }
}
