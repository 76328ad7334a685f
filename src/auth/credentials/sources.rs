//! The places where a route looks for the primary credential.

use std::borrow::Cow;

use http::request::Parts;
use http::{HeaderName, header};

use super::API_KEY;
use super::scheme::{Presented, Primary, Scheme, split_scheme};
use crate::cookie;
use crate::error::{Code, Refusal};
use crate::redact::API_KEY_PREFIX;

#[derive(Clone, Default)]
pub(crate) struct Sources {
    pub(crate) ignores_authorization: bool,
    pub(crate) takes_dpop: bool,
    pub(crate) takes_api_keys: bool,
    pub(crate) headers: Vec<HeaderName>,
    /// The names of query parameters, in lower case.
    pub(crate) parameters: Vec<String>,
    pub(crate) cookies: Vec<String>,
}

/// The primary credential, with the name of its cookie if it came in one.
type Found<'r> = Option<(Primary<'r>, Option<&'r [u8]>)>;

impl Sources {
    pub(super) fn reads_authorization_of(&self, request: &Parts) -> bool {
        !self.ignores_authorization && request.headers.contains_key(header::AUTHORIZATION)
    }

    pub(super) fn read<'r>(&self, request: &'r Parts, allows_hmac: bool) -> Result<Found<'r>, Refusal> {
        let mut primary = if self.ignores_authorization {
            None
        } else {
            from_authorization(request, allows_hmac, self)?
        };
        if self.takes_api_keys {
            let keys = request.headers.get_all(API_KEY).into_iter();
            for key in keys.map(|line| line.as_bytes().trim_ascii()) {
                if !key.is_empty() && primary.replace(Primary::ApiKey(key)).is_some() {
                    return Err(two_credentials());
                }
            }
        }
        let mut found = |scheme, token: Cow<'r, [u8]>| {
            if !token.is_empty() && primary.replace(Primary::Token(Presented { scheme, token })).is_some() {
                return Err(two_credentials());
            }
            Ok(())
        };
        for line in self.headers.iter().flat_map(|name| request.headers.get_all(name)) {
            match split_scheme(line.as_bytes()) {
                (scheme @ (Scheme::Bearer | Scheme::EncryptedBearer), token) => found(scheme, token.into())?,
                _ => found(Scheme::Bearer, line.as_bytes().trim_ascii().into())?,
            }
        }
        for name in &self.parameters {
            let pairs = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
            for (_, token) in pairs.filter(|(key, _)| key.eq_ignore_ascii_case(name)) {
                found(Scheme::Bearer, token.into_owned().into_bytes().into())?;
            }
        }
        if primary.is_some() || self.cookies.is_empty() || self.reads_authorization_of(request) {
            return Ok(primary.map(|primary| (primary, None)));
        }
        self.read_cookie(request)
    }

    fn read_cookie<'r>(&self, request: &'r Parts) -> Result<Found<'r>, Refusal> {
        let mut found = None;
        for name in &self.cookies {
            let mut named = cookie::all(&request.headers).filter(|cookie| cookie.name == name.as_bytes());
            let (cookie, None) = (named.next(), named.next()) else {
                // A sibling domain can add a cookie of the same name, and nothing says which is ours.
                return Err(Code::RequestMalformed.because(format!("The request has two cookies named {name}")));
            };
            if let Some(cookie) = cookie.filter(|cookie| !cookie.value.is_empty()) {
                let presented = Presented {
                    scheme: Scheme::Bearer,
                    token: cookie.value.into(),
                };
                if found.replace((Primary::Token(presented), Some(cookie.name))).is_some() {
                    return Err(two_credentials());
                }
            }
        }
        Ok(found)
    }

    /// The name of the cookie whose token the decision takes.
    pub(crate) fn checked_cookie<'r>(&self, request: &'r Parts) -> Option<&'r [u8]> {
        self.read(request, false).ok()??.1
    }
}

fn from_authorization<'r>(
    request: &'r Parts,
    allows_hmac: bool,
    sources: &Sources,
) -> Result<Option<Primary<'r>>, Refusal> {
    let mut lines = request.headers.get_all(header::AUTHORIZATION).iter();
    let (line, None) = (lines.next(), lines.next()) else {
        return Err(two_credentials());
    };
    Ok(match line.map(|line| split_scheme(line.as_bytes())) {
        Some((Scheme::Hmac, parameters)) if allows_hmac => {
            Some(Primary::Hmac(str::from_utf8(parameters).unwrap_or_default()))
        }
        Some((Scheme::Dpop, _)) if !sources.takes_dpop => None,
        Some((scheme @ (Scheme::Bearer | Scheme::EncryptedBearer | Scheme::Dpop), token)) => {
            // An intermediary may have joined two lines.
            let mut after_commas = token.split(|byte| *byte == b',').skip(1);
            if memchr::memchr(b',', token).is_some() && after_commas.any(|rest| split_scheme(rest).0 != Scheme::Other) {
                return Err(two_credentials());
            }
            if sources.takes_api_keys && scheme == Scheme::Bearer && token.starts_with(API_KEY_PREFIX.as_bytes()) {
                return Ok(Some(Primary::ApiKey(token)));
            }
            Some(Primary::Token(Presented {
                scheme,
                token: token.into(),
            }))
        }
        _ => None,
    })
}

fn two_credentials() -> Refusal {
    Code::RequestMalformed.because("The request has more than one primary credential")
}
