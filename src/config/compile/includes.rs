//! A route's `include`: other files' routes, upstreams and rate limits.

use std::path::Path;
use std::rc::Rc;

use super::loader::{Loader, ORDINARY_FILE};
use super::{globs, route};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::config::read::value::Map;
use crate::route::{Matcher, read_path};

/// The sections that several files can add to.
#[derive(Default)]
pub(super) struct Sections {
    pub(super) routes: Vec<PlacedRoute>,
    pub(super) upstreams: Entries<file::Upstream>,
    pub(super) rate_limits: Entries<file::RateLimit>,
}

/// A section's entries by name, each with its place.
pub(super) type Entries<T> = indexmap::IndexMap<String, (At, T), foldhash::fast::RandomState>;

pub(super) struct PlacedRoute {
    pub(super) at: At,
    pub(super) name: String,
    pub(super) entry: file::Route,
    pub(super) bounds: Option<Rc<Bounds>>,
}

/// What an `include` gives to its file.
pub(super) struct Bounds(Matcher);

/// Puts the routes of each included file where its `include` stands.
pub(super) fn gather(loader: &mut Loader<'_>, main: file::Included) -> Sections {
    let (mut sections, top) = (Sections::default(), loader.top.clone());
    for mut placed in sections.add_named(loader, &top, "route", main) {
        match placed.entry.include.take() {
            Some(pattern) => sections.include(loader, &pattern, placed),
            None => sections.routes.push(placed),
        }
    }
    sections
}

impl Sections {
    /// Adds a file's upstreams and rate limits, and returns its routes. Those with no name get `stem` and their place.
    fn add_named(&mut self, loader: &mut Loader<'_>, top: &At, stem: &str, file: file::Included) -> Vec<PlacedRoute> {
        add_entries(loader, &top.join("upstreams"), file.upstreams, &mut self.upstreams);
        add_entries(
            loader,
            &top.join("rate_limits"),
            file.rate_limits,
            &mut self.rate_limits,
        );
        let placed = |(place, entry): (usize, file::Route)| PlacedRoute {
            at: top.join("routes").join(place),
            name: entry
                .name
                .as_ref()
                .map_or_else(|| format!("{stem}-{}", place + 1), |name| name.0.clone()),
            entry,
            bounds: None,
        };
        file.routes.into_iter().enumerate().map(placed).collect()
    }

    fn include(&mut self, loader: &mut Loader<'_>, pattern: &str, PlacedRoute { at, mut entry, .. }: PlacedRoute) {
        for key in at.keys().filter(|key| !["include", "path", "hosts"].contains(key)) {
            let cause = format!("`{key}` does nothing beside `include`, which takes only `path` and `hosts`");
            loader.fault(&at.join(key), cause, "write it in each route of the included file");
        }
        let Some(bounds) = route::matcher(loader, &at, &mut entry).map(|own| Rc::new(Bounds(own))) else {
            return;
        };
        let at = at.join("include");
        for path in globs::files(loader, &at, pattern) {
            let below = path.strip_prefix(at.resolve("")).unwrap_or(&path).with_extension("");
            let Some((top, file)) = read(loader, &at, &path) else {
                continue;
            };
            for mut placed in self.add_named(loader, &top, &below.to_string_lossy(), file) {
                if placed.entry.include.is_some() {
                    let remedy = "move this `include` to the main config";
                    loader.fault(
                        &placed.at.join("include"),
                        "an included file cannot include another",
                        remedy,
                    );
                    continue;
                }
                placed.bounds = Some(Rc::clone(&bounds));
                self.routes.push(placed);
            }
        }
    }
}

fn read(loader: &mut Loader<'_>, at: &At, path: &Path) -> Option<(At, file::Included)> {
    if loader.endings.contains_key(path) {
        return loader.fail(at, format!("{} is included twice", path.display()), "include it once");
    }
    let document = loader.read_whole(at, path, ORDINARY_FILE)?;
    loader.parse(&document)
}

fn add_entries<T>(loader: &mut Loader<'_>, section: &At, more: Map<T>, all: &mut Entries<T>) {
    for (name, entry) in more.0 {
        let at = section.join(&name);
        if let Some((other, _)) = all.get(&name) {
            let cause = format!(
                "`{name}` is also in the `{}` of {}",
                section.key(),
                other.path().display()
            );
            loader.fault(&at, cause, "rename one of them; all files share these names");
        } else {
            all.insert(name, (at, entry));
        }
    }
}

impl Bounds {
    /// Gives a route that names no hosts those of its `include`, and fails for one that reaches beyond that.
    pub(super) fn confine(
        &self,
        loader: &mut Loader<'_>,
        at: &At,
        entry: &file::Route,
        mut matcher: Matcher,
    ) -> Option<Matcher> {
        let Self(bounds) = self;
        if matcher.hosts.is_empty() {
            matcher.hosts.clone_from(&bounds.hosts);
        }
        if !bounds.path.covers(&matcher.path) {
            let cause = format!(
                "the path {} is outside {}, which its `include` gives",
                matcher.path.text, bounds.path.text
            );
            let remedy = format!("write the whole path, beginning with {}", bounds.path.text);
            return loader.fail(&at.join("path"), cause, remedy);
        }
        if !bounds.covers_hosts(&matcher) {
            let cause = "a host is outside the `hosts` that this file's `include` gives";
            return loader.fail(
                &at.join("hosts"),
                cause,
                "remove it, or leave `hosts` out to take all of those",
            );
        }
        let resource = entry
            .resource_metadata
            .as_ref()
            .and_then(|own| url::Url::parse(&own.resource).ok());
        let is_within = |url: &url::Url| {
            let has_path = read_path(url.path(), |segments| bounds.path.captures(segments).is_some());
            has_path == Ok(true) && bounds.has_host(url.host_str().unwrap_or_default())
        };
        if resource.is_some_and(|own| !is_within(&own)) {
            let cause = "`resource` is outside the `path` or `hosts` that this file's `include` gives";
            return loader.fail(
                &at.join("resource_metadata"),
                cause,
                "name a URL of this file's own routes",
            );
        }
        Some(matcher)
    }
}
