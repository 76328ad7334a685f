//! Routes by their paths, one segment at each level.

use std::borrow::Cow;

use foldhash::HashMap;

use super::PathPattern;
use super::pattern::Segment;
use super::template::Template;
use crate::text::fold_case;

#[derive(Default)]
pub(super) struct Node {
    /// The routes whose path ends here, in config order.
    routes: Vec<usize>,
    literals: HashMap<String, Self>,
    /// The children for segments with captures. Most nodes have only the one for a whole segment.
    captures: Vec<(Template, Self)>,
}

impl Node {
    pub(super) fn insert(&mut self, path: &PathPattern, route: usize) {
        let end = path.segments.iter().fold(self, |node, segment| match segment {
            Segment::Literal(text) => node.literals.entry(text.clone()).or_default(),
            Segment::Template(template) => node.below_capture(template),
        });
        end.routes.push(route);
    }

    fn below_capture(&mut self, template: &Template) -> &mut Self {
        let place = self
            .captures
            .iter()
            .position(|(own, _)| own == template)
            .unwrap_or_else(|| {
                self.captures.push((template.clone(), Self::default()));
                self.captures.len() - 1
            });
        &mut self.captures[place].1
    }

    pub(super) fn first(&self, path: &[Cow<'_, str>], fits: &impl Fn(usize, bool) -> bool) -> Option<usize> {
        let here = self.routes.iter().copied().find(|route| fits(*route, path.is_empty()));
        let Some((segment, rest)) = path.split_first() else {
            return here;
        };
        let has_texts = !self.literals.is_empty() || self.captures.iter().any(|(own, _)| !own.is_whole());
        let folded = if has_texts {
            fold_case(segment)
        } else {
            Cow::Borrowed(&**segment)
        };
        let literal = self.literals.get(&*folded);
        let fits_segment = |own: &Template| {
            if own.is_whole() {
                !segment.is_empty()
            } else {
                own.matches_folded(&folded)
            }
        };
        let captures = self.captures.iter().filter(|(template, _)| fits_segment(template));
        let below = literal.into_iter().chain(captures.map(|(_, node)| node));
        below.filter_map(|node| node.first(rest, fits)).chain(here).min()
    }

    /// Adds the routes whose path covers `path`, and perhaps a few others.
    pub(super) fn find_covering(&self, path: &[Segment], found: &mut Vec<usize>) {
        found.extend(&self.routes);
        let Some((segment, rest)) = path.split_first() else {
            return;
        };
        for (node, _) in self.children(segment, false).filter(|(_, covers)| *covers) {
            node.find_covering(rest, found);
        }
    }

    /// Adds the routes that have only some of the paths below `path`, and perhaps a few others.
    pub(super) fn find_reaching_into(&self, path: &[Segment], covers: bool, found: &mut Vec<usize>) {
        if !covers {
            found.extend(&self.routes);
        }
        match path.split_first() {
            Some((segment, rest)) => self
                .children(segment, true)
                .for_each(|(node, also)| node.find_reaching_into(rest, covers && also, found)),
            None => (self.literals.values().chain(self.captures.iter().map(|(_, node)| node)))
                .for_each(|node| node.find_reaching_into(&[], false, found)),
        }
    }

    /// The children that may overlap `segment`, each with whether it covers that.
    fn children<'a>(&'a self, segment: &'a Segment, wants_all: bool) -> impl Iterator<Item = (&'a Self, bool)> {
        let (same, all) = match segment {
            Segment::Literal(text) => (self.literals.get(text).map(|node| (node, true)), None),
            Segment::Template(_) => (
                None,
                wants_all.then(|| self.literals.values().map(|node| (node, false))),
            ),
        };
        let covers = move |own: &Template| match segment {
            Segment::Literal(text) => own.matches(text),
            Segment::Template(other) => own.covers(other),
        };
        let captures = self.captures.iter().map(move |(own, node)| (node, covers(own)));
        same.into_iter().chain(all.into_iter().flatten()).chain(captures)
    }
}
