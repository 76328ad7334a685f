//! What a session holds. Browsers and the store keep this format, so it may only gain optional fields.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::issuer::Reply;
use crate::jose::{Jws, base64url, decode_any_base64};
use crate::text::{Digest, sha256};

/// Tokens are renewed after this part of their life, so that a failure leaves time to try again.
const RENEWED_AFTER: f64 = 0.75;
const SHORTEST_TURN: f64 = 0.5;

#[derive(Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) ticket: Ticket,
    /// A cookie has none where the store has them.
    pub(crate) tokens: Option<Arc<Tokens>>,
    /// When the cookie was written.
    pub(crate) seen: f64,
    #[serde(skip)]
    pub(crate) has_an_old_key: bool,
    #[serde(skip)]
    pub(crate) sealed_size: usize,
}

/// What stays the same for a session's whole life.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) id: String,
    /// The end of the cookie's name. A new sign-in with the same client, tenant and scopes has the same.
    pub(crate) slot: String,
    /// The ids of the last sessions in this slot, which a sign-out ends too.
    pub(crate) replaces: Vec<String>,
    pub(crate) client_key: String,
    pub(crate) client_id: String,
    pub(crate) iss: String,
    pub(crate) sub: String,
    /// The id of the session at the issuer.
    pub(crate) sid: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) scopes: Vec<String>,
    pub(crate) has_access_token: bool,
    /// The issuer is one of many that tenants have, so what it may put in the store is limited.
    pub(crate) has_a_budget: bool,
    pub(crate) began: f64,
    /// The first ID token's `iat`. Revocations are compared with it, so that no refresh escapes one.
    pub(crate) issued: f64,
    /// What `step_up` asked of the issuer, as a query.
    pub(crate) step_up: String,
    /// How many sign-ins came just before this one. Many of them mean a loop.
    pub(crate) repeats: u8,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Tokens {
    /// It rises with each refresh.
    pub(crate) generation: u64,
    #[serde(serialize_with = "unpack", deserialize_with = "pack")]
    pub(crate) id: String,
    /// It is empty if it is not kept.
    #[serde(serialize_with = "unpack", deserialize_with = "pack")]
    pub(crate) access: String,
    pub(crate) refresh: Option<String>,
    pub(crate) id_expires: f64,
    pub(crate) access_expires: f64,
    pub(crate) renew_at: f64,
    #[serde(skip)]
    pub(super) claims: OnceLock<Option<Arc<Jws>>>,
}

/// Whose sessions an issuer ends: those with one value of the claim `sid` or `sub`.
pub(crate) struct Logout<'a> {
    pub(crate) iss: &'a str,
    pub(crate) client_id: &'a str,
    pub(crate) claim: (&'static str, &'a str),
}

impl Session {
    pub(super) fn new(ticket: &Ticket, tokens: Option<&Arc<Tokens>>, seen: f64) -> Self {
        Self {
            ticket: ticket.clone(),
            tokens: tokens.cloned(),
            seen,
            has_an_old_key: false,
            sealed_size: 0,
        }
    }
}

impl Ticket {
    /// The time that a logout must come after. An `iat` has only whole seconds, and the issuer's clock may be behind.
    pub(super) fn start(&self) -> f64 {
        self.began.min(self.issued + 0.999)
    }

    /// The logouts that would end this session.
    pub(super) fn logouts(&self) -> [Logout<'_>; 2] {
        [
            ("sub", self.sub.as_str()),
            ("sid", self.sid.as_deref().unwrap_or_default()),
        ]
        .map(|claim| Logout {
            iss: &self.iss,
            client_id: &self.client_id,
            claim,
        })
    }
}

impl Logout<'_> {
    pub(super) fn digest(&self) -> Digest {
        sha256(
            [self.iss, self.client_id, self.claim.0, self.claim.1]
                .join("\n")
                .as_bytes(),
        )
    }
}

impl Tokens {
    /// `id` is a checked ID token, and when it expires.
    pub(crate) fn new(reply: Reply, (id, id_expires): (String, f64), keeps_access: bool, now: f64) -> Self {
        let of_claims = || Jws::parse(&reply.access_token).ok()?.0.expires;
        let of_reply = reply.lifetime.map(|seconds| now + seconds);
        let access_expires = of_reply
            .into_iter()
            .chain(of_claims())
            .reduce(f64::min)
            .unwrap_or(id_expires);
        Self {
            generation: 0,
            id,
            access: if keeps_access {
                reply.access_token
            } else {
                String::new()
            },
            refresh: reply.refresh_token,
            id_expires,
            access_expires,
            renew_at: now + ((id_expires.min(access_expires) - now) * RENEWED_AFTER).max(SHORTEST_TURN),
            claims: OnceLock::new(),
        }
    }

    /// The same tokens with another refresh token, to be renewed again at `renew_at`.
    pub(super) fn with_refresh(&self, refresh: Option<String>, renew_at: f64) -> Self {
        Self {
            id: self.id.clone(),
            access: self.access.clone(),
            refresh,
            renew_at,
            claims: OnceLock::new(),
            ..*self
        }
    }

    /// The ID token, with the session's own times.
    pub(crate) fn claims(&self, ticket: &Ticket) -> Option<Arc<Jws>> {
        let read = || {
            Some(Arc::new(Jws {
                expires: Some(self.id_expires),
                issued: Some(ticket.issued),
                is_of_a_session: true,
                ..Jws::parse(&self.id).ok()?.0
            }))
        };
        self.claims.get_or_init(read).clone()
    }

    pub(super) fn size(&self) -> u64 {
        (512 + 3 * self.id.len() + self.access.len() + self.refresh.as_ref().map_or(0, String::len)) as u64
    }
}

/// Writes a JWT with its payload decoded, since that compresses far better. Any other token is one part.
fn unpack<S: Serializer>(token: &str, serializer: S) -> Result<S::Ok, S::Error> {
    let decoded = || {
        let [header, payload, signature] = token.split('.').collect::<Vec<_>>().try_into().ok()?;
        let text = String::from_utf8(decode_any_base64(payload)?).ok()?;
        (base64url(&text) == payload).then(|| vec![header.to_owned(), text, signature.to_owned()])
    };
    decoded()
        .unwrap_or_else(|| vec![token.to_owned()])
        .serialize(serializer)
}

fn pack<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let mut parts = Vec::<String>::deserialize(deserializer)?;
    if let [_, payload, _] = parts.as_mut_slice() {
        *payload = base64url(&payload);
    }
    Ok(parts.join("."))
}
