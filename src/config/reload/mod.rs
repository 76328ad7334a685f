//! Loading the config again when its files change. Each part has a thread of its own, which no request waits for.

mod settle;
mod tenants;
mod watch;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use self::settle::{SETTLE, Settled};
use self::watch::FolderWatch;
use super::compile::{Attempt, reload};
use super::read::source::{ByPart, Captured, Part, SeenFile};
use super::{Fault, Loaded};
use crate::snapshot::Snapshot;
use crate::telemetry::metrics;
use crate::text::Digest;

/// Files are also polled this often, since some file systems send no events.
const POLL: Duration = Duration::from_millis(500);

/// A handle on the reloading threads.
#[derive(Clone)]
pub(crate) struct Reloader(Arc<Shared>);

struct Shared {
    path: PathBuf,
    watch: FolderWatch,
    is_forced: ByPart<AtomicBool>,
    running: Mutex<Running>,
    /// A copy of the faults in `running`, whose lock a reload can hold for long.
    faults: ArcSwap<Vec<Fault>>,
    install: Box<dyn Fn(Arc<Snapshot>) + Send + Sync>,
}

struct Running {
    loaded: Arc<Loaded>,
    parts: ByPart<PartState>,
}

#[derive(Default)]
struct PartState {
    /// The files that the part's last attempt to load depended on, whether or not it succeeded.
    files: Arc<[SeenFile]>,
    faults: Vec<Fault>,
    has_a_thread: bool,
    /// The causes of the warnings that have been logged and still hold.
    warned: HashSet<String>,
}

impl Reloader {
    /// Starts the threads. `current` was loaded from `files`, and `install` is called with each later snapshot.
    pub(crate) fn start(
        path: PathBuf,
        files: Vec<SeenFile>,
        mut current: Loaded,
        install: impl Fn(Arc<Snapshot>) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let warned: HashSet<_> = current.warnings.drain(..).map(|warning| warning.cause).collect();
        tenants::log_news(None, &current);
        let state = |_| PartState {
            warned: warned.clone(),
            ..PartState::default()
        };
        let shared = Arc::new(Shared {
            path,
            watch: FolderWatch::new(),
            is_forced: Default::default(),
            faults: ArcSwap::from_pointee(current.tenant_faults().into()),
            running: Mutex::new(Running {
                loaded: current.into(),
                parts: Part::ALL.map(state),
            }),
            install: Box::new(install),
        });
        metrics().config_valid.set(1);
        shared.watch.follow(Part::Config, &of_part(&files, Part::Config));
        for part in Part::ALL {
            shared.follow(&mut shared.running.lock(), part, of_part(&files, part))?;
        }
        Ok(Self(shared))
    }

    /// All that is wrong with the files on disk.
    pub(crate) fn faults(&self) -> Arc<Vec<Fault>> {
        self.0.faults.load_full()
    }

    /// Reloads even if nothing seems to have changed.
    pub(crate) fn force(&self) {
        self.0.is_forced.iter().for_each(|flag| flag.store(true, Relaxed));
        self.0.watch.wake();
    }
}

impl Shared {
    /// Sets the files whose change reloads `part`. A part that has never had any has no thread.
    fn follow(self: &Arc<Self>, running: &mut Running, part: Part, files: Vec<SeenFile>) -> io::Result<()> {
        let state = &mut running.parts[part as usize];
        if matches!(part, Part::Certificate | Part::Revocations) {
            self.watch.follow(part, &files);
        }
        state.files = files.into();
        let has_files = !state.files.is_empty() || (part == Part::Tenants && running.loaded.tenants_folder().is_some());
        if !state.has_a_thread && has_files {
            let shared = Arc::clone(self);
            let thread = std::thread::Builder::new().name("reload".into());
            thread.spawn(move || match part {
                Part::Tenants => shared.keep_tenants_current(),
                _ => shared.keep_current(part),
            })?;
            state.has_a_thread = true;
        }
        Ok(())
    }

    fn keep_current(self: Arc<Self>, part: Part) {
        let (mut events, mut changed_at) = (0, None);
        loop {
            events = self.watch.wait(part, events, POLL);
            let files = Arc::clone(&self.running.lock().parts[part as usize].files);
            let is_forced = self.is_forced[part as usize].swap(false, Relaxed);
            if !is_forced && !files.iter().any(SeenFile::needs_reading) {
                changed_at = None;
                // Something else in a watched folder is busy, such as a log.
                std::thread::sleep(SETTLE);
            } else if self.reload(part, &files, is_forced, *changed_at.get_or_insert_with(Instant::now)) {
                changed_at = None;
            } else {
                self.is_forced[part as usize].fetch_or(is_forced, Relaxed);
            }
        }
    }

    /// Returns false if a file was still changing. It is then tried again at the next event or poll.
    fn reload(self: &Arc<Self>, part: Part, earlier: &[SeenFile], is_forced: bool, changed_at: Instant) -> bool {
        let Some(settled) = Settled::wait_for(earlier, changed_at, || self.watch.has_open_writer(part)) else {
            return false;
        };
        let current = Arc::clone(&self.running.lock().loaded);
        let Attempt { mut outcome, mut files } = reload(&self.path, &current, part, &settled.captured);
        if !settled.holds_for(&files) {
            return false;
        }
        if part == Part::Config {
            if let Ok(loaded) = &mut outcome {
                self.refresh_urgent_files(loaded, &mut files);
            }
            // This can take long, so it is done before the other parts are locked out.
            self.watch.follow(part, &files);
        }
        let mut running = self.running.lock();
        if !running.loaded.has_the_source_of(&current, part) {
            return true;
        }
        let is_news = (is_forced && part == Part::Config) || contents(&files) != contents(earlier);
        let mut to_follow = vec![(part, files.clone())];
        match outcome {
            Ok(loaded) if is_news => {
                if part == Part::Config {
                    let is_read = |own: &Part| *own == part || !loaded.has_the_source_of(&current, *own);
                    to_follow = Vec::from_iter(
                        Part::ALL
                            .into_iter()
                            .filter(is_read)
                            .map(|own| (own, of_part(&files, own))),
                    );
                }
                to_follow
                    .iter()
                    .for_each(|(own, _)| running.parts[*own as usize].faults.clear());
                self.accept(&mut running, part, loaded);
            }
            Err(faults) if is_news => self.refuse(&mut running, part, &faults),
            _ => {}
        }
        for (part, files) in to_follow {
            if let Err(error) = self.follow(&mut running, part, files) {
                tracing::error!(cause = %error, "cannot start a thread");
            }
        }
        true
    }

    /// A load that names new files read them before its slow steps. Their versions must not be older than the running ones.
    fn refresh_urgent_files(&self, loaded: &mut Loaded, files: &mut Vec<SeenFile>) {
        for part in [Part::Certificate, Part::Revocations] {
            if files.iter().any(|file| file.part == part && file.needs_reading())
                && let Attempt {
                    outcome: Ok(fresh),
                    files: seen,
                } = reload(&self.path, loaded, part, &Captured::new())
            {
                loaded.take_part(&fresh, part);
                files.retain(|file| file.part != part);
                files.extend(seen);
            }
        }
    }

    fn accept(&self, running: &mut Running, part: Part, mut loaded: Loaded) {
        let warnings = std::mem::take(&mut loaded.warnings);
        if part == Part::Config {
            // Another thread may have loaded a newer version of its part since this load began.
            for other in Part::ALL {
                if loaded.has_the_source_of(&running.loaded, other) {
                    loaded.take_part(&running.loaded, other);
                }
            }
        } else {
            let fresh = std::mem::replace(&mut loaded, Loaded::clone(&running.loaded));
            loaded.take_part(&fresh, part);
        }
        if matches!(part, Part::Config | Part::Tenants) {
            loaded.link_tenants(Some(&running.loaded));
        }
        (self.install)(Arc::clone(&loaded.snapshot));
        let has_new_faults = tenants::log_news(Some(&running.loaded), &loaded);
        let warned = &mut running.parts[part as usize].warned;
        let is_new = |warning: &&Fault| !warned.contains(&warning.cause);
        warnings.iter().filter(is_new).for_each(Fault::log_as_warning);
        *warned = warnings.into_iter().map(|warning| warning.cause).collect();
        tracing::info!(routes = loaded.snapshot.config.routes.len(), "config reloaded");
        running.loaded = loaded.into();
        self.publish(running, part != Part::Tenants || !has_new_faults);
    }

    fn refuse(&self, running: &mut Running, part: Part, faults: &[Fault]) {
        for fault in faults {
            tracing::error!(
                place = fault.place(),
                cause = fault.cause,
                remedy = fault.remedy,
                "config not reloaded; the last good one serves"
            );
        }
        running.parts[part as usize].faults = faults.into();
        self.publish(running, false);
    }

    /// The config counts as valid while a restart would succeed, which a faulty tenant does not hinder.
    fn publish(&self, Running { loaded, parts }: &Running, is_sound: bool) {
        let of_parts = || parts.iter().flat_map(|part| &part.faults);
        self.faults
            .store(Arc::new(of_parts().chain(loaded.tenant_faults()).cloned().collect()));
        let has_its_folder = loaded.tenants_folder().is_none_or(|folder| folder.fault.is_none());
        let is_valid = has_its_folder && of_parts().next().is_none();
        metrics().config_valid.set(is_valid.into());
        metrics().reloads.count(is_sound && is_valid);
    }
}

fn of_part(files: &[SeenFile], part: Part) -> Vec<SeenFile> {
    files.iter().filter(|file| file.part == part).cloned().collect()
}

fn contents(files: &[SeenFile]) -> BTreeMap<&PathBuf, Option<Digest>> {
    files.iter().map(|file| (&file.path, file.digest)).collect()
}
