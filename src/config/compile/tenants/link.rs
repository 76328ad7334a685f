//! Decides which version of each entry is served, from what all entries claim and what the config has.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use super::Folder;
use super::entry::{Entry, MOST_FAULTS};
use crate::config::Fault;
use crate::limit::Part;
use crate::snapshot::CompiledConfig;
use crate::tenant::{Directory, Listing};
use crate::text::{Digest, quote, sha256, suggest};

/// The last good version of each entry by its id in lower case, and all that is wrong with the versions on disk.
#[derive(Default)]
pub(in crate::config) struct Served {
    entries: HashMap<String, Arc<Entry>>,
    pub(in crate::config) faults: Vec<Fault>,
    pub(in crate::config) warnings: Vec<Fault>,
}

impl Served {
    /// A version that misfits only in its rate limits can go on serving, since those then do nothing.
    fn last_good(&self, id: &str, config: &CompiledConfig) -> Option<&Arc<Entry>> {
        self.entries.get(id).filter(|entry| misfits(entry, config).is_empty())
    }
}

struct Candidate<'a> {
    /// The entry on disk. There are several if its id is claimed twice.
    written: Vec<&'a Arc<Entry>>,
    /// The fault of the file, if that could not be read.
    file_fault: Option<&'a Fault>,
    faults: Vec<Fault>,
    last_good: Option<&'a Arc<Entry>>,
}

/// What only one tenant may have.
#[derive(PartialEq, Eq, Hash)]
enum Claim<'a> {
    /// Revocations ignore case and a final slash, so this does too.
    Iss(String),
    Host(&'a str),
    Secret(&'a Path),
}

pub(in crate::config) fn link(
    folder: &Folder,
    config: &CompiledConfig,
    earlier: (&Served, &Directory),
) -> (Served, Directory) {
    let mut candidates = gather(folder);
    for (id, candidate) in &mut candidates {
        candidate.check_alone(config);
        if !candidate.is_sound() {
            candidate.last_good = earlier.0.last_good(id, config);
        }
    }
    // A last good version has claims too, which can put further entries at fault.
    while settle_claims(&mut candidates, earlier.0, config) {}

    let ignored = |path: &Path| Fault::new(path, None, "this file is not read", "end its name with .yaml");
    let mut served = Served {
        faults: folder
            .fault
            .iter()
            .chain(folder.files.values().flat_map(|file| &file.faults))
            .cloned()
            .collect(),
        warnings: folder.ignored.iter().map(|path| ignored(path)).collect(),
        ..Served::default()
    };
    let (mut directory, mut digests) = (Directory::default(), Vec::<Digest>::new());
    for (id, candidate) in candidates {
        let (Some(written), chosen) = (candidate.written.first(), candidate.chosen()) else {
            continue;
        };
        let entry = chosen.unwrap_or(written);
        let fault = candidate.faults.first().or(candidate.file_fault);
        let was_suspended = || earlier.1.find(Some(&id)).is_some_and(|listing| listing.is_suspended);
        let listing = Listing {
            id: Arc::clone(&entry.id),
            entry: chosen.and_then(|entry| entry.tenant.clone()),
            // A faulty entry can suspend its tenant, but only a sound one can lift that.
            is_suspended: candidate.written.iter().any(|own| own.is_suspended) || (fault.is_some() && was_suspended()),
            fault: fault.map(|fault| format!("{}: {}", fault.place(), fault.cause)),
            history: earlier
                .1
                .find(Some(&id))
                .map_or_else(Arc::default, |listing| Arc::clone(&listing.history)),
        };
        let version = chosen.map_or_else(|| sha256(id.as_bytes()), |entry| entry.digest());
        digests.push(version.map(|byte| byte ^ u8::from(listing.is_suspended)));
        directory.add(listing, if chosen.is_none() { &written.iss } else { &[] });
        served.warnings.extend(written.warnings.iter().cloned());
        served.entries.extend(chosen.map(|entry| (id, Arc::clone(entry))));
        served.faults.extend(candidate.faults);
    }
    (directory.keys, directory.digest) = (Some(Arc::clone(&folder.keys)), sha256(digests.as_flattened()));
    (served, directory)
}

fn gather(folder: &Folder) -> BTreeMap<String, Candidate<'_>> {
    let mut candidates = BTreeMap::new();
    let (sound, faulty): (Vec<_>, Vec<_>) = folder.files.values().partition(|file| file.faults.is_empty());
    for file in sound.into_iter().chain(faulty) {
        for entry in &file.entries {
            let candidate = candidates
                .entry(entry.id.to_ascii_lowercase())
                .or_insert_with(|| Candidate {
                    written: Vec::new(),
                    file_fault: file.faults.first(),
                    faults: Vec::new(),
                    last_good: None,
                });
            // An id in a file that cannot be parsed is a guess, which must not put a real entry at fault.
            if file.faults.is_empty() || candidate.written.is_empty() {
                candidate.written.push(entry);
            }
        }
    }
    candidates
}

impl<'a> Candidate<'a> {
    fn is_sound(&self) -> bool {
        self.faults.is_empty() && self.file_fault.is_none()
    }

    fn chosen(&self) -> Option<&'a Arc<Entry>> {
        if self.is_sound() {
            self.written.first().copied()
        } else {
            self.last_good
        }
    }

    fn check_alone(&mut self, config: &CompiledConfig) {
        for (place, entry) in self.written.iter().enumerate() {
            let unfit = misfits(entry, config)
                .into_iter()
                .chain(misfits_of_limits(entry, config));
            self.faults
                .extend(entry.faults.iter().cloned().chain(unfit.take(MOST_FAULTS)));
            if let Some(other) = self.written.get(usize::from(place == 0)) {
                let cause = format!(
                    "the tenant `{}` also has an entry in {}",
                    entry.id,
                    other.file.display()
                );
                self.faults
                    .push(entry.fault(cause, "keep one of them; ids ignore case"));
            }
        }
    }
}

/// Puts each new entry at fault that claims what another tenant does. Returns whether there was any.
fn settle_claims<'a>(
    candidates: &mut BTreeMap<String, Candidate<'a>>,
    earlier: &'a Served,
    config: &CompiledConfig,
) -> bool {
    let mut claimants: HashMap<_, Vec<(&Entry, bool)>> = HashMap::new();
    for entry in candidates
        .values()
        .flat_map(|own| own.written.iter().copied().chain(own.last_good))
    {
        let iss = entry
            .iss
            .iter()
            .map(|iss| Claim::Iss(iss.trim_end_matches('/').to_lowercase()));
        let hosts = entry.hosts.iter().map(|host| Claim::Host(host));
        // Tenants may share a secret that only checks signatures. One that is sent could be stolen by naming it.
        let secrets = entry
            .secrets
            .iter()
            .map(|file| (Claim::Secret(&file.path), file.is_sent));
        for (claim, is_exclusive) in iss.chain(hosts).map(|claim| (claim, true)).chain(secrets) {
            claimants.entry(claim).or_default().push((entry, is_exclusive));
        }
    }
    let mut faults = Vec::new();
    for (claim, all) in claimants
        .iter()
        .filter(|(_, all)| all.iter().any(|(_, is_exclusive)| *is_exclusive))
    {
        let what = || match claim {
            Claim::Iss(iss) => format!("the iss {}", quote(iss)),
            Claim::Host(host) => format!("the host {host}"),
            Claim::Secret(path) => format!("the secret in {}", path.display()),
        };
        let differs = |one: &Entry, other: &Entry| !one.id.eq_ignore_ascii_case(&other.id);
        let first = all.first().map(|(entry, _)| *entry);
        let second = all
            .iter()
            .map(|(entry, _)| *entry)
            .find(|own| first.is_some_and(|first| differs(own, first)));
        for (entry, _) in all {
            if let Some(other) = first.into_iter().chain(second).find(|other| differs(entry, other)) {
                let cause = format!("the tenants `{}` and `{}` both claim {}", entry.id, other.id, what());
                faults.push(entry.fault(cause, "remove it from the tenant that does not own it"));
            }
        }
    }
    faults.sort_by(|one, other| one.cause.cmp(&other.cause));
    let mut has_changed = false;
    for fault in faults {
        let id = fault.tenant.as_deref().unwrap_or_default().to_ascii_lowercase();
        if let Some(candidate) = candidates.get_mut(&id).filter(|candidate| candidate.is_sound()) {
            candidate.last_good = earlier.last_good(&id, config);
            candidate.faults.push(fault);
            has_changed = true;
        }
    }
    has_changed
}

/// What a sound entry asks of the config in vain.
fn misfits(entry: &Entry, config: &CompiledConfig) -> Vec<Fault> {
    let mut faults = Vec::new();
    let Some(tenant) = &entry.tenant else {
        return faults;
    };
    let mut add = |cause, remedy: &str| faults.push(entry.fault(cause, remedy));
    for iss in &entry.iss {
        if let Some(issuer) = config.trust.issuers.with_iss(iss) {
            let cause = format!(
                "the config's issuer `{}` can match the iss {} too",
                issuer.name,
                quote(iss)
            );
            add(
                cause,
                "remove `issuer` from the entry, so that the tenant uses the shared one",
            );
        }
    }
    for name in tenant.upstreams.iter().flat_map(|(usual, own)| [usual, own]) {
        if config.listener.dialect.is_some() {
            add(
                "`upstreams` cannot take effect with decision_service".into(),
                "remove it, and have your proxy do this",
            );
            break;
        } else if !config.upstreams.contains_key(name) {
            let remedy = suggest(name, config.upstreams.keys().map(String::as_str));
            add(format!("{} is not in `upstreams`", quote(name)), &remedy);
        }
    }
    faults
}

fn misfits_of_limits(entry: &Entry, config: &CompiledConfig) -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut add = |cause, remedy: &str| faults.push(entry.fault(cause, remedy));
    for (name, _) in entry.tenant.iter().flat_map(|tenant| &tenant.rate_limits) {
        match config.rate_limits.get(name) {
            Some(limit) if limit.by.contains(&Part::Tenant) => {}
            Some(_) => add(
                format!("the limit `{name}` does not count by tenant"),
                "add tenant to its `by`, or remove it here",
            ),
            None => add(
                format!("{} is not in `rate_limits`", quote(name)),
                &suggest(name, config.rate_limits.keys().map(String::as_str)),
            ),
        }
    }
    faults
}
