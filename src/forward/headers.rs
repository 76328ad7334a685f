//! Which headers may cross the gateway.

use std::borrow::Cow;

use foldhash::HashSet;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::text::fold_name;

/// Names that only the gateway may set: `x-tenantgate-*`, and those in any route's `forward`.
#[derive(Default)]
pub(crate) struct Reserved {
    pub(crate) names: Vec<HeaderName>,
    /// The entries of `names`, normalised by `as_backends_read`.
    filled: HashSet<String>,
    /// The headers that a decision reads, normalised by `fold_name`. As trailers they would escape its checks.
    checked: HashSet<String>,
    /// The cookies that any route takes a token from.
    pub(crate) cookies: Vec<String>,
    pub(crate) has_sessions: bool,
}

impl Reserved {
    pub(crate) fn add(&mut self, name: &HeaderName) {
        self.filled.insert(as_backends_read(name).into_owned());
        if !self.names.contains(name) {
            self.names.push(name.clone());
        }
    }

    pub(crate) fn add_cookie(&mut self, name: &str) {
        if !self.cookies.iter().any(|own| own == name) {
            self.cookies.push(name.into());
        }
        self.add_checked("cookie");
    }

    pub(crate) fn add_checked(&mut self, name: &str) {
        self.checked.insert(fold_name(name));
    }

    /// Whether only the gateway may set this header. `name` must come from `as_backends_read`.
    pub(crate) fn has(&self, name: &str) -> bool {
        name.starts_with("x-tenantgate-") || (!self.filled.is_empty() && self.filled.contains(name))
    }

    /// Removes the trailers that have a reserved or checked name, since some backends merge trailers into headers.
    pub(crate) fn scrub_trailers(&self, trailers: &mut HeaderMap) {
        trailers.retain(|name, _| {
            !(self.has(&as_backends_read(name))
                || is_gateway_header(name)
                || self.checked.contains(&fold_name(name.as_str())))
        });
    }
}

/// Whether the gateway itself reads or writes this header, so that no config may put a claim in it.
pub(crate) fn is_gateway_header(name: &HeaderName) -> bool {
    let name = as_backends_read(name);
    is_hop_by_hop(&name)
        || is_forwarding(&name)
        || name.starts_with("x-tenantgate-")
        || matches!(
            &*name,
            "host"
                | "content-length"
                | "content-type"
                | "content-encoding"
                | "expect"
                | "trailer"
                | "authorization"
                | "x-ms-authorization-auxiliary"
                | "x-request-id"
        )
}

/// Normalises a header's name as CGI-style backends do, which read `x_user` and `x.user` as `x-user`.
pub(crate) fn as_backends_read(name: &HeaderName) -> Cow<'_, str> {
    let name = name.as_str();
    if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        name.into()
    } else {
        name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "-").into()
    }
}

pub(crate) fn is_forwarding(name: &str) -> bool {
    name == "forwarded" || name.starts_with("x-forwarded-")
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// The items of a comma-separated header, across its lines.
pub(crate) fn list_items<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(items)
}

fn items(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    line.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

pub(crate) fn lists(headers: &HeaderMap, name: &HeaderName, item: &str) -> bool {
    list_items(headers, name).any(|own| own.eq_ignore_ascii_case(item.as_bytes()))
}

/// Removes hop-by-hop headers, those that `Connection` names, and any that `also` picks.
pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    let mut named = Vec::new();
    headers.retain(|name, line| {
        if name == header::CONNECTION && !line.as_bytes().eq_ignore_ascii_case(b"keep-alive") {
            named.extend(items(line).filter_map(|item| HeaderName::from_bytes(item).ok()));
        }
        !is_hop_by_hop(name.as_str()) && !also(name)
    });
    for name in named {
        headers.remove(name);
    }
}

/// The lines of one header as a single line.
pub(crate) fn join<'a>(lines: impl IntoIterator<Item = &'a HeaderValue>, separator: &str) -> Option<HeaderValue> {
    let lines: Vec<&[u8]> = lines.into_iter().map(HeaderValue::as_bytes).collect();
    HeaderValue::from_bytes(&lines.join(separator.as_bytes())).ok()
}

/// Whether there is no transfer coding but `chunked`. hyper undoes only that, so another would pass on unlabelled.
pub(crate) fn is_only_chunked(headers: &HeaderMap) -> bool {
    let mut codings = list_items(headers, &header::TRANSFER_ENCODING);
    codings
        .next()
        .is_none_or(|coding| coding.eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
}

pub(crate) fn head_in_memory(head: &Parts) -> usize {
    size_in_memory(&head.headers) + head.uri.path_and_query().map_or(0, |target| target.as_str().len())
}

/// Estimates the memory that headers take, including each field's place in the two or three maps that it goes through.
pub(crate) fn size_in_memory(headers: &HeaderMap) -> usize {
    const FOR_EACH_FIELD: usize = 128;
    headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + FOR_EACH_FIELD)
        .sum()
}

/// The `Content-Length`, or `None` unless all its values are the same number.
pub(crate) fn declared_length(headers: &HeaderMap) -> Option<u64> {
    let mut lengths = list_items(headers, &header::CONTENT_LENGTH).map(plain_number);
    let first = lengths.next()??;
    lengths.all(|length| length == Some(first)).then_some(first)
}

pub(crate) fn plain_number(digits: &[u8]) -> Option<u64> {
    let number = str::from_utf8(digits).ok()?.parse().ok()?;
    (!digits.starts_with(b"+") && number <= i64::MAX as u64).then_some(number)
}
