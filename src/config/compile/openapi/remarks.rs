//! Warnings about a document. Each is given once, and names all the operations that it is true of.

use std::fmt::Display;

use indexmap::IndexMap;

use crate::config::compile::loader::Loader;
use crate::config::read::place::At;

#[derive(Default)]
pub(super) struct Remarks(IndexMap<(String, String), Vec<String>, foldhash::fast::RandomState>);

impl Remarks {
    pub(super) fn add(&mut self, cause: impl Into<String>, remedy: impl Into<String>, operation: &impl Display) {
        let (operations, operation) = (
            self.0.entry((cause.into(), remedy.into())).or_default(),
            operation.to_string(),
        );
        if operations.last() != Some(&operation) {
            operations.push(operation);
        }
    }

    pub(super) fn warn(self, loader: &mut Loader<'_>, at: &At) {
        for ((cause, remedy), operations) in self.0 {
            loader.warn(at, format!("{cause}: {}", operations.join(", ")), remedy);
        }
    }
}
