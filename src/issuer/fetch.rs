//! Downloading an issuer's documents.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::{HeaderMap, StatusCode, header};
use rustls::pki_types::CertificateDer;
use serde_json::Value;
use url::Url;

use crate::outbound::{Reach, client, failed, is_loopback, read_body, shown};
use crate::text::{decode_text, quote};

const MOST_REDIRECTS: usize = 5;
const LONGEST_BEARER_TOKEN: usize = 64 << 10;
/// The file has room for the longest token in UTF-16.
const LARGEST_BEARER_FILE: u64 = 256 << 10;

/// Where keys come from. Keys survive a reload while this stays equal.
#[derive(Clone, PartialEq)]
pub(crate) struct KeySource {
    pub(crate) location: Location,
    pub(crate) extra_roots: Vec<CertificateDer<'static>>,
    pub(crate) allow_http: bool,
    pub(crate) bearer_token_file: Option<PathBuf>,
    /// The largest size of one document, in bytes.
    pub(crate) size_limit: usize,
    /// The entry also introspects, so its discovery document need name no keys.
    pub(crate) may_have_no_keys: bool,
    /// Where its URLs may lead, if a customer chose them.
    pub(crate) reach: Option<Reach>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Location {
    Discovery(Url),
    /// The keys, or the introspection endpoint, themselves.
    Direct(Url),
}

pub(super) struct FetchError {
    pub(super) cause: String,
    /// The URL that the config names answered 404 or 410.
    pub(super) is_absent: bool,
}

pub(super) struct Document {
    pub(super) text: String,
    pub(super) max_age: Option<Duration>,
}

impl From<String> for FetchError {
    fn from(cause: String) -> Self {
        Self {
            cause,
            is_absent: false,
        }
    }
}

impl Location {
    pub(crate) fn url(&self) -> &Url {
        let (Self::Discovery(url) | Self::Direct(url)) = self;
        url
    }
}

impl KeySource {
    /// A customer's URL takes no proxy, since the address that the proxy dials could not be judged.
    pub(super) fn client(&self, url: &Url) -> reqwest::ClientBuilder {
        let builder = client(url, &self.extra_roots);
        match &self.reach {
            Some(reach) => builder.no_proxy().dns_resolver(reach.clone()),
            None => builder,
        }
    }

    pub(super) fn check_reach(&self, url: &Url) -> Result<(), String> {
        let checked = self.reach.iter().try_for_each(|reach| reach.check(url));
        checked.map_err(|cause| format!("{}: {cause}", shown(url)))
    }

    pub(super) async fn download(&self, url: &Url) -> Result<Document, FetchError> {
        let mut response = self.follow_redirects(url).await?;
        let body = read_body(url, &mut response, self.size_limit).await?;
        let (status, text) = (response.status(), String::from_utf8_lossy(&body).into_owned());
        if !status.is_success() {
            let advice = self.advise(status, response.url());
            return Err(FetchError {
                cause: format!("{} answered {status}{}{advice}", shown(url), oauth_error(&text)),
                is_absent: matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE) && url == self.location.url(),
            });
        }
        if body.starts_with(&[0x1f, 0x8b]) {
            return Err(format!("{} is sent as gzip, though only identity was accepted", shown(url)).into());
        }
        Ok(Document {
            text,
            max_age: max_age(response.headers()),
        })
    }

    /// Redirects are followed by hand, so that each hop decides anew whether it may see the bearer token.
    async fn follow_redirects(&self, first: &Url) -> Result<reqwest::Response, String> {
        let mut url = first.clone();
        for _ in 0..=MOST_REDIRECTS {
            let response = self.get(&url).await?;
            let location = response
                .headers()
                .get(header::LOCATION)
                .and_then(|location| location.to_str().ok());
            let Some(location) = location.filter(|_| response.status().is_redirection()) else {
                return Ok(response);
            };
            url = url
                .join(location)
                .map_err(|_| format!("{}: redirected to what is not a URL", shown(first)))?;
            if url.scheme() != "https" {
                return Err(format!("{}: refused a redirect to plain HTTP", shown(first)));
            }
        }
        Err(format!("{}: too many redirects", shown(first)))
    }

    async fn get(&self, url: &Url) -> Result<reqwest::Response, String> {
        self.check_reach(url)?;
        // A client is built for each download: they are rare, and a kept connection could have gone stale.
        let client = self.client(url).build().map_err(|error| failed(url, error))?;
        let mut request = client.get(url.clone()).header(header::ACCEPT_ENCODING, "identity");
        if let Some(path) = self.bearer_token_file.as_deref().filter(|_| self.is_own_origin(url)) {
            request = request.bearer_auth(read_bearer_token(path)?);
        }
        request.send().await.map_err(|error| failed(url, error))
    }

    fn is_own_origin(&self, url: &Url) -> bool {
        url.origin() == self.location.url().origin()
    }

    fn advise(&self, status: StatusCode, url: &Url) -> &'static str {
        if status == StatusCode::NOT_FOUND && matches!(&self.location, Location::Discovery(own) if own == url) {
            return "; if the issuer has no discovery document, name its keys in jwks_uri";
        }
        if !matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            return "";
        }
        match self.bearer_token_file {
            None => "; if it needs a token, set bearer_token_file",
            Some(_) if self.is_own_origin(url) => "; it was sent the token in bearer_token_file",
            Some(_) => {
                "; bearer_token_file goes only to the origin that the config names, so name the keys in jwks_uri"
            }
        }
    }
}

/// The token is read for each request, since Kubernetes rotates the file.
pub(super) fn read_bearer_token(path: &Path) -> Result<String, String> {
    let read = || {
        // Opening a pipe could block for ever.
        if !path.metadata()?.is_file() {
            return Err(std::io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        std::fs::File::open(path)?
            .take(LARGEST_BEARER_FILE)
            .read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    let bytes = read().map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let text = decode_text(bytes).unwrap_or_default();
    let token = bearer_token_in(&text).ok_or_else(|| format!("{} does not hold one token", path.display()))?;
    Ok(token.into())
}

pub(crate) fn bearer_token_in(text: &str) -> Option<&str> {
    let token = match text.trim().split_once(' ') {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim_start(),
        _ => text.trim(),
    };
    let fits = (1..=LONGEST_BEARER_TOKEN).contains(&token.len());
    (fits && token.bytes().all(|byte| byte.is_ascii_graphic())).then_some(token)
}

/// Parses a URL that keys may be fetched from.
pub(crate) fn check_url(text: &str, allow_http: bool) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| format!("{} is not a URL: {error}", quote(text)))?;
    match url.scheme() {
        "https" => Ok(url),
        "http" if allow_http || is_loopback(&url) => Ok(url),
        _ => Err(format!(
            "{} is not https, so its keys could be forged on the way",
            quote(text)
        )),
    }
}

pub(super) fn oauth_error(body: &str) -> String {
    let body: Value = serde_json::from_str(body).unwrap_or_default();
    let field = |name: &str| Some(format!(", {name} {}", quote(body[name].as_str()?)));
    ["error", "error_description", "trace_id", "correlation_id"]
        .into_iter()
        .filter_map(field)
        .collect()
}

fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let lines = headers
        .get_all(header::CACHE_CONTROL)
        .iter()
        .filter_map(|line| line.to_str().ok());
    let directives: Vec<_> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
    let forbids = |directive: &str| {
        ["no-cache", "no-store"]
            .iter()
            .any(|own| own.eq_ignore_ascii_case(directive))
    };
    let is_forbidden = directives.iter().copied().any(forbids);
    let age = directives.iter().find_map(|directive| {
        let (name, seconds) = directive.split_once('=')?;
        let seconds = seconds.trim_matches('"').parse().ok()?;
        name.eq_ignore_ascii_case("max-age")
            .then(|| Duration::from_secs(seconds))
    });
    if is_forbidden { Some(Duration::ZERO) } else { age }
}
