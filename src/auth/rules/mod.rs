//! What a route asks of a caller whose credentials are genuine.
//!
//! Each rule describes itself here. The config's checks, `explain` and the decision service read only that description,
//! so a new variant of `Rule` compiles only once all of them know it.

mod allow_if;
mod owner;
mod permissions;
mod security;
mod step_up;

use std::sync::Arc;

pub(crate) use allow_if::AllowIf;
pub(crate) use owner::OwnerRule;
pub(crate) use permissions::Permissions;
pub(crate) use security::{Alternative, Credential, Security};
pub(crate) use step_up::StepUp;

use super::{AuthContext, Binding, BodySource, Identity, Linked, Policy, Primary, Trace};
use crate::error::{Code, Refusal, TokenPosition};
use crate::share::cpu;

pub(crate) enum Rule {
    Owner(OwnerRule),
    /// The least number of auxiliary tokens.
    AuxiliaryCount(usize),
    Binding(Binding),
    Permissions(Permissions),
    Security(Security),
    AllowIf(AllowIf),
    StepUp(StepUp),
    Linked(Arc<Linked>),
}

pub(crate) struct Description {
    /// The rule's row in `explain`.
    pub(crate) name: &'static str,
    pub(crate) stage: Stage,
    /// The rule's key below `auth`, if it protects a resource. No caller may escape such a rule by sending no token.
    pub(crate) guards_as: Option<&'static str>,
    pub(crate) inputs: Vec<RuleInput>,
}

/// The step of authentication after which a rule is checked.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    PrimaryVerified,
    AuxiliariesVerified,
    /// All tokens have proved to stand for one principal.
    Authenticated,
}

/// What a rule reads beside the tokens. A key is the place below `auth` that asks for it.
#[derive(PartialEq)]
pub(crate) enum RuleInput {
    Captures,
    Query,
    /// The rule names a query parameter, to which a form could add.
    Form,
    /// A backend must find in this header just what the rule did.
    Header(String),
    AllHeaders {
        key: &'static str,
    },
    Body {
        key: &'static str,
    },
    /// The client's own connection, such as its certificate.
    Connection {
        key: &'static str,
    },
    /// The table of owners, which the rule compares with the tenants that the tokens name.
    Owners,
}

/// A caller whose credentials have passed as far as a rule's stage.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) policy: &'a Policy,
    pub(super) credential: &'a Primary<'a>,
    pub(super) identity: &'a Identity<'a>,
}

impl Rule {
    /// It allocates, so a policy calls it only when it is built.
    pub(crate) fn describe(&self) -> Description {
        use Stage::{Authenticated, AuxiliariesVerified, PrimaryVerified};
        let (name, stage, guards_as, inputs) = match self {
            Self::Owner(_) => (
                "owner",
                PrimaryVerified,
                Some("owner"),
                vec![RuleInput::Captures, RuleInput::Owners],
            ),
            Self::AuxiliaryCount(_) => ("auxiliaries", AuxiliariesVerified, Some("auxiliary.min"), vec![]),
            Self::Binding(rule) => ("binding", Authenticated, None, rule.inputs()),
            Self::Permissions(_) => ("permissions", Authenticated, None, vec![]),
            Self::Security(_) => ("security", Authenticated, None, vec![]),
            Self::AllowIf(rule) => ("allow_if", Authenticated, Some("allow_if"), rule.inputs()),
            Self::StepUp(_) => ("step-up", Authenticated, None, vec![]),
            Self::Linked(rule) => ("linked", Authenticated, Some("linked"), rule.inputs()),
        };
        Description {
            name,
            stage,
            guards_as,
            inputs,
        }
    }

    /// Each rule notes in `trace` what it found and expected. Large futures are boxed, to keep this one small.
    pub(super) async fn check(
        &self,
        context: &AuthContext<'_, '_>,
        Candidate {
            policy,
            credential,
            identity,
        }: Candidate<'_>,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        match self {
            Self::Owner(rule) => rule.check(context, trace),
            Self::AuxiliaryCount(least) => count_auxiliaries(identity.auxiliary.len(), *least, trace),
            Self::Binding(rule) => Box::pin(rule.check(context, credential, identity, trace)).await,
            Self::Permissions(rule) => rule
                .check(&identity.primary, trace)
                .map_err(|own| own.of_token(TokenPosition::Primary)),
            Self::Security(rule) => rule
                .check(&identity.primary, policy.permissions(), trace)
                .map_err(|own| own.of_token(TokenPosition::Primary)),
            Self::AllowIf(rule) => {
                if let cost @ 1.. = rule.expression.recent_cost() {
                    let payer = context.payer(Some(&identity.primary))?;
                    cpu::take_turn(cost, || payer).await?;
                }
                rule.check(context, identity, &policy.credentials.sources, trace)?;
                if rule.could_meet_a_form(body) {
                    let check = async {
                        rule.check_form(context.request, &mut context.inspector(&identity.primary, body)?)
                            .await
                    };
                    Box::pin(check).await?;
                }
                Ok(())
            }
            Self::StepUp(rule) => rule.check(&identity.primary, context.now, trace),
            Self::Linked(rule) => Box::pin(rule.check(context, identity, body, trace)).await,
        }
    }
}

fn count_auxiliaries(found: usize, least: usize, trace: &mut Trace) -> Result<(), Refusal> {
    trace.note(|| (found.to_string(), format!("at least {least}")));
    if found < least {
        let reason = format!("The request has {found} auxiliary tokens and needs at least {least}");
        return Err(Code::AuxiliaryMissing.because(reason));
    }
    Ok(())
}
