//! A route's `forward.credential`: the token that its backend gets in place of the caller's.

mod cache;

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::request::Parts;
use http::{HeaderName, HeaderValue, header};
use schemars::JsonSchema;
use serde::Deserialize;

use self::cache::Asked;
pub(crate) use self::cache::CredentialCache;
use crate::auth::{AUXILIARY, Credentials, Identity, Pass, Policy, Primary, Principal, SessionToken, blame};
use crate::error::{Code, Refusal, TokenPosition};
use crate::issuer::{Failure, Form, Issuer};
use crate::share::{Caller, Lanes};
use crate::text::quote;

const URN: &str = "urn:ietf:params:oauth";

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Grant {
    /// The gateway's own token.
    ClientCredentials,
    /// RFC 8693, with the primary as the subject.
    TokenExchange,
    /// Entra's flow, for the primary and each auxiliary token at its own tenant.
    OnBehalfOf,
}

pub(crate) struct Credential {
    pub(crate) grant: Grant,
    /// With none, each caller's own issuer is asked.
    pub(crate) issuer: Option<Arc<Issuer>>,
    pub(crate) header: HeaderName,
    /// The fields for `scopes`, `audience` and `resource`.
    pub(crate) fields: Form,
    /// A URL in place of discovery's, and the queue of its calls.
    pub(crate) token_url: Option<(Arc<str>, Arc<Lanes>)>,
}

impl Credential {
    /// The headers for the backend. A request with no identity has no token to exchange, and gets none.
    pub(crate) async fn headers(
        &self,
        cache: &Arc<CredentialCache>,
        (head, policy, pass): (&Parts, Option<&Policy>, &Pass<'_>),
        payer: Caller,
    ) -> Result<Vec<(HeaderName, HeaderValue)>, Refusal> {
        let primary = pass.identity().map(|identity| &identity.primary);
        if self.grant == Grant::ClientCredentials {
            let asked = self.asked(primary, vec![("grant_type", "client_credentials".into())], payer)?;
            let token = cache.get(asked).await.map_err(|failure| unavailable(failure.cause))?;
            return Ok(vec![self.header_for(&token)?]);
        }
        let Some((identity, policy)) = pass.identity().zip(policy) else {
            return Ok(Vec::new());
        };
        self.check_callers(pass)?;
        let ((kind, subjects), most) = (subjects(head, policy, pass)?, self.most_subjects());
        let exchanges = (0..)
            .zip(identity.principals().zip(subjects))
            .take(most)
            .map(|(number, (caller, subject))| {
                let position = if number == 0 {
                    TokenPosition::Primary
                } else {
                    TokenPosition::Auxiliary(number)
                };
                async move {
                    let exchanged = self.exchange(cache, caller, (subject, kind), payer).await;
                    exchanged.map_err(|refusal| blame(refusal, position, caller.claims(), caller.tenant()))
                }
            });
        let tokens = futures_util::future::join_all(exchanges).await;
        let tokens = tokens.into_iter().collect::<Result<Vec<_>, _>>()?;
        let (first, others) = tokens.split_first().ok_or(Code::CredentialUnavailable)?;
        let mut headers = vec![self.header_for(first)?];
        if !others.is_empty() {
            let entries = Vec::from_iter(others.iter().map(|token| format!("Bearer {token}")));
            headers.push((AUXILIARY, secret_value(&entries.join(", "))?));
        }
        Ok(headers)
    }

    fn most_subjects(&self) -> usize {
        match self.grant {
            Grant::ClientCredentials => 0,
            Grant::TokenExchange => 1,
            Grant::OnBehalfOf => usize::MAX,
        }
    }

    /// Refuses a caller who has no token that may be shown to the issuer. This needs no call.
    pub(crate) fn check_callers(&self, pass: &Pass<'_>) -> Result<(), Refusal> {
        for caller in pass
            .identity()
            .into_iter()
            .flat_map(Identity::principals)
            .take(self.most_subjects())
        {
            let theirs = caller.issuer().ok_or_else(no_token)?;
            if !self.issuer.as_deref().is_none_or(|own| std::ptr::eq(own, theirs)) {
                return Err(Code::IssuerNotAllowed.because("This route exchanges only the tokens of another issuer"));
            }
        }
        Ok(())
    }

    async fn exchange(
        &self,
        cache: &Arc<CredentialCache>,
        caller: &Principal<'_>,
        (subject, kind): (String, &str),
        payer: Caller,
    ) -> Result<Arc<str>, Refusal> {
        let form = if self.grant == Grant::OnBehalfOf {
            vec![
                ("grant_type", format!("{URN}:grant-type:jwt-bearer")),
                ("assertion", subject),
                ("requested_token_use", "on_behalf_of".into()),
            ]
        } else {
            vec![
                ("grant_type", format!("{URN}:grant-type:token-exchange")),
                ("subject_token", subject),
                ("subject_token_type", format!("{URN}:token-type:{kind}")),
            ]
        };
        let asked = Asked {
            until: caller.expires().unwrap_or(f64::MAX),
            ..self.asked(Some(caller), form, payer)?
        };
        cache.get(asked).await.map_err(|failure| self.refusal(failure))
    }

    fn asked(&self, caller: Option<&Principal<'_>>, mut form: Form, payer: Caller) -> Result<Asked, Refusal> {
        let issuer = self.issuer.as_deref().or_else(|| caller?.issuer());
        let Some((issuer, client)) = issuer.and_then(|own| Some((own, own.client.as_ref()?))) else {
            return Err(unavailable("the caller has no issuer with a `client`".into()));
        };
        let tenant = caller
            .and_then(Principal::tenant)
            .filter(|own| issuer.tenants.allows(Some(own)));
        let varies = client.depends_on_the_tenant(self.token_url.as_ref().map(|(url, _)| &**url));
        form.extend(self.fields.iter().cloned());
        Ok(Asked {
            client: Arc::clone(client),
            form,
            tenant: tenant.or(issuer.tenants.single()).filter(|_| varies).map(str::to_owned),
            token_url: self.token_url.clone(),
            payer,
            until: f64::MAX,
        })
    }

    fn refusal(&self, failure: Failure) -> Refusal {
        // RFC 8693 has no error of its own for a subject that is not acceptable.
        let is_bad_subject = self.grant == Grant::TokenExchange && failure.error.as_deref() == Some("invalid_request");
        if !failure.refuses_the_grant() && !is_bad_subject {
            return unavailable(failure.cause);
        }
        let error = quote(failure.error.as_deref().unwrap_or_default());
        let reason = format!("The issuer would not exchange the token for the backend's, and answered {error}");
        let refusal = match failure.claims {
            Some(claims) => {
                let mut refusal = Code::StepUpRequired
                    .because(reason)
                    .with_bearer_error("insufficient_claims");
                refusal.parameters.push(("claims", STANDARD.encode(claims)));
                refusal
            }
            None => Code::TokenInactive.because(reason),
        };
        refusal.caused_by(failure.cause)
    }

    fn header_for(&self, token: &str) -> Result<(HeaderName, HeaderValue), Refusal> {
        let scheme = if self.header == header::AUTHORIZATION {
            "Bearer "
        } else {
            ""
        };
        Ok((self.header.clone(), secret_value(&format!("{scheme}{token}"))?))
    }
}

/// The type of the primary token, and the text of each token in the order of the principals.
fn subjects(head: &Parts, policy: &Policy, pass: &Pass<'_>) -> Result<(&'static str, Vec<String>), Refusal> {
    if let Some(session) = pass.session() {
        let kind = if session.kind == SessionToken::Id {
            "id_token"
        } else {
            "access_token"
        };
        return Ok((kind, vec![session.token().into()]));
    }
    let credentials = Credentials::read(head, &policy.credentials)?;
    let Primary::Token(primary) = &credentials.primary else {
        return Err(no_token());
    };
    let all = [primary].into_iter().chain(&credentials.auxiliary);
    Ok((
        "access_token",
        all.map(|own| String::from_utf8_lossy(&own.token).into_owned())
            .collect(),
    ))
}

fn no_token() -> Refusal {
    Code::TokenMissing.because("This route exchanges the caller's token, so a key cannot call it")
}

fn secret_value(text: &str) -> Result<HeaderValue, Refusal> {
    let mut value =
        HeaderValue::from_str(text).map_err(|_| unavailable("the token cannot stand in a header".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

fn unavailable(cause: String) -> Refusal {
    Refusal::from(Code::CredentialUnavailable).caused_by(cause)
}
