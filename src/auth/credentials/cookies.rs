//! Taking tokens and sessions out of the `Cookie` header.

use http::{HeaderMap, HeaderValue, header};
use percent_encoding::percent_decode;

use crate::cookie::{Cookie, all};
use crate::session;
use crate::text::fold_name;

/// Removes the cookies of these `names` except `kept`, and any that could pose as one that the backend has `trusted`.
pub(crate) fn remove_cookies(headers: &mut HeaderMap, names: &[String], trusted: &[String], kept: Option<&[u8]>) {
    let trusted: Vec<_> = trusted.iter().map(|name| fold_name(name)).collect();
    // Backends variously ignore a name's case, decode it, read `.` as `_`, or also split at spaces and commas.
    let poses_as_trusted = |cookie: &Cookie<'_>| {
        let pairs = cookie
            .whole
            .split(|byte| b" \t,".contains(byte))
            .filter_map(|pair| pair.split(|byte| *byte == b'=').next());
        pairs
            .chain([cookie.name])
            .any(|name| trusted.contains(&fold_name(&percent_decode(name).decode_utf8_lossy())))
    };
    let is_removed = |cookie: &Cookie<'_>| {
        let is_named = names.iter().any(|name| name.as_bytes() == cookie.name);
        Some(cookie.name) != kept && (is_named || (!trusted.is_empty() && poses_as_trusted(cookie)))
    };
    remove_where(headers, is_removed);
}

/// Removes the gateway's own cookies, and returns whether there were any.
pub(crate) fn remove_session_cookies(headers: &mut HeaderMap) -> bool {
    remove_where(headers, |cookie| {
        cookie.name.starts_with(session::cookies::PREFIX.as_bytes())
    })
}

fn remove_where(headers: &mut HeaderMap, is_removed: impl Fn(&Cookie<'_>) -> bool) -> bool {
    if !all(headers).any(|cookie| is_removed(&cookie)) {
        return false;
    }
    let rest: Vec<_> = all(headers)
        .filter(|cookie| !is_removed(cookie))
        .map(|cookie| cookie.whole)
        .collect();
    match HeaderValue::from_bytes(&rest.join(&b"; "[..])) {
        Ok(line) if !line.is_empty() => headers.insert(header::COOKIE, line),
        _ => headers.remove(header::COOKIE),
    };
    true
}
