//! `tenants`, and the folder that it names. A fault in there stays with its tenant, and fails no load.
//!
//! `folder.rs` reads the files, `entry.rs` compiles one tenant alone, and `link.rs` puts them all beside the config.

mod entry;
mod folder;
mod likely;
mod link;

use std::path::PathBuf;
use std::sync::Arc;

pub(in crate::config) use self::folder::Folder;
pub(super) use self::link::{Served, link};
use super::loader::{Loader, Secrets};
use crate::config::read::file;
use crate::outbound::Reach;

/// All of the config that an entry's own compilation depends on.
#[derive(Clone, PartialEq)]
pub(in crate::config) struct Settings {
    pub(in crate::config) dir: PathBuf,
    pub(super) reach: Reach,
    secrets: Secrets,
}

pub(super) fn compile(loader: &mut Loader<'_>, entry: file::Tenants) -> Option<Arc<Folder>> {
    let at = loader.top.join("tenants").join("dir");
    let settings = Settings {
        dir: at.resolve(&entry.dir),
        secrets: loader.secrets,
        reach: Reach(entry.allow_networks.0.iter().map(|network| network.0).collect()),
    };
    let running = loader.registry.sources().and_then(|sources| sources.tenants.as_ref());
    if let Some(same) = running.filter(|folder| folder.settings == settings) {
        return Some(Arc::clone(same));
    }
    let config = loader.top.path().canonicalize().unwrap_or_default();
    if settings.dir.canonicalize().is_ok_and(|dir| config.starts_with(dir)) {
        let cause = "the config lies within tenants.dir, so an entry could name the gateway's own secrets";
        return loader.fail(&at, cause, "give the tenants a folder of their own");
    }
    let remedy = "create the folder, which may be empty; its path starts from the config's folder";
    let earlier = running.filter(|folder| folder.settings.dir == settings.dir);
    let folder = Folder::read(settings, earlier.map(Arc::as_ref), &mut loader.files)
        .map_err(|cause| loader.fault(&at, cause, remedy));
    folder.ok().map(Arc::new)
}
