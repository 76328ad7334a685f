//! Envoy's `CheckResponse`. The numbers are those of envoy.service.auth.v3.

use bytes::Bytes;
use http::{HeaderMap, Response, header};
use prost::Message;

use crate::ext_authz::original::Ruling;
use crate::forward::Admission;
use crate::respond::{REQUEST_ID, grpc_code};

const APPEND: i32 = 0;
const OVERWRITE: i32 = 2;

#[derive(Message)]
pub(super) struct CheckResponse {
    /// Envoy admits the request if this is absent or 0, whatever else is set.
    #[prost(message, required, tag = "1")]
    status: Status,
    #[prost(message, tag = "2")]
    denied: Option<Denied>,
    #[prost(message, tag = "3")]
    admitted: Option<Admitted>,
}

#[derive(Message)]
struct Status {
    #[prost(int32, tag = "1")]
    code: i32,
}

#[derive(Message)]
struct Denied {
    #[prost(message, required, tag = "1")]
    status: Status,
    #[prost(message, repeated, tag = "2")]
    headers: Vec<HeaderOption>,
    #[prost(bytes = "bytes", tag = "3")]
    body: Bytes,
}

#[derive(Message)]
struct Admitted {
    #[prost(message, repeated, tag = "2")]
    headers: Vec<HeaderOption>,
    #[prost(string, repeated, tag = "5")]
    removed_headers: Vec<String>,
    #[prost(message, repeated, tag = "6")]
    response_headers: Vec<HeaderOption>,
    #[prost(string, repeated, tag = "8")]
    removed_parameters: Vec<String>,
}

#[derive(Message)]
struct HeaderOption {
    #[prost(message, required, tag = "1")]
    header: Header,
    #[prost(int32, tag = "3")]
    action: i32,
}

#[derive(Message)]
struct Header {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    value: String,
}

impl From<Ruling> for CheckResponse {
    fn from(ruling: Ruling) -> Self {
        match ruling {
            Ok((admission, for_the_client)) => Self::admitting(admission, for_the_client),
            Err(stopped) => Self::denying(*stopped.response),
        }
    }
}

impl CheckResponse {
    fn admitting(admission: Admission, mut for_the_client: HeaderMap) -> Self {
        // Envoy has a request id of its own.
        for_the_client.remove(REQUEST_ID);
        let admitted = Admitted {
            headers: options(&admission.headers),
            removed_headers: admission.removed_headers.iter().map(ToString::to_string).collect(),
            response_headers: options(&for_the_client),
            removed_parameters: admission.removed_parameters,
        };
        Self {
            status: Status { code: 0 },
            denied: None,
            admitted: Some(admitted),
        }
    }

    fn denying(response: Response<Bytes>) -> Self {
        let (mut head, body) = response.into_parts();
        head.headers.remove(header::CONTENT_LENGTH);
        let denied = Denied {
            status: Status {
                code: head.status.as_u16().into(),
            },
            headers: options(&head.headers),
            body,
        };
        Self {
            status: Status {
                code: grpc_code(head.status).into(),
            },
            denied: Some(denied),
            admitted: None,
        }
    }
}

/// Gives one joined line for each header that has a value. Cookies cannot be joined, so each keeps its own.
fn options(headers: &HeaderMap) -> Vec<HeaderOption> {
    let option = |name: &http::HeaderName| {
        let lines: Vec<_> = headers
            .get_all(name)
            .iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()))
            .collect();
        let header = Header {
            name: name.to_string(),
            value: lines.join(", "),
        };
        let adds_to_the_backends = name == header::VARY || name == header::ACCESS_CONTROL_EXPOSE_HEADERS;
        HeaderOption {
            header,
            action: if adds_to_the_backends { APPEND } else { OVERWRITE },
        }
    };
    let cookie = |line: &http::HeaderValue| HeaderOption {
        header: Header {
            name: header::SET_COOKIE.to_string(),
            value: String::from_utf8_lossy(line.as_bytes()).into(),
        },
        action: APPEND,
    };
    headers
        .keys()
        .filter(|name| *name != header::SET_COOKIE)
        .map(option)
        .chain(headers.get_all(header::SET_COOKIE).iter().map(cookie))
        .filter(|option| !option.header.value.is_empty())
        .collect()
}
