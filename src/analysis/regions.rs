//! Splits all requests by the hosts, methods and segments that some routes name. Within a region every request
//! matches the same routes, so one spot stands for it.

use std::collections::{BTreeMap, BTreeSet};

use super::segments::{samples, unused_letter};
use super::spot::{Spot, Step};
use crate::route::{HostPattern, Matcher, Segment, Template};

/// This bounds the walk's stack.
const DEEPEST: usize = 200;

/// The steps that an analysis may still take.
pub(super) struct Budget(pub(super) usize);

pub(super) struct TooComplex;

impl Budget {
    pub(super) fn spend(&mut self, steps: usize) -> Result<(), TooComplex> {
        self.0 = self.0.checked_sub(steps).ok_or(TooComplex)?;
        Ok(())
    }
}

struct Walk<'a, F> {
    spot: Spot,
    /// The matchers that take the path so far, and all below it.
    above: Vec<&'a Matcher>,
    budget: Budget,
    visit: F,
}

/// Calls `visit` with a spot of each region in which some route matches.
pub(super) fn for_each_region(
    matchers: Vec<&Matcher>,
    budget: Budget,
    visit: impl FnMut(&Spot),
) -> Result<(), TooComplex> {
    let spot = Spot {
        host: String::new(),
        method: String::new(),
        steps: Vec::new(),
        is_preflight: false,
    };
    Walk {
        spot,
        above: Vec::new(),
        budget,
        visit,
    }
    .descend(matchers)
}

impl<'a, F: FnMut(&Spot)> Walk<'a, F> {
    /// `matching` are the matchers that agree with the path so far, and did not end above it.
    fn descend(&mut self, matching: Vec<&'a Matcher>) -> Result<(), TooComplex> {
        let (depth, above) = (self.spot.steps.len(), self.above.len());
        self.budget.spend(if depth > DEEPEST {
            usize::MAX
        } else {
            matching.len() + 1
        })?;
        let (ended, deeper): (Vec<_>, Vec<_>) = matching.into_iter().partition(|own| own.path.depth() == depth);
        let (exact, prefixes): (Vec<_>, Vec<_>) = ended.into_iter().partition(|own| own.is_exact);
        self.above.extend(prefixes);
        self.split_hosts_and_methods(&exact)?;
        if !deeper.is_empty() || !exact.is_empty() {
            for (step, matching) in self.next_steps(&deeper)? {
                self.spot.steps.push(step);
                self.descend(matching)?;
                self.spot.steps.pop();
            }
        }
        self.above.truncate(above);
        Ok(())
    }

    /// Each kind of segment that can come next, with the matchers that take it.
    fn next_steps(&mut self, deeper: &[&'a Matcher]) -> Result<Vec<(Step, Vec<&'a Matcher>)>, TooComplex> {
        let depth = self.spot.steps.len();
        let (mut literals, mut templates) = (
            BTreeMap::<&str, Vec<_>>::new(),
            BTreeMap::<_, (&Template, Vec<_>)>::new(),
        );
        for matcher in deeper {
            match matcher.path.segments().get(depth) {
                Some(Segment::Literal(text)) => literals.entry(text).or_default().push(*matcher),
                Some(Segment::Template(own)) => templates
                    .entry(own.texts())
                    .or_insert((own, Vec::new()))
                    .1
                    .push(*matcher),
                None => {}
            }
        }
        let partial: Vec<_> = templates
            .values()
            .map(|(own, _)| *own)
            .filter(|own| !own.is_whole())
            .collect();
        let names: Vec<_> = literals.keys().copied().collect();
        self.budget.spend((names.len() + partial.len()) * templates.len())?;
        let mut unnamed = format!("x{}", depth + 1);
        if literals.contains_key(unnamed.as_str()) || partial.iter().any(|own| own.matches(&unnamed)) {
            let texts = || {
                partial
                    .iter()
                    .flat_map(|own| own.texts())
                    .map(String::as_str)
                    .chain(names.iter().copied())
            };
            unnamed = unused_letter(|letter| texts().any(|text| text.contains(letter))).into();
        }
        let sampled = [unnamed]
            .into_iter()
            .chain(samples(&partial, &names, &mut self.budget)?);
        let steps = sampled.map(|text| (Step::sample(text), Vec::new()));
        let mut steps: Vec<_> = steps
            .chain(literals.into_iter().map(|(text, own)| (Step::fixed(text), own)))
            .collect();
        for (step, matching) in &mut steps {
            let taking = templates.values().filter(|(own, _)| own.matches(&step.text));
            matching.extend(taking.flat_map(|(_, matchers)| matchers));
            self.budget.spend(matching.len())?;
        }
        Ok(steps)
    }

    fn split_hosts_and_methods(&mut self, exact: &[&Matcher]) -> Result<(), TooComplex> {
        let matching = || self.above.iter().chain(exact);
        if matching().next().is_none() {
            return Ok(());
        }
        let hosts = hosts(matching().flat_map(|own| &own.hosts));
        let methods = methods(matching().flat_map(|own| &own.methods));
        self.budget.spend(self.above.len() + 8 * hosts.len() * methods.len())?;
        for is_preflight in [false, true] {
            for (host, method) in hosts
                .iter()
                .flat_map(|host| methods.iter().map(move |method| (host, method)))
            {
                self.spot.host.clone_from(host);
                self.spot.method.clone_from(method);
                self.spot.is_preflight = is_preflight;
                (self.visit)(&self.spot);
            }
        }
        Ok(())
    }
}

/// Each host that is named, another under each wildcard, and one under none.
fn hosts<'a>(patterns: impl Iterator<Item = &'a HostPattern>) -> Vec<String> {
    let (mut names, mut parents) = (BTreeSet::new(), BTreeSet::new());
    for pattern in patterns {
        match pattern {
            HostPattern::Exact(name) => names.insert(name.as_str()),
            HostPattern::Under(parent) => parents.insert(parent.as_str()),
        };
    }
    let unnamed = |first: &str, parent: &str| {
        let labels = [first.to_owned()]
            .into_iter()
            .chain((1..).map(|number| format!("x{number}")));
        labels
            .map(|label| format!("{label}.{parent}"))
            .find(|own| !names.contains(own.as_str()))
    };
    let mut others = ["example.com".to_owned()]
        .into_iter()
        .chain((1..).map(|number| format!("x{number}.example")));
    let other = others
        .find(|own| !parents.contains(own.as_str()))
        .and_then(|parent| unnamed("api", &parent));
    let under = parents.iter().filter_map(|parent| unnamed("x1", parent));
    other
        .into_iter()
        .chain(under)
        .chain(names.iter().map(|own| (*own).to_owned()))
        .collect()
}

/// Each method that is named, and one that is not. The usual ones come first, since examples are taken from those.
fn methods<'a>(named: impl Iterator<Item = &'a String>) -> Vec<String> {
    const USUAL: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];
    let mut methods: BTreeSet<_> = named.cloned().collect();
    let mut others = USUAL
        .map(String::from)
        .into_iter()
        .chain((1..).map(|length| "X".repeat(length)));
    methods.extend(others.find(|own| !methods.contains(own)));
    let mut methods = Vec::from_iter(methods);
    methods.sort_by_key(|method| USUAL.iter().position(|own| own == method).unwrap_or(USUAL.len()));
    methods
}
