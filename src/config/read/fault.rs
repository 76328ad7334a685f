//! What is wrong with a file, where, and what to do about it.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::redact::{escape_controls, without_secrets};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fault {
    pub(crate) file: PathBuf,
    pub(crate) line: Option<u64>,
    pub(crate) cause: String,
    pub(crate) remedy: String,
    /// The tenant whose entry it is in.
    pub(crate) tenant: Option<String>,
}

impl Fault {
    pub(crate) fn new(file: &Path, line: Option<u64>, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            file: file.into(),
            line,
            cause: escape_controls(without_secrets(&cause.into())).replace('\u{1b}', "\\u001b"),
            remedy: remedy.into(),
            tenant: None,
        }
    }

    pub(crate) fn name_the_operation(&mut self, operation: &str) {
        self.cause = Self::new(
            &self.file,
            None,
            format!("{}, at the operation {operation}", self.cause),
            "",
        )
        .cause;
    }

    pub(crate) fn log_as_warning(&self) {
        tracing::warn!(
            tenant = self.tenant,
            place = self.place(),
            cause = self.cause,
            remedy = self.remedy,
            "config warning"
        );
    }

    pub(crate) fn place(&self) -> String {
        format!(
            "{}{}",
            self.file.display(),
            self.line.map(|line| format!(":{line}")).unwrap_or_default()
        )
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}\n  remedy: {}", self.place(), self.cause, self.remedy)
    }
}
