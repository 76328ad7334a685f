//! The first checks on an opaque token: its issuer says what its claims are.

use super::blame::{blame, conceal};
use super::witness::claimed;
use super::{AuthContext, Check, Policy, Principal, Trace};
use crate::error::{Code, Refusal, TokenPosition};
use crate::issuer::{Issuer, Lookup};
use crate::jose::Known;
use crate::text::quote;

impl<'p> AuthContext<'_, 'p> {
    /// The issuer that is asked about this JWT or JWE in place of a check of its signature. `iss` is what it names.
    pub(super) fn issuer_to_ask(
        &self,
        policy: &'p Policy,
        position: TokenPosition,
        token: &[u8],
        iss: Option<&str>,
    ) -> Option<&'p Issuer> {
        // A token that names its issuer is that issuer's to judge, whichever tenant's path it calls.
        let issuer = match iss {
            Some(iss) => {
                let of_a_tenant = self.tenants.issuer(iss).filter(|_| policy.takes_tenant_issuers);
                of_a_tenant.or(policy.introspecting.as_deref())?
            }
            None => self.introspecting(policy, position)?,
        };
        let is_taken = issuer.introspector.as_ref()?.takes_jwt(token);
        (is_taken && iss.is_none_or(|iss| issuer.has_iss(iss))).then_some(issuer)
    }

    pub(super) async fn check_opaque_token(
        &self,
        policy: &Policy,
        issuer: &'p Issuer,
        position: TokenPosition,
        token: &str,
        primary: Option<&Principal<'_>>,
        trace: &mut Trace,
    ) -> Result<Principal<'p>, Refusal> {
        let is_printable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let Some(introspector) = issuer.introspector.as_ref().filter(|_| is_printable) else {
            return Err(Code::TokenMalformed
                .because("The token is empty, or not printable ASCII")
                .of_token(position));
        };

        trace.enter(Some(position), Check::Introspection);
        let answer = match introspector.look_up(token) {
            Lookup::Answered(answer) => answer,
            Lookup::Missing(question) => {
                // An answer that has lapsed still tells whose token this is.
                let known = question.lapsed.clone().map(|lapsed| Principal::Issued(lapsed, issuer));
                if primary.is_none() && known.is_none() {
                    self.throttle.iter().try_for_each(|throttle| throttle.check(None))?;
                }
                introspector
                    .ask(question, self.payer(primary.or(known.as_ref()))?)
                    .await
            }
        };
        trace.note(|| {
            let found = answer.as_ref().map_or_else(
                |refusal| refusal.cause.clone().unwrap_or_else(|| refusal.reason.to_string()),
                |_| "active".into(),
            );
            (found, format!("an active access token of issuer {}", issuer.name))
        });
        let token = answer.map_err(|refusal| refusal.of_token(position))?;
        trace.saw_answer(position, &token);
        let claims = &token.claims;
        let as_claimed = |refusal: Refusal| refusal.witnessed(claimed(claims, issuer.tenant(claims), None));
        let refuse = |refusal| {
            blame(
                conceal(as_claimed(refusal), true),
                position,
                claims,
                issuer.tenant(claims),
            )
        };
        issuer
            .shape
            .check(&token)
            .map_err(|refusal| as_claimed(refusal).of_token(position))?;

        trace.enter(Some(position), Check::Issuer);
        if !issuer.issued(claims) {
            let iss = quote(claims.text(Known::Iss).unwrap_or_default());
            return Err(refuse(
                Code::IssuerNotAllowed.because(format!("The issuer {iss} is not the one that was asked")),
            ));
        }
        self.admit(policy, position, (token, issuer), true, trace)
    }
}
