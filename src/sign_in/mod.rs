//! Signing a person in and out: the redirect to their issuer, and the gateway's own paths on each host.

mod back_channel;
mod callback;
mod flow;
mod me;
mod sign_out;

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, header};

pub(crate) use self::flow::turn_away;
use crate::auth::{AuthContext, BodySource};
use crate::error::{Code, Refusal};
use crate::session::Sessions;
use crate::share::Caller;

pub(crate) const OWN_PATHS: &str = "/.tenantgate/";
const CALLBACK: &str = "/.tenantgate/callback";

/// One request to sign in or out.
struct Visit<'r, 'a, 'p> {
    context: &'r AuthContext<'a, 'p>,
    sessions: &'r Arc<Sessions>,
}

/// Answers a request for a path below `OWN_PATHS`.
pub(crate) async fn answer(
    context: &AuthContext<'_, '_>,
    sessions: &Arc<Sessions>,
    body: &mut impl BodySource,
) -> Result<Response<Bytes>, Refusal> {
    let (visit, head) = (Visit { context, sessions }, context.request);
    let name = head.uri.path().strip_prefix(OWN_PATHS).unwrap_or_default();
    let answer = match (name, &head.method) {
        // An issuer's GET is all that may spend a code.
        ("callback", &Method::GET) => visit.complete().await.map_err(|refusal| refusal.on_a_page("/")),
        ("me", &Method::GET | &Method::HEAD) => visit.show_caller().await,
        ("sign-out", &Method::GET | &Method::HEAD) => Ok(crate::respond::sign_out_form()),
        ("sign-out", &Method::POST) => visit.sign_out().await,
        ("back-channel-logout", &Method::POST) => visit.take_logout(body).await,
        _ => Err(Code::RouteNotFound.because("The gateway has no such path or method below /.tenantgate/")),
    };
    answer.map_err(|refusal| {
        if is_a_navigation(head) {
            refusal.on_a_page("/")
        } else {
            refusal
        }
    })
}

/// Whether a person is opening a page. A script that is sent to the issuer would only meet a CORS error.
pub(crate) fn is_a_navigation(head: &Parts) -> bool {
    match head.headers.get("sec-fetch-mode") {
        Some(mode) => mode == "navigate",
        None => {
            let mut lines = head
                .headers
                .get_all(header::ACCEPT)
                .iter()
                .filter_map(|line| line.to_str().ok());
            head.method == Method::GET && lines.any(|line| line.to_ascii_lowercase().contains("text/html"))
        }
    }
}

impl Visit<'_, '_, '_> {
    /// Cookies are bound to this name. Browsers ignore the port too.
    fn host(&self) -> &str {
        self.context.target.host.name()
    }

    /// Browsers keep `Secure` cookies only over https and on loopback, so any other host is taken to have https.
    fn origin(&self) -> String {
        let host = self.host();
        let is_local = matches!(host, "localhost" | "127.0.0.1" | "[::1]") || host.ends_with(".localhost");
        let scheme = if is_local && !self.context.is_https() {
            "http"
        } else {
            "https"
        };
        format!("{scheme}://{}", self.context.target.host.as_sent())
    }

    fn stranger(&self) -> Caller {
        let context = self.context;
        context.peer.stranger(&context.request.headers, context.trusted_proxies)
    }

    fn redirect(&self, location: &str, cookies: Vec<HeaderValue>) -> Result<Response<Bytes>, Refusal> {
        let location = HeaderValue::from_str(location);
        let location =
            location.map_err(|_| Code::SignInFailed.because("The next address cannot be sent to a browser"))?;
        let mut response = with_cookies(Response::new(Bytes::new()), cookies);
        let only_reads = matches!(self.context.request.method, Method::GET | Method::HEAD);
        *response.status_mut() = if only_reads {
            StatusCode::FOUND
        } else {
            StatusCode::SEE_OTHER
        };
        response.headers_mut().insert(header::LOCATION, location);
        Ok(response)
    }
}

fn with_cookies(mut response: Response<Bytes>, cookies: Vec<HeaderValue>) -> Response<Bytes> {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.extend(cookies.into_iter().map(|line| (header::SET_COOKIE, line)));
    response
}

/// The one value of a parameter. One that is empty or repeated counts as absent (RFC 6749, 3.1).
fn parameter(form: &[u8], name: &str) -> Option<String> {
    let mut values = form_urlencoded::parse(form).filter(|(own, value)| own == name && !value.is_empty());
    values
        .next()
        .filter(|_| values.next().is_none())
        .map(|(_, value)| value.into_owned())
}

fn issuer_failed(cause: String) -> Refusal {
    Code::CredentialUnavailable
        .because("The identity provider cannot be reached")
        .caused_by(cause)
}
