//! Reading a request's host and path, and finding its route.

mod host;
mod index;
mod matcher;
mod path;
mod pattern;
mod readings;
mod rewrite;
mod table;
mod template;
mod trie;

use std::borrow::Cow;

use http::request::Parts;
use http::{Method, header};

pub(crate) use host::{Host, HostPattern};
pub(crate) use index::MatcherIndex;
pub(crate) use matcher::{Matcher, Preflights};
pub(crate) use path::read_path;
pub(crate) use pattern::{PathPattern, Segment};
pub(crate) use rewrite::{Neighbour, Piece, Rewrite};
pub(crate) use table::Table;
pub(crate) use template::Template;

use self::path::read_as_backends_may;
use self::template::Greed;
use crate::error::{Code, Refusal};

/// A request's rival routes are limited, because each one needs a decision of its own.
const MOST_RIVALS: usize = 8;

/// Where a request is going.
pub(crate) struct Target {
    pub(crate) host: Host,
    /// The route's index in the config.
    pub(crate) route: usize,
    /// The decoded value of each `{name}` in the route's path.
    pub(crate) captures: Vec<String>,
    pub(crate) is_preflight: bool,
    /// Some reading has an empty segment just after the route's path, and so may belong to a route above it.
    pub(crate) may_fall_out: bool,
    /// The other routes or captures that a backend could read the path as. The request must meet their rules too.
    pub(crate) rivals: Vec<Self>,
}

impl Table {
    /// Checks the request's host and path, then finds its route and any rivals.
    pub(crate) fn resolve(&self, request: &Parts) -> Result<Target, Refusal> {
        if request.method == Method::CONNECT || !request.uri.path().starts_with('/') {
            return Err(Code::RequestMalformed.because("The request target must be a path"));
        }
        let host = Host::of(request)?;
        let asked_method = preflight_method(request);
        let find = |segments: &[Cow<'_, str>]| match asked_method {
            Some(method) => self.find_for_preflight(host.name(), method, segments),
            None => self.find(host.name(), request.method.as_str(), segments),
        };
        let malformed = |fault| Code::RequestMalformed.because(format!("The path {fault}"));
        let found = read_path(request.uri.path(), find).map_err(malformed)?;
        let (route, captures) = found.ok_or(Code::RouteNotFound)?;
        let matcher = self.matchers().get(route).ok_or(Code::RouteNotFound)?;
        let pattern = &matcher.path;
        let find_rivals = |segments: &[Cow<'_, str>]| {
            // A letter such as `ı` poses as no other where the route's own path has it.
            let own = path::decode(&pattern.text);
            let as_spelt = |text| readings::unescape(text, |letter| !letter.is_ascii() && own.contains(letter));
            let mut segments: Vec<Cow<'_, str>> = segments.iter().map(|text| as_spelt(text).into()).collect();
            let found = find(&segments);
            // Flask's `/static/<path>` does not match `/static//a`, which falls to a handler further up.
            let is_own = pattern.depth() > 0 && found.as_ref().is_some_and(|(own, _)| *own == route);
            let falls = is_own && segments.get(pattern.depth()).is_some_and(|text| text.is_empty());
            if falls {
                segments.remove(pattern.depth() - 1);
            }
            [found, falls.then(|| find(&segments)).flatten()]
        };
        let others = read_as_backends_may(request.uri.path(), find_rivals).map_err(malformed)?;
        let mut target = Target {
            host,
            route,
            captures,
            is_preflight: asked_method.is_some(),
            may_fall_out: others.iter().any(|[_, above]| above.is_some()),
            rivals: Vec::new(),
        };
        for (route, captures) in others.into_iter().flatten().flatten() {
            // A backend that matches its routes before it decodes still decodes what they capture.
            let decoded = captures.iter().map(|text| readings::unescape(text, |_| true));
            target.add_rival(route, decoded.collect());
        }
        if matcher.operation_from.is_some() || pattern.has_shared_segments() {
            let method = asked_method.unwrap_or(request.method.as_str());
            let find_twins = |segments: &[Cow<'_, str>]| {
                let divided_otherwise = pattern.captures_by(segments, Greed::Last).map(|own| (route, own));
                let ends_in_a_slash = request.uri.path().ends_with('/');
                let [by_case, by_end] =
                    self.find_as_spelt(matcher, (target.host.name(), method), segments, ends_in_a_slash);
                [divided_otherwise, by_case, by_end]
            };
            let twins = read_path(request.uri.path(), find_twins).map_err(malformed)?;
            for (route, captures) in twins.into_iter().flatten() {
                target.add_rival(route, captures);
            }
        }
        if target.rivals.len() > MOST_RIVALS {
            return Err(malformed("can be read in too many ways"));
        }
        Ok(target)
    }
}

impl Target {
    /// Whether the decision on this request covers that route with those captures.
    pub(crate) fn covers(&self, route: usize, captures: &[String]) -> bool {
        let mut checked = std::iter::once(self).chain(&self.rivals);
        checked.any(|own| own.route == route && own.captures == captures)
    }

    fn add_rival(&mut self, route: usize, captures: Vec<String>) {
        if !self.covers(route, &captures) {
            self.rivals.push(Self {
                host: self.host.clone(),
                route,
                captures,
                is_preflight: self.is_preflight,
                may_fall_out: false,
                rivals: Vec::new(),
            });
        }
    }
}

fn preflight_method(request: &Parts) -> Option<&str> {
    if request.method != Method::OPTIONS || !request.headers.contains_key(header::ORIGIN) {
        return None;
    }
    request
        .headers
        .get(header::ACCESS_CONTROL_REQUEST_METHOD)?
        .to_str()
        .ok()
}
