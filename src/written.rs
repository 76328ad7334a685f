//! A part of the config as its file has it. Only a load for `test`, `diff` or `routes` keeps these.

use std::path::PathBuf;

use serde_json::Value;

pub(crate) struct Written {
    pub(crate) value: Value,
    /// The folder from which the names of files in it start.
    pub(crate) folder: PathBuf,
}
