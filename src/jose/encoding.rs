//! Base64 and PEM.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// Decodes one part of a token. Decoding is strict, so that a token has only one spelling.
pub(super) fn decode_part(part: &str) -> Option<Vec<u8>> {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    static DECODER: std::sync::LazyLock<base64::engine::Simd> =
        std::sync::LazyLock::new(|| base64::engine::Simd::url_safe(base64::engine::general_purpose::NO_PAD));
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    use URL_SAFE_NO_PAD as DECODER;

    DECODER.decode(part).ok()
}

/// Removes padding only if it is of the right length, so that any other `=` still fails to decode.
pub(super) fn without_padding(part: &str) -> &str {
    let bare = part.strip_suffix("==").or_else(|| part.strip_suffix('='));
    bare.filter(|_| part.len().is_multiple_of(4)).unwrap_or(part)
}

/// Decodes key material, which issuers and people write with or without padding, in either base64 alphabet.
pub(crate) fn decode_any_base64(text: &str) -> Option<Vec<u8>> {
    let url_safe: String = text
        .chars()
        .filter(|letter| !letter.is_whitespace())
        .map(|letter| match letter {
            '+' => '-',
            '/' => '_',
            other => other,
        })
        .collect();
    decode_part(url_safe.trim_end_matches('='))
}

pub(crate) fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// A certificate's `x5t` and `x5t#S256`.
pub(crate) fn thumbprints(certificate: &[u8]) -> [String; 2] {
    use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
    [&SHA1_FOR_LEGACY_USE_ONLY, &SHA256].map(|algorithm| base64url(digest(algorithm, certificate)))
}

/// Parses PEM blocks, ignoring indentation and blank lines. Returns `None` if a block is damaged or has no end.
pub(crate) fn pem_blocks(text: &str) -> Option<Vec<pem::Pem>> {
    let mut tidy = String::with_capacity(text.len());
    for line in text.lines().map(str::trim) {
        // Only after headers such as `DEK-Info:` does a blank line mean something.
        if !line.is_empty() || tidy.lines().next_back().is_some_and(|last| last.contains(':')) {
            tidy.extend([line, "\n"]);
        }
    }
    pem::parse_many(&tidy)
        .ok()
        .filter(|blocks| blocks.len() == tidy.matches("-----BEGIN").count())
}

/// 256 random bits, as text that fits a URL or a cookie.
pub(crate) fn random_text() -> Option<String> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).ok()?;
    Some(base64url(bytes))
}
