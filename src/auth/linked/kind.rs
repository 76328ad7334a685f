//! Whether a body's headers leave it only one reading, as JSON.

use http::{HeaderMap, header};

use super::body::invalid;
use crate::auth::parameters::{is_declared_form, is_dropped};
use crate::error::Refusal;

#[derive(Clone, Copy)]
pub(super) enum BodyKind {
    Json,
    Untyped,
    Compressed,
    Other,
}

impl BodyKind {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let mut codings = headers.get_all(header::CONTENT_ENCODING).iter();
        if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity")) {
            return Self::Compressed;
        }
        let mut kinds = headers.get_all(header::CONTENT_TYPE).iter();
        let is_kept = !is_dropped(headers, header::CONTENT_TYPE.as_str());
        match (kinds.next(), kinds.next()) {
            _ if is_declared_form(headers) => Self::Other,
            (Some(kind), None) if is_kept && kind.to_str().is_ok_and(is_utf8_json) => Self::Json,
            (None, _) => Self::Untyped,
            (Some(_), _) => Self::Other,
        }
    }

    pub(super) fn check(self, body: &[u8]) -> Result<(), Refusal> {
        match self {
            Self::Json => Ok(()),
            // Some backends take an untyped body for a form, whose fields could hide in a string.
            Self::Untyped if !body.contains(&b'=') => Ok(()),
            Self::Compressed => Err(invalid("A compressed body cannot be inspected for linked resources")),
            Self::Untyped | Self::Other => Err(invalid(
                "The body must have the one Content-Type application/json in UTF-8, so that it can be inspected",
            )),
        }
    }
}

fn is_utf8_json(content_type: &str) -> bool {
    let content_type = content_type.to_ascii_lowercase();
    let mut parts = content_type.split(';').map(str::trim);
    let media = parts.next().unwrap_or_default();
    let is_json = matches!(media, "application/json" | "text/json")
        || (media.starts_with("application/") && media.ends_with("+json"));
    let other_charset = |part: &str| {
        part.contains("charset") && !matches!(part.replace([' ', '"'], "").as_str(), "charset=utf-8" | "charset=utf8")
    };
    is_json && !content_type.contains(',') && !content_type.contains("multipart") && !parts.any(other_charset)
}
