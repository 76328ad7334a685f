//! What outlives a reload. A section asks here for each live object, and gets the running one if it is unchanged.

use std::path::Path;
use std::sync::Arc;

use crate::auth::{OwnerTable, Signer, TokenCache};
use crate::config::read::fault::Fault;
use crate::config::read::file;
use crate::config::read::source::{Ending, SeenFile, Stamp};
use crate::issuer::{IntrospectionSettings, Introspector, Issuer, RemoteKeys, TenantKeys};
use crate::proxy::{Upstream, UpstreamSettings};
use crate::snapshot::{CompiledConfig, Snapshot};
use crate::spans::{Tracer, TracingSettings};
use crate::store::{Store, StoreSettings};

pub(crate) struct Loaded {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) warnings: Vec<Fault>,
    pub(super) sources: Sources,
}

/// What the next load needs to know of this one's files.
#[derive(Clone)]
pub(super) struct Sources {
    pub(super) ending: Ending,
    pub(super) tls: Option<file::Tls>,
    pub(super) revoked_file: Option<String>,
    pub(super) revoked_ending: Option<Ending>,
    pub(super) owners_file: Option<SeenFile>,
}

/// The last load, which is absent for a first one. A new object starts no task until its snapshot is served.
#[derive(Clone, Copy)]
pub(super) struct Registry<'a>(pub(super) Option<&'a Loaded>);

impl<'a> Registry<'a> {
    fn config(self) -> Option<&'a CompiledConfig> {
        Some(&self.0?.snapshot.config)
    }

    fn issuers(self) -> impl Iterator<Item = &'a Arc<Issuer>> {
        self.config().into_iter().flat_map(|config| config.trust.issuers.iter())
    }

    fn issuer(self, name: &str) -> Option<&'a Arc<Issuer>> {
        self.issuers().find(|issuer| issuer.name == name)
    }

    /// How the files looked at the last load.
    pub(super) fn sources(self) -> Option<&'a Sources> {
        Some(&self.0?.sources)
    }

    /// A changed upstream still takes over the health of its addresses.
    pub(super) fn upstream(self, settings: UpstreamSettings, workers: usize) -> Arc<Upstream> {
        let running = self.config().map_or(&[][..], |config| &config.upstreams);
        // A reload cannot change the number of workers.
        let workers = running.first().map_or(workers, |upstream| upstream.workers());
        match running.iter().find(|own| own.settings().name == settings.name) {
            Some(same) if *same.settings() == settings => Arc::clone(same),
            changed => Arc::new(Upstream::new(settings, workers, changed.map(Arc::as_ref))),
        }
    }

    pub(super) fn remote_keys(self) -> Vec<&'a Arc<RemoteKeys>> {
        self.issuers().filter_map(|issuer| issuer.remote()).collect()
    }

    pub(super) fn tenant_keys(self) -> Vec<&'a TenantKeys> {
        self.issuers().filter_map(|issuer| issuer.tenant_keys()).collect()
    }

    pub(super) fn introspector(self, settings: IntrospectionSettings) -> Arc<Introspector> {
        let running = self
            .issuer(&settings.name)
            .and_then(|issuer| issuer.introspector.as_ref());
        match running {
            Some(same) if same.settings == settings => Arc::clone(same),
            changed => Introspector::new(settings, changed.map(Arc::as_ref)).into(),
        }
    }

    pub(super) fn signer(self, iss: &str, key_set: &str) -> Option<Arc<Signer>> {
        let running = self.config()?.signer.clone();
        running.filter(|own| own.iss == iss && own.key_set == key_set)
    }

    pub(super) fn store(self, settings: StoreSettings) -> Arc<Store> {
        let same = self
            .config()
            .and_then(|config| config.store.clone().filter(|own| own.settings == settings));
        same.unwrap_or_else(|| Store::new(settings).into())
    }

    pub(super) fn tracer(self, settings: TracingSettings) -> Arc<Tracer> {
        let same = self
            .config()
            .and_then(|config| config.tracer.clone().filter(|own| own.settings == settings));
        same.unwrap_or_else(|| Tracer::new(settings).into())
    }

    pub(super) fn token_cache(self, bytes: usize) -> Arc<TokenCache> {
        let same = self.config().filter(|config| config.limits.token_cache == bytes);
        same.map_or_else(
            || TokenCache::new(bytes as u64).into(),
            |config| Arc::clone(&config.cache),
        )
    }

    /// The table of an owners file that has not changed since it was read.
    pub(super) fn owners(self, path: &Path) -> Option<(Arc<OwnerTable>, SeenFile)> {
        let seen = self.sources()?.owners_file.as_ref();
        let seen = seen.filter(|seen| seen.path == path && seen.stamp.is_some() && seen.stamp == Stamp::of(path))?;
        Some((Arc::clone(&self.config()?.trust.owners.file), seen.clone()))
    }
}
