//! API keys: their form, and the table that finds one by its hash.

use std::sync::OnceLock;

use foldhash::HashMap;
use http::HeaderName;

use crate::auth::Application;
use crate::error::{Code, Refusal};
use crate::redact::API_KEY_PREFIX;
use crate::text::{Digest, hex, sha256};

pub(crate) const API_KEY: HeaderName = HeaderName::from_static("x-api-key");
pub(in crate::auth) const KEY_SUBJECT: &str = "key:";
const RANDOM_BYTES: usize = 32;
const CHECKSUM_BYTES: usize = 4;

#[derive(Default)]
pub(crate) struct ApiKeys(pub(crate) HashMap<Digest, ApiKey>);

pub(crate) struct ApiKey {
    pub(crate) name: Box<str>,
    pub(crate) tenant: Option<Box<str>>,
    pub(crate) scopes: Box<[String]>,
    pub(crate) roles: Box<[String]>,
    pub(crate) expires: Option<f64>,
    /// It is made at the key's first use, since it is far larger than the rest and most keys are resting.
    pub(crate) application: OnceLock<Option<Box<Application>>>,
}

impl ApiKeys {
    /// Returns `None` if the system has no random numbers to give.
    pub(crate) fn generate() -> Option<String> {
        let mut random = [0; RANDOM_BYTES];
        aws_lc_rs::rand::fill(&mut random).ok()?;
        let start = format!("{API_KEY_PREFIX}{}", hex(&random));
        Some(format!("{start}{}", checksum(start.as_bytes())))
    }

    /// Whether `generate` could have made this.
    pub(in crate::auth) fn is_well_formed(key: &[u8]) -> bool {
        let parts = key.split_at_checked(API_KEY_PREFIX.len() + 2 * RANDOM_BYTES);
        key.starts_with(API_KEY_PREFIX.as_bytes())
            && parts.is_some_and(|(start, end)| end == checksum(start).as_bytes())
    }

    /// The time of a look-up can tell something of the key's hash, but nothing of the key.
    pub(in crate::auth) fn find(&self, key: &[u8], hash: Digest) -> Result<&Application, Refusal> {
        let application = self.0.get(&hash).and_then(ApiKey::application);
        application.ok_or_else(|| {
            let is_damaged = key.starts_with(API_KEY_PREFIX.as_bytes()) && !Self::is_well_formed(key);
            Code::ApiKeyInvalid.because(if is_damaged {
                "The API key fails its checksum, so it was cut short or mistyped"
            } else {
                "The API key is not one of this route's"
            })
        })
    }
}

impl ApiKey {
    fn application(&self) -> Option<&Application> {
        let make = || {
            let id = format!("{KEY_SUBJECT}{}", self.name);
            let application = Application::new(&id, self.tenant.as_deref(), &self.roles, &self.scopes)?;
            Some(application.until(self.expires).into())
        };
        self.application.get_or_init(make).as_deref()
    }
}

fn checksum(start: &[u8]) -> String {
    hex(&sha256(start)[..CHECKSUM_BYTES])
}
