//! The scopes, roles and claims that a route asks of the primary credential.

use crate::auth::{Principal, Trace};
use crate::error::{Code, Refusal};
use crate::text::{quote, quote_all};

#[derive(PartialEq)]
pub(crate) struct Permissions {
    pub(crate) scopes: Vec<String>,
    pub(crate) scopes_any_of: Vec<String>,
    pub(crate) roles: Vec<String>,
    pub(crate) app_roles: Vec<String>,
    pub(crate) claims: Vec<(String, Vec<String>)>,
}

impl Permissions {
    pub(super) fn has_an_app_role(&self, caller: &Principal<'_>) -> bool {
        has_any_role(caller, &self.app_roles) && caller.is_app_only()
    }

    fn describe_expected(&self) -> String {
        let lists = [
            ("all the scopes", &self.scopes),
            ("one of the scopes", &self.scopes_any_of),
            ("one of the roles", &self.roles),
            ("for an application, one of the roles", &self.app_roles),
        ];
        let lists = lists.into_iter().filter(|(_, list)| !list.is_empty());
        let lists = lists.map(|(label, list)| format!("{label} {}", quote_all(list)));
        let claims = self
            .claims
            .iter()
            .map(|(name, values)| format!("{name} among {}", quote_all(values)));
        lists
            .chain(claims)
            .reduce(|all, next| all + "; " + &next)
            .unwrap_or_else(|| "nothing".into())
    }

    fn describe_found(&self, caller: &Principal<'_>) -> String {
        let claims = caller.claims();
        let values = |name| quote_all(claims.named(name).into_iter().flat_map(|claim| claim.values()));
        let named = self.claims.iter().map(|(name, _)| format!("{name} {}", values(name)));
        let app_only = caller.issuer().and_then(|issuer| issuer.describe_app_only_if(claims));
        let granted = format!(
            "scopes {}; roles {}",
            quote_all(caller.scopes()),
            quote_all(caller.roles())
        );
        named.chain(app_only).fold(granted, |all, next| all + "; " + &next)
    }

    pub(super) fn check(&self, caller: &Principal<'_>, trace: &mut Trace) -> Result<(), Refusal> {
        trace.note(|| (self.describe_found(caller), self.describe_expected()));
        let claims = caller.claims();
        if self.app_roles.is_empty() {
            self.check_scopes_and_roles(caller)?;
        } else {
            let has_other_rules = !self.scopes.is_empty() || !self.scopes_any_of.is_empty() || !self.roles.is_empty();
            if caller.is_app_only() {
                let by_other_rules = || has_other_rules && self.check_scopes_and_roles(caller).is_ok();
                if !has_any_role(caller, &self.app_roles) && !by_other_rules() {
                    return Err(needs_role(caller, &self.app_roles));
                }
            } else if has_other_rules {
                self.check_scopes_and_roles(caller)?;
            } else {
                return Err(Code::InsufficientAccess.because("This route admits only app-only tokens"));
            }
        }
        for (name, allowed) in &self.claims {
            let mut values = claims.named(name).into_iter().flat_map(|claim| claim.values());
            if !values.any(|value| allowed.iter().any(|own| own == value)) {
                let refusal =
                    Code::InsufficientAccess.because(format!("The claim {} has no accepted value", quote(name)));
                let overage = claims.check_not_withheld(name).err();
                return Err(
                    refusal.caused_by(overage.unwrap_or_else(|| format!("the route accepts {}", quote_all(allowed))))
                );
            }
        }
        Ok(())
    }

    fn check_scopes_and_roles(&self, caller: &Principal<'_>) -> Result<(), Refusal> {
        if let Some(missing) = self
            .scopes
            .iter()
            .find(|scope| !caller.scopes().any(|own| own == *scope))
        {
            return Err(Code::InsufficientScope.because(format!("The token lacks the scope {}", quote(missing))));
        }
        let is_listed = |own: &str| self.scopes_any_of.iter().any(|scope| scope == own);
        if !self.scopes_any_of.is_empty() && !caller.scopes().any(is_listed) {
            let listed = quote_all(&self.scopes_any_of);
            return Err(Code::InsufficientScope.because(format!("The token needs one of the scopes {listed}")));
        }
        if self.roles.is_empty() || has_any_role(caller, &self.roles) {
            Ok(())
        } else {
            Err(needs_role(caller, &self.roles))
        }
    }
}

fn has_any_role(caller: &Principal<'_>, roles: &[String]) -> bool {
    caller.roles().any(|own| roles.iter().any(|role| role == own))
}

fn needs_role(caller: &Principal<'_>, roles: &[String]) -> Refusal {
    let mut refusal =
        Code::InsufficientAccess.because(format!("The token needs one of the roles {}", quote_all(roles)));
    refusal.cause = caller.shape().check_roles_are_whole(caller.claims()).err();
    refusal
}
