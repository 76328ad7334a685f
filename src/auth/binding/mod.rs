//! Tokens that are bound to a key (RFC 9449) or a certificate (RFC 8705), and so are useless to a thief.

mod dpop;
mod nonces;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

pub(crate) use nonces::Nonces;

use super::blame::blame;
use super::credentials::{Primary, Scheme};
use super::rules::RuleInput;
use super::{AuthContext, Identity, Principal, Trace};
use crate::error::{Code, Refusal, TokenPosition};
use crate::jose::base64url;
use crate::text::quote_all;

const KEY: &str = "jkt";
const CERTIFICATE: &str = "x5t#S256";
/// Keycloak's remark on where `jkt` came from. Any other member may be a binding of its own.
const REMARK: &str = "kc-jkt-type";

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum BindingMode {
    /// Check what comes.
    Optional,
    /// Also refuse what comes without it.
    Required,
}

pub(crate) struct Binding {
    pub(crate) dpop: Option<BindingMode>,
    pub(crate) nonces: Option<Nonces>,
    pub(crate) certificate: Option<BindingMode>,
}

/// The thumbprints in a token's `cnf`.
#[derive(Default)]
struct Confirmation {
    key: Option<String>,
    certificate: Option<String>,
}

impl Binding {
    pub(super) fn inputs(&self) -> Vec<RuleInput> {
        let key = "certificate_binding";
        Vec::from_iter(self.certificate.map(|_| RuleInput::Connection { key }))
    }

    pub(super) async fn check(
        &self,
        decision: &AuthContext<'_, '_>,
        primary: &Primary<'_>,
        identity: &Identity<'_>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let certificate = decision.peer.certificate.map(base64url);
        trace.note(|| {
            let named = identity
                .principals()
                .filter_map(|caller| caller.claims().top_level("cnf")?.values().next());
            let found = format!(
                "cnf {}; client certificate {}",
                quote_all(named),
                quote_all(&certificate)
            );
            (found, self.describe())
        });
        let key = self.confirmation(&identity.primary).unwrap_or_default().key;
        let positions = [TokenPosition::Primary]
            .into_iter()
            .chain((1..).map(TokenPosition::Auxiliary));
        for (position, caller) in positions.zip(identity.principals()) {
            self.check_token(caller, key.as_deref(), certificate.as_deref())
                .map_err(|fault| blame(unproven(fault), position, caller.claims(), caller.tenant()))?;
        }

        let under_dpop = match primary {
            Primary::Token(presented) if presented.scheme == Scheme::Dpop => Some(&presented.token),
            _ => None,
        };
        let checked = match (key, under_dpop) {
            (None, None) => Ok(()),
            (None, Some(_)) => Err(unproven("is not bound to a key, so it needs the scheme Bearer")),
            (Some(_), None) => Err(unproven("is bound to a key, so it needs the scheme DPoP and a proof")),
            (Some(_), Some(_)) if decision.trust.takes_given_credentials => Ok(()),
            (Some(key), Some(token)) => {
                let payer = decision.payer(Some(&identity.primary))?;
                decision.check_proof(token, &key, self.nonces.as_ref(), payer).await
            }
        };
        checked.map_err(|refusal| refusal.of_token(TokenPosition::Primary))
    }

    /// Checks one token's `cnf`. `key` is the primary token's thumbprint, which all key-bound tokens must share.
    fn check_token(
        &self,
        caller: &Principal<'_>,
        key: Option<&str>,
        certificate: Option<&str>,
    ) -> Result<(), &'static str> {
        let own = self
            .confirmation(caller)
            .ok_or("has a cnf that this route cannot verify")?;
        match own.key.as_deref() {
            None if self.dpop == Some(BindingMode::Required) => {
                return Err("is not bound to a key, as this route requires");
            }
            Some(own) if Some(own) != key => return Err("is not bound to the primary token's key"),
            _ => {}
        }
        match (own.certificate.as_deref(), certificate) {
            (None, _) if self.certificate == Some(BindingMode::Required) => {
                Err("is not bound to a certificate, as this route requires")
            }
            (Some(_), None) => Err("is bound to a certificate, and the connection has none"),
            (Some(own), Some(sent)) if own != sent => Err("is bound to another certificate than the connection's"),
            _ => Ok(()),
        }
    }

    /// Returns `None` if the token is bound in a way that this route does not check.
    fn confirmation(&self, caller: &Principal<'_>) -> Option<Confirmation> {
        let Some(claim) = caller.claims().top_level("cnf").filter(|claim| !claim.is_null()) else {
            return Some(Confirmation::default());
        };
        let json = claim
            .values()
            .next()
            .filter(|_| claim.as_str().is_none() && !claim.is_list())?;
        let mut members: Map<String, Value> = serde_json::from_str(json).ok()?;
        let mut take = |name, need: Option<BindingMode>| {
            need?;
            let thumbprint = members.get(name)?.as_str()?.trim_end_matches('=').to_owned();
            members.remove(name).map(|_| thumbprint)
        };
        let own = Confirmation {
            key: take(KEY, self.dpop),
            certificate: take(CERTIFICATE, self.certificate),
        };
        members.remove(REMARK);
        (members.is_empty() && (own.key.is_some() || own.certificate.is_some())).then_some(own)
    }

    pub(crate) fn describe(&self) -> String {
        let needs = [
            (self.dpop, "a DPoP proof of its jkt"),
            (self.certificate, "the certificate of its x5t#S256"),
        ];
        let described = needs.into_iter().filter_map(|(need, proof)| {
            Some(format!(
                "for {} token, {proof}",
                if need? == BindingMode::Required {
                    "every"
                } else {
                    "a bound"
                }
            ))
        });
        described.collect::<Vec<_>>().join("; ")
    }
}

fn unproven(fault: &str) -> Refusal {
    Code::ProofInvalid
        .because(format!("The token {fault}"))
        .with_bearer_error("invalid_token")
}
