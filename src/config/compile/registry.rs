//! What outlives a reload. A section asks here for each live object, and gets the running one if it is unchanged.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use url::Url;

use super::tenants::{Folder, Served, link};
use crate::auth::{ApiKeys, OwnerTable, Signer, TokenCache};
use crate::config::read::fault::Fault;
use crate::config::read::file;
use crate::config::read::source::{Ending, Part, SeenFile, Stamp};
use crate::issuer::{IntrospectionSettings, Introspector, Issuer, RemoteKeys, TenantKeys};
use crate::proxy::{Upstream, UpstreamSettings};
use crate::session::Memory;
use crate::snapshot::{CompiledConfig, Snapshot};
use crate::spans::{Tracer, TracingSettings};
use crate::store::{Store, StoreSettings};
use crate::tenant::Directory;

/// How many issuers with one URL are asked for keys that a new entry could take over.
const MOST_OF_A_URL: usize = 8;

#[derive(Clone)]
pub(crate) struct Loaded {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) warnings: Vec<Fault>,
    pub(super) sources: Sources,
    /// It is made by the first reload that needs it.
    pub(super) index: Arc<OnceLock<Index>>,
}

/// A config's live objects by what a reload looks for.
#[derive(Default)]
pub(super) struct Index {
    issuers: HashMap<String, Arc<Issuer>>,
    remote_keys: HashMap<Url, Vec<Arc<RemoteKeys>>>,
}

impl Index {
    fn of(config: &CompiledConfig) -> Self {
        let mut index = Self::default();
        for issuer in config.trust.issuers.iter() {
            index.issuers.insert(issuer.name.clone(), Arc::clone(issuer));
            if let Some(keys) = issuer.remote() {
                index
                    .remote_keys
                    .entry(keys.url().clone())
                    .or_default()
                    .push(Arc::clone(keys));
            }
        }
        index
    }
}

impl Loaded {
    /// The faults in the tenants' folder. They fail no load, since each stays with its tenant.
    pub(crate) fn tenant_faults(&self) -> &[Fault] {
        &self.sources.served.faults
    }

    pub(crate) fn tenant_warnings(&self) -> &[Fault] {
        &self.sources.served.warnings
    }

    pub(in crate::config) fn tenants_folder(&self) -> Option<&Folder> {
        self.sources.tenants.as_deref()
    }

    pub(in crate::config) fn set_tenants_folder(&mut self, folder: Folder) {
        self.sources.tenants = Some(folder.into());
    }

    /// Puts the folder's entries in force. A faulty one keeps the version that `running` serves.
    pub(in crate::config) fn link_tenants(&mut self, running: Option<&Self>) {
        let Some(folder) = &self.sources.tenants else {
            return;
        };
        // An earlier version must not keep a network that the config has taken away.
        let is_within_reach = |own: &&Self| {
            own.tenants_folder()
                .is_some_and(|own| folder.settings.reach.covers(&own.settings.reach))
        };
        let none = (Served::default(), Directory::default());
        let earlier = (
            running
                .filter(is_within_reach)
                .map_or(&none.0, |own| &own.sources.served),
            running.map_or(&none.1, |own| &own.snapshot.tenants),
        );
        let (served, directory) = link(folder, &self.snapshot.config, earlier);
        (self.sources.served, Arc::make_mut(&mut self.snapshot).tenants) = (served.into(), directory.into());
    }

    /// Whether both take `part` from the same files.
    pub(in crate::config) fn has_the_source_of(&self, other: &Self, part: Part) -> bool {
        match part {
            Part::Config => true,
            Part::Certificate => self.sources.tls == other.sources.tls,
            Part::Revocations => self.sources.revoked_file == other.sources.revoked_file,
            Part::Tenants => {
                self.tenants_folder().map(|own| &own.settings) == other.tenants_folder().map(|own| &own.settings)
            }
        }
    }

    /// Takes over one of the parts that reload by themselves. Tenants must then be linked again.
    pub(in crate::config) fn take_part(&mut self, other: &Self, part: Part) {
        let snapshot = Arc::make_mut(&mut self.snapshot);
        match part {
            Part::Config => {}
            Part::Tenants => self.sources.tenants.clone_from(&other.sources.tenants),
            Part::Certificate => snapshot.certificate.clone_from(&other.snapshot.certificate),
            Part::Revocations => {
                snapshot.revoked = Arc::clone(&other.snapshot.revoked);
                self.sources.revoked_ending.clone_from(&other.sources.revoked_ending);
            }
        }
    }
}

/// What the next load needs to know of this one's files.
#[derive(Clone)]
pub(super) struct Sources {
    pub(super) ending: Ending,
    pub(super) endings: HashMap<PathBuf, Ending>,
    pub(super) tls: Option<file::Tls>,
    pub(super) revoked_file: Option<String>,
    pub(super) revoked_ending: Option<Ending>,
    pub(super) owners_file: Option<SeenFile>,
    pub(super) api_keys: Vec<KeysFile>,
    pub(super) tenants: Option<Arc<Folder>>,
    pub(super) served: Arc<Served>,
}

/// A file of API keys, with its table unless it is faulty.
pub(super) type KeysFile = (SeenFile, Option<Arc<ApiKeys>>);

/// The last load, which is absent for a first one. A new object starts no task until its snapshot is served.
#[derive(Clone, Copy)]
pub(super) struct Registry<'a>(pub(super) Option<&'a Loaded>);

impl<'a> Registry<'a> {
    fn config(self) -> Option<&'a CompiledConfig> {
        Some(&self.0?.snapshot.config)
    }

    fn index(self) -> Option<&'a Index> {
        let loaded = self.0?;
        Some(loaded.index.get_or_init(|| Index::of(&loaded.snapshot.config)))
    }

    fn issuer(self, name: &str) -> Option<&'a Arc<Issuer>> {
        self.index()?.issuers.get(name)
    }

    /// How the files looked at the last load.
    pub(super) fn sources(self) -> Option<&'a Sources> {
        Some(&self.0?.sources)
    }

    /// A changed upstream still takes over the health of its addresses.
    pub(super) fn upstream(self, settings: UpstreamSettings, workers: usize) -> Arc<Upstream> {
        let running = self.config().map(|config| &config.upstreams);
        // A reload cannot change the number of workers.
        let workers = running
            .and_then(|all| all.first())
            .map_or(workers, |(_, upstream)| upstream.workers());
        match running.and_then(|all| all.get(&settings.name)) {
            Some(same) if *same.settings() == settings => Arc::clone(same),
            changed => Arc::new(Upstream::new(settings, workers, changed.map(Arc::as_ref))),
        }
    }

    /// The keys of the entry with this name, and then some of those from this URL.
    pub(super) fn remote_keys(self, name: &str, url: &Url) -> Vec<&'a Arc<RemoteKeys>> {
        let of_url = self.index().and_then(|index| index.remote_keys.get(url));
        let own = self.issuer(name).and_then(|issuer| issuer.remote());
        own.into_iter()
            .chain(of_url.into_iter().flatten().take(MOST_OF_A_URL))
            .collect()
    }

    pub(super) fn tenant_keys(self, name: &str) -> Option<&'a TenantKeys> {
        self.issuer(name)?.tenant_keys()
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

    pub(super) fn session_memory(self) -> Arc<Memory> {
        let running = self.config().and_then(|config| config.trust.sessions.as_ref());
        running.map(|own| Arc::clone(&own.memory)).unwrap_or_default()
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

    /// A file of API keys that has not changed since it was read.
    pub(super) fn api_keys(self, path: &Path) -> Option<&'a KeysFile> {
        let mut files = self.sources()?.api_keys.iter();
        files.find(|(seen, _)| seen.path == path && seen.stamp.is_some() && !seen.needs_reading())
    }

    /// The table of an owners file that has not changed since it was read.
    pub(super) fn owners(self, path: &Path) -> Option<(Arc<OwnerTable>, SeenFile)> {
        let seen = self.sources()?.owners_file.as_ref();
        let seen = seen.filter(|seen| seen.path == path && seen.stamp.is_some() && seen.stamp == Stamp::of(path))?;
        Some((Arc::clone(&self.config()?.trust.owners.file), seen.clone()))
    }
}
