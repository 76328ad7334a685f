//! Detects when files may have changed, and when their writers have finished.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::{Condvar, Mutex};

use crate::config::read::source::{ByPart, Part, SeenFile};

/// A reload waits at most this long for a writer to close its file, so that a revocation is not held back for ever.
const LONGEST_OPEN_PAUSE: Duration = Duration::from_secs(30);

/// Watches the files' folders, not the files, since editors replace a file and Kubernetes swaps a link beside it.
pub(super) struct FolderWatch {
    /// It is `None` where the system gives no file events. Changes are then found only by polling.
    folders: Option<Mutex<Folders>>,
    events: Arc<Events>,
}

struct Folders {
    watcher: RecommendedWatcher,
    watched: ByPart<HashSet<PathBuf>>,
}

#[derive(Default)]
struct Events {
    /// For each watched file, the time of its first write since it was last closed, or `None` if there has been none.
    writes: Mutex<ByPart<HashMap<PathBuf, Option<Instant>>>>,
    /// The tenants' folder, in which every file is watched. Only those that are being written are in `writes`.
    folder: Mutex<Option<PathBuf>>,
    /// How many events there have been for each part.
    count: Mutex<ByPart<u64>>,
    has_grown: Condvar,
}

impl FolderWatch {
    pub(super) fn new() -> Self {
        let events = Arc::new(Events::default());
        let seen = Arc::clone(&events);
        let on_event = move |event: notify::Result<Event>| match event {
            Ok(event) => seen.note(&event),
            Err(_) => seen.wake(true),
        };
        let config = notify::Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let watcher = RecommendedWatcher::new(on_event, config);
        let watcher = watcher
            .inspect_err(|error| tracing::warn!(cause = %error, "no file events, so files are only polled"))
            .ok();
        let folders = |watcher| Folders {
            watcher,
            watched: Default::default(),
        };
        Self {
            folders: watcher.map(folders).map(Mutex::new),
            events,
        }
    }

    /// Waits until there have been more events than `seen`, and returns their number.
    pub(super) fn wait(&self, part: Part, seen: u64, patience: Duration) -> u64 {
        let mut count = self.events.count.lock();
        self.events
            .has_grown
            .wait_while_for(&mut count, |count| count[part as usize] == seen, patience);
        count[part as usize]
    }

    pub(super) fn wake(&self) {
        self.events.wake(true);
    }

    pub(super) fn follow(&self, part: Part, files: &[SeenFile]) {
        let (mut folders, mut targets) = (HashSet::new(), Vec::new());
        for SeenFile { path: file, .. } in files {
            let target = file.canonicalize().ok();
            folders.extend(
                std::path::absolute(file)
                    .ok()
                    .and_then(|file| file.parent()?.canonicalize().ok()),
            );
            folders.extend(target.as_deref().and_then(Path::parent).map(Path::to_owned));
            targets.extend(target);
        }
        {
            let writes = &mut self.events.writes.lock()[part as usize];
            *writes = targets
                .into_iter()
                .map(|file| (file.clone(), writes.get(&file).copied().flatten()))
                .collect();
        }
        if let Some(own) = &self.folders {
            own.lock().replace(part, folders);
        }
    }

    /// Watches all of the tenants' folder. Its path may be a link, which can come to lead elsewhere.
    pub(super) fn follow_folder(&self, dir: &Path) {
        let target = dir.canonicalize().ok();
        self.events.folder.lock().clone_from(&target);
        if let Some(own) = &self.folders {
            own.lock().replace(Part::Tenants, target.into_iter().collect());
        }
    }

    pub(super) fn is_open_in_folder(&self, path: &Path) -> bool {
        let writes = &self.events.writes.lock()[Part::Tenants as usize];
        let written = (!writes.is_empty())
            .then(|| *writes.get(&path.canonicalize().ok()?)?)
            .flatten();
        written.is_some_and(|written| written.elapsed() < LONGEST_OPEN_PAUSE)
    }

    pub(super) fn has_open_writer(&self, part: Part) -> bool {
        let writes = &self.events.writes.lock()[part as usize];
        writes
            .values()
            .flatten()
            .any(|written| written.elapsed() < LONGEST_OPEN_PAUSE)
    }
}

impl Folders {
    /// A folder may have vanished meanwhile. Polling covers whatever cannot be watched.
    fn replace(&mut self, part: Part, mut folders: HashSet<PathBuf>) {
        let Self { watcher, watched } = self;
        let is_watched =
            |watched: &ByPart<HashSet<_>>, folder: &PathBuf| watched.iter().any(|own| own.contains(folder));
        folders
            .retain(|folder| is_watched(watched, folder) || watcher.watch(folder, RecursiveMode::NonRecursive).is_ok());
        for folder in std::mem::replace(&mut watched[part as usize], folders) {
            if !is_watched(watched, &folder) {
                let _ = watcher.unwatch(&folder);
            }
        }
    }
}

impl Events {
    /// A look at the tenants' folder can take long, so only what happens in there causes one.
    fn wake(&self, concerns_tenants: bool) {
        for (part, count) in Part::ALL.into_iter().zip(self.count.lock().iter_mut()) {
            *count += u64::from(part != Part::Tenants || concerns_tenants);
        }
        self.has_grown.notify_all();
    }

    fn note(&self, event: &Event) {
        let folder = self.folder.lock().clone();
        let is_in_folder = |path: &PathBuf| folder.as_ref().is_some_and(|folder| path.starts_with(folder));
        self.note_write(event, is_in_folder);
        let is_a_read = matches!(event.kind, EventKind::Access(kind) if kind != AccessKind::Close(AccessMode::Write));
        if !is_a_read {
            self.wake(event.need_rescan() || event.paths.iter().any(is_in_folder));
        }
    }

    fn note_write(&self, event: &Event, is_in_folder: impl Fn(&PathBuf) -> bool) {
        let written = match event.kind {
            // Only Linux reports the close that would end the wait.
            EventKind::Modify(ModifyKind::Data(_)) if cfg!(target_os = "linux") => Some(Instant::now()),
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(_))
            | EventKind::Remove(_) => None,
            _ => return,
        };
        let mut all = self.writes.lock();
        for path in &event.paths {
            let of_tenants = &mut all[Part::Tenants as usize];
            if written.is_none() {
                of_tenants.remove(path);
            } else if is_in_folder(path) {
                of_tenants.entry(path.clone()).or_default();
            }
            for last in all.iter_mut().filter_map(|writes| writes.get_mut(path)) {
                *last = written.map(|now| last.unwrap_or(now));
            }
        }
    }
}
