//! Warnings about a document. Each is given once, and names the operations that it is true of.

use std::fmt::Display;

use indexmap::IndexMap;

use crate::config::compile::loader::Loader;
use crate::config::read::place::At;

/// Operations are named until the warnings have this many bytes. After that each cause names only its first.
const MOST_BYTES: usize = 64 << 10;
const MOST_CAUSES: usize = 100;

#[derive(Default)]
pub(super) struct Remarks {
    /// Maps a cause and its remedy to the operations that are named, and the number of others.
    by_cause: IndexMap<(String, String), (Vec<String>, usize), foldhash::fast::RandomState>,
    bytes: usize,
    unlisted: usize,
}

impl Remarks {
    pub(super) fn add(&mut self, cause: impl Into<String>, remedy: impl Into<String>, operation: &impl Display) {
        let key = (cause.into(), remedy.into());
        if self.by_cause.len() >= MOST_CAUSES && !self.by_cause.contains_key(&key) {
            self.unlisted += 1;
            return;
        }
        let ((named, others), operation) = (self.by_cause.entry(key).or_default(), operation.to_string());
        if self.bytes > MOST_BYTES && !named.is_empty() {
            *others += 1;
        } else if named.last() != Some(&operation) {
            self.bytes += operation.len() + 2;
            named.push(operation);
        }
    }

    pub(super) fn warn(self, loader: &mut Loader<'_>, at: &At) {
        for ((cause, remedy), (mut named, others)) in self.by_cause {
            named.extend((others > 0).then(|| format!("and {others} more")));
            loader.warn(at, format!("{cause}: {}", named.join(", ")), remedy);
        }
        if self.unlisted > 0 {
            loader.warn(
                at,
                format!("the document has {} more warnings", self.unlisted),
                "mend those above first",
            );
        }
    }
}
