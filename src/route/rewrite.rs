//! A route's `rewrite`: the path that its backend gets.

use std::borrow::Cow;
use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;

use super::path::{decode, read_as_backends_may, read_path};
use super::pattern::{MOST_SEGMENTS, Segment};
use super::template::{Greed, Template};
use super::{Host, Matcher, PathPattern};
use crate::error::{Code, Refusal};
use crate::text::fold_case;

pub(crate) struct Rewrite {
    pub(crate) mapping: Mapping,
    /// A pattern that matches every path that the rewrite can produce.
    pub(crate) destination: PathPattern,
    /// The destination of the route's own `path`. An operation's lies below this.
    pub(crate) root: PathPattern,
    /// The other routes' paths that a rewritten path could land in, in config order.
    pub(crate) neighbours: Arc<[Arc<Neighbour>]>,
    /// The name of this rewrite's route. Routes share their lists, so it may be among its own neighbours.
    pub(crate) route: String,
    /// Whether this route may take a protected neighbour's requests by coming first. Only one that demands a token may.
    pub(crate) may_outrank: bool,
}

/// Maps the path that a route matches to the one that its backend gets.
#[derive(Clone)]
pub(crate) struct Mapping {
    pub(crate) from: PathPattern,
    pub(crate) pieces: Vec<Piece>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Piece {
    Text(String),
    Capture(usize),
}

/// Paths of the same backend that lie below the rewrite, and belong to another route.
pub(crate) struct Neighbour {
    pub(crate) route: String,
    pub(crate) matcher: Matcher,
    pub(crate) is_protected: bool,
    /// The requests that the other route matches, and how it rewrites them.
    pub(crate) front: (Matcher, Option<Mapping>),
}

impl Rewrite {
    pub(crate) fn parse(text: &str, from: &PathPattern) -> Result<Self, String> {
        let mut pieces = Vec::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('{') {
            let (name, after) = after.split_once('}').ok_or("has a { with no }")?;
            let place = from.capture_names().position(|own| own == name);
            let place = place.ok_or_else(|| format!("uses {{{name}}}, which is not a capture of {}", from.text))?;
            pieces.extend([Piece::Text(before.into()), Piece::Capture(place)]);
            rest = after;
        }
        pieces.push(Piece::Text(rest.into()));

        let sample = fill(&pieces, &vec!["x"; from.capture_names().count()]);
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "/%-._~!$&'()+,=:@".contains(letter);
        if !text.starts_with('/') {
            return Err("does not begin with /".into());
        }
        if let Some(letter) = sample.chars().find(|letter| !is_plain(*letter)) {
            return Err(format!("has {letter:?}, which must be percent-encoded in a path"));
        }
        read_path(&sample, |segments| segments.join("\n"))?;
        if sample.matches('/').count() > MOST_SEGMENTS {
            return Err(format!("has over {MOST_SEGMENTS} segments"));
        }
        Ok(Self {
            mapping: Mapping {
                from: from.clone(),
                pieces,
            },
            destination: destination(text),
            root: destination(text),
            neighbours: Arc::default(),
            route: String::new(),
            may_outrank: false,
        })
    }

    /// This rewrite for an operation, whose `path` goes on from the one that is replaced.
    pub(crate) fn narrowed_to(&self, path: &PathPattern) -> Self {
        let below = path.segments.iter().skip(self.mapping.from.depth());
        let texts = path
            .text
            .split('/')
            .filter(|part| !part.is_empty())
            .skip(self.mapping.from.depth());
        let text = texts.fold(self.destination.text.clone(), |all, part| {
            format!("{}/{part}", all.trim_end_matches('/'))
        });
        Self {
            mapping: self.mapping.clone(),
            root: self.root.clone(),
            destination: PathPattern::nameless(text, self.destination.segments.iter().chain(below).cloned().collect()),
            neighbours: Arc::default(),
            route: String::new(),
            may_outrank: false,
        }
    }

    /// Rewrites the path of a request that matched this route. Fails if a protected neighbour owns the result.
    pub(crate) fn apply(&self, request: &Parts, host: &Host) -> Result<PathAndQuery, Refusal> {
        let malformed = |fault: &str| Code::RequestMalformed.because(format!("The rewritten path {fault}"));
        let sent = request.uri.path();
        let mut path = self
            .mapping
            .apply(sent)
            .ok_or_else(|| malformed("has an empty capture"))?;
        let protector = |segments: &[Cow<'_, str>]| {
            let owner = self.neighbours.iter().find(|neighbour| {
                let matcher = &neighbour.matcher;
                matcher.allows(request.method.as_str())
                    && matcher.has_host(host.name())
                    && matcher.has_path(segments)
                    && neighbour.route != self.route
                    && !(self.may_outrank && neighbour.is_protected && neighbour.is_outranked(sent, host, &path))
            });
            owner.filter(|owner| owner.is_protected).map(|owner| &owner.route)
        };
        let own = read_path(&path, protector).map_err(malformed)?;
        let others = read_as_backends_may(&path, protector).map_err(malformed)?;
        if let Some(route) = others.into_iter().chain([own]).flatten().next() {
            return Err(malformed("belongs to another route").caused_by(format_args!("route {route} protects it")));
        }
        if let Some(query) = request.uri.query() {
            path.extend(["?", query]);
        }
        path.try_into().map_err(|_| malformed("is too long"))
    }
}

impl Neighbour {
    /// Whether the other route matches this very request too, and would give the backend the same path. It lost the
    /// request only by coming later, as it would with no rewrites.
    fn is_outranked(&self, sent: &str, host: &Host, rewritten: &str) -> bool {
        let (matcher, mapping) = &self.front;
        let is_matched = |segments: &[Cow<'_, str>]| matcher.has_path(segments);
        let has_path = read_path(sent, is_matched) == Ok(true);
        let own = mapping
            .as_ref()
            .map_or(Some(sent.into()), |mapping| mapping.apply(sent));
        matcher.has_host(host.name()) && has_path && own.is_some_and(|own| own == rewritten)
    }
}

impl Mapping {
    /// Rewrites the path that was `sent`. Returns `None` if a capture is empty.
    fn apply(&self, sent: &str) -> Option<String> {
        let (captures, rest) = self.split(sent)?;
        let mut path = fill(&self.pieces, &captures);
        if path.ends_with('/') && rest.starts_with('/') {
            path.pop();
        }
        path.push_str(rest);
        Some(path)
    }

    /// Splits a path into its captures and the unmatched rest, both undecoded. Returns `None` if a capture is empty.
    fn split<'a>(&self, path: &'a str) -> Option<(Vec<&'a str>, &'a str)> {
        let (mut captures, mut rest) = (Vec::new(), path);
        for segment in &self.from.segments {
            rest = rest.trim_start_matches('/');
            let (sent, after) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            match segment {
                Segment::Template(template) if template.is_whole() => captures.push(sent),
                Segment::Template(template) => captures.extend(captures_as_sent(sent, template)?),
                Segment::Literal(_) => {}
            }
            rest = after;
        }
        (!captures.contains(&"")).then_some((captures, rest))
    }
}

fn fill(pieces: &[Piece], captures: &[&str]) -> String {
    pieces
        .iter()
        .map(|piece| match piece {
            Piece::Text(text) => text,
            Piece::Capture(place) => captures.get(*place).copied().unwrap_or_default(),
        })
        .collect()
}

/// The captures of an undecoded segment, in which each byte may be plain or percent-encoded.
fn captures_as_sent<'a>(sent: &'a str, template: &Template) -> Option<Vec<&'a str>> {
    let width = |place: &usize| {
        if sent.as_bytes().get(*place) == Some(&b'%') {
            3
        } else {
            1
        }
    };
    let starts = std::iter::successors(Some(0), |place| (*place < sent.len()).then(|| place + width(place)));
    let (starts, decoded): (Vec<_>, _) = (starts.collect(), decode(sent));
    let split = template.split(&decoded, Greed::First)?;
    // Invalid UTF-8 changes its length as it is decoded, so only places before or after all of it are known.
    let place = |place: usize| match decoded.find(char::REPLACEMENT_CHARACTER) {
        Some(invalid) if place > invalid && starts.len() != decoded.len() + 1 => {
            let after = decoded
                .get(place..)
                .filter(|own| !own.contains(char::REPLACEMENT_CHARACTER))?;
            starts.iter().nth_back(after.len()).copied()
        }
        _ => starts.get(place).copied(),
    };
    split
        .into_iter()
        .map(|own| sent.get(place(own.start)?..place(own.end)?))
        .collect()
}

fn destination(text: &str) -> PathPattern {
    let folded = |text| fold_case(&decode(text)).into_owned();
    let segment = |part| match Vec::from_iter(str::split(part, ['{', '}']).step_by(2).map(folded)) {
        texts if texts.len() > 1 => Segment::Template(Template(texts)),
        texts => Segment::Literal(texts.concat()),
    };
    let parts = text.split('/').filter(|part| !part.is_empty());
    PathPattern::nameless(text.into(), parts.map(segment).collect())
}
