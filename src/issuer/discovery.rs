//! One attempt to get an issuer's keys, through its discovery document if it has one.

use std::time::Duration;

use serde_json::Value;
use url::Url;

use super::fetch::{FetchError, KeySource, Location, check_url};
use super::pattern::{IssPattern, TENANT_ID, host_and_tenant};
use crate::jose::{KeySet, Publisher};
use crate::outbound::shown;
use crate::text::{fits_a_challenge, quote};

/// This limit covers discovery and the keys together.
const TIMEOUT: Duration = Duration::from_secs(10);
/// What Entra's tenant-independent documents have in a tenant's place.
pub(super) const ENTRA_ALIASES: [&str; 3] = ["common", "organizations", "consumers"];

pub(super) struct Fetched {
    pub(super) keys: KeySet,
    /// The issuer that the discovery document speaks for.
    pub(super) issuer: Option<IssPattern>,
    pub(super) authorization_endpoint: Option<String>,
    pub(super) max_age: Option<Duration>,
}

impl KeySource {
    pub(super) async fn fetch(&self, patterns: &[IssPattern]) -> Result<Fetched, FetchError> {
        let fetch = async {
            match &self.location {
                Location::Direct(url) => self.fetch_keys(url).await,
                Location::Discovery(url) => self.discover(url, patterns).await,
            }
        };
        let timed_out = |_| format!("no whole answer within {} s", TIMEOUT.as_secs());
        tokio::time::timeout(TIMEOUT, fetch).await.map_err(timed_out)?
    }

    /// The URL that a discovery document gives under this name.
    pub(super) async fn discover_url(&self, url: &Url, patterns: &[IssPattern], name: &str) -> Result<Url, String> {
        let (document, _) = self.read_document(url, patterns).await.map_err(|error| error.cause)?;
        self.url_in(&document, name, url)
    }

    pub(super) async fn read_document(
        &self,
        url: &Url,
        patterns: &[IssPattern],
    ) -> Result<(Value, IssPattern), FetchError> {
        let text = self.download(url).await?.text;
        let fault = |cause: String| format!("{} {cause}", shown(url));
        let document: Value = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| fault(format!("is not a JSON discovery document: {error}")))?;
        let issuer = own_issuer(&document, patterns).map_err(fault)?;
        Ok((document, issuer))
    }

    async fn discover(&self, url: &Url, patterns: &[IssPattern]) -> Result<Fetched, FetchError> {
        let (document, issuer) = self.read_document(url, patterns).await?;
        let mut keys = if self.may_have_no_keys && document["jwks_uri"].is_null() {
            Fetched {
                keys: KeySet::new(Vec::new()),
                issuer: None,
                authorization_endpoint: None,
                max_age: None,
            }
        } else {
            self.fetch_keys(&self.url_in(&document, "jwks_uri", url)?).await?
        };
        let text = |name: &str| {
            document[name]
                .as_str()
                .filter(|text| !text.trim().is_empty())
                .map(str::to_owned)
        };
        keys.keys.publisher = Publisher {
            issuer: text("issuer"),
            cloud: text("cloud_instance_name"),
        };
        // Key Vault's clients split a challenge at every comma.
        let fits = |url: &&str| url.contains("://") && fits_a_challenge(url) && !url.contains(',');
        let authorization_endpoint = document["authorization_endpoint"]
            .as_str()
            .filter(fits)
            .map(str::to_owned);
        Ok(Fetched {
            issuer: Some(issuer),
            authorization_endpoint,
            ..keys
        })
    }

    pub(super) fn url_in(&self, document: &Value, name: &str, base: &Url) -> Result<Url, String> {
        let fault = |cause: String| format!("{} {cause}", shown(base));
        let text = document[name].as_str().ok_or_else(|| fault(format!("has no {name}")))?;
        let absolute = base
            .join(text)
            .map_err(|error| fault(format!("names a {name} that is not a URL: {error}")))?;
        let is_downgrade = base.scheme() == "https" && absolute.scheme() != "https" && !self.allow_http;
        let url = check_url(absolute.as_str(), self.allow_http)
            .ok()
            .filter(|_| !is_downgrade);
        url.ok_or_else(|| fault(format!("names a {name} that is not https: {}", quote(text))))
    }

    async fn fetch_keys(&self, url: &Url) -> Result<Fetched, FetchError> {
        let document = self.download(url).await?;
        let keys = KeySet::parse_published(&document.text).map_err(|reason| format!("{}: {reason}", shown(url)))?;
        Ok(Fetched {
            keys,
            issuer: None,
            authorization_endpoint: None,
            max_age: document.max_age,
        })
    }
}

/// The document must be for this entry, or a mistyped URL would lend it another issuer's keys.
fn own_issuer(document: &Value, patterns: &[IssPattern]) -> Result<IssPattern, String> {
    let Some(issuer) = document["issuer"].as_str() else {
        let is_key_set = document["keys"].is_array();
        return Err(if is_key_set {
            "is a key set, so name it in `jwks_uri`"
        } else {
            "has no issuer"
        }
        .into());
    };
    // AD FS signs access tokens under a second name.
    let names = [Some(issuer), document["access_token_issuer"].as_str()]
        .into_iter()
        .flatten();
    let is_listed = |name: &IssPattern| patterns.iter().any(|pattern| pattern.overlaps(name));
    let found = names.flat_map(spellings).find(is_listed);
    found.ok_or_else(|| format!("is for the issuer {}, which is not in this entry's iss", quote(issuer)))
}

/// Documents and tokens often disagree on a final slash, and Google's tokens may leave out the scheme.
fn spellings(name: &str) -> [IssPattern; 4] {
    let bare = name.trim_end_matches('/');
    [name, bare, &format!("{bare}/"), bare.trim_start_matches("https://")].map(IssPattern::new)
}

impl Fetched {
    /// The authorization endpoint. If it has a place for a tenant, as Entra's have, `tenant` goes there.
    pub(super) fn authority(&self, tenant: Option<&str>, patterns: &[IssPattern]) -> Option<String> {
        let (endpoint, issuer) = (self.authorization_endpoint.as_deref()?, self.issuer.as_ref()?);
        Some(at_tenant(endpoint, issuer, tenant, patterns))
    }
}

/// An endpoint of the document for `issuer`, with `tenant` in its place for one.
pub(super) fn at_tenant(endpoint: &str, issuer: &IssPattern, tenant: Option<&str>, patterns: &[IssPattern]) -> String {
    let named_tenant = || patterns.iter().find_map(|pattern| pattern.tenant_in(&issuer.text));
    let first_segment = host_and_tenant(endpoint).map(|(_, segment)| segment);
    let place = ENTRA_ALIASES
        .into_iter()
        .chain([TENANT_ID])
        .find(|alias| endpoint.contains(&format!("/{alias}/")))
        .or(named_tenant().filter(|named| first_segment == Some(named)));
    let Some(place) = place else {
        return endpoint.into();
    };
    let fallback = if place == TENANT_ID { "common" } else { place };
    let tenant = tenant.or_else(|| only_tenant(issuer, patterns)).unwrap_or(fallback);
    endpoint.replacen(&format!("/{place}/"), &format!("/{tenant}/"), 1)
}

/// The tenant of an entry whose every `iss` is literal and names the same one.
fn only_tenant<'a>(template: &IssPattern, patterns: &'a [IssPattern]) -> Option<&'a str> {
    let tenant = patterns.iter().find_map(|pattern| template.tenant_in(&pattern.text))?;
    patterns
        .iter()
        .all(|pattern| pattern.text.contains(tenant))
        .then_some(tenant)
}
