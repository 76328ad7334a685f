//! Reads config files into typed values, and reports faults with their line numbers.

pub(super) mod api_keys;
pub(super) mod cases;
pub(super) mod extensions;
pub(super) mod fault;
pub(super) mod file;
pub(super) mod outline;
pub(super) mod place;
pub(super) mod rule_text;
pub(super) mod source;
pub(super) mod tenant;
pub(super) mod tree;
pub(super) mod value;
mod wrong_type;
pub(super) mod yaml;

/// The JSON Schema of the config file.
pub(crate) fn schema() -> String {
    format!("{:#}\n", schema_as_json())
}

pub(super) fn schema_as_json() -> serde_json::Value {
    let mut settings = schemars::generate::SchemaSettings::draft07();
    settings
        .transforms
        .push(Box::new(schemars::transform::RecursiveTransform(value::forbid_null)));
    settings.into_generator().into_root_schema_for::<file::File>().into()
}
