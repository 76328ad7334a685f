//! The headers that tell a backend who is calling.

use bytes::{BufMut, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Assertion, Pass};
use crate::jose::{Known, base64url};
use crate::respond::ERROR;

const SUBJECT: HeaderName = HeaderName::from_static("x-tenantgate-subject");
const ISSUER: HeaderName = HeaderName::from_static("x-tenantgate-issuer");
const TENANT: HeaderName = HeaderName::from_static("x-tenantgate-tenant");
const CLIENT: HeaderName = HeaderName::from_static("x-tenantgate-client");
const SCOPES: HeaderName = HeaderName::from_static("x-tenantgate-scopes");
const ROLES: HeaderName = HeaderName::from_static("x-tenantgate-roles");
const AUXILIARY_TENANTS: HeaderName = HeaderName::from_static("x-tenantgate-auxiliary-tenants");

pub(crate) static IDENTITY_HEADERS: [HeaderName; 8] =
    [SUBJECT, ISSUER, TENANT, CLIENT, SCOPES, ROLES, AUXILIARY_TENANTS, ERROR];

/// The headers that a route's `forward` fills from the primary token.
pub(crate) struct ClaimHeaders {
    pub(crate) claims: Vec<(HeaderName, String)>,
    pub(crate) payload: Option<HeaderName>,
    pub(crate) pads_payload: bool,
    pub(crate) assertion: Option<Assertion>,
}

pub(crate) fn add_identity_headers(pass: &Pass<'_>, extra: &ClaimHeaders, headers: &mut HeaderMap) {
    for (name, value) in pass.credential() {
        headers.insert(name, value.clone());
    }
    if let Some(refusal) = pass.reported() {
        headers.insert(ERROR, HeaderValue::from_static(refusal.code.name()));
    }
    let Some(identity) = pass.identity() else {
        return;
    };
    let claims = identity.primary.claims();
    let mut writer = Writer {
        headers,
        buffer: BytesMut::with_capacity(512),
    };
    writer.set(SUBJECT, identity.primary.subject().as_deref(), None);
    writer.set(ISSUER, claims.text(Known::Iss), None);
    writer.set(TENANT, identity.primary.tenant(), None);
    writer.set(CLIENT, identity.primary.client(), None);
    writer.set(SCOPES, identity.primary.scopes(), Some(b' '));
    writer.set(ROLES, identity.primary.roles(), Some(b' '));
    writer.set(
        AUXILIARY_TENANTS,
        identity.auxiliary.iter().filter_map(|caller| caller.tenant()),
        Some(b','),
    );
    for (header, name) in &extra.claims {
        if let Some(claim) = claims.named(name) {
            writer.set(header.clone(), claim.values(), claim.is_list().then_some(b','));
        }
    }
    if let Some(header) = &extra.payload {
        let payload = base64url(claims.json());
        let padding = if extra.pads_payload {
            "=".repeat(payload.len().wrapping_neg() % 4)
        } else {
            String::new()
        };
        writer.set(header.clone(), [payload.as_str(), &padding], None);
    }
    if let Some(assertion) = &extra.assertion
        && let Some(signed) = assertion.of(identity)
    {
        headers.insert(&assertion.header, signed);
    }
}

/// Cuts every value from one buffer, to spare an allocation for each header.
struct Writer<'a> {
    headers: &'a mut HeaderMap,
    buffer: BytesMut,
}

impl Writer<'_> {
    fn set<'v>(&mut self, name: HeaderName, values: impl IntoIterator<Item = &'v str>, separator: Option<u8>) {
        for (place, value) in values.into_iter().enumerate() {
            if let Some(separator) = separator.filter(|_| place > 0) {
                self.buffer.put_u8(separator);
            }
            self.encode(value.as_bytes(), separator.unwrap_or(b'%'));
        }
        if !self.buffer.is_empty()
            && let Ok(value) = HeaderValue::from_maybe_shared(self.buffer.split().freeze())
        {
            self.headers.insert(name, value);
        }
    }

    /// Percent-encodes so that two different values never arrive as the same one.
    fn encode(&mut self, value: &[u8], separator: u8) {
        let is_safe = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'%') & (byte != separator);
        // Backends trim spaces at either end.
        let is_trimmed = |place: usize, byte: u8| byte == b' ' && (place == 0 || place + 1 == value.len());
        if value.iter().fold(true, |safe, byte| safe & is_safe(*byte)) && value.trim_ascii().len() == value.len() {
            return self.buffer.put_slice(value);
        }
        for (place, byte) in value.iter().copied().enumerate() {
            if is_safe(byte) && !is_trimmed(place, byte) {
                self.buffer.put_u8(byte)
            } else {
                self.buffer
                    .put_slice(percent_encoding::percent_encode_byte(byte).as_bytes())
            }
        }
    }
}
