//! One segment of a path with captures in it, such as `{id}`, `v{n}` or `{name}.{ext}`.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use crate::text::fold_case;

/// The bytes of a segment that each capture takes.
pub(super) type Split = SmallVec<[Range<usize>; 2]>;

/// A letter that stands for any capture's value, since no path's own text has it.
const ANY_VALUE: &str = "\0";

/// The texts around the captures, percent-decoded and case-folded. There is one more of them than there are captures.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Template(pub(super) Vec<String>);

/// Which capture takes the most, where the text between two occurs several times. Backends differ on that.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Greed {
    First,
    Last,
}

impl Template {
    pub(crate) fn texts(&self) -> &[String] {
        &self.0
    }

    /// The text after the capture, if one capture begins the segment and there is no other.
    pub(crate) fn suffix_alone(&self) -> Option<&str> {
        match self.0.as_slice() {
            [prefix, suffix] if prefix.is_empty() => Some(suffix),
            _ => None,
        }
    }

    /// Whether it is one capture of the whole segment.
    pub(crate) fn is_whole(&self) -> bool {
        self.suffix_alone() == Some("")
    }

    /// `{id}:submit` takes `:submit` too, as it always has. No other capture can be empty.
    pub(crate) fn may_capture_nothing(&self) -> bool {
        self.suffix_alone().is_some_and(|suffix| !suffix.is_empty())
    }

    pub(crate) fn matches(&self, segment: &str) -> bool {
        self.matches_folded(&fold_case(segment))
    }

    pub(super) fn matches_folded(&self, folded: &str) -> bool {
        self.split_folded(folded, Greed::First).is_some()
    }

    #[inline]
    pub(super) fn split(&self, segment: &str, greed: Greed) -> Option<Split> {
        if self.is_whole() {
            return (!segment.is_empty()).then(|| smallvec![0..segment.len(); 1]);
        }
        self.split_around_texts(segment, greed)
    }

    fn split_around_texts(&self, segment: &str, greed: Greed) -> Option<Split> {
        let folded = fold_case(segment);
        let mut split = self.split_folded(&folded, greed)?;
        if !segment.is_ascii() {
            // Folding keeps the number of letters, but not of bytes.
            let unfolded = |place: usize| {
                let letters = folded.get(..place).map_or(0, |before| before.chars().count());
                segment
                    .char_indices()
                    .nth(letters)
                    .map_or(segment.len(), |(own, _)| own)
            };
            split
                .iter_mut()
                .for_each(|own| *own = unfolded(own.start)..unfolded(own.end));
        }
        Some(split)
    }

    fn split_folded(&self, folded: &str, greed: Greed) -> Option<Split> {
        let [prefix, between @ .., suffix] = self.0.as_slice() else {
            return None;
        };
        let inner = folded.strip_prefix(prefix.as_str())?.strip_suffix(suffix.as_str())?;
        let (mut rest, mut split) = (prefix.len()..prefix.len() + inner.len(), Split::new());
        for step in 0..between.len() {
            let mut letters = folded.get(rest.clone())?.chars();
            if greed == Greed::First {
                let text = between.get(between.len() - 1 - step)?;
                letters.next_back()?;
                let start = rest.start + letters.as_str().rfind(text.as_str())?;
                split.push(start + text.len()..rest.end);
                rest.end = start;
            } else {
                let text = between.get(step)?;
                let start = rest.start + letters.next()?.len_utf8() + letters.as_str().find(text.as_str())?;
                split.push(rest.start..start);
                rest.start = start + text.len();
            }
        }
        if rest.is_empty() && !self.may_capture_nothing() {
            return None;
        }
        split.push(rest);
        split.sort_unstable_by_key(|range| range.start);
        Some(split)
    }

    /// Whether this matches every segment that `other` matches.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.is_whole()
            || (self.matches(&other.0.join(ANY_VALUE))
                && (!other.may_capture_nothing() || self.matches(&other.0.concat())))
    }

    /// A segment that both match, with `filler` in each of their captures.
    pub(crate) fn common_segment(&self, other: &Self, filler: &str) -> Option<String> {
        let ([own_start, own @ .., own_end], [their_start, theirs @ .., their_end]) = (&self.0[..], &other.0[..])
        else {
            return None;
        };
        let start = std::cmp::max_by_key(own_start, their_start, |text| text.len());
        let end = std::cmp::max_by_key(own_end, their_end, |text| text.len());
        let fits = start.starts_with(own_start)
            && start.starts_with(their_start)
            && end.ends_with(own_end)
            && end.ends_with(their_end);
        let theirs = theirs.iter().filter(|_| own != theirs);
        let texts = [start].into_iter().chain(own).chain(theirs).chain([end]);
        fits.then(|| Vec::from_iter(texts.map(String::as_str)).join(filler))
    }
}
