//! Finding a request's credentials.

mod api_key;
mod cookies;
mod cross_site;
mod hmac;
mod scheme;
mod sources;

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, HeaderValue};

pub(super) use api_key::KEY_SUBJECT;
pub(crate) use api_key::{API_KEY, ApiKey, ApiKeys};
pub(crate) use cookies::{remove_cookies, remove_session_cookies};
pub(crate) use hmac::{HmacCredential, HmacKeys};
pub(crate) use scheme::{Presented, Primary, Scheme};
pub(crate) use sources::Sources;

use self::scheme::split_scheme;

use crate::error::{Code, Refusal, TokenPosition};

pub(crate) const AUXILIARY: HeaderName = HeaderName::from_static("x-ms-authorization-auxiliary");
pub(crate) const DPOP: HeaderName = HeaderName::from_static("dpop");
pub(crate) const MOST_AUXILIARY: usize = 3;

/// Which credentials a route takes, and where it looks for them.
pub(crate) struct CredentialRules {
    pub(crate) sources: Sources,
    /// The other origins whose pages may write with a cookie.
    pub(crate) cookie_origins: Vec<String>,
    pub(crate) hmac_keys: Option<HmacKeys>,
    pub(crate) api_keys: Option<Arc<ApiKeys>>,
    pub(crate) auxiliary_max: usize,
}

pub(crate) struct Credentials<'r> {
    pub(crate) primary: Primary<'r>,
    pub(crate) auxiliary: Vec<Presented<'r>>,
    pub(crate) is_from_a_cookie: bool,
}

impl CredentialRules {
    /// Whether the request has nothing that is even meant as a credential.
    pub(crate) fn finds_none(&self, request: &Parts) -> bool {
        !self.sources.reads_authorization_of(request)
            && !request.headers.contains_key(AUXILIARY)
            && matches!(self.sources.read(request, false), Ok(None))
    }
}

impl<'r> Credentials<'r> {
    pub(crate) fn read(request: &'r Parts, rules: &CredentialRules) -> Result<Self, Refusal> {
        let primary = rules.sources.read(request, rules.hmac_keys.is_some())?;
        let most_auxiliary = rules.auxiliary_max;
        let mut auxiliary = Vec::new();
        for entry in request.headers.get_all(&AUXILIARY).iter().flat_map(entries) {
            if auxiliary.len() == most_auxiliary {
                return Err(Code::TooManyAuxiliaryTokens
                    .because(format!("The request has more than {most_auxiliary} auxiliary tokens")));
            }
            let (scheme, token) = split_scheme(entry);
            auxiliary.push(Presented {
                scheme,
                token: token.into(),
            });
        }
        match primary {
            Some((Primary::Hmac(_), _)) if !auxiliary.is_empty() => {
                Err(Code::RequestMalformed.because("Auxiliary tokens cannot accompany an HMAC-SHA256 credential"))
            }
            Some((primary, cookie)) => Ok(Self {
                primary,
                auxiliary,
                is_from_a_cookie: cookie.is_some(),
            }),
            None if rules.sources.reads_authorization_of(request) => Err(Code::TokenMissing
                .because("The Authorization header does not use the Bearer scheme")
                .of_token(TokenPosition::Primary)),
            None if rules.sources.takes_api_keys => Err(Code::TokenMissing
                .because("The request has no API key or bearer token")
                .with_remedy("Send `x-api-key: KEY`, or `Authorization: Bearer TOKEN`.")
                .of_token(TokenPosition::Primary)),
            None => Err(Refusal::from(Code::TokenMissing).of_token(TokenPosition::Primary)),
        }
    }
}

fn entries(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let line = line.as_bytes();
    let mut start = 0;
    let ends = memchr::memchr2_iter(b',', b';', line).chain([line.len()]);
    ends.filter_map(move |end| line.get(std::mem::replace(&mut start, end + 1)..end))
        .map(<[u8]>::trim_ascii)
        .filter(|entry| !entry.is_empty())
}
