//! A file of API keys. It holds only their hashes.

use std::collections::HashSet;
use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeSeed;

use super::fault::Fault;
use super::value::{EachEntry, List, Moment, Text};
use super::yaml::{self, Scale};
use crate::auth::{ApiKey, ApiKeys};
use crate::text::{Digest, fits_a_challenge, is_plain_id, quote, sha256};

/// A key that is given with no value, such as `expires:`, is a fault, since a template may have lost its value.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    sha256: Text,
    #[serde(default, deserialize_with = "super::value::present")]
    tenant: Option<Text>,
    #[serde(default)]
    scopes: List,
    #[serde(default)]
    roles: List,
    #[serde(default, deserialize_with = "super::value::present")]
    expires: Option<Moment>,
}

pub(crate) fn parse(path: &Path, text: &str) -> Result<ApiKeys, Fault> {
    yaml::parse_into(path, text, Scale::Table, KeysFile)
}

struct KeysFile;

impl<'de> DeserializeSeed<'de> for KeysFile {
    type Value = ApiKeys;

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<ApiKeys, D::Error> {
        let (mut keys, mut names) = (ApiKeys::default(), HashSet::new());
        deserializer.deserialize_any(EachEntry::new(|name: String, entry: Entry| {
            let at_fault = |cause: &str| format!("the key {} {cause}", quote(&name));
            let (hash, key) = compile(&name, entry).map_err(at_fault)?;
            if !names.insert(name.to_ascii_lowercase()) {
                return Err(at_fault("is listed twice, and names ignore case"));
            }
            match keys.0.entry(hash) {
                Occupied(other) => return Err(at_fault(&format!("has the sha256 of {}", quote(&other.get().name)))),
                Vacant(place) => place.insert(key),
            };
            Ok(())
        }))?;
        Ok(keys)
    }
}

fn compile(name: &str, entry: Entry) -> Result<(Digest, ApiKey), &'static str> {
    let hash = from_hex(&entry.sha256).ok_or("needs a sha256 of 64 hex digits: the key's hash, not the key")?;
    let scopes = entry.scopes.into_strings();
    if !is_plain_id(name) {
        return Err("needs a name of up to 80 letters, digits and -_.:@");
    } else if hash == sha256(b"") || hash == sha256(b"\n") {
        return Err("has the sha256 of an empty key");
    } else if entry.tenant.as_ref().is_some_and(|tenant| !is_plain_id(tenant)) {
        return Err("needs one tenant, of up to 80 letters, digits and -_.:@");
    } else if !scopes
        .iter()
        .all(|scope| fits_a_challenge(scope) && !scope.contains(','))
    {
        return Err("needs its scopes as a list, such as [orders.read, orders.write]");
    }
    let key = ApiKey {
        name: name.into(),
        tenant: entry.tenant.map(|tenant| tenant.0.into()),
        scopes: scopes.into(),
        roles: entry.roles.into_strings().into(),
        expires: entry.expires.map(|time| time.0),
        application: Default::default(),
    };
    Ok((hash, key))
}

fn from_hex(text: &str) -> Option<Digest> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, []) = text.as_bytes().as_chunks() else {
        return None;
    };
    let bytes = pairs
        .iter()
        .map(|[high, low]| u8::try_from(digit(*high)? * 16 + digit(*low)?).ok());
    bytes.collect::<Option<Vec<_>>>()?.try_into().ok()
}
