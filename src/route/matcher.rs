//! Which requests one route takes.

use std::borrow::Cow;

use super::host::parent;
use super::{HostPattern, MatcherIndex, PathPattern, Segment};

/// What a route matches. An empty list matches everything.
#[derive(Clone)]
pub(crate) struct Matcher {
    pub(crate) hosts: Vec<HostPattern>,
    pub(crate) path: PathPattern,
    /// The methods are in upper case, and include HEAD if they include GET.
    pub(crate) methods: Vec<String>,
    pub(crate) is_exact: bool,
    pub(crate) preflights: Preflights,
    /// For an operation of an OpenAPI document, the number of segments that come before the document's own path.
    pub(crate) operation_from: Option<usize>,
}

pub(crate) type Shape<'a> = (&'a [HostPattern], &'a [String], &'a [Segment], bool);

/// What a route does with a preflight, which carries no credentials.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Preflights {
    /// The route is protected and has no `cors`, so it refuses preflights.
    Refused,
    /// The route has no `cors` but admits requests with no token, so it forwards preflights for its own methods.
    Forwarded,
    /// The route is public or has `cors`, and takes the preflights that ask for its own methods.
    Own,
    /// The route is public and lists OPTIONS, so it also takes the preflights that another route would refuse.
    Any,
}

impl Matcher {
    /// Whether the route takes `method`. Case is ignored, since some backends ignore it.
    pub(crate) fn allows(&self, method: &str) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|own| own.eq_ignore_ascii_case(method))
    }

    pub(crate) fn has_host(&self, name: &str) -> bool {
        let matches = |host: &HostPattern| match host {
            HostPattern::Exact(own) => own == name,
            HostPattern::Under(own) => parent(name) == Some(own),
        };
        self.hosts.is_empty() || self.hosts.iter().any(matches)
    }

    pub(super) fn has_path(&self, path: &[Cow<'_, str>]) -> bool {
        (!self.is_exact || path.len() == self.path.depth()) && self.path.captures(path).is_some()
    }

    /// It is equal for two matchers that differ only in the names of their captures.
    pub(crate) fn shape(&self) -> Shape<'_> {
        (&self.hosts, &self.methods, self.path.segments(), self.is_exact)
    }

    pub(crate) fn shares_a_host(&self, other: &Self) -> bool {
        let is_shared = |own: &HostPattern| other.hosts.iter().any(|host| own.covers(host) || host.covers(own));
        self.hosts.is_empty() || other.hosts.is_empty() || self.hosts.iter().any(is_shared)
    }

    pub(crate) fn covers_hosts(&self, other: &Self) -> bool {
        let is_covered = |host: &HostPattern| self.hosts.iter().any(|own| own.covers(host));
        self.hosts.is_empty() || (!other.hosts.is_empty() && other.hosts.iter().all(is_covered))
    }

    /// Whether this route takes, on its own hosts and methods, every path of `other`.
    pub(crate) fn covers_path(&self, other: &Self) -> bool {
        self.path.covers(&other.path) && (!self.is_exact || (other.is_exact && self.path.depth() == other.path.depth()))
    }

    /// If the `earlier` routes together take every request that this one matches, returns the index of one of them.
    pub(crate) fn hidden_by(&self, earlier: &[Self], index: &MatcherIndex) -> Option<usize> {
        fn each_or_any<T>(items: &[T]) -> Vec<Option<&T>> {
            if items.is_empty() {
                vec![None]
            } else {
                items.iter().map(Some).collect()
            }
        }
        let (mut culprit, candidates) = (None, index.covering(self));
        for host in each_or_any(&self.hosts) {
            for method in each_or_any(&self.methods) {
                culprit = Some(*candidates.iter().find(|place| {
                    let other = &earlier[**place];
                    let leaves_preflights = matches!(other.preflights, Preflights::Refused | Preflights::Forwarded)
                        && self.preflights == Preflights::Any
                        && self.methods == ["OPTIONS"];
                    other.covers_path(self)
                        && !leaves_preflights
                        && (other.hosts.is_empty()
                            || host.is_some_and(|host| other.hosts.iter().any(|own| own.covers(host))))
                        && (other.methods.is_empty() || method.is_some_and(|method| other.allows(method)))
                })?);
            }
        }
        culprit
    }
}

impl std::fmt::Display for Matcher {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let listed = |items: &[String], any: &str| if items.is_empty() { any.into() } else { items.join(", ") };
        let hosts: Vec<_> = self.hosts.iter().map(ToString::to_string).collect();
        write!(
            formatter,
            "{} {} {} on {}",
            listed(&self.methods, "any method"),
            if self.is_exact { "at exactly" } else { "under" },
            self.path.text,
            listed(&hosts, "any host")
        )
    }
}
