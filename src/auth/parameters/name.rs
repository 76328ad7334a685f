//! A parameter's name, and the other spellings that backends take for it.

use crate::text::fold_name;

/// The deepest nesting of brackets is half of PHP's `max_input_nesting_level`, which is often lowered.
const DEEPEST: usize = 32;

#[derive(Clone)]
pub(crate) struct ParameterName {
    pub(crate) text: String,
    /// `filter[org]` has the steps `filter` and `org`.
    steps: Vec<String>,
}

impl ParameterName {
    pub(crate) fn new(text: &str) -> Self {
        Self {
            text: text.into(),
            steps: steps(text).collect(),
        }
    }

    /// Whether a backend could take the value of `other` for this parameter's, or for an item of it.
    ///
    /// Express 4 and Rack read `[org]` as `org`, and PHP reads `org[id` as `org_id`.
    pub(crate) fn is_filled_by(&self, other: &str) -> bool {
        self.fits(other, |other| other.starts_with(&self.steps))
    }

    /// Whether `other` in the same query could fill this parameter or remove it. `filter` replaces `filter[org]`, and
    /// PHP drops all of `filter` for one name that is nested too deeply.
    pub(crate) fn is_changed_by(&self, other: &str) -> bool {
        let is_too_deep = other.matches('[').count() > DEEPEST;
        self.fits(other, |other| {
            other.starts_with(&self.steps)
                || self.steps.starts_with(other)
                || (is_too_deep && other.first() == self.steps.first())
        })
    }

    /// Whether a form's field could fill or remove this parameter. Rack lets `filter[x]` replace all of `filter`.
    pub(crate) fn is_changed_by_field(&self, other: &str) -> bool {
        self.fits(other, |other| other.first() == self.steps.first())
    }

    /// Whether `other` is this name with other separators, or has a reading whose steps pass `test`.
    fn fits(&self, other: &str, test: impl Fn(&[String]) -> bool) -> bool {
        let Some(first) = self.steps.first() else {
            return other == self.text;
        };
        // A form may have a million short names, so these are passed over without a copy.
        if other.len() < first.chars().count() {
            return false;
        }
        let fits = |other: &str| {
            // A name with more steps than this one has letters cannot be another spelling of it.
            let other: Vec<_> = steps(other).take(self.text.len() + 1).collect();
            !other.is_empty() && (test(&other) || other.concat() == self.steps.concat())
        };
        fits(other) || (self.steps.len() > 1 && other.contains('[') && fits(&without_text_between_brackets(other)))
    }
}

/// Express 4 reads `a[b]c[d]` as `a[b][d]`, and `a[b[c]` as `a[c]`.
fn without_text_between_brackets(name: &str) -> String {
    let mut pieces = name.split('[');
    let parent = pieces.next().unwrap_or_default();
    let closed = pieces.filter_map(|piece| Some(piece.split_once(']')?.0));
    closed.fold(parent.into(), |name: String, step| name + "[" + step)
}

/// PHP ends a name at a NUL, and `URLSearchParams` drops a first `?`.
fn steps(name: &str) -> impl Iterator<Item = String> {
    let is_ignored =
        |letter: char| letter.is_whitespace() || letter.is_control() || "?\u{feff}\u{fffd}".contains(letter);
    let steps = name.split('\0').next().unwrap_or_default().split(['[', ']']);
    steps
        .map(move |step| fold_name(step.trim_matches(is_ignored)))
        .filter(|step| !step.is_empty())
}
