//! Small text rules that several layers must agree on.

use std::borrow::Cow;

use aws_lc_rs::digest;
use http::HeaderValue;

use crate::redact::start_without_tokens;

/// Folds letter case at least as far as backends do: some read `ſ` as `s` and `K` as `k`.
pub(crate) fn fold_case(text: &str) -> Cow<'_, str> {
    if !text.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) {
        return Cow::Borrowed(text);
    }
    if text.is_ascii() {
        return Cow::Owned(text.to_ascii_lowercase());
    }
    let fold = |letter: char| {
        let mut upper = letter.to_uppercase();
        let upper = if upper.len() == 1 { upper.next() } else { None };
        upper.unwrap_or(letter).to_lowercase().next().unwrap_or(letter)
    };
    Cow::Owned(text.chars().map(fold).collect())
}

/// A number with its noun, as in `1 route` or `2 routes`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Folds a name's case and drops its separators, since backends may take `source_id` and `sourceId` for one name.
pub(crate) fn fold_name(name: &str) -> String {
    fold_case(name.split('\0').next().unwrap_or_default()).replace(['_', '-', '.', ' '], "")
}

/// Whether a caller's id is safe to repeat in a header. The length limit is too short for a signed token.
pub(crate) fn is_plain_id(text: &str) -> bool {
    // A table is used, since branches on the random digits and letters of an id are mispredicted.
    const IS_PLAIN: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0u8);
        while byte.is_ascii() {
            table[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.' | b':' | b'@');
            byte += 1;
        }
        table
    };
    (1..=80).contains(&text.len()) && text.bytes().all(|byte| IS_PLAIN[usize::from(byte)])
}

/// A caller's value for a message: quoted, escaped, and cut too short to hold a token.
pub(crate) fn quote(value: &str) -> String {
    const LONGEST: usize = 100;
    let value = start_without_tokens(value);
    let shown: String = value.chars().take(LONGEST).flat_map(char::escape_debug).collect();
    let ellipsis = if value.chars().nth(LONGEST).is_some() {
        "..."
    } else {
        ""
    };
    format!("'{shown}{ellipsis}'")
}

/// The first few of `values`, quoted.
pub(crate) fn quote_all(values: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut values = values.into_iter();
    let mut shown: Vec<String> = values.by_ref().take(8).map(|v| quote(v.as_ref())).collect();
    if values.next().is_some() {
        shown.push("...".into());
    }
    if shown.is_empty() {
        "none".into()
    } else {
        shown.join(", ")
    }
}

/// Seconds since the epoch as an RFC 3339 time.
pub(crate) fn format_time(seconds: f64) -> String {
    jiff::Timestamp::from_second(seconds as i64).map_or_else(|_| seconds.to_string(), |time| time.to_string())
}

/// The current time in seconds since the epoch, which is the unit of a token's times.
pub(crate) fn unix_now() -> f64 {
    std::time::UNIX_EPOCH
        .elapsed()
        .map_or(0.0, |elapsed| elapsed.as_secs_f64())
}

pub(crate) type Digest = [u8; 32];

pub(crate) fn sha256(bytes: &[u8]) -> Digest {
    let mut output = [0; 32];
    output.copy_from_slice(digest::digest(&digest::SHA256, bytes).as_ref());
    output
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Quotes `text` if a shell would not take it for one word.
pub(crate) fn shell_word(text: &str) -> String {
    if text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/._-:@".contains(&byte))
    {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// A digest for people to compare.
pub(crate) fn short_digest(digest: &Digest) -> String {
    hex(&digest[..8])
}

/// Makes an id that names a request in logs. It is not a secret, so a fast random generator will do.
pub(crate) fn new_request_id() -> HeaderValue {
    HeaderValue::try_from(format_uuid(fastrand::u128(..))).unwrap_or(HeaderValue::from_static("unknown"))
}

/// A version 4 UUID made of `bits`.
pub(crate) fn format_uuid(mut bits: u128) -> String {
    const HEX: &[u8; 16] = b"0123456789abcdef";
    let mut uuid = String::with_capacity(36);
    for position in 0..36 {
        uuid.push(char::from(match position {
            8 | 13 | 18 | 23 => b'-',
            14 => b'4',
            _ => {
                let digit = (bits & 15) as usize;
                bits >>= 4;
                HEX[if position == 19 { 8 | (digit & 3) } else { digit }]
            }
        }));
    }
    uuid
}

/// Whether `text` can stand between quotes in `WWW-Authenticate`, where clients undo no escapes.
pub(crate) fn fits_a_challenge(text: &str) -> bool {
    text.bytes()
        .all(|byte| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\')
}

/// Decodes UTF-8 or UTF-16, drops any byte-order mark, and turns every line ending into `\n`.
/// Fails with the number of the line that cannot be decoded or holds a NUL.
pub(crate) fn decode_text(bytes: Vec<u8>) -> Result<String, u64> {
    let line_after = |good: &[u8]| 1 + memchr::memchr_iter(b'\n', good).count() as u64;
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let mut text = String::with_capacity(pairs.len());
        for letter in char::decode_utf16(pairs.iter().copied().map(unit)) {
            text.push(letter.map_err(|_| line_after(text.as_bytes()))?);
        }
        if odd.is_empty() {
            Ok(text)
        } else {
            Err(line_after(text.as_bytes()))
        }
    };
    let mut text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes)
            .map_err(|error| line_after(&error.as_bytes()[..error.utf8_error().valid_up_to()]))?,
    };
    // YAML parsers take a NUL for the end, and a crash can leave a file's tail full of them.
    if let Some(place) = text.find('\0') {
        return Err(line_after(&text.as_bytes()[..place]));
    }
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    if text.contains('\r') {
        let mut letters = text.into_bytes();
        let mut after_return = false;
        letters.retain_mut(|byte| {
            let repeats_break = std::mem::replace(&mut after_return, *byte == b'\r') && *byte == b'\n';
            *byte = if after_return { b'\n' } else { *byte };
            !repeats_break
        });
        text = String::from_utf8(letters).map_err(|_| 1u64)?;
    }
    Ok(text)
}

/// The remedy for a name that is none of `known`.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let likeness = |other: &&'a str| {
        (
            strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase()),
            *other,
        )
    };
    match known.iter().map(likeness).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, closest)) if score > 0.8 => format!("did you mean `{closest}`?"),
        Some(_) => format!(
            "use one of: {}",
            known.iter().take(30).copied().collect::<Vec<_>>().join(", ")
        ),
        None => "define it first".into(),
    }
}
