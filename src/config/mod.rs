//! The config file's types, compiling them into a snapshot, and watching for changes.

mod access;
mod compile;
mod data;
mod fault;
mod file;
mod issuers;
mod listener;
mod loader;
mod pem_files;
mod reload;
mod routes;
mod safety;
mod snapshot;
mod source;
mod upstreams;
mod value;
mod watch;
mod yaml;

pub(crate) use compile::{Attempt, load};
pub(crate) use fault::Fault;
pub(crate) use file::AccessLog;
pub(crate) use reload::Reloader;
pub(crate) use snapshot::{Backend, Limits, Route, Rules, Snapshot};
pub(crate) use source::{SeenFile, decode_text};

/// The JSON Schema of the config file.
pub(crate) fn schema() -> String {
    let mut settings = schemars::generate::SchemaSettings::draft07();
    settings.transforms.push(Box::new(schemars::transform::RecursiveTransform(value::forbid_null)));
    let schema = settings.into_generator().into_root_schema_for::<file::File>();
    format!("{:#}\n", schema.as_value())
}
