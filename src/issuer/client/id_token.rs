//! The checks on the tokens that an issuer addresses to the gateway itself: ID tokens and logout tokens.

use super::Client;
use crate::error::{Code, Refusal};
use crate::issuer::{Issuer, Misfit};
use crate::jose::{Claims, Jws, Known, SignedParts};
use crate::share::{Caller, cpu};
use crate::text::{format_time, quote};

impl Client {
    pub(crate) fn is_the_audience_of(&self, claims: &Claims) -> bool {
        let (id, audience) = (self.registration.id.as_str(), claims.known(Known::Aud));
        let mut audiences = audience
            .filter(|own| own.is_string_or_strings())
            .into_iter()
            .flat_map(|own| own.values());
        audiences.any(|own| own == id) && claims.text(Known::Azp).is_none_or(|own| own == id)
    }
}

impl Issuer {
    /// Checks the issuer, audience and signature.
    pub(crate) async fn check_addressed_to_client(
        &self,
        parts: &SignedParts<'_>,
        claims: &Claims,
        caller: Caller,
    ) -> Result<(), Refusal> {
        if !self.issued(claims) {
            let iss = quote(claims.text(Known::Iss).unwrap_or_default());
            return Err(Code::IssuerNotAllowed.because(format!("The issuer {iss} is not the one that was asked")));
        }
        if !self.client.as_ref().is_some_and(|own| own.is_the_audience_of(claims)) {
            return Err(Code::AudienceNotAllowed.because("The token is for another client"));
        }
        cpu::take_turn(parts.algorithm.cost(), || caller).await?;
        self.verify(parts, claims, caller, |_| false).await.map(drop)
    }

    pub(crate) async fn check_id_token(&self, text: &str, caller: Caller, now: f64) -> Result<Jws, Refusal> {
        let (token, parts) = Jws::parse(text)?;
        self.check_addressed_to_client(&parts, &token.claims, caller).await?;
        let expires = token.expires.ok_or(Code::ExpiryMissing)?;
        if expires + self.clock_skew <= now {
            return Err(Code::TokenExpired.because(format!("The ID token expired at {}", format_time(expires))));
        }
        if let Some(start) = token.not_before.filter(|start| start - self.clock_skew > now) {
            return Err(
                Code::TokenNotYetValid.because(format!("The ID token is not valid before {}", format_time(start)))
            );
        }
        if !self.takes_as_id_token(&token) {
            return Err(
                Code::TokenMalformed.because("The ID token lacks a subject, or does not have its issuer's format")
            );
        }
        Ok(token)
    }

    /// An entry's `typ` and `audience_claim` describe its access tokens alone.
    pub(crate) fn takes_as_id_token(&self, token: &Jws) -> bool {
        let mut misfits = self.shape.misfits(token);
        misfits.all(|own| matches!(own, Misfit::MediaType | Misfit::NoAudience)) && self.issued(&token.claims)
    }
}
