//! One request that stands for many, and what routes capture of it.

use std::borrow::Cow;

use http::{HeaderMap, Method, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::Request;
use crate::route::{HostPattern, Matcher, PathPattern, Piece, Rewrite, Segment, Table};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'!')
    .remove(b'$')
    .remove(b'&')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b'+')
    .remove(b',')
    .remove(b'=')
    .remove(b':')
    .remove(b'@');

#[derive(Clone)]
pub(super) struct Spot {
    pub(super) host: String,
    pub(super) method: String,
    pub(super) steps: Vec<Step>,
    /// The request is a preflight that asks about `method`.
    pub(super) is_preflight: bool,
}

/// One decoded segment of a path.
#[derive(Clone, PartialEq)]
pub(super) struct Step {
    pub(super) text: String,
    /// A route names this very segment. Any other is a sample of many.
    pub(super) is_fixed: bool,
}

/// What a capture holds in all the requests that a spot stands for. Equal terms hold equal values.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Term {
    Fixed(String),
    Variable(String),
}

impl Step {
    pub(super) fn fixed(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            is_fixed: true,
        }
    }

    pub(super) fn sample(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            is_fixed: false,
        }
    }
}

pub(super) fn segments(steps: &[Step]) -> Vec<Cow<'_, str>> {
    steps.iter().map(|step| step.text.as_str().into()).collect()
}

/// A path that begins with both patterns, which must overlap, and is as long as the longer.
pub(super) fn common_path(one: &PathPattern, other: &PathPattern) -> Vec<Step> {
    let step = |depth: usize| {
        let filler = format!("x{}", depth + 1);
        match [one, other].map(|own| own.segments().get(depth)) {
            [Some(Segment::Literal(text)), _] | [_, Some(Segment::Literal(text))] => Some(Step::fixed(text)),
            [Some(Segment::Template(own)), Some(Segment::Template(theirs))] => {
                own.common_segment(theirs, &filler).map(Step::sample)
            }
            [Some(Segment::Template(own)), None] | [None, Some(Segment::Template(own))] => {
                Some(Step::sample(own.texts().join(&filler)))
            }
            [None, None] => None,
        }
    };
    (0..).map_while(step).collect()
}

/// One host of the matcher's, for each that it lists.
pub(super) fn hosts_of(matcher: &Matcher) -> Vec<String> {
    let name = |host: &HostPattern| host.to_string().replace('*', "x1");
    let any = matcher.hosts.is_empty().then(|| "other.example".into());
    matcher.hosts.iter().map(name).chain(any).collect()
}

/// A path that a route would rewrite to `backend`, if the captures that it moves are whole segments.
pub(super) fn before_rewrite(rewrite: Option<&Rewrite>, backend: &[Step]) -> Vec<Step> {
    let Some(Rewrite { mapping, .. }) = rewrite else {
        return backend.into();
    };
    let mut captures = Vec::from_iter(
        (1..)
            .zip(mapping.from.capture_names())
            .map(|(number, _)| format!("y{number}")),
    );
    let (mut depth, mut is_in_a_segment) = (0, false);
    let mut note = |is_a_slash: bool| {
        depth += usize::from(!is_a_slash && !is_in_a_segment);
        is_in_a_segment = !is_a_slash;
        depth
    };
    for piece in &mapping.pieces {
        match piece {
            Piece::Text(text) => text.chars().for_each(|letter| _ = note(letter == '/')),
            Piece::Capture(place) => {
                let (step, value) = (backend.get(note(false) - 1), captures.get_mut(*place));
                value
                    .into_iter()
                    .zip(step)
                    .for_each(|(value, step)| value.clone_from(&step.text));
            }
        }
    }
    let front = mapping.from.filled(&captures).into_iter().map(Step::sample);
    front.chain(backend.iter().skip(depth).cloned()).collect()
}

impl Spot {
    /// The index of the route that takes it.
    pub(super) fn route_in(&self, table: &Table) -> Option<usize> {
        let find = if self.is_preflight {
            Table::find_for_preflight
        } else {
            Table::find
        };
        Some(find(table, &self.host, &self.method, &segments(&self.steps))?.0)
    }

    pub(super) fn captures(&self, pattern: &PathPattern) -> Vec<String> {
        pattern.captures(&segments(&self.steps)).unwrap_or_default()
    }

    /// A term for each capture of a pattern that matches.
    pub(super) fn terms(&self, pattern: &PathPattern) -> Vec<Term> {
        let (mut values, mut terms) = (self.captures(pattern).into_iter(), Vec::new());
        for (depth, (segment, step)) in pattern.segments().iter().zip(&self.steps).enumerate() {
            let Segment::Template(template) = segment else {
                continue;
            };
            for (part, value) in (1..template.texts().len()).zip(&mut values) {
                terms.push(match (step.is_fixed, template.is_whole()) {
                    (true, _) => Term::Fixed(value),
                    (false, true) => Term::Variable(depth.to_string()),
                    (false, false) => Term::Variable(format!("{depth}, part {part} of {:?}", template.texts())),
                });
            }
        }
        terms
    }

    /// The path that the backend gets, in a form that is equal only where that is so for every request of the spot.
    pub(super) fn backend_path(&self, rewrite: Option<&Rewrite>) -> String {
        let (pieces, terms, depth) = match rewrite.map(|own| &own.mapping) {
            Some(mapping) => (&mapping.pieces[..], self.terms(&mapping.from), mapping.from.depth()),
            None => (&[][..], Vec::new(), 0),
        };
        let piece = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Capture(place) => match terms.get(*place) {
                Some(Term::Fixed(text)) => text.clone(),
                Some(Term::Variable(name)) => format!("{{{name}}}"),
                None => String::new(),
            },
        };
        let step = |(depth, step): (usize, &Step)| {
            if step.is_fixed {
                format!("/{}", step.text)
            } else {
                format!("/{{{depth}}}")
            }
        };
        let rest: String = self.steps.iter().enumerate().skip(depth).map(step).collect();
        pieces
            .iter()
            .map(piece)
            .collect::<String>()
            .trim_end_matches('/')
            .to_owned()
            + &rest
    }

    pub(super) fn path(&self) -> String {
        let segments = self
            .steps
            .iter()
            .map(|step| utf8_percent_encode(&step.text, ESCAPED).to_string());
        format!("/{}", Vec::from_iter(segments).join("/"))
    }

    pub(super) fn url(&self) -> String {
        format!("https://{}{}", self.host, self.path())
    }

    pub(super) fn request(&self) -> Option<Request> {
        let (mut headers, mut method) = (HeaderMap::new(), self.method.parse().ok()?);
        if self.is_preflight {
            headers.insert(header::ORIGIN, "https://app.example".parse().ok()?);
            headers.insert(header::ACCESS_CONTROL_REQUEST_METHOD, self.method.parse().ok()?);
            method = Method::OPTIONS;
        }
        Request::new(method, &self.url(), headers, None).ok()
    }
}
