//! What the decision service tells a proxy to do with a request that it admits.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::headers::{as_backends_read, join, list_items};
use super::{Forwarding, Reserved};
use crate::auth::{
    IDENTITY_HEADERS, MOST_PAIRS_READ, Pass, add_identity_headers, is_untyped_post, remove_session_cookies,
};
use crate::dialect::Dialect;
use crate::error::{Code, Refusal};
use crate::text::quote;

/// The orders for one request. They cannot be made without a `Pass`.
pub(crate) struct Admission {
    /// Each header that only the gateway may set, empty where it has no value.
    pub(crate) headers: HeaderMap,
    /// The two lists are filled only for a proxy that can remove things.
    pub(crate) removed_headers: Vec<HeaderName>,
    pub(crate) removed_parameters: Vec<String>,
}

impl Admission {
    pub(crate) fn new(
        dialect: Dialect,
        request: &mut Parts,
        pass: &Pass<'_>,
        forwarding: &Forwarding,
        reserved: &Reserved,
    ) -> Result<Self, Refusal> {
        let mut headers = HeaderMap::with_capacity(IDENTITY_HEADERS.len() + 4);
        add_identity_headers(pass, &forwarding.claim_headers, &mut headers);
        for name in IDENTITY_HEADERS.iter().chain(&reserved.names) {
            headers.entry(name).or_insert(HeaderValue::from_static(""));
        }
        let mut admission = Self {
            headers,
            removed_headers: Vec::new(),
            removed_parameters: Vec::new(),
        };
        if dialect.removes_headers() {
            admission.list_removals(request, forwarding, reserved);
            let pairs = request.uri.query().unwrap_or_default().split('&');
            if !admission.removed_parameters.is_empty() && pairs.count() > MOST_PAIRS_READ {
                let reason = "The query has over 1,000 parameters. Envoy sorts them when it removes a token, and some \
                    backends read only the first 1,000";
                return Err(Code::RequestMalformed.because(reason));
            }
        } else {
            admission.refuse_what_would_survive(&request.headers, forwarding, reserved)?;
            admission.name_remaining_cookies(dialect, request, reserved);
        }
        Ok(admission)
    }

    /// Types a POST that may have a body which no rule saw. Most such POSTs have none, so they are not refused.
    pub(crate) fn rule_out_a_form(&mut self, request: &Parts) {
        if is_untyped_post(request) {
            let no_form = HeaderValue::from_static("application/octet-stream");
            self.headers.insert(header::CONTENT_TYPE, no_form);
        }
    }

    /// Tells the shipped files of nginx and Traefik what `Cookie` is without the gateway's own. Caddy's needs no help.
    fn name_remaining_cookies(&mut self, dialect: Dialect, request: &mut Parts, reserved: &Reserved) {
        let had_any = reserved.has_sessions && remove_session_cookies(&mut request.headers);
        let rest = || join(request.headers.get_all(header::COOKIE), "; ").filter(|line| !line.is_empty());
        match dialect {
            // Traefik puts the answer's header in place of the client's, so it must always be there.
            Dialect::Traefik => self.headers.extend(rest().map(|line| (header::COOKIE, line))),
            Dialect::Nginx if had_any => {
                let line = rest().unwrap_or(HeaderValue::from_static("-"));
                self.headers.insert("x-tenantgate-cookie", line);
            }
            _ => {}
        }
    }

    fn list_removals(&mut self, request: &mut Parts, forwarding: &Forwarding, reserved: &Reserved) {
        if (reserved.has_sessions || !reserved.cookies.is_empty()) && request.headers.contains_key(header::COOKIE) {
            forwarding.remove_cookies(request, reserved);
            // Even an unchanged header is set: Envoy may have joined two lines, and so hidden a cookie from us.
            let rest = join(request.headers.get_all(header::COOKIE), "; ");
            self.headers
                .insert(header::COOKIE, rest.unwrap_or(HeaderValue::from_static("")));
        }
        let empty = self
            .headers
            .iter()
            .filter(|(_, value)| value.is_empty())
            .map(|(name, _)| name);
        // An auth request need not show every header, so the credentials are named even where it lacks them.
        let credentials = forwarding.credential_headers();
        let mut others: Vec<_> = request
            .headers
            .keys()
            .filter(|name| !credentials.contains(name))
            .collect();
        others.extend(&credentials);
        others.retain(|name| {
            !self.headers.contains_key(*name) && forwarding.withholds(name, &as_backends_read(name), reserved)
        });
        self.removed_headers = empty.chain(others).cloned().collect();
        self.removed_parameters = forwarding.withheld_parameters(request.uri.query().unwrap_or_default());
    }

    fn refuse_what_would_survive(
        &self,
        sent: &HeaderMap,
        forwarding: &Forwarding,
        reserved: &Reserved,
    ) -> Result<(), Refusal> {
        for name in sent.keys() {
            let read_as = as_backends_read(name);
            let poses_as_a_credential = forwarding.is_credential(&read_as) && !forwarding.is_checked_as(name);
            if poses_as_a_credential || (reserved.has(&read_as) && !self.headers.contains_key(name)) {
                let name = quote(name.as_str());
                return Err(Code::RequestMalformed.because(format!(
                    "A backend could take the header {name} for one that the gateway has checked"
                )));
            }
        }
        let mut hop_by_hop = list_items(sent, &header::CONNECTION).filter_map(|item| HeaderName::from_bytes(item).ok());
        if hop_by_hop.any(|name| self.headers.contains_key(name)) {
            return Err(
                Code::RequestMalformed.because("Connection names an identity header, which a proxy would then remove")
            );
        }
        Ok(())
    }
}
