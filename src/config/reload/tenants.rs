//! Reloads the tenants' folder file by file, so that one that is faulty, busy or half written holds back no other.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::settle::{SETTLE, capture_whole};
use super::{POLL, Shared};
use crate::config::compile::Folder;
use crate::config::read::source::{Captured, Part, SeenFile, Stamp};
use crate::config::{Fault, Loaded};

/// A folder of many files is polled less often, so that this takes about one part in so many of a core.
const POLLING_SHARE: u32 = 30;
/// Busy files that are not captured by then wait for the next look, so that they hold back no other.
const LONGEST_CAPTURING: Duration = Duration::from_millis(200);
const LONGEST_POLL: Duration = Duration::from_millis(1500);

impl Shared {
    pub(super) fn keep_tenants_current(self: Arc<Self>) {
        let (mut events, mut poll) = (0, Duration::ZERO);
        loop {
            events = self.watch.wait(Part::Tenants, events, poll);
            let current = Arc::clone(&self.running.lock().loaded);
            let Some(earlier) = current.tenants_folder() else {
                poll = POLL;
                continue;
            };
            self.watch.follow_folder(&earlier.settings.dir);
            let (began, mut folder) = (Instant::now(), earlier.clone());
            let mut changed = folder.changed_paths();
            // Busy files take turns at being captured.
            fastrand::shuffle(&mut changed);
            poll = (began.elapsed() * POLLING_SHARE).clamp(POLL, LONGEST_POLL);
            if changed.is_empty() && folder.is_listed_as(earlier) {
                std::thread::sleep(SETTLE);
                continue;
            }
            let is_news = self.read_changes(&mut folder, &changed) || !folder.is_listed_as(earlier);
            let mut running = self.running.lock();
            if running.loaded.has_the_source_of(&current, Part::Tenants) {
                let mut loaded = Loaded::clone(&running.loaded);
                loaded.set_tenants_folder(folder);
                if is_news {
                    self.accept(&mut running, Part::Tenants, loaded);
                } else {
                    running.loaded = loaded.into();
                }
            }
        }
    }

    /// Returns whether any file now says something else. One that is being written is left for the next look.
    fn read_changes(&self, folder: &mut Folder, changed: &[Arc<Path>]) -> bool {
        let files = changed.iter().flat_map(|path| folder.files_of(path));
        let stamps: HashMap<_, _> = files
            .map(|file| (Stamp::of(&file.path), file.path))
            .map(|(stamp, path)| (path, stamp))
            .collect();
        std::thread::sleep(SETTLE);
        let (mut is_news, began) = (false, Instant::now());
        for path in changed {
            let is_open = |own: &Path| self.watch.is_open_in_folder(own);
            let mut captured = Captured::new();
            let is_busy = |own: &SeenFile| {
                stamps
                    .get(&own.path)
                    .is_some_and(|stamp| *stamp != Stamp::of(&own.path))
            };
            for own in folder.files_of(path).iter().filter(|own| is_busy(own)) {
                if captured.contains_key(&own.path) || began.elapsed() > LONGEST_CAPTURING {
                    continue;
                }
                captured.extend(
                    capture_whole(own, || is_open(&own.path))
                        .flatten()
                        .map(|whole| (own.path.clone(), whole)),
                );
            }
            let file = folder.compile(path, &captured);
            let is_whole = |own: &Path, read_as: Option<Stamp>| {
                captured.contains_key(own) || (!is_open(own) && stamps.get(own).is_none_or(|stamp| *stamp == read_as))
            };
            let is_settled = match &file {
                Some(file) => file.seen_files().all(|seen| is_whole(&seen.path, seen.stamp)),
                None => is_whole(path, None),
            };
            is_news |= is_settled && folder.replace(path, file);
        }
        is_news
    }
}

/// Logs the tenants' faults and warnings that `earlier` did not have, and returns whether there was such a fault.
pub(super) fn log_news(earlier: Option<&Loaded>, now: &Loaded) -> bool {
    fn key(fault: &Fault) -> (&Path, &Option<String>, &str) {
        (&fault.file, &fault.tenant, &fault.cause)
    }
    let known = earlier
        .into_iter()
        .flat_map(|own| own.tenant_faults().iter().chain(own.tenant_warnings()));
    let known: HashSet<_> = known.map(key).collect();
    let is_new = |fault: &&Fault| !known.contains(&key(fault));
    now.tenant_warnings()
        .iter()
        .filter(is_new)
        .for_each(Fault::log_as_warning);
    let faults: Vec<_> = now.tenant_faults().iter().filter(is_new).collect();
    for fault in &faults {
        tracing::error!(
            tenant = fault.tenant,
            place = fault.place(),
            cause = fault.cause,
            remedy = fault.remedy,
            "tenant not loaded; any last good version serves"
        );
    }
    !faults.is_empty()
}
