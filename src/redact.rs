//! Keeps secrets out of what the gateway prints, and keeps a caller's text from acting on a terminal.

use std::borrow::Cow;
use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

const HIDDEN: &str = "...";
pub(crate) const API_KEY_PREFIX: &str = "tg_";

/// Shortens a path, host or method for a log or span, and hides tokens, which callers do put in paths.
pub(crate) fn loggable(text: &str) -> Cow<'_, str> {
    const LONGEST: usize = 512;
    match start_without_tokens(text) {
        text if text.len() <= LONGEST => text,
        text => text
            .get(..text.floor_char_boundary(LONGEST))
            .unwrap_or_default()
            .to_owned()
            .into(),
    }
}

/// Enough of `text` for any message. The rest is not searched, since a caller chooses its length.
pub(crate) fn start_without_tokens(text: &str) -> Cow<'_, str> {
    without_tokens(text.get(..text.floor_char_boundary(8 << 10)).unwrap_or_default())
}

/// Replaces each JWT, JWE or API key, and each start of one.
pub(crate) fn without_tokens(text: &str) -> Cow<'_, str> {
    match hide(text, "eyJ", begins_as_a_token) {
        Cow::Borrowed(text) => hide(text, API_KEY_PREFIX, begins_as_a_key),
        Cow::Owned(text) => hide(&text, API_KEY_PREFIX, begins_as_a_key).into_owned().into(),
    }
}

fn begins_as_a_key(text: &str) -> bool {
    let start = text.as_bytes().get(API_KEY_PREFIX.len()..API_KEY_PREFIX.len() + 16);
    start.is_some_and(|start| start.iter().all(u8::is_ascii_hexdigit))
}

fn hide<'a>(text: &'a str, prefix: &str, is_secret: fn(&str) -> bool) -> Cow<'a, str> {
    let (mut kept, mut from) = (String::new(), 0);
    for (start, _) in text.match_indices(prefix) {
        let rest = text.get(start..).unwrap_or_default();
        if start >= from && is_secret(rest) {
            kept.extend([text.get(from..start).unwrap_or_default(), HIDDEN]);
            from = start
                + rest
                    .bytes()
                    .take_while(|byte| is_base64url(*byte) || b".%=".contains(byte))
                    .count();
        }
    }
    if from == 0 {
        return text.into();
    }
    kept.push_str(text.get(from..).unwrap_or_default());
    kept.into()
}

/// Whether `text` decodes like the start of a token's header. A word such as `surveyJson` has `eyJ` too, but does not.
fn begins_as_a_token(text: &str) -> bool {
    const LONGEST_LOOK: usize = 48;
    let length = text
        .bytes()
        .take(LONGEST_LOOK)
        .take_while(|byte| is_base64url(*byte))
        .count();
    let start = URL_SAFE_NO_PAD
        .decode(text.get(..length - length % 4).unwrap_or_default())
        .unwrap_or_default();
    start.len() >= 6
        && start
            .iter()
            .take(6)
            .all(|byte| byte.is_ascii_graphic() || *byte == b' ')
        && start.is_ascii()
}

fn is_base64url(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')
}

/// Hides tokens, and the passwords and queries of URLs, in a message about a config. A query may hold a signature.
pub(crate) fn without_secrets(text: &str) -> String {
    let hide_in_url = |word: &str| {
        let Some((scheme, rest)) = word.split_once("://") else {
            return word.to_owned();
        };
        let end = rest.trim_end_matches(['`', '\'', ' ', ':', ',']);
        let (address, query) = end.split_once('?').unwrap_or((end, ""));
        let address = match address
            .rsplit_once('@')
            .and_then(|(user, host)| Some((user.split_once(':')?.0, host)))
        {
            Some((user, host)) => format!("{user}:{HIDDEN}@{host}"),
            None => address.into(),
        };
        let query = if query.is_empty() {
            String::new()
        } else {
            format!("?{HIDDEN}")
        };
        format!(
            "{scheme}://{address}{query}{}",
            rest.get(end.len()..).unwrap_or_default()
        )
    };
    without_tokens(text).split_inclusive(' ').map(hide_in_url).collect()
}

/// Whether what should be a file's name looks more like the secret that belongs in that file.
pub(crate) fn looks_like_a_secret(name: &str) -> bool {
    let is_random = |run: &str| {
        let kinds = [u8::is_ascii_digit, u8::is_ascii_uppercase, u8::is_ascii_lowercase];
        let kinds = kinds.iter().filter(|kind| run.bytes().any(|byte| kind(&byte))).count();
        run.len() >= 20 && (kinds == 3 || run.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-'))
    };
    let has_an_extension = name
        .rsplit_once('.')
        .is_some_and(|(_, end)| (2..=4).contains(&end.len()));
    name.contains("-----BEGIN") || (!has_an_extension && !name.starts_with(['/', '.']) && is_random(name))
}

/// Escapes DEL and each non-ASCII character that acts on a terminal or reorders a line, as `\uXXXX` (valid in JSON).
pub(crate) fn escape_controls<'a>(text: impl Into<Cow<'a, str>>) -> Cow<'a, str> {
    let acts = |letter: char| matches!(letter, '\u{7f}'..='\u{9f}' | '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = text.into();
    if text.bytes().all(|byte| byte < 0x7f) || !text.contains(acts) {
        return text;
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for letter in text.chars() {
        if acts(letter) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(letter));
        } else {
            escaped.push(letter);
        }
    }
    escaped.into()
}
