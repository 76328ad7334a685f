//! Reading files, and telling when they change.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::text::{Digest, sha256};

/// What `stat` says of a file. It differs after any write or link swap.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stamp {
    file: (u64, u64),
    length: u64,
    changed: (i64, i64),
}

impl Stamp {
    pub(crate) fn length(self) -> u64 {
        self.length
    }

    pub(crate) fn of(path: &Path) -> Option<Self> {
        std::fs::metadata(path).ok().as_ref().map(Self::from)
    }
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        Self {
            file: (metadata.dev(), metadata.ino()),
            length: metadata.len(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }
}

/// Whole versions of files that keep changing, which a load takes in place of what is on disk by then.
pub(crate) type Captured = HashMap<PathBuf, (Stamp, Vec<u8>)>;

/// Reads a file, and returns it if nothing writes to it for `pause`. It may be replaced by another meanwhile.
pub(crate) fn capture(path: &Path, limit: u64, pause: Duration) -> io::Result<Option<(Stamp, Vec<u8>)>> {
    let file = open(path, limit)?;
    let (before, bytes) = (file.metadata()?, read_to_end(&file, limit)?);
    std::thread::sleep(pause);
    let after = file.metadata()?;
    let is_whole = (before.len(), before.modified()?) == (after.len(), after.modified()?);
    Ok(is_whole.then(|| (Stamp::from(&before), bytes)))
}

pub(crate) fn read_bytes(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    read_to_end(&open(path, limit)?, limit)
}

fn open(path: &Path, limit: u64) -> io::Result<File> {
    // Opening a pipe would block, and it could not be read again on a reload.
    let metadata = std::fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    check_length(metadata.len(), limit)?;
    File::open(path)
}

fn read_to_end(file: &File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit) as usize + 1);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    check_length(bytes.len() as u64, limit).map(|()| bytes)
}

pub(crate) fn check_length(length: u64, limit: u64) -> io::Result<()> {
    if length > limit {
        return Err(io::Error::other(format!("it is larger than {} MiB", limit >> 20)));
    }
    Ok(())
}

/// A part of the config that reloads by itself, so that nothing in another part can hold it back.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    Config,
    Certificate,
    Revocations,
    Tenants,
}

impl Part {
    pub(crate) const ALL: [Self; 4] = [Self::Config, Self::Certificate, Self::Revocations, Self::Tenants];
}

/// One value for each part.
pub(crate) type ByPart<T> = [T; Part::ALL.len()];

/// A file that a load depended on, as it then was.
#[derive(Clone)]
pub(crate) struct SeenFile {
    pub(crate) path: PathBuf,
    pub(crate) part: Part,
    /// It holds a password or a token, which must not show even in a digest.
    pub(crate) is_private: bool,
    pub(crate) stamp: Option<Stamp>,
    /// The digest of the file's content, or `None` if it could not be read.
    pub(crate) digest: Option<Digest>,
}

impl SeenFile {
    pub(crate) fn missing(path: PathBuf, part: Part) -> Self {
        Self {
            path,
            part,
            is_private: false,
            stamp: None,
            digest: None,
        }
    }

    pub(crate) fn is_same_file_as(&self, other: &Stamp) -> bool {
        self.stamp.is_some_and(|own| own.file == other.file)
    }

    pub(crate) fn is_the_start_of(&self, bytes: &[u8]) -> bool {
        let start = self
            .stamp
            .and_then(|stamp| bytes.get(..usize::try_from(stamp.length).ok()?));
        start.is_some_and(|start| self.digest == Some(sha256(start)))
    }

    /// A file that exists but could not be read is tried again, since the cause may have passed.
    pub(crate) fn needs_reading(&self) -> bool {
        self.stamp != Stamp::of(&self.path) || (self.stamp.is_some() && self.digest.is_none())
    }
}

/// What is kept of a good version of a file, to recognise a later one that was cut short.
#[derive(Clone)]
pub(crate) struct Ending {
    has_end_marker: bool,
    text: Option<std::sync::Arc<str>>,
}

impl Ending {
    pub(crate) fn of(text: &str) -> Self {
        const LONGEST_KEPT: usize = 1 << 20;
        Self {
            has_end_marker: has_end_marker(text),
            text: (text.len() <= LONGEST_KEPT).then(|| text.into()),
        }
    }

    /// The cause and remedy, if `later` looks like only the start of a file.
    pub(crate) fn cut_short(&self, later: &str) -> Option<(&'static str, &'static str)> {
        if self.has_end_marker && !has_end_marker(later) {
            let remedy = "end the file with a line `...` as before; to do without that line, restart";
            return Some(("the file has lost its final `...`, so it may be half written", remedy));
        }
        let rest = self.text.as_deref()?.strip_prefix(later)?;
        let stops_within_a_line =
            !later.is_empty() && !later.ends_with('\n') && !rest.is_empty() && !rest.starts_with('\n');
        stops_within_a_line.then_some((
            "the file stops in the middle of a line that it had before",
            "write all of it, and end it with a newline",
        ))
    }
}

fn has_end_marker(text: &str) -> bool {
    text.trim_end().ends_with("\n...")
}
