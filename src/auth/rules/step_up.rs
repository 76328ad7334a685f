//! A route's `step_up`: how, and how lately, the user signed in.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::auth::{Principal, Trace};
use crate::error::{Code, Refusal, TokenPosition};
use crate::jose::{Claim, Known};
use crate::text::{format_time, quote, quote_all};

pub(crate) struct StepUp {
    pub(crate) acr: Vec<String>,
    /// The longest time since the sign-in, in seconds.
    pub(crate) max_age: Option<u64>,
    /// Entra's authentication context.
    pub(crate) acrs: Option<String>,
}

impl StepUp {
    pub(in crate::auth) fn check(&self, caller: &Principal<'_>, now: f64, trace: &mut Trace) -> Result<(), Refusal> {
        let claims = caller.claims();
        let acr = claims.top_level("acr").and_then(Claim::as_str);
        let contexts = claims
            .top_level("acrs")
            .filter(|claim| claim.is_string_or_strings())
            .into_iter()
            .flat_map(Claim::values);
        let signed_in = claims.known(Known::AuthTime).and_then(Claim::as_number);
        trace.note(|| {
            let time = signed_in.map_or_else(|| "none".into(), format_time);
            (
                format!(
                    "acr {}; auth_time {time}; acrs {}",
                    quote_all(acr),
                    quote_all(contexts.clone())
                ),
                self.describe(),
            )
        });

        let skew = caller.issuer().map_or(0.0, |issuer| issuer.clock_skew);
        let is_recent =
            |max_age: u64| signed_in.is_some_and(|time| (-skew..=max_age as f64 + skew).contains(&(now - time)));
        let is_strong = self.acr.is_empty() || self.acr.iter().any(|own| Some(own.as_str()) == acr);
        if !is_strong || !self.max_age.is_none_or(is_recent) {
            return Err(self.ask_for_a_sign_in(is_strong).of_token(TokenPosition::Primary));
        }
        match &self.acrs {
            Some(own) if !contexts.clone().any(|context| context == own) => {
                Err(ask_for_a_context(own).of_token(TokenPosition::Primary))
            }
            _ => Ok(()),
        }
    }

    /// The challenge of RFC 9470 names all that the route needs, so that one sign-in is enough.
    fn ask_for_a_sign_in(&self, is_strong: bool) -> Refusal {
        let mut refusal = Code::StepUpRequired.because(if is_strong {
            "The request needs a more recent sign-in"
        } else {
            "The request needs a stronger sign-in"
        });
        refusal
            .parameters
            .extend((!self.acr.is_empty()).then(|| ("acr_values", self.acr.join(" "))));
        refusal
            .parameters
            .extend(self.max_age.map(|seconds| ("max_age", seconds.to_string())));
        refusal
    }

    pub(crate) fn describe(&self) -> String {
        let acr = (!self.acr.is_empty()).then(|| format!("acr among {}", quote_all(&self.acr)));
        let age = self.max_age.map(|seconds| format!("auth_time within {seconds} s"));
        let context = self.acrs.as_ref().map(|own| format!("acrs with {}", quote(own)));
        [acr, age, context].into_iter().flatten().collect::<Vec<_>>().join("; ")
    }
}

/// Entra's claims challenge.
fn ask_for_a_context(context: &str) -> Refusal {
    let claims = json!({"access_token": {"acrs": {"essential": true, "value": context}}});
    let mut refusal = Code::StepUpRequired.because(format!(
        "The request needs the authentication context {}",
        quote(context)
    ));
    refusal.parameters.push(("claims", STANDARD.encode(claims.to_string())));
    refusal.with_bearer_error("insufficient_claims")
}
