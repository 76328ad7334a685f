//! A body that a backend could read as a form. Many frameworks merge a form's fields into the query.

use http::request::Parts;
use http::{HeaderMap, HeaderName, header};

use super::multipart::scan_names;
use super::{Field, FormError, ends_its_name_later, pairs};
use crate::auth::inspector::Inspector;
use crate::auth::{BodySource, BodyState};
use crate::error::Code;

/// A charset that leaves ASCII as it is cannot hide a name.
const ASCII_CHARSETS: [&str; 5] = ["utf-8", "utf8", "us-ascii", "iso-8859-1", "windows-1252"];
/// Bounds the work for one form. Express, PHP and Tomcat stop reading long before.
const MOST_FIELDS: usize = 100_000;

enum Form {
    UrlEncoded,
    Multipart { content_type: String },
}

/// Shows each field to `is_unwanted`. The body is read only if it could be a form.
pub(in crate::auth) async fn scan_form(
    request: &Parts,
    body: &mut Inspector<'_, impl BodySource>,
    is_unwanted: impl Fn(Field<'_>) -> bool + Send + 'static,
) -> Result<(), FormError> {
    if !is_declared_form(&request.headers) {
        return scan_untyped(request, body, is_unwanted).await;
    }
    let kind = kind_of_form(&request.headers);
    let scan = move |bytes: &[u8]| match kind {
        _ if bytes.is_empty() => Ok(()),
        Ok(Form::UrlEncoded) => scan_pairs(bytes, is_unwanted),
        Ok(Form::Multipart { content_type }) => scan_names(&content_type, bytes, is_unwanted),
        Err(fault) => Err(fault),
    };
    body.search(scan).await.map_err(FormError::Unread)?
}

fn kind_of_form(headers: &HeaderMap) -> Result<Form, FormError> {
    let mut codings = headers.get_all(header::CONTENT_ENCODING).iter();
    if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity")) {
        return Err(FormError::Ambiguous("is compressed"));
    }
    let content_type = only_content_type(headers).ok_or(FormError::Ambiguous("has no one plain Content-Type"))?;
    let lower = content_type.to_ascii_lowercase();
    if !lower.split("charset").skip(1).all(names_an_ascii_charset) {
        return Err(FormError::Ambiguous("has a charset other than UTF-8"));
    }
    match (is_url_encoded(&lower), lower.contains("multipart/")) {
        (true, false) => Ok(Form::UrlEncoded),
        (false, _) => Ok(Form::Multipart {
            content_type: content_type.into(),
        }),
        (true, true) => Err(FormError::Ambiguous("has the types of both kinds of form")),
    }
}

/// Rack reads a POST with no type as a form. No known backend reads another method's so, and such an upload is
/// refused only for a field that it plainly has.
async fn scan_untyped(
    request: &Parts,
    body: &mut Inspector<'_, impl BodySource>,
    is_unwanted: impl Fn(Field<'_>) -> bool + Send + 'static,
) -> Result<(), FormError> {
    match (body.state(), is_untyped_post(request)) {
        (BodyState::Readable, true) => {
            let scanned = body.search(|bytes| scan_pairs(bytes, is_unwanted));
            scanned.await.map_err(FormError::Unread)?
        }
        (BodyState::Readable, false) if !is_typed(&request.headers) => {
            let scanned = body.search(|bytes| bytes.contains(&b'=').then(|| scan_pairs(bytes, is_unwanted)));
            match scanned.await {
                Ok(Some(Err(unwanted @ FormError::Unwanted(_)))) => Err(unwanted),
                Err(refusal) if !matches!(refusal.code, Code::BodyTooLarge | Code::Overloaded) => {
                    Err(FormError::Unread(refusal))
                }
                _ => Ok(()),
            }
        }
        (BodyState::Withheld, true) => {
            let reason = "A POST with no Content-Type could be read as a form, and the proxy's question does not show \
                its body. Send a Content-Type";
            Err(FormError::Unread(Code::RequestMalformed.because(reason)))
        }
        _ => Ok(()),
    }
}

/// Whether Rack would read any body of this request as a form.
pub(crate) fn is_untyped_post(request: &Parts) -> bool {
    request.method.as_str().eq_ignore_ascii_case("POST") && !is_typed(&request.headers)
}

fn is_typed(headers: &HeaderMap) -> bool {
    let has_a_media_type = |line: &[u8]| line.iter().find(|byte| b"/;,".contains(byte)) == Some(&b'/');
    headers.contains_key(header::CONTENT_TYPE)
        && content_types(headers).all(has_a_media_type)
        && !is_dropped(headers, header::CONTENT_TYPE.as_str())
}

fn scan_pairs(body: &[u8], is_unwanted: impl Fn(Field<'_>) -> bool) -> Result<(), FormError> {
    if memchr::memchr2_iter(b'&', b';', body).nth(MOST_FIELDS).is_some() {
        return Err(FormError::Ambiguous("has over 100,000 fields"));
    }
    let unwanted = pairs(body).find(|pair| {
        let is_plain = !pair.is_split_off && !ends_its_name_later(pair) && pair.value.is_ascii();
        is_unwanted(Field {
            name: &pair.name,
            value: Some(&*pair.value).filter(|value| is_plain && !value.contains('%')),
        })
    });
    unwanted.map_or(Ok(()), |pair| Err(FormError::Unwanted(pair.name.into())))
}

/// Some frameworks only search the header for a form's type.
pub(in crate::auth) fn is_declared_form(headers: &HeaderMap) -> bool {
    content_types(headers).any(|line| {
        let line = String::from_utf8_lossy(line).to_ascii_lowercase();
        is_url_encoded(&line) || line.contains("multipart/")
    })
}

/// Werkzeug 2 also reads `application/x-url-encoded` as a form.
fn is_url_encoded(content_type: &str) -> bool {
    content_type.contains("urlencoded") || content_type.contains("url-encoded")
}

/// Whether `Connection` names this header, so that it is removed before the backend.
pub(in crate::auth) fn is_dropped(headers: &HeaderMap, name: &str) -> bool {
    let lines = headers.get_all(header::CONNECTION).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .any(|item| item.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
}

/// CGI-style backends also read `content_type` as the type.
fn content_types(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let is_type = |name: &HeaderName| {
        let between = name
            .as_str()
            .strip_prefix("content")
            .and_then(|rest| rest.strip_suffix("type"));
        between.is_some_and(|between| between.len() == 1)
    };
    let lines = headers.iter().filter(move |(name, _)| is_type(name));
    lines.map(|(_, line)| line.as_bytes())
}

fn only_content_type(headers: &HeaderMap) -> Option<&str> {
    let is_alone = content_types(headers).count() == 1 && !is_dropped(headers, header::CONTENT_TYPE.as_str());
    headers.get(header::CONTENT_TYPE)?.to_str().ok().filter(|_| is_alone)
}

/// `rest` is the part of a Content-Type that follows the word `charset`.
fn names_an_ascii_charset(rest: &str) -> bool {
    let name = rest.split(';').next().unwrap_or_default();
    ASCII_CHARSETS.contains(&name.trim_matches([' ', '=', '"']))
}
