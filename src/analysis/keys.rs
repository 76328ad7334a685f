//! How `diff` treats each key of the config. A test fails for a key of the schema that is in none of these lists.

use std::path::Path;

use serde_json::Value;

use crate::text::{hex, sha256};
use crate::written::Written;

const LARGEST_FILE: u64 = 16 << 20;

/// Any change to one of these, or to a key below it, is undecided.
const UNDECIDED: &str = "listen.plaintext listen.decision_service listen.trusted_proxies listen.tls.client_certificates \
    decryption_keys tenants.allow_networks store.url sessions.lifetime sessions.idle routes.forward.credential issuers.client.id \
    issuers.discovery issuers.jwks_uri issuers.secret_encoding issuers.allow_http issuers.subject_claim \
    issuers.audience_claim issuers.roles_claim issuers.scopes_claim issuers.app_only_if issuers.tolerate \
    issuers.introspection issuers.tenant issuers.principal_claim";

/// These name files that `diff` cannot look into. A change to one's content is undecided, or to its name if it is absent.
const UNDECIDED_FILES: &str = "listen.tls.client_ca issuers.keys_file issuers.secret_file issuers.ca_file";

/// The keys below `section` that differ, and whose effect is not known. `section` is empty for the top of the config.
pub(super) fn undecided_changes(section: &str, new: Option<&Written>, old: Option<&Written>) -> Vec<&'static str> {
    let Some((new, old)) = new.zip(old) else {
        return Vec::new();
    };
    let of_section = |keys: &'static str| {
        keys.split_whitespace()
            .filter_map(move |key| match key.split_once('.') {
                Some((own @ ("issuers" | "routes"), rest)) => (own == section).then_some(rest),
                _ => section.is_empty().then_some(key),
            })
    };
    let values = of_section(UNDECIDED).filter(|key| normal(key, at(new, key)) != normal(key, at(old, key)));
    values
        .chain(of_section(UNDECIDED_FILES).filter(|key| !has_the_files_of(key, new, old)))
        .collect()
}

/// Whether `key` names no file in `new` that it did not name in `old`, and names some in both or in neither.
pub(super) fn has_the_files_of(key: &str, new: &Written, old: &Written) -> bool {
    let [new, old] = [new, old].map(|own| {
        let value = at(own, key);
        let names = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
            .iter()
            .filter(|own| !own.is_null());
        Vec::from_iter(
            names.map(|name| identity(&own.folder, name.as_str().map_or(name.to_string(), Into::into).trim())),
        )
    });
    new.is_empty() == old.is_empty() && new.iter().all(|own| old.contains(own))
}

fn identity(folder: &Path, name: &str) -> Result<String, String> {
    let path = folder.join(name);
    let is_readable = path
        .metadata()
        .is_ok_and(|own| own.is_file() && own.len() <= LARGEST_FILE);
    let content = is_readable.then(|| std::fs::read(&path).ok()).flatten();
    content.map(|bytes| hex(&sha256(&bytes))).ok_or_else(|| name.into())
}

pub(super) fn at<'a>(written: &'a Written, key: &str) -> &'a Value {
    key.split('.').fold(&written.value, |value, step| &value[step])
}

/// Evens out the spellings that mean the same: a list of one, a key that is off or left out, and the order of a set.
fn normal(key: &str, value: &Value) -> Vec<String> {
    let items = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter();
    let mut items: Vec<_> = items
        .filter(|own| !matches!(own, Value::Null | Value::Bool(false)))
        .map(Value::to_string)
        .collect();
    if key != "subject_claim" {
        items.sort_unstable();
    }
    items
}

#[cfg(test)]
#[path = "../../tests/unit/diff_keys.rs"]
mod tests;
