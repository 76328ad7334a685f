//! The one host that a request names.

use http::request::Parts;
use http::{HeaderValue, Version, header};

use crate::error::{Code, Refusal};

#[derive(Clone)]
pub(crate) struct Host {
    /// The host as it was sent, with its port. It is empty only for an HTTP/1.0 request that names none.
    pub(crate) value: HeaderValue,
    name: String,
}

impl Host {
    pub(crate) fn of(request: &Parts) -> Result<Self, Refusal> {
        let malformed = |reason| Code::RequestMalformed.because(reason);
        let mut lines = request.headers.get_all(header::HOST).iter();
        let (line, None) = (lines.next(), lines.next()) else {
            return Err(malformed("The request has two Host headers"));
        };
        let value = match (line, request.uri.authority()) {
            (Some(line), Some(target)) if !line.as_bytes().eq_ignore_ascii_case(target.as_str().as_bytes()) => {
                return Err(malformed("The Host header differs from the request's authority"));
            }
            (Some(line), _) => Some(line.clone()),
            (None, Some(target)) => HeaderValue::from_str(target.as_str()).ok(),
            (None, None) if request.version == Version::HTTP_10 => {
                return Ok(Self {
                    value: HeaderValue::from_static(""),
                    name: String::new(),
                });
            }
            (None, None) => return Err(malformed("The request has no Host header")),
        };
        let host = value.and_then(|value| {
            Some(Self {
                name: normal_name(value.to_str().ok()?)?,
                value,
            })
        });
        host.ok_or_else(|| malformed("The Host header is not a host name with an optional port"))
    }

    pub(crate) fn name_in(authority: &str) -> Option<String> {
        normal_name(authority)
    }

    pub(crate) fn as_sent(&self) -> &str {
        self.value.to_str().unwrap_or_default()
    }

    /// The host name in lower case, without the port or a final dot.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }
}

fn normal_name(authority: &str) -> Option<String> {
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => (name, port),
        _ => (authority, ""),
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    let is_label = |label: &[u8]| {
        !label.is_empty()
            && label
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    };
    let valid = match name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => name.len() <= 253 && name.as_bytes().split(|byte| *byte == b'.').all(is_label),
    };
    (valid && port.len() <= 5 && port.bytes().all(|byte| byte.is_ascii_digit())).then(|| name.to_ascii_lowercase())
}

/// An entry of a route's `hosts`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum HostPattern {
    Exact(String),
    /// The pattern `*.NAME`, which matches exactly one label in front of the name.
    Under(String),
}

impl HostPattern {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix("*.") {
            Some(parent) => normal_name(parent).map(Self::Under),
            None => normal_name(text).map(Self::Exact),
        }
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Under(own), Self::Exact(name)) => parent(name) == Some(own),
            _ => self == other,
        }
    }
}

impl std::fmt::Display for HostPattern {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Exact(name) => formatter.write_str(name),
            Self::Under(name) => write!(formatter, "*.{name}"),
        }
    }
}

pub(super) fn parent(name: &str) -> Option<&str> {
    Some(name.split_once('.')?.1)
}
