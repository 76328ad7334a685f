//! `/.tenantgate/back-channel-logout`: an issuer ends sessions (OpenID Connect Back-Channel Logout 1.0).

use bytes::Bytes;
use http::Response;

use super::{Visit, parameter, with_cookies};
use crate::auth::BodySource;
use crate::error::{Code, Refusal};
use crate::issuer::Issuer;
use crate::jose::{Claim, Claims, Known, SignedParts, has_a_logout_event};
use crate::session::Logout;

/// A logout token with no `exp` is taken for this many seconds.
const LONGEST_AGE: f64 = 600.0;

impl Visit<'_, '_, '_> {
    pub(super) async fn take_logout(&self, body: &mut impl BodySource) -> Result<Response<Bytes>, Refusal> {
        let context = self.context;
        let form = body.read_whole().await?;
        let text = (form.len() <= 2 * context.trust.token_limit).then(|| parameter(&form, "logout_token"));
        let text = text
            .flatten()
            .ok_or_else(|| invalid("is missing, repeated or too long"))?;
        let (parts, payload) = SignedParts::split(&text).map_err(|_| invalid("is not a signed JWT"))?;
        let claims = Claims::parse(payload).ok_or_else(|| invalid("is not a signed JWT"))?;
        let iss = claims.text(Known::Iss).unwrap_or_default();
        let is_its_own = |own: &&Issuer| {
            own.issued(&claims) && own.client.as_ref().is_some_and(|own| own.is_the_audience_of(&claims))
        };
        let mut issuers = context
            .trust
            .issuers
            .iter()
            .map(AsRef::as_ref)
            .chain(context.tenants.issuer(iss));
        let Some((issuer, client)) = issuers
            .find(is_its_own)
            .and_then(|own| Some((own, own.client.as_ref()?)))
        else {
            return Err(invalid("is not for a client that the gateway has at its issuer"));
        };
        let (claim, issued) = read_logout(&claims, context.now, issuer.clock_skew)?;
        match issuer.check_addressed_to_client(&parts, &claims, self.stranger()).await {
            Err(refusal) if refusal.code.entry().status.is_server_error() => return Err(refusal),
            Err(refusal) => return Err(invalid("is not genuine").caused_by(&refusal.reason)),
            Ok(()) => {}
        }
        let logout = Logout {
            iss,
            client_id: &client.registration.id,
            claim,
        };
        self.sessions.log_out(&logout, issued, issuer.is_one_of_many()).await?;
        Ok(with_cookies(Response::new(Bytes::new()), Vec::new()))
    }
}

/// Returns the claim that names the sessions, and when the token was issued.
fn read_logout(claims: &Claims, now: f64, skew: f64) -> Result<((&'static str, &str), f64), Refusal> {
    if !has_a_logout_event(claims) || claims.named("nonce").is_some() {
        return Err(invalid("lacks the logout event, or has a nonce"));
    }
    let time = |name| claims.named(name).and_then(Claim::as_number);
    let is_current = |issued: &f64| issued - skew <= now && now < time("exp").unwrap_or(issued + LONGEST_AGE) + skew;
    let issued = time("iat")
        .filter(is_current)
        .ok_or_else(|| invalid("has no iat, or is not valid now"))?;
    let named = |name: &'static str| Some((name, claims.named_text(name).filter(|own| !own.is_empty())?));
    let claim = named("sid")
        .or_else(|| named("sub"))
        .ok_or_else(|| invalid("has neither sid nor sub"))?;
    // The logout took place within the second of its `iat`, and before it arrived.
    Ok((claim, now.min(issued + 1.0)))
}

fn invalid(fault: &str) -> Refusal {
    Code::RequestMalformed.because(format!("The logout_token {fault}"))
}
