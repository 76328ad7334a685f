//! The gateway's own cookies. `__Host-` makes browsers keep each for one host, where no sibling domain can set it.

use http::{HeaderMap, HeaderValue};

use crate::cookie::{self, Cookie};

pub(crate) const PREFIX: &str = "__Host-tenantgate-";
pub(crate) const FLOW: &str = "__Host-tenantgate-flow-";
const SESSION: &str = "__Host-tenantgate-session-";
/// Browsers keep 4,096 bytes of a cookie's name and value.
const PIECE: usize = 3800;
const MOST_PIECES: usize = 8;
/// This bounds the work that one request's cookies can cause.
const MOST_READ: usize = 64;

/// The request's cookies whose names begin with `prefix`.
pub(crate) fn named<'r>(headers: &'r HeaderMap, prefix: &'r str) -> impl Iterator<Item = Cookie<'r>> {
    cookie::all(headers)
        .filter(move |own| own.name.starts_with(prefix.as_bytes()))
        .take(MOST_READ)
}

/// The sealed text of each session. Its first cookie holds `COUNT.PIECE`, and the others have `.N` after its name.
pub(crate) fn sessions(headers: &HeaderMap) -> Vec<Vec<u8>> {
    let all: Vec<_> = named(headers, SESSION).collect();
    let join = |first: &Cookie<'_>| {
        let [count @ b'1'..=b'8', b'.', start @ ..] = first.value else {
            return None;
        };
        let mut sealed = start.to_vec();
        for number in b'2'..=*count {
            let is_next = |own: &&Cookie<'_>| own.name.strip_suffix(&[b'.', number]) == Some(first.name);
            sealed.extend(all.iter().find(is_next).filter(|own| own.value.len() <= PIECE)?.value);
        }
        Some(sealed)
    };
    all.iter().filter_map(join).take(MOST_PIECES).collect()
}

/// Returns `None` if the session does not fit. Pieces that are left over from a longer one are cleared.
pub(super) fn write_session(headers: &HeaderMap, slot: &str, sealed: &str, seconds: f64) -> Option<Vec<HeaderValue>> {
    let (name, count) = (format!("{SESSION}{slot}"), sealed.len().div_ceil(PIECE));
    let pieces = (1..).zip(sealed.as_bytes().chunks(PIECE).map(String::from_utf8_lossy));
    let cookies = Vec::from_iter(pieces.map(|(number, piece)| match number {
        1 => (name.clone(), format!("{count}.{piece}")),
        _ => (format!("{name}.{number}"), piece.into_owned()),
    }));
    let left_over = named(headers, &name).filter(|old| cookies.iter().all(|(own, _)| own.as_bytes() != old.name));
    let lines = cookies
        .iter()
        .filter_map(|(name, value)| line(name.as_bytes(), value, seconds));
    (count <= MOST_PIECES).then(|| lines.chain(left_over.filter_map(|old| clear(old.name))).collect())
}

/// Clears the sessions in the slots that `keeps` does not pick.
pub(crate) fn clear_sessions(headers: &HeaderMap, keeps: &[&str]) -> Vec<HeaderValue> {
    let is_kept = |own: &Cookie<'_>| {
        keeps
            .iter()
            .any(|slot| own.name[SESSION.len()..].starts_with(slot.as_bytes()))
    };
    named(headers, SESSION)
        .filter(|own| !is_kept(own))
        .filter_map(|own| clear(own.name))
        .collect()
}

pub(crate) fn clear(name: &[u8]) -> Option<HeaderValue> {
    line(name, "", 0.0)
}

/// `Lax` lets the cookie come with the issuer's redirect and with links from other sites, but with no write from them.
pub(crate) fn line(name: &[u8], value: &str, seconds: f64) -> Option<HeaderValue> {
    let rest = format!(
        "={value}; Path=/; Max-Age={}; Secure; HttpOnly; SameSite=Lax",
        seconds.ceil() as u64
    );
    let mut line = HeaderValue::from_bytes(&[name, rest.as_bytes()].concat()).ok()?;
    line.set_sensitive(true);
    Some(line)
}
