//! Finds a tenant by its id, its issuer or its host, in time that does not grow with their number.

use std::sync::Arc;

use foldhash::HashMap;

use super::{History, Tenant};
use crate::issuer::{IssPattern, Issuer, KeyStore};
use crate::jose::{Claims, Known};
use crate::text::Digest;

#[derive(Default)]
pub(crate) struct Directory {
    listings: Vec<Listing>,
    /// The ids are in lower case.
    by_id: HashMap<Box<str>, usize>,
    /// The issuer stands here too, since each step through a tenant's entry would miss the CPU's cache.
    by_iss: HashMap<Box<str>, (usize, Option<Arc<Issuer>>)>,
    by_host: HashMap<Box<str>, usize>,
    /// The fetched keys of all the tenants' issuers.
    pub(crate) keys: Option<Arc<KeyStore>>,
    /// It is equal on replicas that serve the same versions of the same entries.
    pub(crate) digest: Digest,
}

/// What is in force for one tenant.
pub(crate) struct Listing {
    pub(crate) id: Arc<str>,
    /// The last good version of its entry, or `None` if there has been none.
    pub(crate) entry: Option<Arc<Tenant>>,
    pub(crate) is_suspended: bool,
    /// What is wrong with the entry as it is on disk.
    pub(crate) fault: Option<String>,
    pub(crate) history: Arc<History>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Serving,
    Suspended,
    Faulty,
}

impl Directory {
    /// `claimed` are the `iss` values of an entry that is not served. Their tokens are refused in its name.
    pub(crate) fn add(&mut self, listing: Listing, claimed: &[String]) {
        let place = self.listings.len();
        self.by_id.insert(listing.id.to_ascii_lowercase().into(), place);
        for iss in claimed {
            self.by_iss.entry(iss.as_str().into()).or_insert((place, None));
        }
        if let Some(entry) = &listing.entry {
            for issuer in &entry.issuers {
                let found = |iss: &IssPattern| (iss.text.as_str().into(), (place, Some(Arc::clone(issuer))));
                self.by_iss.extend(issuer.patterns.iter().map(found));
            }
            self.by_host
                .extend(entry.hosts.iter().map(|host| (host.as_str().into(), place)));
        }
        self.listings.push(listing);
    }

    pub(crate) fn listings(&self) -> &[Listing] {
        &self.listings
    }

    pub(crate) fn find(&self, id: Option<&str>) -> Option<&Listing> {
        let id = id.filter(|_| !self.listings.is_empty())?;
        let folded = || self.by_id.get(id.to_ascii_lowercase().as_str());
        self.listings.get(*self.by_id.get(id).or_else(folded)?)
    }

    /// The listing of a caller's tenant. That of a customer's own issuer is found by the way that its token just took.
    pub(crate) fn of_caller(&self, tenant: Option<&str>, issuer: Option<&Issuer>, claims: &Claims) -> Option<&Listing> {
        let iss = issuer
            .filter(|own| own.is_a_customers)
            .and_then(|_| claims.text(Known::Iss));
        iss.and_then(|iss| self.of_iss(iss))
            .filter(|listing| Some(&*listing.id) == tenant)
            .or_else(|| self.find(tenant))
    }

    pub(crate) fn has_introspection(&self) -> bool {
        self.listings
            .iter()
            .flat_map(Listing::issuers)
            .any(|issuer| issuer.introspector.is_some())
    }

    pub(crate) fn of_host(&self, name: &str) -> Option<&Listing> {
        self.listings.get(*self.by_host.get(name)?)
    }

    pub(crate) fn of_iss(&self, iss: &str) -> Option<&Listing> {
        self.listings.get(self.by_iss.get(iss)?.0)
    }

    pub(crate) fn issuer(&self, iss: &str) -> Option<&Issuer> {
        self.by_iss.get(iss)?.1.as_deref()
    }
}

impl Listing {
    pub(crate) fn issuers(&self) -> impl Iterator<Item = &Issuer> + Clone {
        self.entry.iter().flat_map(|entry| &entry.issuers).map(Arc::as_ref)
    }

    /// A faulty entry's last good version may still be serving.
    pub(crate) fn state(&self) -> State {
        match (&self.fault, self.is_suspended) {
            (Some(_), _) => State::Faulty,
            (None, true) => State::Suspended,
            (None, false) => State::Serving,
        }
    }
}

impl State {
    pub(crate) const ALL: [Self; 3] = [Self::Serving, Self::Suspended, Self::Faulty];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Serving => "serving",
            Self::Suspended => "suspended",
            Self::Faulty => "faulty",
        }
    }
}
