//! A list of issuer entries, in which a token finds its own without a search.

use std::ops::Deref;
use std::sync::Arc;

use super::Issuer;
use crate::jose::{Claims, Known};

pub(crate) struct Issuers {
    entries: Vec<Arc<Issuer>>,
    by_literal_iss: foldhash::HashMap<String, Arc<Issuer>>,
    /// The entries with `{tenantid}`. These are searched, but each one stands for many tenants.
    templates: Vec<Arc<Issuer>>,
}

impl Issuers {
    pub(crate) fn new(entries: Vec<Arc<Issuer>>) -> Self {
        let mut by_literal_iss = foldhash::HashMap::default();
        for entry in entries.iter().rev() {
            let literals = entry.patterns.iter().filter(|pattern| !pattern.is_template());
            by_literal_iss.extend(literals.map(|pattern| (pattern.text.clone(), Arc::clone(entry))));
        }
        let templates = entries.iter().filter(|entry| entry.has_template()).cloned().collect();
        Self {
            entries,
            by_literal_iss,
            templates,
        }
    }

    /// The entry that issued these claims. A route has at most one, since its config is refused otherwise.
    pub(crate) fn of(&self, claims: &Claims) -> Option<&Issuer> {
        let literal = self.by_literal_iss.get(claims.text(Known::Iss).unwrap_or_default());
        let found = literal.or_else(|| self.templates.iter().find(|entry| entry.issued(claims)));
        found.map(Arc::as_ref)
    }

    /// An entry that could take a token with this `iss`.
    pub(crate) fn with_iss(&self, iss: &str) -> Option<&Issuer> {
        let literal = self.by_literal_iss.get(iss).map(Arc::as_ref);
        literal.or_else(|| self.with_template_for(iss))
    }

    /// An entry whose template fits this `iss`, whatever tenant the token names.
    pub(crate) fn with_template_for(&self, iss: &str) -> Option<&Issuer> {
        let fits = |entry: &&Issuer| entry.patterns.iter().any(|pattern| pattern.tenant_in(iss).is_some());
        self.templates.iter().map(Arc::as_ref).find(fits)
    }
}

impl Deref for Issuers {
    type Target = [Arc<Issuer>];

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}
