//! The files of the tenants' folder. Only one that has changed is read again, and only its changed entries are compiled.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Settings;
use super::entry::Entry;
use super::likely::likely_entries;
use crate::config::Fault;
use crate::config::compile::loader::{Customer, Loader};
use crate::config::read::outline::{Entries, LARGEST_ENTRY, Outline};
use crate::config::read::place::At;
use crate::config::read::rule_text::find_damaged_rules;
use crate::config::read::source::{Captured, Ending, Part, SeenFile, Stamp};
use crate::config::read::yaml::{self, Scale};
use crate::issuer::KeyStore;
use crate::text::sha256;

/// This has room for ten thousand entries with every key set.
const LARGEST_FILE: u64 = 16 << 20;

#[derive(Clone)]
pub(in crate::config) struct Folder {
    pub(in crate::config) settings: Settings,
    pub(super) keys: Arc<KeyStore>,
    pub(super) files: BTreeMap<Arc<Path>, Arc<TenantFile>>,
    /// Why the folder could not be listed. Its files then stay as they were.
    pub(in crate::config) fault: Option<Fault>,
    /// The files that look like entries, but whose names do not end in `.yaml`.
    pub(super) ignored: Vec<PathBuf>,
}

pub(in crate::config) struct TenantFile {
    seen: Option<SeenFile>,
    ending: Option<Ending>,
    /// If the file has faults, these are the ids that it had or seems to have, with nothing else known of them.
    pub(super) entries: Vec<Arc<Entry>>,
    pub(super) faults: Vec<Fault>,
}

impl Folder {
    /// If the folder cannot be listed, it is added to `awaited`, so that its creation causes another load.
    /// `earlier` is the same folder under other settings. Its entries are compiled anew, but their ids are not forgotten.
    pub(super) fn read(
        settings: Settings,
        earlier: Option<&Self>,
        awaited: &mut Vec<SeenFile>,
    ) -> Result<Self, String> {
        let earlier = earlier.into_iter().flat_map(|folder| &folder.files);
        let mut folder = Self {
            settings,
            keys: KeyStore::new(),
            files: earlier
                .map(|(path, file)| (Arc::clone(path), file.ids_alone(path).into()))
                .collect(),
            fault: None,
            ignored: Vec::new(),
        };
        let mut paths = folder.changed_paths();
        paths.extend(folder.files.keys().cloned());
        if let Some(fault) = folder.fault {
            awaited.push(SeenFile::missing(folder.settings.dir, Part::Config));
            return Err(fault.cause);
        }
        for path in paths {
            let file = folder.compile(&path, &Captured::new());
            folder.replace(&path, file);
        }
        Ok(folder)
    }

    /// Lists the folder, and returns the files that are new, changed or gone, or that name a file that is.
    pub(in crate::config) fn changed_paths(&mut self) -> Vec<Arc<Path>> {
        let dir = &self.settings.dir;
        let listed = dir
            .read_dir()
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<PathBuf> = match listed {
            Ok(paths) => paths,
            Err(error) => {
                let cause = format!("cannot read the folder {}: {error}", dir.display());
                self.fault = Some(Fault::new(
                    dir,
                    None,
                    cause,
                    "restore it; its tenants stay as they were",
                ));
                return Vec::new();
            }
        };
        // Editors and Kubernetes keep files of their own under names that begin with a dot.
        paths.retain(|path| !path.file_name().unwrap_or_default().as_bytes().starts_with(b"."));
        let has_extension = |path: &Path, own: &str| path.extension().is_some_and(|found| found == own);
        let is_ignored = |path: &&PathBuf| ["yml", "YAML", "YML"].iter().any(|own| has_extension(path, own));
        (self.fault, self.ignored) = (None, paths.iter().filter(is_ignored).cloned().collect());
        let is_new = |path: &PathBuf| has_extension(path, "yaml") && !self.files.contains_key(path.as_path());
        let changed = self
            .files
            .iter()
            .filter(|(_, file)| file.seen_files().any(SeenFile::needs_reading));
        let new = paths.into_iter().filter(is_new).map(Arc::from);
        changed.map(|(path, _)| Arc::clone(path)).chain(new).collect()
    }

    /// Whether `other` is this folder after a listing that found the same.
    pub(in crate::config) fn is_listed_as(&self, other: &Self) -> bool {
        self.fault == other.fault && self.ignored == other.ignored
    }

    /// The file itself and those that its entries name, as they were last read.
    pub(in crate::config) fn files_of(&self, path: &Path) -> Vec<SeenFile> {
        let new = || vec![SeenFile::missing(path.into(), Part::Tenants)];
        self.files
            .get(path)
            .map_or_else(new, |file| file.seen_files().cloned().collect())
    }

    /// Returns whether that changes what the file says. `None` stands for a file that is gone.
    pub(in crate::config) fn replace(&mut self, path: &Arc<Path>, file: Option<TenantFile>) -> bool {
        let digests = |file: &TenantFile| Vec::from_iter(file.seen_files().map(|seen| seen.digest));
        let now = file.as_ref().map(digests);
        let earlier = match file {
            Some(file) => self.files.insert(Arc::clone(path), file.into()),
            None => self.files.remove(path),
        };
        earlier.as_deref().map(digests) != now
    }

    pub(in crate::config) fn compile(&self, path: &Arc<Path>, captured: &Captured) -> Option<TenantFile> {
        // A link that leads nowhere is a fault, unless Kubernetes is about to remove it with its key.
        let is_kubernetes_link =
            |target: PathBuf| target.starts_with("..data") && self.settings.dir.join("..data").exists();
        if Stamp::of(path).is_none()
            && path.read_link().ok().is_none_or(is_kubernetes_link)
            && self.settings.dir.exists()
        {
            return None;
        }
        let earlier = self.files.get(path).map(Arc::as_ref);
        let mut loader = Loader::new(path, None, captured);
        let document = loader.in_part(Part::Tenants, |loader| {
            loader.read_path(&loader.top.clone(), path.to_path_buf(), LARGEST_FILE)
        });
        let text = document.as_ref().map_or("", |document| &document.text);
        let last_ending = earlier.and_then(|file| file.ending.as_ref());
        let read = document.as_ref().and_then(|document| {
            let ending = loader.accept(document.check_whole(last_ending))?;
            let outline = loader.accept(yaml::parse::<Entries>(path, text, Scale::Table))?.0;
            let not_a_map = || document.fault("it does not map tenant ids to entries", "write each as ID: {...}");
            Some((loader.accept(outline.into_entries().ok_or_else(not_a_map))?, ending))
        });
        let (entries, ending) = match read {
            Some((entries, ending)) => (self.entries(path, text, entries, earlier, captured), Some(ending)),
            None => {
                let had = earlier.map_or(&[][..], |file| &file.entries);
                (likely_entries(path, text, had), last_ending.cloned())
            }
        };
        Some(TenantFile {
            seen: loader.files.pop(),
            ending,
            entries,
            faults: loader.faults,
        })
    }

    fn entries(
        &self,
        path: &Arc<Path>,
        text: &str,
        outlines: impl Iterator<Item = (String, Outline)>,
        earlier: Option<&TenantFile>,
        captured: &Captured,
    ) -> Vec<Arc<Entry>> {
        let earlier = earlier.into_iter().flat_map(|file| &file.entries);
        let earlier: HashMap<_, _> = earlier.map(|entry| (&*entry.id, entry)).collect();
        let folder: Arc<Path> = self.settings.dir.canonicalize().unwrap_or_default().into();
        let mut damaged = Vec::new();
        if text.contains("app_only_if") {
            find_damaged_rules(path, text, &mut damaged);
        }
        let mut outlines = outlines.peekable();
        let first_line = |(id, outline): &(String, Outline)| outline.line(std::slice::from_ref(id));
        let next = || {
            let own = outlines.next()?;
            let (line, end) = (
                first_line(&own),
                outlines.peek().and_then(first_line).or(Some(u64::MAX)),
            );
            let ((id, outline), mut loader) = (own, Loader::new(path, None, captured));
            loader.faults.extend(
                damaged
                    .iter()
                    .filter(|fault| (line..end).contains(&fault.line))
                    .cloned(),
            );
            if outline.size() > LARGEST_ENTRY {
                let cause = format!("the entry has over {LARGEST_ENTRY} values");
                loader.faults.push(Fault::new(path, line, cause, "make it smaller"));
            }
            outline.find_nulls(path, &mut loader.faults);
            let mut repeated = None;
            let mut value = outline.to_json(&mut repeated);
            let fault = |(key, line)| Fault::new(path, Some(line), format!("`{key}` is repeated"), "keep one of them");
            loader.faults.extend(repeated.map(fault));
            let entry = Entry {
                text: sha256(value.to_string().as_bytes()),
                ..Entry::unread(&id, path, line)
            };
            if let Some(same) = earlier
                .get(id.as_str())
                .and_then(|own| own.unchanged_as(&entry))
                .filter(|_| loader.faults.is_empty())
            {
                return Some(same);
            }
            (loader.top, loader.secrets) = (At::top_of(path, outline), self.settings.secrets);
            let value = value.get_mut(&id).map(serde_json::Value::take).unwrap_or_default();
            loader.customer = Some(Customer {
                id,
                folder: Arc::clone(&folder),
                reach: self.settings.reach.clone(),
                keys: Arc::clone(&self.keys),
            });
            Some(entry.compile(loader, value).into())
        };
        std::iter::from_fn(next).collect()
    }
}

impl TenantFile {
    fn ids_alone(&self, path: &Arc<Path>) -> Self {
        let unread = |entry: &Arc<Entry>| Entry::unread(&entry.id, path, entry.line).into();
        Self {
            seen: None,
            ending: self.ending.clone(),
            entries: self.entries.iter().map(unread).collect(),
            faults: Vec::new(),
        }
    }

    pub(in crate::config) fn seen_files(&self) -> impl Iterator<Item = &SeenFile> {
        self.seen
            .iter()
            .chain(self.entries.iter().flat_map(|entry| &entry.files))
    }
}
