//! A route's `rewrite`: the path that its backend gets.

use std::borrow::Cow;
use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;

use super::path::{decode, read_as_backends_may, read_path};
use super::pattern::{Segment, before_suffix};
use super::{Host, Matcher, PathPattern};
use crate::error::{Code, Refusal};
use crate::text::fold_case;

pub(crate) struct Rewrite {
    pub(crate) mapping: Mapping,
    /// A pattern that matches every path that the rewrite can produce.
    pub(crate) destination: PathPattern,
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
    from: PathPattern,
    pieces: Vec<Piece>,
}

#[derive(Clone)]
enum Piece {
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
        Ok(Self {
            mapping: Mapping {
                from: from.clone(),
                pieces,
            },
            destination: destination(text),
            neighbours: Arc::default(),
            route: String::new(),
            may_outrank: false,
        })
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
            if let Segment::Capture { suffix, .. } = segment {
                captures.push(without_suffix(sent, suffix).filter(|capture| !capture.is_empty())?);
            }
            rest = after;
        }
        Some((captures, rest))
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

/// Strips a decoded suffix from an undecoded segment, where each of its bytes may be plain or percent-encoded.
fn without_suffix<'a>(sent: &'a str, suffix: &str) -> Option<&'a str> {
    let decoded = decode(sent);
    let mut kept = sent.as_bytes();
    for _ in before_suffix(&decoded, suffix)?.len()..decoded.len() {
        kept = match kept {
            [before @ .., b'%', _, _] | [before @ .., _] => before,
            [] => return None,
        };
    }
    sent.get(..kept.len())
}

fn destination(text: &str) -> PathPattern {
    let folded = |text| fold_case(&decode(text)).into_owned();
    let segment = |part| match str::rsplit_once(part, '}') {
        Some((_, suffix)) => Segment::Capture {
            name: String::new(),
            suffix: folded(suffix),
        },
        None => Segment::Literal(folded(part)),
    };
    PathPattern {
        text: text.into(),
        segments: text.split('/').filter(|part| !part.is_empty()).map(segment).collect(),
    }
}
