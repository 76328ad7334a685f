//! A refusal as a response, in each error style.

mod challenge;
mod cors;
mod grpc;
mod metadata;
mod page;
mod style;

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use serde::Serialize;
use serde_json::json;

pub(crate) use challenge::{ChallengeHints, Schemes};
pub(crate) use cors::{Cors, Reader};
pub(crate) use grpc::code as grpc_code;
pub(crate) use metadata::{Document, Documents, MetadataLink};
pub(crate) use page::{sign_out_form, signed_out};
pub(crate) use style::Style;

use crate::error::{Refusal, TokenPosition};
use crate::text::is_plain_id;

pub(crate) const ERROR: HeaderName = HeaderName::from_static("x-tenantgate-error");
pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const TYPICAL_BODY: usize = 512;

/// What a refusal's response needs from the request, kept since forwarding consumes it.
#[derive(Default)]
pub(crate) struct RequestTraits {
    pub(crate) request_id: Option<HeaderValue>,
    correlation_id: Option<HeaderValue>,
    pub(crate) is_grpc: bool,
}

impl RequestTraits {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut traits = Self::default();
        // One pass over the headers is quicker than four look-ups by name.
        for (name, value) in headers {
            let plain = || value.to_str().is_ok_and(is_plain_id).then(|| value.clone());
            match name.as_str() {
                "x-request-id" => traits.request_id = plain(),
                "client-request-id" => traits.correlation_id = plain().or(traits.correlation_id),
                "x-ms-client-request-id" => traits.correlation_id = traits.correlation_id.or_else(plain),
                "content-type" => traits.is_grpc = value.as_bytes().starts_with(b"application/grpc"),
                _ => {}
            }
        }
        traits
    }
}

impl Style {
    pub(crate) fn respond(
        self,
        refusal: &Refusal,
        hints: &ChallengeHints<'_>,
        traits: &RequestTraits,
        request_id: &HeaderValue,
    ) -> Response<Bytes> {
        let (entry, status) = (refusal.code.entry(), self.status(refusal.code));
        let mut headers = HeaderMap::with_capacity(8);
        let mut set = |name: HeaderName, value: Cow<'static, str>| {
            let bytes = match value {
                Cow::Borrowed(fixed) => Bytes::from(fixed),
                Cow::Owned(built) => Bytes::from(built),
            };
            if let Ok(value) = HeaderValue::from_maybe_shared(bytes) {
                headers.insert(name, value);
            }
        };
        set(ERROR, entry.name.into());
        if let Some(TokenPosition::Auxiliary(number)) = refusal.position {
            set(
                HeaderName::from_static("x-tenantgate-error-token"),
                number.to_string().into(),
            );
            for (name, id) in [
                ("x-tenantgate-error-client", &refusal.client),
                ("x-tenantgate-error-tenant", &refusal.tenant),
            ] {
                id.iter()
                    .for_each(|id| set(HeaderName::from_static(name), id.clone().into()));
            }
        }
        if status == StatusCode::UNAUTHORIZED || entry.bearer_error.is_some() {
            set(header::WWW_AUTHENTICATE, challenge::build(self, refusal, hints).into());
        }
        if status == StatusCode::SERVICE_UNAVAILABLE {
            set(header::RETRY_AFTER, "3".into());
        }
        if self == Self::Arm {
            set(HeaderName::from_static("x-ms-error-code"), entry.arm_code.into());
        }
        set(header::CACHE_CONTROL, "no-store".into());
        set(
            header::CONTENT_TYPE,
            if self == Self::Appconfig {
                "application/problem+json"
            } else {
                "application/json"
            }
            .into(),
        );
        headers.insert(REQUEST_ID, request_id.clone());
        headers.extend(refusal.headers.iter().cloned());

        let mut response = Response::new(Bytes::new());
        if traits.is_grpc {
            grpc::add_status(&mut headers, status, &message(refusal));
        } else {
            *response.status_mut() = status;
            *response.body_mut() = self.body(refusal, status, traits, request_id).into();
        }
        *response.headers_mut() = headers;
        if let Some(link) = refusal.page_link.as_ref().filter(|_| !traits.is_grpc) {
            page::show(&mut response, refusal, link, request_id);
        }
        response
    }

    fn body(self, refusal: &Refusal, status: StatusCode, traits: &RequestTraits, request_id: &HeaderValue) -> Vec<u8> {
        let (entry, message) = (refusal.code.entry(), message(refusal));
        let body = match self {
            Self::Oauth => {
                let error = refusal.bearer_error.unwrap_or(match status.as_u16() {
                    429 | 503 => "temporarily_unavailable",
                    502 | 504 => "server_error",
                    404 => "invalid_resource",
                    _ => "invalid_request",
                });
                return oauth_body(error, &message, entry.number, traits, request_id);
            }
            Self::Arm => json!({"error": {"code": entry.arm_code, "message": message}}),
            Self::Appconfig => {
                json!({"type": "about:blank", "title": entry.summary, "status": status.as_u16(), "detail": message, "code": entry.name})
            }
            Self::Endpoints if entry.endpoints_reason.is_empty() => {
                json!({"code": grpc::code(status), "message": message})
            }
            Self::Endpoints => {
                let reason = refusal.styled_reason.unwrap_or(entry.endpoints_reason);
                json!({"code": grpc::code(status), "message": format!("JWT validation failed: {reason}")})
            }
        };
        format!("{body}\n").into()
    }
}

/// The `oauth` style's body, which the demo's issuer shares.
pub(crate) fn oauth_body(
    error: &str,
    description: &str,
    number: u32,
    traits: &RequestTraits,
    request_id: &HeaderValue,
) -> Vec<u8> {
    #[derive(Serialize)]
    struct Body<'a> {
        error: &'a str,
        error_description: &'a str,
        error_codes: [u32; 1],
        timestamp: String,
        trace_id: &'a str,
        correlation_id: &'a str,
    }
    let body = Body {
        error,
        error_description: description,
        error_codes: [number],
        timestamp: format!("{:.0}", jiff::Timestamp::now()).replace('T', " "),
        trace_id: request_id.to_str().unwrap_or_default(),
        correlation_id: traits
            .correlation_id
            .as_ref()
            .unwrap_or(request_id)
            .to_str()
            .unwrap_or_default(),
    };
    let mut json = Vec::with_capacity(TYPICAL_BODY);
    // Strings and numbers always serialise.
    let _ = serde_json::to_writer(&mut json, &body);
    json.push(b'\n');
    json
}

pub(crate) fn message(refusal: &Refusal) -> String {
    let Some(TokenPosition::Auxiliary(number)) = refusal.position else {
        return [&refusal.reason, "."].concat();
    };
    let named = |label: &str, id: &Option<String>| id.as_ref().map(|id| format!(" {label} {id}")).unwrap_or_default();
    let (client, tenant) = (
        named("of client", &refusal.client),
        named("from tenant", &refusal.tenant),
    );
    format!(
        "Auxiliary token {number}{client}{tenant} was refused. {}.",
        refusal.reason
    )
}
