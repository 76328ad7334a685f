//! The grants that continue a user's sign-in: refresh tokens, and Entra's on-behalf-of.

use serde_json::json;

use super::fault::Fault;
use super::keys::{Signer, random_text};
use super::request::Asked;
use super::{Grant, Issuer};
use crate::demo::world::{self, API, PUBLIC_CLIENT, USERS};
use crate::jose::{Jws, KeySet, Known};
use crate::text::unix_now;

pub(super) const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
const MOST_REFRESH_TOKENS: usize = 1024;

impl Issuer {
    pub(super) fn refresh_token(&self, grant: Grant) -> Result<String, Fault> {
        let (token, tokens) = (random_text()?, &mut self.state().refresh_tokens);
        tokens.push_front((token.clone(), grant));
        tokens.truncate(MOST_REFRESH_TOKENS);
        Ok(token)
    }

    /// A refresh token works once, so that a client's races show.
    pub(super) fn refresh(&self, asked: &Asked<'_>, client: &str) -> Result<Grant, Fault> {
        let (token, tokens) = (asked.require("refresh_token")?, &mut self.state().refresh_tokens);
        let place = tokens
            .iter()
            .position(|(own, grant)| own == token && grant.client == client);
        let found = place.and_then(|place| tokens.remove(place)).map(|(_, grant)| grant);
        found.ok_or(Fault::new(
            "invalid_grant",
            "The refresh token is unknown, used or another client's",
        ))
    }

    pub(super) fn on_behalf_of(&self, asked: &Asked<'_>, client: &'static str) -> Result<Grant, Fault> {
        if client == PUBLIC_CLIENT {
            return Err(Fault::new(
                "unauthorized_client",
                "A public client cannot call on a user's behalf",
            ));
        }
        if asked.require("requested_token_use")? != "on_behalf_of" {
            return Err(Fault::new(
                "invalid_request",
                "The requested_token_use must be on_behalf_of",
            ));
        }
        let invalid = |fault: &str| Fault::new("invalid_grant", format!("The assertion {fault}"));
        let token = self
            .verified(asked.require("assertion")?)
            .ok_or_else(|| invalid("is not a valid token of this issuer"))?;
        let claims = &token.claims;
        if !claims
            .text(Known::Aud)
            .is_some_and(|audience| [API, client].contains(&audience))
        {
            return Err(invalid("is for another application"));
        }
        let tenant = claims.text(Known::Tid).and_then(world::tenant);
        let tenant = tenant.filter(|own| asked.tenant.is_some_and(|named| named.id == own.id));
        let tenant = tenant.ok_or_else(|| invalid("must be sent to its own tenant's endpoint"))?;
        let name = claims
            .named_text("preferred_username")
            .and_then(|name| name.split('@').next());
        let user = USERS
            .iter()
            .find(|user| Some(user.name) == name)
            .ok_or_else(|| invalid("is not a user's"))?;
        Ok(Grant {
            user: Some(user),
            ..asked.grant(tenant, client)?
        })
    }

    fn verified(&self, text: &str) -> Option<Jws> {
        let (token, parts) = Jws::parse(text).ok()?;
        let published = json!({"keys": self.state().signers.iter().map(Signer::jwk).collect::<Vec<_>>()});
        let keys = KeySet::parse(&published.to_string()).ok()?;
        let is_signed = keys.candidates(&parts).0.iter().any(|key| key.verifies(&parts));
        (is_signed && token.expires? > unix_now()).then_some(token)
    }
}
