//! The format of a signed token.

use std::borrow::Cow;

use super::encoding::{decode_part, without_padding};
use super::{Algorithm, Claims, Known};
use crate::error::{Code, Refusal};
use crate::text::quote;

const YEAR_10000: f64 = 253_402_300_800.0;
/// Tokens with these `typ` values may have the same keys and audiences as access tokens (RFC 8725, 3.11).
const NEVER_ACCESS_TOKENS: [&str; 3] = ["logout+jwt", "secevent+jwt", "dpop+jwt"];
/// This event identifies a logout token, whose `typ` is optional (OpenID Connect Back-Channel Logout, 2.4).
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// A token that passed the format checks common to all issuers. Nothing in it is trusted until a key has verified it.
#[derive(Debug)]
pub(crate) struct Jws {
    /// The algorithm is `None` for an introspected token, whose claims came from its issuer.
    pub(crate) algorithm: Option<Algorithm>,
    pub(crate) claims: Claims,
    pub(crate) expires: Option<f64>,
    pub(crate) not_before: Option<f64>,
    pub(crate) issued: Option<f64>,
    /// The `typ` header, as `media_type` spells it. Empty if there is none.
    pub(crate) media_type: Cow<'static, str>,
    pub(crate) is_padded: bool,
    /// Whether `nbf` or `iat` was 0. Such a time is stored as `None`.
    pub(crate) has_zero_time: bool,
    /// Whether this is the ID token of a session, whose audience was checked at sign-in. No bearer token has this.
    pub(crate) is_of_a_session: bool,
}

/// The parts of a JWS that only the signature check needs. They are kept apart from `Jws`, to stay out of the cache.
pub(crate) struct SignedParts<'a> {
    pub(crate) algorithm: Algorithm,
    pub(crate) header: Claims,
    pub(super) message: &'a str,
    pub(super) encoded_signature: &'a str,
    pub(super) signature: Vec<u8>,
    is_padded: bool,
}

impl<'a> SignedParts<'a> {
    /// Splits a compact JWS and checks its header. Also returns the payload.
    pub(crate) fn split(compact: &'a str) -> Result<(Self, Vec<u8>), Refusal> {
        let not_a_jwt = || malformed("is not three base64url parts joined by dots");
        let (message, encoded_signature) = compact.rsplit_once('.').ok_or_else(not_a_jwt)?;
        let (header, payload) = message.split_once('.').ok_or_else(not_a_jwt)?;
        let segments = [header, payload, encoded_signature];
        let is_padded = segments.iter().any(|segment| segment.ends_with('='));
        let [Some(header), Some(payload), Some(signature)] =
            segments.map(|segment| decode_part(without_padding(segment)))
        else {
            return Err(not_a_jwt());
        };
        let header = Claims::parse(header)
            .ok_or_else(|| malformed("has a header that is not a JSON object with unique members"))?;
        let name = header.named_text("alg").ok_or_else(|| malformed("has no alg"))?;
        let algorithm = Algorithm::parse(name).ok_or_else(|| {
            Code::AlgorithmNotAllowed.because(format!("The algorithm {} is not supported", quote(name)))
        })?;
        if header.named("crit").is_some() {
            return Err(malformed("has a crit extension that is not supported"));
        }
        if header
            .named("kid")
            .is_some_and(|id| id.as_str().is_none() && !id.is_null())
        {
            return Err(malformed("has a kid that is not a string"));
        }
        Ok((
            Self {
                algorithm,
                header,
                message,
                encoded_signature: without_padding(encoded_signature),
                signature,
                is_padded,
            },
            payload,
        ))
    }

    /// Whether an ECDSA signature looks like ASN.1 DER. Key services return DER, and some callers fail to convert it.
    pub(crate) fn has_der_signature(&self) -> bool {
        self.algorithm
            .ecdsa_length()
            .is_some_and(|length| length != self.signature.len())
            && self.signature.starts_with(&[0x30])
    }

    /// The ids by which the header names the signing key, in order of preference.
    pub(crate) fn key_ids(&self) -> impl Iterator<Item = &str> {
        key_ids(&self.header)
    }
}

pub(crate) fn has_a_logout_event(claims: &Claims) -> bool {
    let events = claims.named("events");
    events.is_some_and(|events| events.granted_names().any(|event| event == LOGOUT_EVENT))
}

pub(super) fn key_ids(header: &Claims) -> impl Iterator<Item = &str> {
    ["kid", "x5t", "x5t#S256"]
        .into_iter()
        .filter_map(|name| header.named_text(name))
}

impl Jws {
    pub(crate) fn parse(compact: &str) -> Result<(Self, SignedParts<'_>), Refusal> {
        let (parts, payload) = SignedParts::split(compact)?;
        let claims = Claims::parse(payload)
            .ok_or_else(|| malformed("has a payload that is not a JSON object with unique members"))?;
        let media_type = media_type(parts.header.named_text("typ").unwrap_or_default());
        let token = Self {
            algorithm: Some(parts.algorithm),
            is_padded: parts.is_padded,
            ..Self::new(claims, media_type)?
        };
        Ok((token, parts))
    }

    pub(crate) fn introspected(claims: Claims) -> Result<Self, Refusal> {
        Self::new(claims, "".into())
    }

    fn new(claims: Claims, media_type: Cow<'static, str>) -> Result<Self, Refusal> {
        if claims.text(Known::Iss).is_none() {
            return Err(malformed("has no iss string"));
        }
        if claims.known(Known::Jti).is_some_and(|id| id.as_str().is_none()) {
            return Err(malformed("has a jti that is not a string"));
        }
        if is_never_access_token(&media_type) {
            return Err(malformed(&format!(
                "has the typ {media_type}, so it is not an access token"
            )));
        }
        if has_a_logout_event(&claims) {
            return Err(malformed(
                "has a logout event in its events claim, so it is not an access token",
            ));
        }
        let (expires, not_before, issued) = (time(&claims, "exp")?, time(&claims, "nbf")?, time(&claims, "iat")?);
        if expires == Some(0.0) {
            return Err(bad_time("exp"));
        }
        Ok(Self {
            algorithm: None,
            claims,
            expires,
            not_before: not_before.filter(|seconds| *seconds > 0.0),
            issued: issued.filter(|seconds| *seconds > 0.0),
            media_type,
            is_padded: false,
            is_of_a_session: false,
            has_zero_time: [not_before, issued].contains(&Some(0.0)),
        })
    }
}

/// Whether a token is neither a JWS nor a JWE. Those have both the right number of dots and a JSON header.
pub(crate) fn is_opaque(token: &str) -> bool {
    let header = decode_part(without_padding(token.split('.').next().unwrap_or_default()));
    let has_a_header = token.starts_with("eyJ") || header.is_some_and(|header| header.trim_ascii().starts_with(b"{"));
    !(has_a_header && matches!(token.matches('.').count(), 2 | 4))
}

/// Normalises a `typ` to lower case, with no `application/` and no parameters (RFC 7515, 4.1.9).
pub(crate) fn media_type(typ: &str) -> Cow<'static, str> {
    if let Some(usual) = ["jwt", "at+jwt", ""]
        .into_iter()
        .find(|usual| usual.eq_ignore_ascii_case(typ))
    {
        return usual.into();
    }
    let lower = typ.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    lower.strip_prefix("application/").unwrap_or(&lower).to_owned().into()
}

pub(crate) fn is_never_access_token(media_type: &str) -> bool {
    NEVER_ACCESS_TOKENS.contains(&media_type)
}

fn time(claims: &Claims, name: &str) -> Result<Option<f64>, Refusal> {
    let Some(claim) = claims.named(name) else {
        return Ok(None);
    };
    let seconds = claim.as_number().filter(|seconds| (0.0..YEAR_10000).contains(seconds));
    seconds.map(Some).ok_or_else(|| bad_time(name))
}

fn bad_time(name: &str) -> Refusal {
    malformed(&format!(
        "has an {name} that is not a number of seconds between 1970 and the year 10000"
    ))
}

fn malformed(fault: &str) -> Refusal {
    Code::TokenMalformed.because(format!("The token {fault}"))
}
