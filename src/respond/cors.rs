//! Preflights, and letting listed origins read responses and refusals.

use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::error::{Code, Refusal};

/// Browsers ignore the `*` on requests with cookies, so ours are also named.
const EXPOSED: &str = "*, www-authenticate, retry-after, warning, x-request-id, x-ms-error-code, x-tenantgate-error, \
    x-tenantgate-error-token, x-tenantgate-error-client, x-tenantgate-error-tenant";

pub(crate) struct Cors {
    /// In lower case. `*` allows any.
    pub(crate) origins: Vec<String>,
    pub(crate) credentials: bool,
}

impl Cors {
    /// The request's origin, if it is listed.
    pub(crate) fn allowed_origin(&self, request: &HeaderMap) -> Option<HeaderValue> {
        let origin = request.get(ORIGIN)?;
        self.origins
            .iter()
            .any(|own| own == "*" || own.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
            .then(|| origin.clone())
    }

    /// The caller also applies `decorate`.
    pub(crate) fn answer_preflight(&self, request: &HeaderMap) -> Result<Response<Bytes>, Refusal> {
        self.allowed_origin(request).ok_or(Code::OriginNotAllowed)?;
        let mut response = Response::new(Bytes::new());
        *response.status_mut() = StatusCode::NO_CONTENT;
        let headers = response.headers_mut();
        for (asked, allowed) in [
            (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
            (ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
        ] {
            for value in request.get_all(&asked) {
                headers.append(&allowed, value.clone());
            }
            headers.append(VARY, asked.into());
        }
        headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
        Ok(response)
    }

    /// Overrides the backend, so that the route's list alone decides who may read.
    pub(crate) fn decorate(&self, origin: Option<HeaderValue>, response: &mut HeaderMap) {
        response.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
        response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
        response.append(VARY, HeaderValue::from_static("origin"));
        if let Some(origin) = origin {
            response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            response.append(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
            if self.credentials {
                response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
            }
        }
    }
}
