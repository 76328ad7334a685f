//! One call to an introspection endpoint.

use std::sync::OnceLock;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use crate::issuer::fetch::{KeySource, Location};
use crate::issuer::{CUSTOMERS_LABEL, IssPattern, LONGEST_REST, Registration};
use crate::outbound::{failed, read_body, shown, takes_no_proxy};

/// An answer has room for a token with hundreds of groups.
pub(crate) const LARGEST_ANSWER: usize = 256 << 10;
const DISCOVER_EVERY: Duration = Duration::from_secs(3600);
const AFTER_FAILED_DISCOVERY: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub(crate) struct IntrospectionSettings {
    pub(crate) name: String,
    /// The endpoint itself, or the discovery document that names it.
    pub(crate) source: KeySource,
    pub(crate) patterns: Vec<IssPattern>,
    pub(crate) client: Registration,
    pub(crate) lifetime: Duration,
    pub(crate) cache_size: usize,
    /// The issuer is also asked about its JWTs, and about JWEs that the gateway cannot open.
    pub(crate) takes_jwts: bool,
    pub(crate) prefix: Option<String>,
    pub(crate) access_tokens_only: bool,
}

impl IntrospectionSettings {
    pub(super) fn label(&self) -> &str {
        if self.source.reach.is_some() {
            CUSTOMERS_LABEL
        } else {
            &self.name
        }
    }

    /// Answers survive a reload while this holds.
    pub(super) fn gets_the_same_answers(&self, other: &Self) -> bool {
        let client = other.client.clone();
        self.client.id == client.id && *other == Self { client, ..self.clone() }
    }
}

#[derive(Default)]
pub(super) struct Endpoint {
    /// The result of the last discovery, and when to look again.
    discovered: Mutex<Option<(Result<Url, String>, Instant)>>,
    /// One client is for plain HTTP on loopback, which takes no proxy, and one for all other URLs.
    clients: [OnceLock<Result<reqwest::Client, String>>; 2],
}

pub(super) struct CallError {
    pub(super) cause: String,
    pub(super) is_throttled: bool,
}

impl From<String> for CallError {
    fn from(cause: String) -> Self {
        Self {
            cause,
            is_throttled: false,
        }
    }
}

impl Endpoint {
    /// Redirects are not followed, since they would show the token to another server.
    pub(super) async fn call(&self, settings: &IntrospectionSettings, token: &str) -> Result<Vec<u8>, CallError> {
        let (source, url) = (&settings.source, self.url(settings).await?);
        source.check_reach(&url)?;
        let build = || {
            source
                .client(&url)
                .pool_idle_timeout(LONGEST_REST)
                .build()
                .map_err(|error| failed(&url, error))
        };
        let client = self.clients[usize::from(takes_no_proxy(&url))]
            .get_or_init(build)
            .clone()?;
        let form = [("token", token), ("token_type_hint", "access_token")];
        let request = settings.client.post(&client, &url, &form)?;
        let mut response = request.send().await.map_err(|error| failed(&url, error))?;
        // An error's body is not logged, since it may repeat the token.
        match response.status().as_u16() {
            200 => Ok(read_body(&url, &mut response, LARGEST_ANSWER).await?),
            status @ (401 | 403) => Err(format!(
                "{} answered {status}; check client_id and client_secret_file, or `client`",
                shown(&url)
            )
            .into()),
            status => Err(CallError {
                cause: format!("{} answered {status}", shown(&url)),
                is_throttled: status == 429,
            }),
        }
    }

    async fn url(&self, settings: &IntrospectionSettings) -> Result<Url, String> {
        let Location::Discovery(document) = &settings.source.location else {
            return Ok(settings.source.location.url().clone());
        };
        let mut discovered = self.discovered.lock().await;
        if let Some((url, _)) = discovered.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return url.clone();
        }
        // The old result is renewed first, so that a discovery that hangs does not hold up the next call too.
        let last = discovered
            .take()
            .map_or_else(|| Err(format!("{} did not answer", shown(document))), |(url, _)| url);
        *discovered = Some((last.clone(), Instant::now() + AFTER_FAILED_DISCOVERY * 10));
        let found = settings
            .source
            .discover_url(document, &settings.patterns, "introspection_endpoint")
            .await;
        let wait = if found.is_ok() {
            DISCOVER_EVERY
        } else {
            AFTER_FAILED_DISCOVERY
        };
        let url = found.or_else(|cause| last.map_err(|_| cause));
        *discovered = Some((url.clone(), Instant::now() + wait));
        url
    }
}
