//! Waits for files to be whole, but not for ever: a stream of changes must not keep every version out.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::config::compile::TABLE_FILE;
use crate::config::read::source::{Captured, SeenFile, Stamp, capture};

/// Files must rest this long before they are read, so that related writes load together.
pub(super) const SETTLE: Duration = Duration::from_millis(50);
/// Files that have not rested after this long are captured one by one, each between two of its writes.
const LONGEST_SETTLE: Duration = Duration::from_millis(400);
/// The milliseconds for which a captured file must go unwritten, in one attempt after another.
const PAUSES: [u64; 12] = [10, 10, 10, 10, 5, 5, 5, 5, 2, 2, 2, 2];

pub(super) struct Settled<'a> {
    stamps: HashMap<&'a Path, Option<Stamp>>,
    pub(super) captured: Captured,
}

impl<'a> Settled<'a> {
    /// Returns `None` while a file is being written. `changed_at` is when the change was first seen.
    pub(super) fn wait_for(
        files: &'a [SeenFile],
        changed_at: Instant,
        has_open_writer: impl Fn() -> bool,
    ) -> Option<Self> {
        let stamps: HashMap<_, _> = files.iter().map(|file| (&*file.path, Stamp::of(&file.path))).collect();
        let mut captured = Captured::new();
        if changed_at.elapsed() < LONGEST_SETTLE {
            std::thread::sleep(SETTLE);
            let has_rested = stamps.iter().all(|(path, stamp)| *stamp == Stamp::of(path));
            return (has_rested && !has_open_writer()).then_some(Self { stamps, captured });
        }
        std::thread::sleep(SETTLE);
        // A file that has rested meanwhile is captured with no pause, so that thousands of them take no longer.
        for file in files.iter().filter(|file| file.needs_reading()) {
            if stamps.get(&*file.path) == Some(&Stamp::of(&file.path)) && !has_open_writer() {
                captured.extend(
                    capture(&file.path, TABLE_FILE, Duration::ZERO)
                        .ok()
                        .flatten()
                        .filter(|own| stamps.get(&*file.path) == Some(&Some(own.0)))
                        .map(|whole| (file.path.clone(), whole)),
                );
            }
            if !captured.contains_key(&file.path) {
                let whole = capture_whole(file, &has_open_writer)?;
                captured.extend(whole.map(|whole| (file.path.clone(), whole)));
            }
        }
        Some(Self { stamps, captured })
    }

    /// Whether a load that read `files` got the versions that had settled.
    pub(super) fn holds_for(&self, files: &[SeenFile]) -> bool {
        let is_settled = |file: &SeenFile| self.stamps.get(&*file.path).is_none_or(|stamp| *stamp == file.stamp);
        files
            .iter()
            .all(|file| self.captured.contains_key(&file.path) || is_settled(file))
    }
}

/// Captures a file between two of its writes. The inner `None` is for one that cannot be read, which the load reports.
pub(super) fn capture_whole(file: &SeenFile, has_open_writer: impl Fn() -> bool) -> Option<Option<(Stamp, Vec<u8>)>> {
    let attempt = |pause| match capture(&file.path, TABLE_FILE, Duration::from_millis(pause)) {
        Ok(whole) => whole.filter(|_| !has_open_writer()).map(Some),
        Err(_) => Some(None),
    };
    let Some((_, first)) = PAUSES.into_iter().find_map(attempt)? else {
        return Some(None);
    };
    std::thread::sleep(SETTLE);
    let second = PAUSES.into_iter().find_map(attempt)?;
    // A file that grows and does not begin with its last version is being written anew, piece by piece.
    let is_partial = |(stamp, bytes): &(Stamp, Vec<u8>)| {
        let grows = bytes.len() > first.len() && bytes.starts_with(&first);
        grows && file.is_same_file_as(stamp) && !file.is_the_start_of(bytes)
    };
    (!second.as_ref().is_some_and(is_partial)).then_some(second)
}
