//! Finds the matchers that may overlap another, so that checking a config need not compare every pair.

use foldhash::HashMap;

use super::host::parent;
use super::trie::Node;
use super::{HostPattern, Matcher};

/// It returns the numbers that it was given in rising order. They are candidates, which the caller must still compare.
#[derive(Default)]
pub(crate) struct MatcherIndex {
    all: Node,
    any_host: Node,
    by_host: HashMap<HostPattern, Node>,
}

impl MatcherIndex {
    pub(crate) fn insert(&mut self, matcher: &Matcher, number: usize) {
        self.all.insert(&matcher.path, number);
        if matcher.hosts.is_empty() {
            self.any_host.insert(&matcher.path, number);
        }
        for host in &matcher.hosts {
            let root = self.by_host.entry(host.clone()).or_default();
            root.insert(&matcher.path, number);
        }
    }

    /// Those that share a host with `matcher`, and have all of its paths.
    pub(crate) fn covering(&self, matcher: &Matcher) -> Vec<usize> {
        self.find(matcher, |root, found| root.find_covering(&matcher.path.segments, found))
    }

    /// Those that share a host with `matcher`, and have some of its paths but not all.
    pub(crate) fn reaching_into(&self, matcher: &Matcher) -> Vec<usize> {
        self.find(matcher, |root, found| {
            root.find_reaching_into(&matcher.path.segments, true, found)
        })
    }

    fn find(&self, matcher: &Matcher, search: impl Fn(&Node, &mut Vec<usize>)) -> Vec<usize> {
        let mut found = Vec::new();
        let has_names =
            !matcher.hosts.is_empty() && matcher.hosts.iter().all(|own| matches!(own, HostPattern::Exact(_)));
        search(if has_names { &self.any_host } else { &self.all }, &mut found);
        for host in matcher.hosts.iter().filter(|_| has_names) {
            let (HostPattern::Exact(name) | HostPattern::Under(name)) = host;
            let wildcard = parent(name).map(|name| HostPattern::Under(name.into()));
            let roots = wildcard.iter().chain([host]).filter_map(|own| self.by_host.get(own));
            roots.for_each(|root| search(root, &mut found));
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}
