//! Where tenants' keys are fetched from.

use super::url;
use crate::issuer::discovery::Fetched;
use crate::issuer::fetch::{FetchError, KeySource, Location};
use crate::issuer::{CUSTOMERS_LABEL, IssPattern, TENANT_ID};
use crate::jose::base64url;
use crate::text::sha256;

#[derive(PartialEq)]
pub(crate) struct TenantSource {
    pub(crate) name: String,
    pub(crate) scope: KeyScope,
    pub(crate) source: KeySource,
    pub(crate) patterns: Vec<IssPattern>,
}

#[derive(PartialEq)]
pub(crate) enum KeyScope {
    /// Each tenant has its keys at the URL of the source, which this is with `{tenantid}` still in it.
    EachTenant { template: String },
    /// The source is one customer's own.
    Customer { id: String, slot: String },
}

impl KeyScope {
    /// The slot depends on all that decides which keys are trusted, so a changed entry never finds the earlier keys.
    pub(crate) fn of_customer(id: &str, source: &KeySource, patterns: &[IssPattern]) -> Self {
        let is_direct = matches!(source.location, Location::Direct(_));
        let parts = (
            id,
            source.location.url().as_str(),
            is_direct,
            &source.extra_roots,
            source.allow_http,
            patterns,
        );
        Self::Customer {
            id: id.into(),
            slot: base64url(&sha256(format!("{parts:?}").as_bytes())[..18]),
        }
    }
}

impl TenantSource {
    /// Where the store keeps this tenant's keys.
    pub(super) fn slot_of<'a>(&'a self, tenant: &'a str) -> &'a str {
        match &self.scope {
            KeyScope::EachTenant { .. } => tenant,
            KeyScope::Customer { slot, .. } => slot,
        }
    }

    pub(super) fn tenant_of<'a>(&'a self, slot: &'a str) -> &'a str {
        match &self.scope {
            KeyScope::EachTenant { .. } => slot,
            KeyScope::Customer { id, .. } => id,
        }
    }

    pub(super) fn is_a_customers(&self) -> bool {
        matches!(self.scope, KeyScope::Customer { .. })
    }

    pub(super) fn label(&self) -> &str {
        if self.is_a_customers() {
            CUSTOMERS_LABEL
        } else {
            &self.name
        }
    }

    pub(super) async fn download(&self, slot: &str) -> Result<Fetched, FetchError> {
        let KeyScope::EachTenant { template } = &self.scope else {
            // A customer exists whatever its URL answers, so a 404 is a failure like any other.
            return Ok(self.source.fetch(&self.patterns).await.map_err(|error| error.cause)?);
        };
        let url = url::fill(template, slot)?;
        let location = match self.source.location {
            Location::Discovery(_) => Location::Discovery(url),
            Location::Direct(_) => Location::Direct(url),
        };
        let literal = |pattern: &IssPattern| IssPattern::new(&pattern.text.replace(TENANT_ID, slot));
        let patterns: Vec<_> = self.patterns.iter().map(literal).collect();
        let source = KeySource {
            location,
            ..self.source.clone()
        };
        source.fetch(&patterns).await
    }
}
