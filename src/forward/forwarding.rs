//! Which headers, cookies and query parameters a route withholds from its backend.

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderName, header};

use super::Credential;
use super::headers::{self, Reserved, is_gateway_header};
use crate::auth::{API_KEY, AUXILIARY, ClaimHeaders, DPOP, Sources, remove_cookies, remove_session_cookies};

/// A route's compiled `forward`.
pub(crate) struct Forwarding {
    pub(crate) keep_tokens: bool,
    pub(crate) sources: Sources,
    pub(crate) claim_headers: ClaimHeaders,
    pub(crate) credential: Option<Box<Credential>>,
}

impl Forwarding {
    /// Removes the cookies that any route takes tokens from, except one that this route checked and is set to keep.
    pub(crate) fn remove_cookies(&self, request: &mut Parts, reserved: &Reserved) {
        if reserved.has_sessions {
            remove_session_cookies(&mut request.headers);
        }
        if !reserved.cookies.is_empty() {
            let kept = self
                .keep_tokens
                .then(|| self.sources.checked_cookie(request))
                .flatten()
                .map(<[u8]>::to_vec);
            let trusted = if self.keep_tokens {
                &self.sources.cookies[..]
            } else {
                &[]
            };
            remove_cookies(&mut request.headers, &reserved.cookies, trusted, kept.as_deref());
        }
    }

    /// Whether the client's header `name` is kept from the backend. `read_as` is the name from `as_backends_read`.
    pub(crate) fn withholds(&self, name: &HeaderName, read_as: &str, reserved: &Reserved) -> bool {
        reserved.has(read_as)
            || (name.as_str() != read_as && is_gateway_header(name))
            || (self.is_credential(read_as) && (!self.keep_tokens || !self.is_checked_as(name)))
    }

    pub(crate) fn credential_headers(&self) -> Vec<HeaderName> {
        [
            &[header::AUTHORIZATION, AUXILIARY, DPOP, API_KEY][..],
            &self.sources.headers,
        ]
        .concat()
    }

    /// Returns the names of the token parameters that are removed from `query`, spelt as they are there.
    pub(crate) fn withheld_parameters(&self, query: &str) -> Vec<String> {
        let pairs = query.split('&').filter(|pair| !self.keep_tokens && self.is_token(pair));
        pairs
            .filter_map(|pair| pair.split('=').next())
            .map(str::to_owned)
            .collect()
    }

    fn is_token(&self, pair: &str) -> bool {
        let is_named =
            |own: &String| form_urlencoded::parse(pair.as_bytes()).any(|(name, _)| own.eq_ignore_ascii_case(&name));
        self.sources.parameters.iter().any(is_named)
    }

    pub(crate) fn is_credential(&self, read_as: &str) -> bool {
        (read_as == "authorization" && !self.sources.ignores_authorization)
            || read_as == "x-ms-authorization-auxiliary"
            || (self.sources.takes_dpop && read_as == "dpop")
            || (self.sources.takes_api_keys && read_as == API_KEY)
            || self
                .sources
                .headers
                .iter()
                .any(|name| headers::as_backends_read(name) == read_as)
    }

    /// Whether the gateway reads credentials under exactly this name. Any other spelling was never checked.
    pub(crate) fn is_checked_as(&self, name: &HeaderName) -> bool {
        [header::AUTHORIZATION, AUXILIARY, DPOP, API_KEY].contains(name) || self.sources.headers.contains(name)
    }

    pub(crate) fn without_query_tokens(&self, target: PathAndQuery) -> PathAndQuery {
        let Some(query) = target.query().filter(|_| !self.sources.parameters.is_empty()) else {
            return target;
        };
        let is_token = |pair: &str| self.is_token(pair);
        if !query.split('&').any(is_token) {
            return target;
        }
        let kept = query
            .split('&')
            .filter(|pair| !is_token(pair))
            .collect::<Vec<_>>()
            .join("&");
        let text = if kept.is_empty() {
            target.path().to_owned()
        } else {
            format!("{}?{kept}", target.path())
        };
        // The parse cannot fail, since the text is made of parts of a valid target.
        text.parse().unwrap_or(target)
    }
}
