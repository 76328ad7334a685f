//! A route's `path`.

use std::borrow::Cow;

use super::path::{decode, is_dots};
use super::template::{Greed, Template};
use crate::text::fold_case;

/// Walks through the routes recurse once for each segment.
pub(super) const MOST_SEGMENTS: usize = 100;

/// A prefix of whole segments, such as `/subscriptions/{id}`.
#[derive(Clone)]
pub(crate) struct PathPattern {
    pub(crate) text: String,
    pub(super) segments: Vec<Segment>,
    names: Vec<String>,
}

/// One segment of a pattern. Its text is stored percent-decoded and case-folded.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Segment {
    Literal(String),
    Template(Template),
}

/// Splits one segment of a pattern into the texts around its captures, and their names.
fn pieces(part: &str) -> Result<(Vec<&str>, Vec<&str>), &'static str> {
    let (mut texts, mut names, mut rest) = (Vec::new(), Vec::new(), part);
    while let Some((text, after)) = rest.split_once('{') {
        let (name, after) = after.split_once('}').ok_or("has a { with no }")?;
        if text.is_empty() && !names.is_empty() {
            return Err("has two captures with no text between them");
        }
        texts.push(text);
        names.push(name);
        rest = after;
    }
    texts.push(rest);
    if texts.iter().any(|text| text.contains('}')) || names.iter().any(|name| name.is_empty() || name.contains('{')) {
        return Err("has braces that do not hold one name");
    }
    Ok((texts, names))
}

impl Segment {
    fn parse(part: &str, all_names: &mut Vec<String>) -> Result<Self, &'static str> {
        let (texts, names) = pieces(part)?;
        if texts.iter().any(|text| text.contains('*')) {
            return Err("has a *, but a path already matches all below it");
        }
        let is_a_dot_segment = matches!(texts[..], [text] | ["", text] if is_dots(&decode(text)));
        if is_a_dot_segment || texts.iter().any(|text| text.contains(['?', '#', ';', '\\'])) {
            return Err("has a dot segment or one of ? # ; \\, so no request can match it");
        }
        if names.contains(&"host") {
            return Err("uses {host}, which is reserved for the Host header");
        }
        let texts: Vec<_> = texts.iter().map(|text| fold_case(&decode(text)).into_owned()).collect();
        all_names.extend(names.iter().map(|name| (*name).to_owned()));
        Ok(if names.is_empty() {
            Self::Literal(texts.concat())
        } else {
            Self::Template(Template(texts))
        })
    }

    /// Whether this segment matches everything that `other` matches.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Template(own), Self::Literal(text)) => own.matches(text),
            (Self::Template(own), Self::Template(other)) => own.covers(other),
            (Self::Literal(_), _) => self == other,
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Template(own), Self::Template(other)) if !own.is_whole() => own.common_segment(other, "").is_some(),
            _ => self.covers(other) || other.covers(self),
        }
    }

    /// A fixed segment outranks a template, and a template with more text of its own outranks one with less.
    pub(crate) fn rank(&self) -> usize {
        match self {
            Self::Literal(_) => usize::MAX,
            Self::Template(template) => template.texts().iter().map(String::len).sum(),
        }
    }
}

impl PathPattern {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        if parts(text).count() > MOST_SEGMENTS {
            return Err("has over 100 segments");
        }
        let mut names = Vec::new();
        let segments = parts(text).map(|part| Segment::parse(part, &mut names));
        let segments = segments.collect::<Result<_, _>>()?;
        if names.iter().collect::<std::collections::HashSet<_>>().len() < names.len() {
            return Err("names a capture twice");
        }
        Ok(Self {
            text: text.into(),
            segments,
            names,
        })
    }

    /// A pattern whose captures are never read.
    pub(super) fn nameless(text: String, segments: Vec<Segment>) -> Self {
        Self {
            text,
            segments,
            names: Vec::new(),
        }
    }

    pub(crate) fn capture_names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub(crate) fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// The segments before the first capture.
    pub(crate) fn fixed_part(&self) -> impl Iterator<Item = &str> {
        self.segments.iter().map_while(|segment| match segment {
            Segment::Literal(text) => Some(text.as_str()),
            Segment::Template(_) => None,
        })
    }

    pub(crate) fn depth(&self) -> usize {
        self.segments.len()
    }

    /// The captures, if the path begins with this pattern.
    pub(crate) fn captures(&self, path: &[Cow<'_, str>]) -> Option<Vec<String>> {
        self.captures_by(path, Greed::First)
    }

    pub(super) fn captures_by(&self, path: &[Cow<'_, str>], greed: Greed) -> Option<Vec<String>> {
        let mut captures = Vec::new();
        for (segment, found) in self.segments.iter().zip(path.get(..self.segments.len())?) {
            match segment {
                Segment::Template(template) => {
                    for range in template.split(found, greed)? {
                        captures.push(found.get(range)?.to_owned());
                    }
                }
                Segment::Literal(literal) if *literal == fold_case(found) => {}
                Segment::Literal(_) => return None,
            }
        }
        Some(captures)
    }

    /// Whether some segment has several captures, which backends may divide otherwise.
    pub(super) fn has_shared_segments(&self) -> bool {
        let is_shared = |segment: &Segment| matches!(segment, Segment::Template(own) if own.texts().len() > 2);
        self.names.len() > 1 && self.segments.iter().any(is_shared)
    }

    /// Whether a matching path also has this pattern's own case and no empty capture, after `skipped` segments.
    pub(super) fn is_spelt_in(&self, path: &[Cow<'_, str>], skipped: usize) -> bool {
        let is_spelt = |((part, segment), found): ((&str, &Segment), &Cow<'_, str>)| match segment {
            Segment::Literal(_) => decode(part) == *found,
            Segment::Template(template) if template.is_whole() => true,
            Segment::Template(template) => {
                let split = template.split(found, Greed::First).unwrap_or_default();
                let values: Vec<_> = split.into_iter().filter_map(|range| found.get(range)).collect();
                !values.contains(&"") && fill(part, &mut values.into_iter()) == *found
            }
        };
        parts(&self.text)
            .zip(&self.segments)
            .zip(path)
            .skip(skipped)
            .all(is_spelt)
    }

    /// The decoded segments of a path that is spelt as this pattern is, and has these captures.
    pub(crate) fn filled(&self, captures: &[String]) -> Vec<String> {
        let mut values = captures.iter().map(String::as_str);
        parts(&self.text).map(|part| fill(part, &mut values)).collect()
    }

    /// Whether this pattern ends in a literal segment, and `path`, which must match it, has no segments beyond that.
    pub(crate) fn ends_at_its_literal(&self, path: &str) -> bool {
        matches!(self.segments.last(), Some(Segment::Literal(_))) && parts(path).count() == self.segments.len()
    }

    /// Whether every path that begins with `other` begins with this too.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.depth() <= other.depth() && self.pairs(other).all(|(own, other)| own.covers(other))
    }

    /// Whether some path begins with both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.pairs(other).all(|(own, other)| own.overlaps(other))
    }

    fn pairs<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a Segment, &'a Segment)> {
        self.segments.iter().zip(&other.segments)
    }
}

fn parts(text: &str) -> impl Iterator<Item = &str> {
    text.split('/').filter(|part| !part.is_empty())
}

/// One segment of a pattern as it is written, decoded, and with the next `values` in place of its captures.
fn fill<'v>(part: &str, values: &mut impl Iterator<Item = &'v str>) -> String {
    let mut filled = String::new();
    for (place, text) in pieces(part).unwrap_or_default().0.into_iter().enumerate() {
        if place > 0 {
            filled.extend(values.next());
        }
        filled.push_str(&decode(text));
    }
    filled
}
