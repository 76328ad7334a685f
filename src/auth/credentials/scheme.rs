//! One credential, as a request presents it.

use std::borrow::Cow;

pub(crate) enum Primary<'r> {
    Token(Presented<'r>),
    /// The parameters that follow the scheme's name.
    Hmac(&'r str),
    ApiKey(&'r [u8]),
}

pub(crate) struct Presented<'r> {
    pub(crate) scheme: Scheme,
    pub(crate) token: Cow<'r, [u8]>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scheme {
    Bearer,
    EncryptedBearer,
    Dpop,
    Hmac,
    Other,
}

pub(super) fn split_scheme(credential: &[u8]) -> (Scheme, &[u8]) {
    let credential = credential.trim_ascii();
    let (name, rest) = credential.split_at(memchr::memchr2(b' ', b'\t', credential).unwrap_or(credential.len()));
    let schemes = [
        ("Bearer", Scheme::Bearer),
        ("EncryptedBearer", Scheme::EncryptedBearer),
        ("HMAC-SHA256", Scheme::Hmac),
        ("DPoP", Scheme::Dpop),
    ];
    let scheme = schemes
        .into_iter()
        .find(|(own, _)| name.eq_ignore_ascii_case(own.as_bytes()));
    (scheme.map_or(Scheme::Other, |(_, scheme)| scheme), rest.trim_ascii())
}
