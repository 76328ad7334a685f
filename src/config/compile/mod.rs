//! From the config file to a snapshot, or to all of its faults.

mod access;
mod binding;
mod certificates;
mod client;
mod credentials;
mod data;
mod dialect;
mod foreign_syntax;
mod globs;
mod includes;
mod introspection;
mod issuers;
mod key_source;
mod linked;
mod listener;
mod loader;
mod metadata;
mod openapi;
mod overlaps;
mod pem_files;
mod rate_limits;
mod registry;
mod revocations;
mod route;
mod routes;
mod safety;
mod sessions;
mod signing;
mod store;
mod tenants;
mod tracing;
mod upstreams;

use std::path::Path;
use std::sync::Arc;

pub(crate) use foreign_syntax::is_plain_text;
pub(super) use foreign_syntax::of_method as doubt_of_method;
pub(crate) use listener::ADMIN_ADDRESS;
pub(crate) use loader::Secrets;
pub(super) use loader::TABLE_FILE;
pub(crate) use registry::Loaded;
pub(super) use tenants::Folder;

use self::loader::{Loader, ORDINARY_FILE};
use self::registry::Sources;
use crate::auth::Trust;
use crate::config::read::fault::Fault;
use crate::config::read::file;
use crate::config::read::source::{Captured, Ending, Part, SeenFile};
use crate::issuer::Issuers;
use crate::revocation::Revoked;
use crate::snapshot::{Certificate, CompiledConfig, Snapshot};
use crate::telemetry::log::{AccessLog, WhenFull};

pub(crate) struct Attempt {
    pub(crate) outcome: Result<Loaded, Vec<Fault>>,
    pub(crate) files: Vec<SeenFile>,
}

/// Loading neither listens nor fetches.
pub(crate) fn load(path: &Path, secrets: Secrets) -> Attempt {
    attempt(Loader::new(path, None, &Captured::new()), |loader| {
        loader.secrets = secrets;
        let mut loaded = compile(loader)?;
        loaded.link_tenants(None);
        Some(loaded)
    })
}

/// Reads one part again. Whatever is unchanged is shared with `current`, and so are the other parts' files.
pub(super) fn reload(path: &Path, current: &Loaded, part: Part, captured: &Captured) -> Attempt {
    let mut loaded = Loaded {
        warnings: Vec::new(),
        ..current.clone()
    };
    attempt(Loader::new(path, Some(current), captured), |loader| {
        let (snapshot, sources) = (Arc::make_mut(&mut loaded.snapshot), &mut loaded.sources);
        match part {
            Part::Config | Part::Tenants => return compile(loader),
            Part::Certificate => snapshot.certificate = certificate(loader, sources.tls.as_ref()),
            Part::Revocations => {
                (snapshot.revoked, sources.revoked_ending) = revocations(loader, sources.revoked_file.as_deref())?;
            }
        }
        loaded.warnings = std::mem::take(&mut loader.warnings);
        Some(loaded)
    })
}

fn attempt(mut loader: Loader<'_>, compile: impl FnOnce(&mut Loader<'_>) -> Option<Loaded>) -> Attempt {
    let path = loader.top.path().to_owned();
    let loaded = compile(&mut loader).filter(|_| loader.faults.is_empty());
    loader
        .faults
        .sort_by_key(|fault| (fault.file != path, fault.file.clone(), fault.line));
    loader.faults.dedup();
    Attempt {
        outcome: loaded.ok_or(loader.faults),
        files: loader.files,
    }
}

fn certificate(loader: &mut Loader<'_>, tls: Option<&file::Tls>) -> Option<Certificate> {
    loader.in_part(Part::Certificate, |loader| certificates::listener(loader, tls?))
}

fn revocations(loader: &mut Loader<'_>, name: Option<&str>) -> Option<(Arc<Revoked>, Option<Ending>)> {
    loader.in_part(Part::Revocations, |loader| revocations::compile(loader, name))
}

fn compile(loader: &mut Loader<'_>) -> Option<Loaded> {
    let earlier = loader.registry.sources();
    let document = loader.read_path(&loader.top.clone(), loader.top.path().into(), ORDINARY_FILE)?;
    let ending = loader.accept(document.check_whole(earlier.map(|earlier| &earlier.ending)))?;
    let (top, file): (_, file::File) = loader.parse(&document)?;
    loader.top = top;

    let main = file::Included {
        upstreams: file.upstreams,
        rate_limits: file.rate_limits,
        routes: file.routes,
    };
    let sections = includes::gather(loader, main);

    let tls = file.listen.tls.clone();
    let listener = listener::listener(loader, file.listen, file.admin);
    let certificate = match loader.registry.0.filter(|running| running.sources.tls == tls) {
        Some(running) => running.snapshot.certificate.clone(),
        None => certificate(loader, tls.as_ref()),
    };
    let limits = listener::limits(loader, file.limits);
    let issuers = issuers::compile(loader, file.issuers, limits.token_cache);
    let decryption_keys = issuers::decryption_keys(loader, file.decryption_keys);
    let upstreams = upstreams::compile(loader, sections.upstreams, listener.workers, &limits);
    let rate_limits = rate_limits::compile(loader, sections.rate_limits, &listener);
    let store = file.store.and_then(|entry| store::compile(loader, &entry));
    let tracer = file.tracing.and_then(|entry| tracing::compile(loader, entry));
    let has_signing = file.signing.is_some();
    let signer = file.signing.and_then(|entry| signing::compile(loader, entry));
    let has_owners = file.owners_file.is_some() || !file.owners.0.is_empty();
    let mut routing = routes::compile(
        loader,
        sections.routes,
        &access::Context {
            issuers: &issuers,
            upstreams: &upstreams,
            rate_limits: &rate_limits,
            has_owners,
            has_sessions: file.sessions.is_some(),
            has_tenants: file.tenants.is_some(),
            dialect: listener.dialect,
            asks_for_certificates: tls.as_ref().is_some_and(|tls| tls.client_ca.is_some()),
            signer: has_signing.then_some(signer.as_ref()),
        },
    );
    let sessions = file
        .sessions
        .and_then(|entry| sessions::compile(loader, entry, (store.as_ref(), listener.dialect), &routing.routes));
    if sessions.is_some() {
        routing.reserved.has_sessions = true;
        routing.reserved.add_checked("cookie");
    }
    let revoked_file = file.revoked_file.map(|name| name.0);
    let revocations = match loader
        .registry
        .0
        .filter(|running| running.sources.revoked_file == revoked_file)
    {
        Some(running) => Some((
            Arc::clone(&running.snapshot.revoked),
            running.sources.revoked_ending.clone(),
        )),
        None => revocations(loader, revoked_file.as_deref()),
    };
    let tenants = file.tenants.and_then(|entry| tenants::compile(loader, entry));
    // A large owners file takes seconds, so it is read last, and not at all for a faulty reload.
    let is_wanted = loader.faults.is_empty() || earlier.is_none();
    let (owners, owners_file) = data::owners(loader, file.owners, file.owners_file.filter(|_| is_wanted))?;

    let (revoked, revoked_ending) = revocations?;

    if file.log.when_full == WhenFull::Refuse && file.log.access != AccessLog::All {
        let cause = "`when_full: refuse` does nothing, since admitted requests are not logged";
        loader.warn(&loader.top.join("log").join("when_full"), cause, "add access: all");
    }
    let config = CompiledConfig {
        digest: loader.digest(),
        written: loader.written(&loader.top),
        listener,
        access_log: file.log.access,
        log_format: file.log.format,
        when_log_is_full: file.log.when_full,
        limits,
        trust: Trust {
            issuers: Issuers::new(issuers.into_map().into_values().collect()),
            decryption_keys,
            sessions,
            owners: Arc::new(owners),
            takes_given_credentials: loader.skips_secrets(),
            token_limit: limits.token,
            most_proofs: limits.proofs,
            logged_claims: file.log.claims.into_strings(),
        },
        cache: loader.registry.token_cache(limits.token_cache),
        upstreams: upstreams.into_map(),
        rate_limits: rate_limits.into_map(),
        table: routing.table,
        documents: routing.documents,
        signer,
        store,
        tracer,
        routes: routing.routes,
        reserved: Arc::new(routing.reserved),
    };
    Some(Loaded {
        snapshot: Arc::new(Snapshot {
            config: Arc::new(config),
            certificate,
            revoked,
            tenants: Arc::default(),
        }),
        warnings: std::mem::take(&mut loader.warnings),
        sources: Sources {
            ending,
            endings: std::mem::take(&mut loader.endings),
            tls,
            revoked_file,
            revoked_ending,
            owners_file,
            api_keys: std::mem::take(&mut loader.api_keys),
            tenants,
            served: Arc::default(),
        },
        index: Arc::default(),
    })
}
