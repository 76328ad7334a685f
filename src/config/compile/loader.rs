//! What every section's compiler shares: reading named files, and gathering faults with their lines.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde::de::DeserializeOwned;

use super::foreign_syntax::{self, Doubt};
use super::registry::{KeysFile, Loaded, Registry};
use crate::config::read::extensions::Extensible;
use crate::config::read::fault::Fault;
use crate::config::read::outline::Outline;
use crate::config::read::place::At;
use crate::config::read::rule_text::find_damaged_rules;
use crate::config::read::schema_as_json;
use crate::config::read::source::{self, Captured, Ending, Part, SeenFile, Stamp};
use crate::config::read::value::{List, Time};
use crate::config::read::yaml::{self, Scale};
use crate::expression::{Expression, Mistake, Vocabulary};
use crate::issuer::KeyStore;
use crate::outbound::Reach;
use crate::redact::looks_like_a_secret;
use crate::snapshot::ByName;
use crate::text::{decode_text, sha256, short_digest, suggest};
use crate::written::Written;

/// An ordinary file has room for several thousand routes, or a set of a thousand keys with their certificates.
pub(super) const ORDINARY_FILE: u64 = 4 << 20;
/// A table has room for about three million owners.
pub(in crate::config) const TABLE_FILE: u64 = 256 << 20;

pub(super) struct Loader<'a> {
    /// The top of the main config file.
    pub(super) top: At,
    pub(super) registry: Registry<'a>,
    pub(super) faults: Vec<Fault>,
    pub(super) warnings: Vec<Fault>,
    pub(super) files: Vec<SeenFile>,
    pub(super) api_keys: Vec<KeysFile>,
    /// How each included file and each document ended.
    pub(super) endings: HashMap<PathBuf, Ending>,
    /// It is set while a tenant's entry is compiled.
    pub(super) customer: Option<Customer>,
    pub(super) secrets: Secrets,
    captured: &'a Captured,
    /// The part that the files now being read belong to.
    part: Part,
}

/// Whether a load reads the files of keys, secrets and certificates.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Secrets {
    Read,
    /// The result takes every token for genuine, so it is for analysis and is never served.
    Skipped,
}

/// What confines an entry that is a customer's input.
pub(super) struct Customer {
    pub(super) id: String,
    /// The tenants' folder, with no link left in its path.
    pub(super) folder: Arc<Path>,
    pub(super) reach: Reach,
    pub(super) keys: Arc<KeyStore>,
}

impl Customer {
    pub(super) const MOST_FILES: usize = 48;
    /// The bytes of all the files that one entry names.
    const MOST_BYTES: u64 = 2 << 20;

    fn may_read(&self, name: &str, path: &Path) -> bool {
        let stays_below = Path::new(name)
            .components()
            .all(|step| matches!(step, Component::Normal(_) | Component::CurDir));
        // A file that is missing is reported as it is read.
        stays_below
            && path
                .canonicalize()
                .ok()
                .is_none_or(|target| target.starts_with(&self.folder))
    }
}

pub(super) struct Document {
    pub(super) path: PathBuf,
    pub(super) text: String,
}

impl<'a> Loader<'a> {
    pub(super) fn new(path: &Path, earlier: Option<&'a Loaded>, captured: &'a Captured) -> Self {
        Self {
            top: At::top_of(path, Outline::default()),
            registry: Registry(earlier),
            faults: Vec::new(),
            warnings: Vec::new(),
            files: Vec::new(),
            api_keys: Vec::new(),
            endings: HashMap::new(),
            customer: None,
            secrets: Secrets::Read,
            captured,
            part: Part::Config,
        }
    }

    pub(super) fn in_part<T>(&mut self, part: Part, compile: impl FnOnce(&mut Self) -> T) -> T {
        self.part = part;
        let compiled = compile(self);
        self.part = Part::Config;
        compiled
    }

    /// The digest of the config and the files that it names, apart from secrets and what reloads by itself.
    pub(super) fn digest(&self) -> String {
        let counted = self
            .files
            .iter()
            .filter(|own| own.part == Part::Config && !own.is_private);
        let digests: Vec<_> = counted.filter_map(|own| own.digest).collect();
        short_digest(&sha256(digests.as_flattened()))
    }

    pub(super) fn fault(&mut self, at: &At, cause: impl Into<String>, remedy: impl Into<String>) {
        self.faults.push(at.fault(cause, remedy));
    }

    /// A fault that leaves its section without a result.
    pub(super) fn fail<T>(&mut self, at: &At, cause: impl Into<String>, remedy: impl Into<String>) -> Option<T> {
        self.fault(at, cause, remedy);
        None
    }

    pub(super) fn accept<T>(&mut self, outcome: Result<T, Fault>) -> Option<T> {
        outcome.map_err(|fault| self.faults.push(fault)).ok()
    }

    pub(super) fn warn(&mut self, at: &At, cause: impl Into<String>, remedy: impl Into<String>) {
        self.warnings.push(at.fault(cause, remedy));
    }

    pub(super) fn doubt(&mut self, at: &At, doubts: impl IntoIterator<Item = Doubt>) {
        for Doubt { text, fault, remedy } in doubts {
            self.warn(at, format!("in `{}`, `{text}` {fault}", at.key()), remedy);
        }
    }

    pub(super) fn skips_secrets(&self) -> bool {
        self.secrets == Secrets::Skipped
    }

    /// What stands at `at`, if this load is for analysis.
    pub(super) fn written(&self, at: &At) -> Option<Box<Written>> {
        self.skips_secrets().then(|| at.written().into())
    }

    /// Reads a file of keys, secrets or certificates. One that is skipped gives `None` with no fault.
    pub(super) fn read_secret(&mut self, at: &At, name: &str) -> Option<Document> {
        if self.skips_secrets() {
            self.locate(at, name);
            return None;
        }
        self.read(at, name, ORDINARY_FILE)
    }

    fn locate(&mut self, at: &At, name: &str) -> Option<PathBuf> {
        let path = at.resolve(name);
        if self
            .customer
            .as_ref()
            .is_some_and(|customer| !customer.may_read(name, &path))
        {
            let cause = format!("`{}` names a file outside tenants.dir", at.key());
            return self.fail(at, cause, "put the file in that folder, and name it from there");
        }
        if looks_like_a_secret(name) && !path.exists() {
            self.files.push(SeenFile::missing(path, self.part));
            let cause = format!("`{}` names no file, and its value looks like a secret", at.key());
            return self.fail(at, cause, "put the secret in a file, and name that file here");
        }
        Some(path)
    }

    /// Reads the file that the config names at `at`.
    pub(super) fn read(&mut self, at: &At, name: &str, limit: u64) -> Option<Document> {
        let path = self.locate(at, name)?;
        if self.customer.is_none() {
            return self.read_path(at, path, limit);
        }
        let read_so_far: u64 = self.files.iter().filter_map(|file| file.stamp).map(Stamp::length).sum();
        if self.files.len() >= Customer::MOST_FILES || read_so_far > Customer::MOST_BYTES {
            let cause = format!(
                "the entry names over {} files, or over 2 MiB of them",
                Customer::MOST_FILES
            );
            return self.fail(at, cause, "name fewer, or smaller ones");
        }
        self.read_path(at, path, Customer::MOST_BYTES)
    }

    pub(super) fn read_path(&mut self, at: &At, path: PathBuf, limit: u64) -> Option<Document> {
        let (stamp, bytes) = match self.captured.get(&path) {
            Some((stamp, bytes)) => (
                Some(*stamp),
                source::check_length(bytes.len() as u64, limit).map(|()| bytes.clone()),
            ),
            None => {
                let (before, bytes) = (Stamp::of(&path), source::read_bytes(&path, limit));
                // A file that changed as it was read gets no stamp, so the watcher reads it again.
                (before.filter(|_| before == Stamp::of(&path)), bytes)
            }
        };
        self.files.push(SeenFile {
            path: path.clone(),
            part: self.part,
            is_private: false,
            stamp,
            digest: bytes.as_deref().ok().map(sha256),
        });
        let bytes = match bytes {
            Ok(bytes) => bytes,
            Err(error) => {
                let remedy = if self.customer.is_some() || self.part == Part::Tenants {
                    "check the path, which starts from tenants.dir, and the file's permissions"
                } else if path == self.top.path() && self.part == Part::Config {
                    "name a readable config file with --config or TENANTGATE_CONFIG"
                } else {
                    "check the path, which starts from the config's folder, and the file's permissions"
                };
                return self.fail(at, format!("cannot read {}: {error}", path.display()), remedy);
            }
        };
        let not_text = |line| {
            Fault::new(
                &path,
                Some(line),
                "this is not UTF-8 or UTF-16 text",
                "save it as UTF-8; convert DER or PKCS#12 to PEM",
            )
        };
        let text = self.accept(decode_text(bytes).map_err(not_text))?;
        Some(Document { path, text })
    }

    /// Reads a file of routes or operations, unless it looks like only the start of its last good version.
    pub(super) fn read_whole(&mut self, at: &At, path: &Path, limit: u64) -> Option<Document> {
        let document = self.read_path(at, path.into(), limit)?;
        let earlier = self.registry.sources().and_then(|sources| sources.endings.get(path));
        let ending = self.accept(document.check_whole(earlier))?;
        self.endings.insert(path.into(), ending);
        Some(document)
    }

    /// Parses a file that has the config's own keys, and returns its top beside them.
    pub(super) fn parse<T: DeserializeOwned>(&mut self, Document { path, text }: &Document) -> Option<(At, T)> {
        let faults_before = self.faults.len();
        let mut outline: Outline = self.accept(yaml::parse(path, text, Scale::Config))?;
        outline.drop_extensions();
        outline.find_nulls(path, &mut self.faults);
        find_damaged_rules(path, text, &mut self.faults);
        if self.faults.len() > faults_before {
            return None;
        }
        let Extensible(file) = self.accept(yaml::parse_with_schema(path, text, schema_as_json))?;
        Some((At::top_of(path, outline), file))
    }

    pub(super) fn read_private(&mut self, at: &At, name: &str) -> Option<Document> {
        let document = self.read_secret(at, name)?;
        self.files.last_mut()?.is_private = true;
        Some(document)
    }

    /// A password or the like: one line, less any space around it.
    pub(super) fn secret_line(&mut self, at: &At, name: &str) -> Option<String> {
        let Some(document) = self.read_private(at, name) else {
            return self.skips_secrets().then(|| "a secret that was not read".into());
        };
        let line = Some(document.text.trim()).filter(|line| !line.is_empty() && !line.contains('\n'));
        self.accept(
            line.map(str::to_owned)
                .ok_or_else(|| document.fault("it does not hold one line", "write the secret alone")),
        )
    }

    /// A list that may be left out, but would mean either all or nothing if it were empty.
    pub(super) fn filled(&mut self, at: &At, list: Option<List>) -> Vec<String> {
        if list.as_ref().is_some_and(|list| list.0.is_empty()) {
            self.fault(
                at,
                format!("`{}` is an empty list", at.key()),
                "give it a value, or remove the key",
            );
        }
        list.unwrap_or_default().into_strings()
    }

    /// Returns the methods in upper case, and adds HEAD where GET is listed.
    pub(super) fn methods(&mut self, at: &At, list: Option<List>) -> Vec<String> {
        let mut methods: Vec<_> = self
            .filled(at, list)
            .iter()
            .map(|name| name.to_ascii_uppercase())
            .collect();
        let is_one = |name: &&String| name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'-');
        for method in methods.iter().filter(|name| !is_one(name)) {
            self.fault(
                at,
                format!("`{method}` is not one method"),
                "write a list such as [GET, PUT]; leave `methods` out to match all",
            );
        }
        for method in methods.iter().filter(is_one) {
            self.doubt(at, foreign_syntax::of_method(method));
        }
        if methods.iter().any(|method| method == "GET") {
            methods.push("HEAD".into());
        }
        methods
    }

    pub(super) fn expression(&mut self, at: &At, text: &str, vocabulary: &Vocabulary<'_>) -> Option<Expression> {
        let placed = |cause: &str| format!("in `{}`, {cause}", at.key());
        let expression = Expression::compile(text, vocabulary)
            .map_err(|Mistake { cause, remedy }| self.fault(at, placed(&cause), remedy))
            .ok()?;
        for Mistake { cause, remedy } in &expression.doubts {
            self.warn(at, placed(cause), remedy);
        }
        Some(expression)
    }

    pub(super) fn nonzero_time(&mut self, at: &At, time: Option<Time>, default: Duration) -> Duration {
        if time.as_ref().is_some_and(|time| time.is_zero()) {
            self.fault(
                at,
                format!("`{}` is zero", at.key()),
                "give it a duration such as 10s; it cannot be turned off",
            );
        }
        time.map_or(default, |time| time.0)
    }
}

impl Document {
    pub(super) fn fault(&self, cause: impl Into<String>, remedy: impl Into<String>) -> Fault {
        Fault::new(&self.path, None, cause, remedy)
    }

    pub(super) fn check_whole(&self, earlier: Option<&Ending>) -> Result<Ending, Fault> {
        match earlier.and_then(|ending| ending.cut_short(&self.text)) {
            Some((cause, remedy)) => Err(Fault::new(
                &self.path,
                Some(self.text.lines().count().max(1) as u64),
                cause,
                remedy,
            )),
            None => Ok(Ending::of(&self.text)),
        }
    }
}

/// The compiled entries of a section by name. A faulty one keeps its name, so that it is reported once.
pub(super) struct Named<T> {
    pub(super) section: &'static str,
    pub(super) entries: IndexMap<String, Option<Arc<T>>, foldhash::fast::RandomState>,
}

impl<T> Named<T> {
    pub(super) fn find(&self, loader: &mut Loader<'_>, at: &At, name: &str) -> Option<Arc<T>> {
        if let Some(entry) = self.entries.get(name) {
            return entry.clone();
        }
        let remedy = suggest(name, self.entries.keys().map(String::as_str));
        loader.fail(at, format!("`{name}` is not in `{}`", self.section), remedy)
    }

    pub(super) fn into_map(self) -> ByName<T> {
        let sound = |(name, entry): (String, Option<_>)| Some((name, entry?));
        self.entries.into_iter().filter_map(sound).collect()
    }
}
