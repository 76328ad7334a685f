//! Who called, in the words of the log.

use serde_json::{Map, Value};

use super::{AuthContext, Identity, Principal, same_principal};
use crate::error::{Refusal, Witness};
use crate::jose::{Claims, Known};
use crate::redact::loggable;

impl Principal<'_> {
    /// `logged` are the names in `log.claims`.
    fn witness(&self, logged: &[String]) -> Witness {
        let claims = self.claims();
        let claim = |name: &String| {
            let claim = claims.named(name)?;
            let mut values = claim
                .values()
                .take(MOST_VALUES)
                .map(|value| Value::from(loggable(value)));
            let value = if claim.is_list() {
                values.collect()
            } else {
                values.next()?
            };
            Some((name.clone(), value))
        };
        Witness {
            subject: shown(self.subject().as_deref()),
            token_id: shown(claims.text(Known::Jti).or_else(|| claims.text(Known::Uti))),
            auxiliary_tenants: Some(Vec::new()),
            claims: logged.iter().filter_map(claim).collect::<Map<_, _>>(),
            ..claimed(claims, self.tenant(), None)
        }
    }
}

/// A list in a claim is cut after this many values, so that a line stays small.
const MOST_VALUES: usize = 64;

impl Identity<'_> {
    pub(crate) fn witness(&self, logged: &[String]) -> Witness {
        let tenants = self.auxiliary.iter().filter_map(|own| shown(own.tenant()));
        Witness {
            auxiliary_tenants: Some(tenants.collect()),
            ..self.primary.witness(logged)
        }
    }

    /// Names this caller in a refusal. An auxiliary token that was genuine, and still refused, adds its tenant.
    pub(crate) fn sign(&self, mut refusal: Refusal, logged: &[String]) -> Refusal {
        let mut witness = self.witness(logged);
        let refused = refusal.witness.take().filter(|own| own.auxiliary_tenants.is_some());
        if let Some(tenants) = &mut witness.auxiliary_tenants {
            tenants.extend(refused.and_then(|own| own.tenant));
        }
        refusal.witnessed(witness)
    }
}

impl AuthContext<'_, '_> {
    /// Names the holder of a genuine credential in its refusal.
    pub(super) fn sign(&self, refusal: Refusal, caller: &Principal<'_>) -> Refusal {
        refusal.witnessed(caller.witness(&self.trust.logged_claims))
    }
}

/// What a token says of itself. It names no subject, since anyone can write one.
pub(super) fn claimed(claims: &Claims, tenant: Option<&str>, key_id: Option<&str>) -> Witness {
    Witness {
        issuer: shown(claims.text(Known::Iss)),
        client: shown(same_principal::client(claims)),
        tenant: shown(tenant),
        key_id: shown(key_id),
        ..Witness::default()
    }
}

fn shown(text: Option<&str>) -> Option<String> {
    Some(loggable(text?).into_owned())
}
