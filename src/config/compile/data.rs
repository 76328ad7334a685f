//! The YAML files that the config names: owners, revocations and HMAC credentials.

use std::sync::Arc;

use serde::Deserialize;
use serde::de::DeserializeSeed;

use super::loader::{Loader, ORDINARY_FILE, TABLE_FILE};
use crate::auth::{Application, HmacCredential, HmacKeys, OwnerTable, Owners, Revoked};
use crate::config::Fault;
use crate::config::read::outline::Outline;
use crate::config::read::place::At;
use crate::config::read::source::{Ending, SeenFile};
use crate::config::read::value::{EachEntry, List, Map, Moment, Text};
use crate::config::read::yaml::{self, Scale};
use crate::jose::decode_any_base64;
use crate::route::HostPattern;
use crate::text::quote;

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
        inline: OwnerTable::default(),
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
    let empty = OwnersFile(OwnerTable::with_capacity(most_ids, document.text.len()));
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RevokedFile {
    #[serde(default)]
    tokens: List,
    #[serde(default)]
    subjects: Map<Moment>,
}

pub(super) fn revocations(loader: &mut Loader<'_>, name: Option<&str>) -> Option<(Arc<Revoked>, Option<Ending>)> {
    let Some(name) = name else {
        return Some((Arc::default(), None));
    };
    let document = loader.read(&loader.top.join("revoked_file"), name, TABLE_FILE)?;
    let earlier = loader
        .registry
        .sources()
        .filter(|own| own.revoked_file.as_deref() == Some(name));
    let ending = loader.accept(document.check_whole(earlier.and_then(|own| own.revoked_ending.as_ref())))?;
    let file: RevokedFile = loader.accept(yaml::parse(&document.path, &document.text, Scale::Table))?;
    if let Some(ids) = file.tokens.0.iter().find(|id| id.contains([',', ' '])) {
        let line = (1..)
            .zip(document.text.lines())
            .find(|(_, line)| ids.split([',', ' ']).next().is_some_and(|first| line.contains(first)));
        let cause = format!("{} is not one token id, so it would revoke nothing", quote(ids));
        return loader.accept(Err(Fault::new(
            &document.path,
            line.map(|(number, _)| number),
            cause,
            "write a list: tokens: [a, b]",
        )));
    }
    let mut ids = file
        .tokens
        .0
        .iter()
        .map(|id| &id.0)
        .chain(file.subjects.0.iter().map(|(id, _)| id));
    let is_no_id = |id: &&String| id.contains('*') || (id.starts_with("eyJ") && id.matches('.').count() >= 2);
    if let Some(id) = ids.find(is_no_id) {
        let cause = format!(
            "{} is a pattern or a whole token, and revokes only an id that is just that text",
            quote(id)
        );
        loader.warnings.push(document.fault(
            cause,
            "list each jti or uti in `tokens`, and each subject in `subjects`",
        ));
    }
    let mut list = Revoked::default();
    file.tokens.0.iter().for_each(|id| list.add_token(id));
    file.subjects
        .0
        .iter()
        .for_each(|(id, before)| list.add_subject(id, before.0));
    Some((Arc::new(list), Some(ending)))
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
    let document = loader.read(at, name, ORDINARY_FILE)?;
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
        let credential = Application::new(&id, tenant, &entry.roles.into_strings())
            .map(|application| HmacCredential::new(&secret, entry.host.trim_end_matches('.'), application))?;
        Some((id, credential))
    };
    Some(HmacKeys(entries.0.into_iter().filter_map(credential).collect()))
}
