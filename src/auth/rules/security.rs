//! The `security` of an operation in a route's OpenAPI document.

use super::Permissions;
use crate::auth::{Policy, Principal, Trace};
use crate::error::{Code, Refusal};
use crate::jose::Known;
use crate::text::{quote, quote_all};

/// A caller must meet one of the alternatives. With none, no caller does.
#[derive(PartialEq)]
pub(crate) struct Security {
    pub(crate) alternatives: Vec<Alternative>,
}

#[derive(PartialEq)]
pub(crate) struct Alternative {
    pub(crate) credential: Credential,
    /// The caller needs all of them.
    pub(crate) scopes: Vec<String>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Credential {
    /// A token of any of the route's issuers and audiences, unless the scheme names some of them.
    Token {
        iss: Option<String>,
        audiences: Vec<String>,
    },
    ApiKey,
    /// No scheme stands for this. It meets only `{}`.
    Hmac,
}

impl Credential {
    pub(crate) const ANY_TOKEN: Self = Self::Token {
        iss: None,
        audiences: Vec::new(),
    };

    pub(crate) fn taken_by(policy: &Policy) -> impl Iterator<Item = Self> + use<> {
        let kinds = [
            policy.takes_tokens().then_some(Self::ANY_TOKEN),
            policy.credentials.sources.takes_api_keys.then_some(Self::ApiKey),
            policy.credentials.hmac_keys.as_ref().map(|_| Self::Hmac),
        ];
        kinds.into_iter().flatten()
    }

    /// Whether every credential that `other` stands for is one of these.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (
                Self::Token { iss, audiences },
                Self::Token {
                    iss: their_iss,
                    audiences: theirs,
                },
            ) => {
                let has_theirs = !theirs.is_empty() && theirs.iter().all(|own| audiences.contains(own));
                (iss.is_none() || iss == their_iss) && (audiences.is_empty() || has_theirs)
            }
            _ => self == other,
        }
    }

    fn is_held_by(&self, caller: &Principal<'_>) -> bool {
        match (self, caller.issuer()) {
            (Self::Token { iss, audiences }, Some(issuer)) => {
                let found = issuer.shape.audiences(caller.claims());
                let mut found = found.flat_map(|own| issuer.audiences_called(own).chain([own]));
                iss.as_deref()
                    .is_none_or(|iss| Some(iss) == caller.claims().text(Known::Iss))
                    && (audiences.is_empty() || found.any(|found| audiences.iter().any(|own| own == found)))
            }
            (Self::Token { .. }, None) => false,
            (Self::ApiKey, _) => caller.is_an_api_key(),
            (Self::Hmac, issuer) => issuer.is_none() && !caller.is_an_api_key(),
        }
    }
}

impl Security {
    /// The route's `app_roles`, in `permissions`, stand in for these scopes as they do for the route's own.
    pub(super) fn check(
        &self,
        caller: &Principal<'_>,
        permissions: Option<&Permissions>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        trace.note(|| {
            let kind = if caller.is_an_api_key() {
                "an API key"
            } else {
                "a token"
            };
            (
                format!("{kind} with the scopes {}", quote_all(caller.scopes())),
                self.describe(),
            )
        });
        let fitting = || self.alternatives.iter().filter(|own| own.credential.is_held_by(caller));
        let has_scope = |scope: &String| caller.scopes().any(|own| own == scope);
        if fitting().any(|own| own.scopes.iter().all(has_scope)) {
            return Ok(());
        }
        let Some(first) = fitting().next() else {
            let refusal = Code::InsufficientAccess.because("This operation does not take this kind of credential");
            return Err(refusal.caused_by(format_args!("it takes {}", self.describe())));
        };
        if permissions.is_some_and(|own| own.has_an_app_role(caller)) {
            return Ok(());
        }
        let missing = quote_all(first.scopes.iter().filter(|scope| !has_scope(scope)));
        let others = if fitting().count() > 1 {
            ", and meets no other alternative"
        } else {
            ""
        };
        Err(Code::InsufficientScope.because(format!("The credential lacks the scope {missing}{others}")))
    }

    /// The scopes that a challenge tells a client to ask for.
    pub(crate) fn scopes_to_ask_for(&self) -> &[String] {
        let first = self
            .alternatives
            .iter()
            .find(|own| Credential::ANY_TOKEN.covers(&own.credential));
        first.map_or(&[], |own| &own.scopes)
    }

    pub(crate) fn describe(&self) -> String {
        let describe = |Alternative { credential, scopes }: &Alternative| {
            let mut text = match credential {
                Credential::ApiKey => "an API key".into(),
                Credential::Hmac => "an HMAC key".into(),
                Credential::Token { iss: None, .. } => "a token".into(),
                Credential::Token { iss: Some(iss), .. } => format!("a token of {}", quote(iss)),
            };
            if let Credential::Token { audiences, .. } = credential
                && !audiences.is_empty()
            {
                text += &format!(" for {}", quote_all(audiences));
            }
            if scopes.is_empty() {
                text
            } else {
                format!("{text} with the scopes {}", quote_all(scopes))
            }
        };
        let all = self
            .alternatives
            .iter()
            .map(describe)
            .reduce(|all, next| all + ", or " + &next);
        all.unwrap_or_else(|| "only schemes that the route cannot check".into())
    }
}
