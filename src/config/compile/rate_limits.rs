//! `rate_limits`, and a route's list of them.

use std::sync::Arc;

use super::credentials::free_header;
use super::includes::Entries;
use super::loader::{Loader, Named};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::config::read::value::{List, Number, PerTime};
use crate::limit::{Limit, Part, RouteLimit};
use crate::rate::BucketSize;
use crate::route::PathPattern;
use crate::snapshot::Listener;
use crate::telemetry::metrics;
use crate::text::suggest;

const WORDS: [(&str, Part); 4] = [
    ("tenant", Part::Tenant),
    ("client", Part::Client),
    ("subject", Part::Subject),
    ("address", Part::Address),
];

/// Captures get their places when a route names the limit.
pub(super) fn compile(
    loader: &mut Loader<'_>,
    entries: Entries<file::RateLimit>,
    listener: &Listener,
) -> Named<RouteLimit> {
    let entry =
        |(name, (at, entry)): (String, _)| (name.clone(), Some(Arc::new(limit(loader, at, name, entry, listener))));
    Named {
        section: "rate_limits",
        entries: entries.into_iter().map(entry).collect(),
    }
}

fn limit(loader: &mut Loader<'_>, at: At, name: String, entry: file::RateLimit, listener: &Listener) -> RouteLimit {
    if !name.is_ascii() || name.contains(['"', '\\']) {
        loader.fault(
            &at,
            format!("the name `{name}` cannot stand in a RateLimit header"),
            "use ASCII without \\ or \"",
        );
    }
    let size = size(loader, &at, entry.rate, entry.burst);
    let by: Vec<_> = entry
        .by
        .0
        .iter()
        .filter_map(|text| part(loader, &at.join("by"), text))
        .collect();
    if by.contains(&Part::Address) && listener.dialect.is_some() && listener.trusted_proxies.is_empty() {
        let cause =
            format!("the limit `{name}` counts by address, which behind a proxy may be that proxy's for every caller");
        loader.warn(&at.join("by"), cause, "name the proxy in listen.trusted_proxies");
    }
    let limit = Limit {
        size,
        methods: loader.methods(&at.join("methods"), entry.methods),
        remaining_header: entry
            .remaining_header
            .and_then(|name| free_header(loader, &at.join("remaining_header"), &name)),
        refusals: metrics().rate_limited.with_label_values(&[&name]),
        name,
    };
    RouteLimit {
        limit: Arc::new(limit),
        by,
    }
}

pub(super) fn size(loader: &mut Loader<'_>, at: &At, rate: PerTime, burst: Option<Number<u32>>) -> BucketSize {
    let burst = burst.map_or(rate.count, |burst| burst.0);
    if burst == 0 {
        loader.fault(
            &at.join("burst"),
            "`burst` is zero, so every request would be refused",
            "use at least 1",
        );
    }
    BucketSize { rate: rate.0, burst }
}

fn part(loader: &mut Loader<'_>, at: &At, text: &str) -> Option<Part> {
    if let Some(name) = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        return Some(Part::Capture(name.into(), 0));
    }
    WORDS
        .into_iter()
        .find(|(word, _)| *word == text)
        .map(|(_, part)| part)
        .or_else(|| {
            let cause = format!("`{text}` is neither something to count by nor a capture such as \"{{id}}\"");
            loader.fail(at, cause, suggest(text, WORDS.map(|(word, _)| word)))
        })
}

pub(super) fn for_route(
    loader: &mut Loader<'_>,
    at: &At,
    names: List,
    path: &PathPattern,
    known: &Named<RouteLimit>,
) -> Vec<RouteLimit> {
    let mut limits: Vec<RouteLimit> = Vec::new();
    for name in names.into_strings() {
        if limits.iter().any(|own| own.limit.name == name) {
            loader.fault(at, format!("`{name}` is listed twice"), "list it once");
        }
        let Some(named) = known.find(loader, at, &name) else {
            continue;
        };
        let place = |part: &Part| {
            let Part::Capture(capture, _) = part else {
                return Some(part.clone());
            };
            match path.capture_names().position(|own| own == capture) {
                Some(place) => Some(Part::Capture(capture.clone(), place)),
                None => loader.fail(
                    at,
                    format!(
                        "the limit `{name}` counts by {{{capture}}}, which the path `{}` does not capture",
                        path.text
                    ),
                    "capture it in `path`, or give this route another limit",
                ),
            }
        };
        limits.push(RouteLimit {
            limit: Arc::clone(&named.limit),
            by: named.by.iter().filter_map(place).collect(),
        });
    }
    limits
}
