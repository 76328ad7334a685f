//! The few pages that a person sees. They have no script and load nothing, and all text in them is escaped.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use crate::error::{Code, Refusal};

const SIGN_OUT: &str = "/.tenantgate/sign-out";
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'";
/// A page is one short line, since nginx relays it in a header.
const START: &str = "<!doctype html><html lang=en><meta charset=utf-8>\
    <meta name=viewport content=\"width=device-width,initial-scale=1\"><meta name=color-scheme content=\"light dark\">\
    <style>body{font:1.1rem/1.5 system-ui,sans-serif;max-width:36rem;margin:12vh auto;padding:0 1rem;\
    overflow-wrap:anywhere}button{font:inherit;padding:.5rem 1rem}</style>";

pub(crate) fn sign_out_form() -> Response<Bytes> {
    let form = format!("<p>Sign out of this site?<form method=post action={SIGN_OUT}><button>Sign out</button></form>");
    page("Sign out", &form)
}

pub(crate) fn signed_out() -> Response<Bytes> {
    page(
        "You are signed out",
        "<p>You may still be signed in at your identity provider. On a shared computer, close the browser.\
         <p><a href=/>Sign in again</a>",
    )
}

fn page(title: &str, content: &str) -> Response<Bytes> {
    let mut response = Response::new(whole(title, content).into());
    add_headers(response.headers_mut());
    response
}

/// Makes the response to a refusal into a page. `link` is a local address at which to try again.
pub(super) fn show(response: &mut Response<Bytes>, refusal: &Refusal, link: &str, request_id: &HeaderValue) {
    let status = response.status();
    let title = match refusal.code {
        Code::SignInFailed => "Sign-in failed",
        _ if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => "Please try again shortly",
        _ => "You cannot open this page",
    };
    let mut content = format!(
        "<p>{}.",
        escape(&refusal.reason.replace("The token needs", "Your account needs"))
    );
    content += &format!("<p><a href=\"{}\">Try again</a>", escape(link));
    if refusal.witness.is_some() {
        content += &format!(" or <a href={SIGN_OUT}>sign out</a>");
    }
    let id = escape(request_id.to_str().unwrap_or_default());
    content += &format!(
        "<p>If you ask for help, give this:<br><code>{} {id}</code>",
        refusal.code.name()
    );
    *response.body_mut() = whole(title, &content).into();
    add_headers(response.headers_mut());
}

fn whole(title: &str, content: &str) -> String {
    format!("{START}<title>{title}</title><main><h1>{title}</h1>{content}</main></html>\n")
}

fn add_headers(headers: &mut HeaderMap) {
    for (name, value) in [
        (header::CONTENT_TYPE, "text/html; charset=utf-8"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // With no-referrer, a browser would send the sign-out form with `Origin: null`.
        (header::REFERRER_POLICY, "strict-origin"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
}

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;")];
    entities
        .into_iter()
        .fold(text.to_owned(), |text, (letter, entity)| text.replace(letter, entity))
}
