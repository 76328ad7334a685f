//! One sample segment for each set of templates that some segment matches and no others.
//!
//! All templates are run side by side as one automaton, over their own letters and one that stands for all others.

use std::collections::{BTreeSet, HashSet, VecDeque};

use super::regions::{Budget, TooComplex};
use crate::route::Template;

/// The sets grow exponentially with templates that have text between two captures.
const STEPS: usize = 300_000;

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Letter(char),
    One,
    Many,
}

/// Each pair is a pattern, and a place that has been reached in it.
type State = BTreeSet<(usize, usize)>;

fn tokens(template: &Template, capture: &[Token]) -> Vec<Token> {
    let texts = template
        .texts()
        .iter()
        .map(|text| Vec::from_iter(text.chars().map(Token::Letter)));
    Vec::from_iter(texts)
        .join(&Token::One)
        .into_iter()
        .flat_map(|own| if own == Token::One { capture.to_vec() } else { vec![own] })
        .collect()
}

/// None of `templates` is a whole segment. No sample is one of `literals`, and each matches some template.
pub(super) fn samples(
    templates: &[&Template],
    literals: &[&str],
    budget: &mut Budget,
) -> Result<Vec<String>, TooComplex> {
    // Among templates that only have an ending, the longest ending that fits decides which others do.
    if let Some(endings) = templates
        .iter()
        .map(|own| own.suffix_alone())
        .collect::<Option<Vec<_>>>()
    {
        let named: BTreeSet<_> = endings.iter().chain(literals).flat_map(|own| own.chars()).collect();
        let other = unused_letter(|letter| named.contains(&letter));
        return Ok(endings.iter().map(|ending| format!("{other}{ending}")).collect());
    }
    let mut own_budget = Budget(STEPS);
    let mut patterns: Vec<_> = templates
        .iter()
        .map(|own| tokens(own, &[Token::One, Token::Many]))
        .collect();
    let lenient = templates.iter().filter(|own| own.may_capture_nothing());
    patterns.extend(lenient.map(|own| tokens(own, &[Token::Many])));
    let first_literal = patterns.len();
    let matched = literals
        .iter()
        .filter(|text| templates.iter().any(|own| own.matches(text)));
    patterns.extend(matched.map(|text| text.chars().map(Token::Letter).collect()));

    let letter = |token: &Token| {
        if let Token::Letter(own) = token {
            Some(*own)
        } else {
            None
        }
    };
    let named: BTreeSet<_> = patterns.iter().flatten().filter_map(letter).collect();
    let other = unused_letter(|letter| named.contains(&letter));
    let start = with_skips(&patterns, (0..patterns.len()).map(|pattern| (pattern, 0)));
    let (mut seen, mut regions, mut samples) = (HashSet::new(), HashSet::new(), Vec::new());
    let mut queue = VecDeque::from([(start, String::new())]);
    while let Some((state, text)) = queue.pop_front() {
        for letter in [other].iter().chain(&named) {
            budget.spend(state.len())?;
            own_budget.spend(state.len())?;
            let step = |&(pattern, place): &(usize, usize)| match patterns.get(pattern)?.get(place)? {
                Token::Letter(own) if own != letter => None,
                Token::Letter(_) | Token::One => Some((pattern, place + 1)),
                Token::Many => Some((pattern, place)),
            };
            let next = with_skips(&patterns, state.iter().filter_map(step));
            if next.is_empty() || !seen.insert(next.clone()) {
                continue;
            }
            budget.spend(8 * next.len())?;
            let ended = next
                .iter()
                .filter(|(pattern, place)| patterns.get(*pattern).is_some_and(|own| own.len() == *place));
            let (region, text): (Vec<_>, _) = (ended.map(|(pattern, _)| *pattern).collect(), format!("{text}{letter}"));
            if region.last().is_some_and(|last| *last < first_literal) && regions.insert(region) {
                samples.push(text.clone());
            }
            queue.push_back((next, text));
        }
    }
    // The longer samples have no empty capture, and so make better examples.
    samples.sort_by_key(|text| !text.contains(other));
    Ok(samples)
}

/// A letter that case does not change, and that `is_used` does not hold for.
pub(super) fn unused_letter(is_used: impl Fn(char) -> bool) -> char {
    let mut letters = "xqz0123456789"
        .chars()
        .chain('\u{4e00}'..='\u{9fff}')
        .chain('\u{20000}'..='\u{e0000}');
    letters.find(|letter| !is_used(*letter)).unwrap_or('\0')
}

fn with_skips(patterns: &[Vec<Token>], places: impl Iterator<Item = (usize, usize)>) -> State {
    let is_many =
        |(pattern, place): (usize, usize)| patterns.get(pattern).and_then(|own| own.get(place)) == Some(&Token::Many);
    places
        .flat_map(|own| [Some(own), is_many(own).then_some((own.0, own.1 + 1))])
        .flatten()
        .collect()
}
