//! The dialects in which an auth request and its answer are plain HTTP.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};

use super::original::{OriginalRequest, malformed, read_scheme};
use crate::auth::{BodyState, ShownBody};
use crate::dialect::Dialect;
use crate::error::{Code, Refusal};
use crate::exchange::Upload;
use crate::forward::{Admission, FORWARDED_HOST, FORWARDED_PROTO};
use crate::net::peer::Peer;
use crate::pipeline::{Pipeline, Stopped};
use crate::proxy::Download;
use crate::route::Host;

const ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
const ORIGINAL_URL: HeaderName = HeaderName::from_static("x-original-url");
pub(super) const ORIGINAL_BODY: HeaderName = HeaderName::from_static("x-original-body");
const FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
const COOKIE_LINES: [&str; 4] = [
    "set-cookie",
    "x-tenantgate-cookie-2",
    "x-tenantgate-cookie-3",
    "x-tenantgate-cookie-4",
];
const NO_BODY: &str = "The route must read this request's body, and the proxy's question does not carry it";
/// A refusal of this size, with its other headers, fits nginx's default buffer of 4 KB.
const LONGEST_BODY_IN_A_HEADER: usize = 1500;

pub(super) async fn answer(
    dialect: Dialect,
    pipeline: &Pipeline<'_>,
    auth_request: &mut Parts,
    body: Upload,
    overload: Option<Refusal>,
) -> (Response<Download>, bool) {
    let exchange = Arc::clone(body.exchange());
    drop(body);
    let verdict = match overload.map_or_else(|| read(dialect, auth_request, pipeline.peer), Err) {
        Ok(original) => {
            let body = unseen_body(&original.head.headers);
            original.judge(dialect, pipeline, body, &exchange).await
        }
        Err(refusal) => Err(Stopped::refusing(pipeline.refuse(auth_request, &refusal))),
    };
    let (response, is_refused) = match verdict {
        Ok((admission, headers)) => (admit(admission, headers), false),
        Err(Stopped { mut response, .. }) => {
            // The proxy would take a page of the sign-in for an admission.
            if response.status().is_success() {
                let refusal = Code::RouteNotFound.because("The proxy must pass /.tenantgate/ straight to the gateway");
                *response = pipeline.refuse(auth_request, &refusal);
            }
            // The length is that of a refused HEAD, but the auth request has a method of its own.
            response.headers_mut().remove(header::CONTENT_LENGTH);
            if auth_request.method == Method::HEAD {
                response.body_mut().clear();
            }
            (relayable(Some(dialect), *response), true)
        }
    };
    (Download::respond(response, &exchange), is_refused)
}

fn read(dialect: Dialect, auth_request: &mut Parts, proxy: &Peer) -> Result<OriginalRequest, Refusal> {
    let peer = |scheme: &[u8]| {
        Ok::<_, Refusal>(Peer {
            is_tls: read_scheme(scheme)?,
            is_asking: true,
            ..proxy.clone()
        })
    };
    let field = |name: HeaderName| only(&auth_request.headers, &name, dialect);
    match dialect {
        Dialect::Nginx => {
            let (method, url) = (field(ORIGINAL_METHOD)?, field(ORIGINAL_URL)?);
            let (scheme, host, target) =
                split_url(url.as_bytes()).ok_or_else(|| malformed("has an X-Original-URL that is not a whole URL"))?;
            check_routed_host(auth_request, host)?;
            OriginalRequest::new(
                method.as_bytes(),
                host,
                target,
                &mut auth_request.headers,
                peer(scheme)?,
            )
        }
        Dialect::Traefik | Dialect::Caddy => {
            let (method, scheme) = (field(FORWARDED_METHOD)?, field(FORWARDED_PROTO)?);
            let (host, target) = (field(FORWARDED_HOST)?, field(FORWARDED_URI)?);
            OriginalRequest::new(
                method.as_bytes(),
                host.as_bytes(),
                target.as_bytes(),
                &mut auth_request.headers,
                peer(scheme.as_bytes())?,
            )
        }
        Dialect::Envoy | Dialect::EnvoyGrpc => {
            let host = Host::of(auth_request)?.value;
            let target = auth_request.uri.path_and_query().map_or("", |target| target.as_str());
            let is_tls = auth_request
                .headers
                .get(FORWARDED_PROTO)
                .is_some_and(|scheme| scheme == "https");
            let peer = Peer {
                is_tls,
                is_asking: true,
                ..proxy.clone()
            };
            OriginalRequest::new(
                auth_request.method.as_str().as_bytes(),
                host.as_bytes(),
                target.as_bytes(),
                &mut auth_request.headers,
                peer,
            )
        }
    }
}

/// Where the proxy does not set `X-Original-Body`, a client can. So it can show a body, but never rule one out.
pub(super) fn unseen_body(headers: &HeaderMap) -> ShownBody {
    let says = |text: &str| headers.get_all(ORIGINAL_BODY).iter().all(|line| line == text);
    let state = if says("length=0") {
        BodyState::Unmentioned
    } else if says("length=") {
        BodyState::Unknown
    } else {
        BodyState::Withheld
    };
    Err((state, NO_BODY))
}

fn only(headers: &HeaderMap, name: &HeaderName, dialect: Dialect) -> Result<HeaderValue, Refusal> {
    let mut lines = headers.get_all(name).iter();
    match (lines.next(), lines.next()) {
        (Some(line), None) => Ok(line.clone()),
        (Some(_), Some(_)) => Err(malformed(&format!("has {name} twice"))),
        (None, _) => Err(malformed(&format!(
            "has no {name}, which the dialect {} needs",
            dialect.name()
        ))),
    }
}

/// The URL is split by hand, since a URL parser would resolve dot segments that the backend still gets.
fn split_url(url: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (scheme, rest) = url.split_at(memchr::memchr(b':', url)?);
    let rest = rest.strip_prefix(b"://")?;
    let (host, target) = rest.split_at(memchr::memchr(b'/', rest)?);
    Some((scheme, host, target))
}

/// nginx routes by the host of an absolute target, while ingress-nginx's URL has the Host header.
fn check_routed_host(auth_request: &Parts, host: &[u8]) -> Result<(), Refusal> {
    let parameters = form_urlencoded::parse(auth_request.uri.query().unwrap_or_default().as_bytes());
    let mut routed = parameters
        .filter(|(name, _)| name == "host")
        .map(|(_, routed)| Host::name_in(&routed));
    let is_same = |routed: Option<String>| routed.is_some() && routed == Host::name_in(&String::from_utf8_lossy(host));
    if routed.next().is_none_or(is_same) && routed.next().is_none() {
        Ok(())
    } else {
        Err(malformed(
            "names one host in X-Original-URL, and another in its own URL",
        ))
    }
}

fn admit(admission: Admission, for_the_client: HeaderMap) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    let headers = response.headers_mut();
    *headers = admission.headers;
    headers.extend(for_the_client);
    let removed: Vec<_> = admission.removed_headers.iter().map(HeaderName::as_str).collect();
    if !removed.is_empty()
        && let Ok(list) = HeaderValue::try_from(removed.join(","))
    {
        headers.insert(
            const { HeaderName::from_static("x-envoy-auth-headers-to-remove") },
            list,
        );
    }
    response
}

/// nginx relays only 401 and 403, and never a body. Its config restores both from headers.
pub(crate) fn relayable(dialect: Option<Dialect>, mut refusal: Response<Bytes>) -> Response<Bytes> {
    if dialect != Some(Dialect::Nginx) {
        return refusal;
    }
    let status = refusal.status();
    if status != StatusCode::UNAUTHORIZED && status != StatusCode::FORBIDDEN {
        refusal
            .headers_mut()
            .insert("x-tenantgate-status", status.as_u16().into());
        *refusal.status_mut() = StatusCode::FORBIDDEN;
    }
    // Some versions of nginx relay the first line, and others join them into one that no browser can read.
    let cookies = Vec::from_iter(refusal.headers().get_all(header::SET_COOKIE).iter().cloned());
    for (name, line) in COOKIE_LINES.into_iter().zip(cookies) {
        refusal.headers_mut().insert(name, line);
    }
    let body = refusal.body().trim_ascii();
    if let Some(body) = HeaderValue::from_bytes(body)
        .ok()
        .filter(|body| body.len() <= LONGEST_BODY_IN_A_HEADER)
    {
        refusal.headers_mut().insert("x-tenantgate-body", body);
    }
    refusal
}
