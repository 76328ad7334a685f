//! Browsers attach a cookie to requests that other sites make. Those must not act as the user.

use http::{HeaderMap, Method, header};

use crate::auth::{AuthContext, Check, Trace};
use crate::error::{Code, Refusal};
use crate::text::{quote, quote_all};

impl AuthContext<'_, '_> {
    /// Refuses a cross-site write with a cookie. `listed` are the origins that the route's `cors` names.
    pub(crate) fn check_origin(&self, listed: &[String], trace: &mut Trace) -> Result<(), Refusal> {
        let headers = &self.request.headers;
        trace.enter(None, Check::Origin);
        trace.note(|| {
            let (origins, sites) = (
                quote_all(lines(headers, "origin")),
                quote_all(lines(headers, "sec-fetch-site")),
            );
            let found = format!(
                "{} with Origin {origins} and Sec-Fetch-Site {sites}",
                self.request.method
            );
            (
                found,
                format!(
                    "a safe method, this origin, or one of cors.origins: {}",
                    quote_all(listed)
                ),
            )
        });
        let only_reads = matches!(self.request.method, Method::GET | Method::HEAD | Method::OPTIONS);
        // A proxy in front may have dropped `Upgrade` from the question that it asks, but not this.
        let is_websocket = headers.contains_key(header::UPGRADE) || headers.contains_key(header::SEC_WEBSOCKET_KEY);
        if only_reads && !is_websocket {
            return Ok(());
        }

        let is_listed = |origin: &str| listed.iter().any(|own| own.eq_ignore_ascii_case(origin));
        if let Some(origin) = lines(headers, "origin").find(|origin| !is_listed(origin) && !self.is_own_origin(origin))
        {
            return Err(refusal(&format!("the origin {}", quote(origin))));
        }
        let is_foreign = lines(headers, "sec-fetch-site").any(|site| !matches!(site, "same-origin" | "none"));
        if is_foreign && !lines(headers, "origin").any(is_listed) {
            return Err(refusal("another origin"));
        }
        Ok(())
    }

    fn is_own_origin(&self, origin: &str) -> bool {
        let (authority, usual_port) = match origin.split_once("://") {
            Some(("https", authority)) => (authority, ":443"),
            Some(("http", authority)) if !self.is_https() => (authority, ":80"),
            _ => return false,
        };
        let host = self.target.host.as_sent();
        authority.eq_ignore_ascii_case(host.strip_suffix(usual_port).unwrap_or(host))
    }
}

fn lines<'a>(headers: &'a HeaderMap, name: &'static str) -> impl Iterator<Item = &'a str> {
    headers
        .get_all(name)
        .into_iter()
        .map(|line| line.to_str().unwrap_or("not ASCII"))
}

fn refusal(source: &str) -> Refusal {
    Code::OriginNotAllowed.because(format!(
        "A token in a cookie is not accepted for a write or a WebSocket from {source}"
    ))
}
