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
    count: Mutex<u64>,
    has_grown: Condvar,
}

impl FolderWatch {
    pub(super) fn new() -> Self {
        let events = Arc::new(Events::default());
        let seen = Arc::clone(&events);
        let on_event = move |event: notify::Result<Event>| {
            event.iter().for_each(|event| seen.note(event));
            seen.wake();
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
    pub(super) fn wait(&self, seen: u64, patience: Duration) -> u64 {
        let mut count = self.events.count.lock();
        self.events
            .has_grown
            .wait_while_for(&mut count, |count| *count == seen, patience);
        *count
    }

    pub(super) fn wake(&self) {
        self.events.wake();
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
    fn wake(&self) {
        *self.count.lock() += 1;
        self.has_grown.notify_all();
    }

    fn note(&self, event: &Event) {
        let written = match event.kind {
            // Only Linux reports the close that would end the wait.
            EventKind::Modify(ModifyKind::Data(_)) if cfg!(target_os = "linux") => Some(Instant::now()),
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(_))
            | EventKind::Remove(_) => None,
            _ => return,
        };
        for writes in self.writes.lock().iter_mut() {
            for path in &event.paths {
                if let Some(last) = writes.get_mut(path) {
                    *last = written.map(|now| last.unwrap_or(now));
                }
            }
        }
    }
}
