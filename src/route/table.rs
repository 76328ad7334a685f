//! Finds the first matching route in time that does not grow with their number.

use std::borrow::Cow;

use foldhash::HashMap;

use super::host::parent;
use super::trie::Node;
use super::{HostPattern, Matcher, Preflights};

type Found = (usize, Vec<String>);

#[derive(Default)]
pub(crate) struct Table {
    matchers: Vec<Matcher>,
    any_host: Node,
    exact_host: HashMap<String, Node>,
    under_host: HashMap<String, Node>,
}

impl Table {
    pub(crate) fn new(matchers: Vec<Matcher>) -> Self {
        let mut table = Self::default();
        for (route, matcher) in matchers.iter().enumerate() {
            if matcher.hosts.is_empty() {
                table.any_host.insert(&matcher.path, route);
            }
            for host in &matcher.hosts {
                let root = match host {
                    HostPattern::Exact(name) => table.exact_host.entry(name.clone()),
                    HostPattern::Under(name) => table.under_host.entry(name.clone()),
                };
                root.or_default().insert(&matcher.path, route);
            }
        }
        Self { matchers, ..table }
    }

    pub(crate) fn matchers(&self) -> &[Matcher] {
        &self.matchers
    }

    /// Returns the index of the first matching route, and its captures.
    pub(crate) fn find(&self, host: &str, method: &str, path: &[Cow<'_, str>]) -> Option<Found> {
        self.first(host, path, |matcher| matcher.allows(method))
    }

    pub(crate) fn find_for_preflight(&self, host: &str, asked_method: &str, path: &[Cow<'_, str>]) -> Option<Found> {
        let own = self.find(host, asked_method, path);
        let matcher = own.as_ref().and_then(|(route, _)| self.matchers.get(*route));
        if matcher.is_some_and(|matcher| matcher.preflights != Preflights::Refused) {
            return own;
        }
        self.first(host, path, |matcher| matcher.preflights == Preflights::Any)
            .or(own)
    }

    /// The operations that a backend would choose if it heeds case, and if it heeds a final slash too.
    pub(super) fn find_as_spelt(
        &self,
        own: &Matcher,
        (host, method): (&str, &str),
        path: &[Cow<'_, str>],
        ends_in_a_slash: bool,
    ) -> [Option<Found>; 2] {
        let has_case = |matcher: &Matcher| {
            matcher
                .operation_from
                .is_some_and(|from| matcher.path.is_spelt_in(path, from))
        };
        let has_end = |matcher: &Matcher| matcher.path.text.ends_with('/') == ends_in_a_slash;
        if own.operation_from.is_none() || (has_case(own) && has_end(own)) {
            return [None, None];
        }
        [false, true].map(|heeds_end| {
            self.first(host, path, |other| {
                other.allows(method) && (!heeds_end || has_end(other)) && has_case(other)
            })
        })
    }

    fn first(&self, host: &str, path: &[Cow<'_, str>], is_wanted: impl Fn(&Matcher) -> bool) -> Option<Found> {
        let fits = |route: usize, is_whole_path: bool| {
            self.matchers
                .get(route)
                .is_some_and(|matcher| (is_whole_path || !matcher.is_exact) && is_wanted(matcher))
        };
        let roots = [
            Some(&self.any_host),
            self.exact_host.get(host),
            parent(host).and_then(|name| self.under_host.get(name)),
        ];
        let route = roots
            .into_iter()
            .flatten()
            .filter_map(|root| root.first(path, &fits))
            .min()?;
        Some((route, self.matchers.get(route)?.path.captures(path)?))
    }
}
