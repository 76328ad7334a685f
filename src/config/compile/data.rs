//! The YAML files that the config names: owners, API keys and HMAC credentials.

use std::sync::Arc;

use serde::Deserialize;
use serde::de::DeserializeSeed;

use super::loader::{Loader, TABLE_FILE};
use crate::auth::{ApiKeys, Application, HmacCredential, HmacKeys, OwnerTable, Owners};
use crate::config::Fault;
use crate::config::read::api_keys;
use crate::config::read::outline::Outline;
use crate::config::read::place::At;
use crate::config::read::source::SeenFile;
use crate::config::read::value::{EachEntry, List, Map, Text};
use crate::config::read::yaml::{self, Scale};
use crate::jose::decode_any_base64;
use crate::route::HostPattern;

pub(super) fn owners(
    loader: &mut Loader<'_>,
    inline: Map<List>,
    file: Option<Text>,
) -> Option<(Owners, Option<SeenFile>)> {
    let (table, seen) = match file {
        Some(name) => owners_file(loader, &name)?,
        None => (Arc::default(), None),
    };
    let mut owners = Owners {
        inline: OwnerTable::default().keeping_ids(loader.skips_secrets()),
        file: table,
    };
    for (id, tenants) in inline.0 {
        let at = loader.top.join("owners").join(&id);
        if owners.file.contains(&id) {
            loader.fault(
                &at,
                format!("`{id}` is in both `owners` and `owners_file`"),
                "list it in one of them",
            );
        }
        if let Err(cause) = owners.inline.insert(&id, &tenants.into_strings()) {
            loader.fault(
                &at,
                format!("`{id}` {cause}"),
                "write each id once, as ID: [TENANT, ...]",
            );
        }
    }
    Some((owners, seen))
}

fn owners_file(loader: &mut Loader<'_>, name: &str) -> Option<(Arc<OwnerTable>, Option<SeenFile>)> {
    let at = loader.top.join("owners_file");
    let path = at.resolve(name);
    if let Some((table, seen)) = loader.registry.owners(&path) {
        loader.files.push(seen.clone());
        return Some((table, Some(seen)));
    }
    let document = loader.read_path(&at, path, TABLE_FILE)?;
    // A table that grew as it was read would leave outgrown copies behind, and double the peak.
    let most_ids = memchr::memchr_iter(b':', document.text.as_bytes())
        .count()
        .min(document.text.len() / 16);
    let empty =
        OwnersFile(OwnerTable::with_capacity(most_ids, document.text.len()).keeping_ids(loader.skips_secrets()));
    let table = loader.accept(yaml::parse_into(&document.path, &document.text, Scale::Table, empty))?;
    Some((Arc::new(table), loader.files.last().cloned()))
}

struct OwnersFile(OwnerTable);

impl<'de> DeserializeSeed<'de> for OwnersFile {
    type Value = OwnerTable;

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<OwnerTable, D::Error> {
        let Self(mut table) = self;
        deserializer.deserialize_any(EachEntry::new(|id, tenants: List| {
            table
                .insert(&id, &tenants.into_strings())
                .map_err(|cause| format!("`{id}` {cause}"))
        }))?;
        Ok(table)
    }
}

/// Routes that name one file share its table, and a reload keeps it while the file is unchanged.
pub(super) fn api_keys(loader: &mut Loader<'_>, at: &At, name: &str) -> Option<Arc<ApiKeys>> {
    let path = at.resolve(name);
    // The file has only hashes, but is often mounted from a secret.
    if loader.skips_secrets() && !path.exists() {
        return None;
    }
    if let Some((_, keys)) = loader.api_keys.iter().find(|(seen, _)| seen.path == path) {
        return keys.clone();
    }
    let (seen, keys) = match loader.registry.api_keys(&path) {
        Some(unchanged) => {
            loader.files.push(unchanged.0.clone());
            unchanged.clone()
        }
        None => {
            let document = loader.read(at, name, TABLE_FILE);
            let keys = document.and_then(|own| loader.accept(api_keys::parse(&own.path, &own.text)));
            (loader.files.last()?.clone(), keys.map(Arc::new))
        }
    };
    loader.api_keys.push((seen, keys.clone()));
    keys
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HmacEntry {
    secret: Text,
    host: Text,
    tenant: Option<Text>,
    #[serde(default)]
    roles: List,
}

pub(super) fn hmac_keys(loader: &mut Loader<'_>, at: &At, name: &str) -> Option<HmacKeys> {
    const ADVISED_SECRET: usize = 32;
    let Some(document) = loader.read_private(at, name) else {
        return loader.skips_secrets().then(|| HmacKeys(Default::default()));
    };
    // The parser's own messages quote what they stumble on, which here could be a secret.
    let discreet = |fault: Fault| {
        let remedy =
            "write each credential as ID: {secret: BASE64, host: NAME, tenant: ID, roles: [NAME]}, or {} for none";
        Fault::new(
            &document.path,
            fault.line,
            "this is not a mapping of unique credentials, each with a secret and a host",
            remedy,
        )
    };
    let outline: Outline =
        loader.accept(yaml::parse(&document.path, &document.text, Scale::Config).map_err(discreet))?;
    let entries: Map<HmacEntry> =
        loader.accept(yaml::parse(&document.path, &document.text, Scale::Config).map_err(discreet))?;
    let top = At::top_of(&document.path, outline);
    let credential = |(id, entry): (String, HmacEntry)| {
        let fault = |key: &str, cause: &str, remedy: &str| {
            top.join(&id)
                .join(key)
                .fault(format!("the {key} of `{id}` {cause}"), remedy)
        };
        let new_secret = "make one with: openssl rand -base64 32";
        let secret = decode_any_base64(&entry.secret).filter(|secret| !secret.is_empty());
        let secret = loader.accept(secret.ok_or_else(|| fault("secret", "is not base64", new_secret)))?;
        if secret.len() < ADVISED_SECRET {
            loader
                .warnings
                .push(fault("secret", "is short enough to be guessed", new_secret));
        }
        if !matches!(HostPattern::parse(&entry.host), Some(HostPattern::Exact(_))) {
            loader.faults.push(fault(
                "host",
                "is not one host name",
                "write a name such as store.example.com",
            ));
        }
        let tenant = entry.tenant.as_ref().map(|tenant| tenant.as_str());
        let credential = Application::new(&id, tenant, &entry.roles.into_strings(), &[])
            .map(|application| HmacCredential::new(&secret, entry.host.trim_end_matches('.'), application))?;
        Some((id, credential))
    };
    Some(HmacKeys(entries.0.into_iter().filter_map(credential).collect()))
}
