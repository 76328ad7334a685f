//! Credentials that `test` and `diff` give as claims or as a key's hash. Only the proof that they are genuine is skipped.

use std::sync::Arc;

use super::blame::blame;
use super::token::check_shape;
use super::{AUXILIARY, AuthContext, Check, Policy, Principal, Trace};
use crate::error::{Code, Refusal, TokenPosition};
use crate::jose::{Claims, Jws, Known, base64url, decode_any_base64};
use crate::text::Digest;

/// A token with these claims, and neither a header nor a signature.
pub(crate) fn given_token(claims: &serde_json::Map<String, serde_json::Value>) -> String {
    format!(".{}.", base64url(serde_json::to_vec(claims).unwrap_or_default()))
}

/// What stands for the API key that has this hash.
pub(crate) fn given_key(hash: &Digest) -> String {
    format!(".{}", base64url(hash))
}

pub(super) fn hash_in(key: &[u8]) -> Option<Digest> {
    decode_any_base64(str::from_utf8(key.strip_prefix(b".")?).ok()?)?
        .try_into()
        .ok()
}

impl<'p> AuthContext<'_, 'p> {
    pub(super) fn check_given_token(
        &self,
        policy: &'p Policy,
        position: TokenPosition,
        token: &[u8],
        trace: &mut Trace,
    ) -> Result<Principal<'p>, Refusal> {
        let payload = str::from_utf8(token)
            .ok()
            .and_then(|own| own.strip_prefix('.')?.strip_suffix('.'));
        let claims = payload.and_then(decode_any_base64).and_then(Claims::parse);
        let claims = claims.ok_or_else(|| Code::TokenMalformed.because("The token was not given as a caller's claims"));
        let mut token = claims
            .and_then(Jws::introspected)
            .map_err(|own| own.of_token(position))?;
        let issuer = policy.issuer_of(&token.claims, self.tenants);
        let is_alone = !self.request.headers.contains_key(AUXILIARY);
        token.is_of_a_session = is_alone && issuer.is_some_and(|own| policy.takes_as_a_session(own, &token.claims));
        if token.is_of_a_session {
            self.check_origin(&policy.credentials.cookie_origins, trace)?;
        }
        let token = Arc::new(token);
        let claims = &token.claims;
        trace.saw_answer(position, &token);
        if !token.is_of_a_session {
            check_shape(policy, issuer, &token).map_err(|own| own.of_token(position))?;
        }
        trace.enter(Some(position), Check::Issuer);
        let unknown = || {
            blame(
                self.unknown_issuer(policy, claims),
                position,
                claims,
                claims.text(Known::Tid),
            )
        };
        let issuer = issuer.ok_or_else(unknown)?;
        self.admit(policy, position, (token, issuer), false, trace)
    }
}
