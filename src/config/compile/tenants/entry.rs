//! One tenant's entry, which is a customer's input.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_path_to_error::Segment;

use crate::config::Fault;
use crate::config::compile::loader::{Customer, Loader};
use crate::config::compile::{issuers, rate_limits};
use crate::config::read::place::At;
use crate::config::read::source::SeenFile;
use crate::config::read::value::Text;
use crate::config::read::{file, tenant};
use crate::issuer::{Issuer, TENANT_ID, gives_any_audience};
use crate::jose::Claims;
use crate::route::HostPattern;
use crate::tenant::Tenant;
use crate::text::{Digest, is_plain_id, quote, sha256};

const MOST_ISSUERS: usize = 16;
const MOST_PATTERNS: usize = 2;
pub(super) const MOST_FAULTS: usize = 10;
const LARGEST_ATTRIBUTES: usize = 16 << 10;
/// The memory for one issuer's introspection answers, which holds about 200.
const ANSWERS: usize = 256 << 10;
const ID_RULE: &str = "use up to 80 letters, digits and -_.:@";

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) id: Arc<str>,
    pub(super) file: Arc<Path>,
    pub(super) line: Option<u64>,
    /// The digest of what the entry itself says.
    pub(super) text: Digest,
    /// The files that it names.
    pub(super) files: Box<[SeenFile]>,
    /// It is `None` if the entry has faults.
    pub(super) tenant: Option<Arc<Tenant>>,
    /// These four are read even from a faulty entry, as far as they can be.
    pub(super) is_suspended: bool,
    pub(super) iss: Box<[String]>,
    pub(super) hosts: Box<[String]>,
    pub(super) secrets: Box<[SecretFile]>,
    pub(super) faults: Vec<Fault>,
    pub(super) warnings: Vec<Fault>,
}

#[derive(Clone)]
pub(super) struct SecretFile {
    pub(super) path: PathBuf,
    /// Whether its content goes to a URL of the entry's choosing.
    pub(super) is_sent: bool,
}

impl Entry {
    /// An entry of which nothing but its id is known.
    pub(super) fn unread(id: &str, file: &Arc<Path>, line: Option<u64>) -> Self {
        Self {
            id: id.into(),
            file: Arc::clone(file),
            line,
            text: Digest::default(),
            files: Box::default(),
            tenant: None,
            is_suspended: false,
            iss: Box::default(),
            hosts: Box::default(),
            secrets: Box::default(),
            faults: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Compiles `value`, which `loader.top` has under the entry's id.
    pub(super) fn compile(mut self, mut loader: Loader<'_>, value: Value) -> Self {
        let at = loader.top.join(&self.id);
        if !is_plain_id(&self.id) {
            loader.fault(&at, format!("{} is not a tenant id", quote(&self.id)), ID_RULE);
        }
        let mut value = value;
        let settings = value
            .as_object_mut()
            .into_iter()
            .flatten()
            .filter(|(key, _)| *key != "attributes");
        settings.for_each(|(_, value)| numbers_to_text(value));
        self.read_claims(&at, &value);
        check_patterns(&mut loader, &at, &value);
        let tenant = tenant(&mut loader, &at, &self.id, value);
        loader.faults.truncate(MOST_FAULTS);
        loader.warnings.truncate(MOST_FAULTS);
        let owned = |fault: Fault| Fault {
            tenant: Some(self.id.to_string()),
            ..fault
        };
        Self {
            tenant: tenant.filter(|_| loader.faults.is_empty()).map(Arc::new),
            faults: loader.faults.into_iter().map(owned).collect(),
            warnings: loader.warnings.into_iter().map(owned).collect(),
            files: loader.files.into(),
            ..self
        }
    }

    /// Notes what no other tenant may take, even while this entry is faulty.
    fn read_claims(&mut self, at: &At, value: &Value) {
        // Whatever else `suspended` holds, its author did not mean the tenant to serve.
        self.is_suspended = value.get("suspended").is_some_and(|own| *own != false);
        let issuers = || items(&value["issuer"]).iter().take(MOST_ISSUERS);
        let named = issuers().flat_map(|issuer| texts(&issuer["iss"]));
        self.iss = named.take(MOST_ISSUERS).map(Into::into).collect();
        self.hosts = texts(&value["hosts"]).filter_map(one_host).collect();
        let signing = issuers().flat_map(|issuer| texts(&issuer["secret_file"]));
        let keys = [
            ("introspection", "client_secret_file"),
            ("client", "secret_file"),
            ("client", "key_file"),
        ];
        let sent =
            issuers().flat_map(|issuer| keys.into_iter().flat_map(|(section, key)| texts(&issuer[section][key])));
        let all = sent.map(|name| (name, true)).chain(signing.map(|name| (name, false)));
        let file = |(name, is_sent)| SecretFile {
            path: resolved(at, name),
            is_sent,
        };
        self.secrets = all.take(Customer::MOST_FILES).map(file).collect();
    }

    /// This entry on the line of `fresh`, if that says the same and none of its files has changed.
    pub(super) fn unchanged_as(self: &Arc<Self>, fresh: &Self) -> Option<Arc<Self>> {
        let is_sound = self.tenant.is_some() && self.warnings.is_empty();
        if !is_sound || self.text != fresh.text || self.files.iter().any(SeenFile::needs_reading) {
            return None;
        }
        let moved = || Self {
            line: fresh.line,
            ..Self::clone(self)
        };
        Some(if self.line == fresh.line {
            Arc::clone(self)
        } else {
            moved().into()
        })
    }

    /// The digest of the entry together with its files.
    pub(super) fn digest(&self) -> Digest {
        let of_files = self
            .files
            .iter()
            .filter(|file| !file.is_private)
            .filter_map(|file| file.digest);
        of_files.fold(self.text, |digest, file| sha256(&[digest, file].concat()))
    }

    pub(super) fn fault(&self, cause: String, remedy: impl Into<String>) -> Fault {
        Fault {
            tenant: Some(self.id.to_string()),
            ..Fault::new(&self.file, self.line, cause, remedy)
        }
    }
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn texts(value: &Value) -> impl Iterator<Item = &str> {
    items(value).iter().filter_map(Value::as_str).map(str::trim)
}

/// A pattern can take a third of a second and 8 MiB to compile, while other tenants' changes wait.
fn check_patterns(loader: &mut Loader<'_>, at: &At, value: &Value) {
    let rules = items(&value["issuer"])
        .iter()
        .flat_map(|issuer| texts(&issuer["app_only_if"]));
    if rules.flat_map(|rule| rule.matches("matches")).count() > MOST_PATTERNS {
        let cause = format!("the entry's `app_only_if` rules have over {MOST_PATTERNS} patterns");
        loader.fault(
            &at.join("issuer"),
            cause,
            "use ==, startsWith or endsWith in place of matches",
        );
    }
}

fn tenant(loader: &mut Loader<'_>, at: &At, id: &str, value: Value) -> Option<Tenant> {
    if !loader.faults.is_empty() {
        return None;
    }
    if !value.is_object() {
        return loader.fail(
            at,
            "a tenant's entry must be a mapping",
            "write {} for a tenant with no settings",
        );
    }
    let entry: tenant::Entry = typed(loader, at, value)?;
    let addresses = entry
        .addresses
        .map(|list| Vec::from_iter(list.0.iter().map(|network| network.0)));
    if addresses.as_ref().is_some_and(Vec::is_empty) {
        loader.fault(
            &at.join("addresses"),
            "`addresses` is an empty list",
            "give it a value, or remove the key",
        );
    }
    let size = |(name, own): (String, tenant::BucketSize)| {
        let size = rate_limits::size(loader, &at.join("rate_limits").join(&name), own.rate, own.burst);
        (name, size)
    };
    Some(Tenant {
        rate_limits: entry.rate_limits.0.into_iter().map(size).collect(),
        issuers: entry
            .issuer
            .map_or_else(Vec::new, |own| own_issuers(loader, &at.join("issuer"), id, own)),
        hosts: hosts(loader, &at.join("hosts"), entry.hosts),
        upstreams: entry
            .upstreams
            .0
            .into_iter()
            .map(|(usual, own)| (usual, own.0))
            .collect(),
        addresses: addresses.unwrap_or_default(),
        attributes: entry
            .attributes
            .and_then(|own| attributes(loader, &at.join("attributes"), own.into())),
    })
}

/// YAML's own reader gives a number to whoever asks for text, and JSON's does not.
fn numbers_to_text(value: &mut Value) {
    match value {
        Value::Number(number) => *value = number.to_string().into(),
        Value::Array(items) => items.iter_mut().for_each(numbers_to_text),
        Value::Object(members) => members.values_mut().for_each(numbers_to_text),
        _ => {}
    }
}

fn typed<T: DeserializeOwned>(loader: &mut Loader<'_>, at: &At, value: Value) -> Option<T> {
    let error = match serde_path_to_error::deserialize(value) {
        Ok(typed) => return Some(typed),
        Err(error) => error,
    };
    let at = error.path().iter().fold(at.clone(), |at, step| match step {
        Segment::Seq { index } => at.join(index),
        Segment::Map { key } => at.join(key),
        Segment::Enum { .. } | Segment::Unknown => at,
    });
    let cause = format!("at `{}`: {}", at.key(), error.inner());
    loader.fail(&at, cause, "compare the entry with the keys in docs/tenants.md")
}

fn own_issuers(loader: &mut Loader<'_>, at: &At, id: &str, value: Value) -> Vec<Arc<Issuer>> {
    let entries = match value {
        Value::Array(list) => (0..).map(|place| at.join(place)).zip(list).collect(),
        one => vec![(at.clone(), one)],
    };
    if !(1..=MOST_ISSUERS).contains(&entries.len()) {
        let remedy = format!("list 1 to {MOST_ISSUERS} issuers, or remove the key");
        return loader
            .fail(at, "`issuer` is empty or too long", remedy)
            .unwrap_or_default();
    }
    let mut issuers: Vec<Arc<Issuer>> = Vec::new();
    for (at, value) in entries {
        let Some(issuer) = typed(loader, &at, value).and_then(|entry| own_issuer(loader, &at, id, entry)) else {
            continue;
        };
        if issuers.iter().any(|other| other.patterns == issuer.patterns) {
            loader.fault(
                &at.join("iss"),
                "two of the tenant's issuers have this iss",
                "merge them",
            );
        }
        issuers.push(issuer.into());
    }
    issuers.shrink_to_fit();
    issuers
}

fn own_issuer(loader: &mut Loader<'_>, at: &At, id: &str, mut entry: file::Issuer) -> Option<Issuer> {
    let faults_before = loader.faults.len();
    let is_anothers = entry
        .tenant
        .replace(Text(id.into()))
        .is_some_and(|own| !own.eq_ignore_ascii_case(id));
    let has_placeholder = [&entry.discovery, &entry.jwks_uri]
        .into_iter()
        .flatten()
        .any(|url| url.contains(TENANT_ID))
        || entry.iss.0.iter().any(|iss| iss.contains(TENANT_ID));
    let names_an_entry =
        |name: Option<&Text>| name.is_some_and(|own| resolved(at, own).extension() == Some("yaml".as_ref()));
    let (introspection, client) = (entry.introspection.as_ref(), entry.client.as_ref());
    for (key, is_faulty, fault) in [
        (
            "bearer_token_file",
            entry.bearer_token_file.is_some(),
            "cannot set `bearer_token_file`, which would be sent to its URL",
        ),
        (
            "principal_claim",
            entry.principal_claim.is_some(),
            "cannot set `principal_claim`, since it could sign any value of it",
        ),
        ("tenant", is_anothers, "cannot sign for another tenant"),
        (
            "iss",
            entry.iss.0.len() != 1,
            "has exactly one iss; write a list of issuers for more",
        ),
        ("iss", has_placeholder, "cannot have {tenantid} in its iss or URLs"),
        (
            "introspection",
            names_an_entry(introspection.and_then(|own| own.client_secret_file.as_ref())),
            "cannot send a file of entries as its secret",
        ),
        (
            "client",
            names_an_entry(client.and_then(|own| own.secret_file.as_ref())),
            "cannot send a file of entries as its secret",
        ),
        (
            "client",
            client.is_some_and(|own| own.assertion_file.is_some()),
            "cannot set `assertion_file`, which would be sent to its URL",
        ),
    ] {
        if is_faulty {
            let remedy = "remove that, or make it an entry of the config's own `issuers`";
            loader.fault(&at.join(key), format!("a tenant's issuer {fault}"), remedy);
        }
    }
    if loader.faults.len() > faults_before {
        return None;
    }
    if entry.iss.0.iter().any(|iss| gives_any_audience(iss)) {
        let cause = "anyone can get a token of this issuer for any audience, and would count as this tenant";
        loader.warn(
            &at.join("iss"),
            cause,
            "make it an entry of `issuers`, on a route whose `claims` name the customer",
        );
    }
    issuers::issuer(loader, at.clone(), format!("tenants.{id}"), entry, ANSWERS)
}

fn resolved(at: &At, name: &str) -> PathBuf {
    let path = at.resolve(name);
    path.canonicalize().unwrap_or(path)
}

fn hosts(loader: &mut Loader<'_>, at: &At, list: Option<crate::config::read::value::List>) -> Vec<String> {
    let texts = loader.filled(at, list);
    let host = |text: &String| {
        let cause = || format!("{} is not one host name", quote(text));
        one_host(text).or_else(|| loader.fail(at, cause(), "write each name whole, with no *"))
    };
    texts.iter().filter_map(host).collect()
}

fn one_host(text: &str) -> Option<String> {
    match HostPattern::parse(text)? {
        HostPattern::Exact(name) => Some(name),
        _ => None,
    }
}

fn attributes(loader: &mut Loader<'_>, at: &At, value: Value) -> Option<Box<Claims>> {
    let json = Some(value.to_string()).filter(|json| json.len() <= LARGEST_ATTRIBUTES);
    let parsed = json.and_then(|json| Claims::parse(json.into_bytes())).map(Box::new);
    parsed.or_else(|| {
        loader.fail(
            at,
            "`attributes` is larger than 16 KiB, or nested too deeply",
            "keep what rules read",
        )
    })
}
