//! A route's `openapi`: an exact route for each operation, and one that refuses all else below them.

mod document;
mod references;
mod remarks;
mod security;

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use self::document::{Document, Operation};
use self::remarks::Remarks;
use self::security::Schemes;
use super::access::Context;
use super::loader::Loader;
use super::routes::RouteList;
use super::{credentials, foreign_syntax, route};
use crate::auth::{Access, Mode};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::config::read::value::Text;
use crate::route::{Matcher, PathPattern, Preflights, Segment};
use crate::snapshot::Route;

/// The operations of all documents together, each counted once for each of its hosts.
pub(super) const MOST_OPERATIONS: usize = 20_000;
/// A request's segment is tried against each kind of template, such as `{name}.json`, in turn.
const MOST_TEMPLATES: usize = 500;

/// A route's document, read but not yet compiled.
pub(super) struct Api {
    settings: file::OpenApi,
    document: Document,
    remarks: Remarks,
}

/// What all of a document's operations are compiled from.
pub(super) struct Mount<'a> {
    pub(super) at: &'a At,
    pub(super) name: &'a str,
    pub(super) entry: file::Route,
    pub(super) matcher: Matcher,
    pub(super) context: &'a Context<'a>,
}

/// What an operation's `security` says of a caller with no credential.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Guests {
    Refused,
    Unmentioned,
    Optional,
    Public,
}

impl Api {
    /// Reads the document, and gives an entry that has no `path` the document's own.
    pub(super) fn read(
        loader: &mut Loader<'_>,
        at: &At,
        settings: file::OpenApi,
        entry: &mut file::Route,
    ) -> Option<Self> {
        for (key, is_set) in [("exact", entry.exact), ("deny", entry.deny)] {
            if is_set {
                return loader.fail(&at.join(key), format!("`{key}` cannot go with `openapi`"), "remove it");
            }
        }
        let mut remarks = Remarks::default();
        let document = document::read(loader, &at.join("openapi"), &at.resolve(&settings.file), &mut remarks)?;
        entry.path = entry.path.take().or(document.base_path.clone().map(Text));
        if entry.path.is_none() {
            let cause = "the URL of the document's first server does not show where its path begins";
            return loader.fail(&at.join("openapi"), cause, "give the route a `path`");
        }
        Some(Self {
            settings,
            document,
            remarks,
        })
    }

    pub(super) fn add_routes(self, loader: &mut Loader<'_>, mount: &Mount<'_>, list: &mut RouteList) -> Option<()> {
        let Self {
            settings,
            document,
            mut remarks,
        } = self;
        let (faults_before, warnings_before) = (loader.faults.len(), loader.warnings.len());
        list.operations += document.operations.len() * mount.matcher.hosts.len().max(1);
        if list.operations > MOST_OPERATIONS {
            let cause = format!(
                "the config is too large: it has over {MOST_OPERATIONS} operations, counting each once for each host"
            );
            return loader.fail(
                &mount.at.join("openapi"),
                cause,
                "mount fewer documents, or name hosts with a wildcard",
            );
        }
        let rest = mount.rest(loader).filter(|_| loader.faults.len() == faults_before)?;
        let operations = mount.ranked(loader, &document.operations, &mut remarks)?;
        let mut alike: HashMap<_, Vec<&Operation>> = HashMap::new();
        for (path, operation) in &operations {
            alike
                .entry((&operation.method, path.segments()))
                .or_default()
                .push(operation);
        }
        let schemes = Schemes::of(&document.operations, &settings, &mount.entry);
        let first = list.routes.len();
        for (path, operation) in &operations {
            // No request shows which of two such operations it is for, so it must meet the security of both.
            let alike = alike.get(&(&operation.method, path.segments()))?;
            if alike.len() > 16 {
                let cause = format!("over 16 operations take the same requests as {operation}");
                return loader.fail(
                    &mount.at.join("openapi"),
                    cause,
                    "write routes for this API in place of `openapi`",
                );
            }
            let entry = mount.entry_for(operation, alike, &settings, &mut remarks);
            let (matcher, metadata) = (
                mount.matcher_for(&entry, operation, path),
                entry.resource_metadata.clone(),
            );
            let route = route::compile(loader, mount.at, mount.name, entry, &matcher, mount.context);
            if let Some(mut route) = route {
                add_security(&mut route, operation, alike, &schemes, &mut remarks);
                mount.open_to_guests(loader, &mut route, Guests::of_all(alike), &settings);
                route.rewrite = rest.0.rewrite.as_ref().map(|own| own.narrowed_to(path));
                route.operation = Some(operation.id.clone().unwrap_or_else(|| operation.to_string()));
                list.add(loader, mount.at, (route, matcher), metadata);
            }
            if let Some(faults) = loader.faults.get_mut(faults_before..).filter(|own| !own.is_empty()) {
                faults
                    .iter_mut()
                    .for_each(|fault| fault.name_the_operation(&operation.to_string()));
                return None;
            }
        }
        super::sessions::ask_for_all_scopes(list.routes.get_mut(first..)?);
        list.add(loader, mount.at, rest, None);
        // Each operation has repeated what there is to say of the route's own keys.
        let mut seen = HashSet::new();
        let repeated = loader
            .warnings
            .extract_if(warnings_before.., |own| !seen.insert((own.line, own.cause.clone())));
        repeated.for_each(drop);
        remarks.warn(loader, &mount.at.join("openapi"));
        Some(())
    }
}

impl Mount<'_> {
    /// The route that takes what no operation does, in any method.
    fn rest(&self, loader: &mut Loader<'_>) -> Option<(Route, Matcher)> {
        let matcher = Matcher {
            methods: Vec::new(),
            preflights: Preflights::Own,
            ..self.matcher.clone()
        };
        let entry = file::Route {
            auth: None,
            public: true,
            rate_limits: Default::default(),
            ..self.entry.clone()
        };
        let mut route = route::compile(loader, self.at, self.name, entry, &matcher, self.context)?;
        route.access = Access::Unlisted;
        Some((route, matcher))
    }

    /// The operations that the route's `methods` take, with their whole paths, in the order in which they must be tried.
    fn ranked<'o>(
        &self,
        loader: &mut Loader<'_>,
        all: &'o [Operation],
        remarks: &mut Remarks,
    ) -> Option<Vec<(PathPattern, &'o Operation)>> {
        let mut operations = Vec::new();
        for operation in all.iter().filter(|own| self.matcher.allows(&own.method)) {
            // Some documents tell operations apart by a query or a fragment, which no route can.
            let own = operation.path.split(['?', '#']).next().unwrap_or_default();
            let path = PathPattern::parse(&self.whole_path(own)).map_err(|fault| {
                let cause = format!("the path of the operation {operation} {fault}");
                loader.fault(
                    &self.at.join("openapi"),
                    cause,
                    "take it out of the document, and give it an earlier route of its own",
                );
            });
            if let Some(doubt) = foreign_syntax::of_path(own) {
                let remedy = "write {name} for one segment, or give the path an earlier route of its own";
                remarks.add(format!("`{}` {}", doubt.text, doubt.fault), remedy, operation);
            }
            operations.push((path.ok()?, operation));
        }
        let segments = operations.iter().flat_map(|(path, _)| path.segments());
        if HashSet::<_>::from_iter(segments.filter(|own| matches!(own, Segment::Template(_)))).len() > MOST_TEMPLATES {
            let cause = format!(
                "the document is too large: it has over {MOST_TEMPLATES} kinds of segment such as {{name}}.json"
            );
            return loader.fail(
                &self.at.join("openapi"),
                cause,
                "write routes for this API in place of `openapi`",
            );
        }
        operations.sort_by_cached_key(|(path, operation)| {
            let ranks = path.segments().iter().map(Segment::rank);
            // A route for GET takes HEAD too.
            (Reverse(Vec::from_iter(ranks)), operation.method != "HEAD")
        });
        Some(operations)
    }

    /// Joins the route's path and an operation's. A capture whose name is taken or reserved gets a final `_`.
    fn whole_path(&self, own: &str) -> String {
        let base = &self.matcher.path;
        let mut taken: HashSet<_> = base.capture_names().chain(["host"]).map(str::to_owned).collect();
        let mut path = format!("{}/", base.text.trim_end_matches('/'));
        for piece in own.trim_start_matches('/').split_inclusive('}') {
            let Some((text, name)) = piece.strip_suffix('}').and_then(|own| own.split_once('{')) else {
                path.push_str(piece);
                continue;
            };
            let mut name = name.to_owned();
            while !taken.insert(name.clone()) && name.len() < 256 {
                name.push('_');
            }
            path.extend([text, "{", &name, "}"]);
        }
        path
    }

    fn matcher_for(&self, entry: &file::Route, operation: &Operation, path: &PathPattern) -> Matcher {
        let head = (operation.method == "GET").then(|| "HEAD".into());
        let methods: Vec<_> = [operation.method.clone()].into_iter().chain(head).collect();
        Matcher {
            hosts: self.matcher.hosts.clone(),
            path: path.clone(),
            preflights: route::preflights(entry, &methods),
            methods,
            is_exact: true,
            operation_from: Some(self.matcher.path.depth()),
        }
    }

    /// Settles what an operation that guests may call keeps of its route's `auth`.
    fn open_to_guests(&self, loader: &mut Loader<'_>, route: &mut Route, guests: Guests, settings: &file::OpenApi) {
        match (&mut route.access, &self.entry.auth) {
            // Clients send their credentials to every operation, and the backend of one that is public must not get them.
            (Access::Public, Some(auth)) if self.entry.forward.tokens != Some(true) => {
                route.forwarding.sources = credentials::sources(loader, &self.at.join("auth"), auth);
                route.forwarding.keep_tokens = false;
            }
            // Report mode must not count the guests whom enforcing would admit.
            (Access::Protected(policy), _) if policy.mode == Mode::Report && settings.allow_public == Some(true) => {
                policy.exempts_guests =
                    guests == Guests::Optional && policy.rules.iter().all(|(_, own)| own.guards_as.is_none());
            }
            _ => {}
        }
    }

    /// The route's own entry, as open to guests as the operation and `allow_public` both let it be.
    fn entry_for(
        &self,
        operation: &Operation,
        alike: &[&Operation],
        settings: &file::OpenApi,
        remarks: &mut Remarks,
    ) -> file::Route {
        let guests = Guests::of_all(alike);
        let mut entry = file::Route {
            rewrite: None,
            ..self.entry.clone()
        };
        let Some(auth) = entry.auth.as_mut().filter(|_| !entry.public) else {
            return entry;
        };
        let has_guards = auth.owner.is_some()
            || auth.allow_if.is_some()
            || auth.linked.is_some()
            || auth.auxiliary.min.is_some_and(|own| own.0 > 0);
        match (guests, settings.allow_public, auth.mode) {
            (Guests::Public, Some(true), _) => (entry.auth, entry.public, entry.resource_metadata) = (None, true, None),
            (Guests::Optional, Some(true), Mode::Enforce) if has_guards => remarks.add(
                "a guest would escape the route's owner, allow_if, linked or auxiliary.min, so credentials are not optional at",
                "give these operations an earlier route of their own",
                operation,
            ),
            (Guests::Optional, Some(true), Mode::Enforce) => auth.mode = Mode::Optional,
            (Guests::Public | Guests::Optional, None, Mode::Enforce) => remarks.add(
                "the document admits callers with no credential, but `allow_public` is not set, so they are refused at",
                "write openapi: {file: FILE, allow_public: true}, or false to keep them out",
                operation,
            ),
            (Guests::Refused, _, Mode::Optional) => auth.mode = Mode::Enforce,
            _ => {}
        }
        entry
    }
}

fn add_security(
    route: &mut Route,
    operation: &Operation,
    alike: &[&Operation],
    schemes: &Schemes<'_>,
    remarks: &mut Remarks,
) {
    let Access::Protected(policy) = &mut route.access else {
        if alike.iter().any(|own| Guests::of(own) == Guests::Refused) {
            route.access = Access::Denied;
            remarks.add(
                "a public route can check no scheme, so it admits no one to",
                "give the route `auth`",
                operation,
            );
        }
        return;
    };
    let own = (Guests::of(operation), schemes.rule(operation, policy, remarks));
    let others = alike.iter().filter(|other| !std::ptr::eq(**other, operation));
    let mut others: Vec<_> = others
        .map(|other| (Guests::of(other), schemes.rule(other, policy, &mut Remarks::default())))
        .collect();
    others.retain(|other| *other != own);
    if !others.is_empty() {
        let cause =
            "operations that take the same requests differ in their security, so a caller must meet that of all";
        remarks.add(cause, "give them the same security, or paths that differ", operation);
    }
    for rule in [own].into_iter().chain(others).filter_map(|(_, rule)| rule) {
        policy.add_security(rule);
    }
}

impl Guests {
    fn of_all(alike: &[&Operation]) -> Self {
        alike.iter().map(|own| Self::of(own)).min().unwrap_or(Self::Refused)
    }

    fn of(operation: &Operation) -> Self {
        match operation.security.as_deref() {
            None => Self::Unmentioned,
            Some([]) => Self::Public,
            Some(requirements) if requirements.iter().any(Vec::is_empty) => Self::Optional,
            Some(_) => Self::Refused,
        }
    }
}
