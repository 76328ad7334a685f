//! A route's compiled `auth`: whose credentials it takes, and the rules that they must then meet.

use std::borrow::Cow;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::rules::{AllowIf, Description, OwnerRule, Permissions, Rule, RuleInput, Security, StepUp};
use super::{Binding, CredentialRules, Linked, Owners, SignIn};
use crate::error::{Code, Refusal};
use crate::issuer::{Issuer, Issuers, Tenants, same_tenant};
use crate::jose::{Claims, Known};
use crate::route::Target;
use crate::tenant::Directory;
use crate::text::{fits_a_challenge, is_plain_id};

pub(crate) enum Access {
    Public,
    Protected(Box<Policy>),
    /// The route has `deny`.
    Denied,
    /// The route has an OpenAPI document, and none of its operations took the request.
    Unlisted,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    #[default]
    Enforce,
    /// Count and log each refusal, then forward the request with no identity.
    Report,
    /// Forward a request with no credential at all, with no identity. Check any other in full.
    Optional,
}

pub(crate) struct Policy {
    pub(crate) mode: Mode,
    /// A request with no credential passes unchecked.
    pub(crate) exempts_guests: bool,
    pub(crate) issuers: Issuers,
    pub(crate) takes_tenant_issuers: bool,
    /// The one issuer that opaque tokens are shown to.
    pub(crate) introspecting: Option<Arc<Issuer>>,
    pub(crate) audiences: Vec<Audience>,
    pub(crate) tenants: TenantRule,
    /// The rules in the order of their checks, each with its description.
    pub(crate) rules: Vec<(Rule, Description)>,
    pub(crate) credentials: CredentialRules,
    pub(crate) sign_in: Option<Box<SignIn>>,
    pub(crate) auxiliary_tenants: TenantRule,
    pub(crate) trusted_clients: Vec<String>,
    pub(crate) close_websockets_at_expiry: bool,
}

#[derive(PartialEq)]
pub(crate) enum Audience {
    Exact(String),
    /// The text before and after `{host}`.
    AroundHost(String, String),
}

pub(crate) struct TenantRule {
    pub(crate) listed: Tenants,
    /// The places of the path's captures whose value is an allowed tenant.
    pub(crate) captures: Vec<usize>,
    /// Whether the tenant that lists the request's host is allowed.
    pub(crate) takes_the_hosts: bool,
    /// Whether every tenant that has an entry is allowed.
    pub(crate) takes_the_known: bool,
}

impl Access {
    pub(crate) fn policy(&self) -> Option<&Policy> {
        match self {
            Self::Public | Self::Denied | Self::Unlisted => None,
            Self::Protected(policy) => Some(policy),
        }
    }

    pub(crate) fn is_public(&self) -> bool {
        matches!(self, Self::Public)
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self, Self::Denied | Self::Unlisted)
    }

    /// Fails for a route that admits no one.
    pub(crate) fn check_open(&self) -> Result<(), Refusal> {
        match self {
            Self::Public | Self::Protected(_) => Ok(()),
            Self::Denied => Err(Code::InsufficientAccess
                .because("This route admits no one")
                .with_remedy("No credential helps. The route has `deny`, or a scheme that it cannot check.")),
            Self::Unlisted => Err(Code::RouteNotFound
                .because("The API has no operation with this method and path")
                .with_remedy("Check the method and path against the route's OpenAPI document.")),
        }
    }

    pub(crate) fn is_reporting(&self) -> bool {
        self.policy().is_some_and(|policy| policy.mode == Mode::Report)
    }
}

/// Defines a method that finds the policy's rule of one kind, for the code that is about that rule alone.
macro_rules! finders {
    ($($name:ident: $variant:ident($kind:ty)),*) => {$(
        pub(crate) fn $name(&self) -> Option<&$kind> {
            self.rules.iter().find_map(|(rule, _)| if let Rule::$variant(own) = rule { Some::<&$kind>(own) } else { None })
        }
    )*};
}

impl Policy {
    finders!(owner: Owner(OwnerRule), binding: Binding(Binding), permissions: Permissions(Permissions));
    finders!(allow_if: AllowIf(AllowIf), linked: Linked(Linked), step_up: StepUp(StepUp));

    pub(crate) fn least_auxiliaries(&self) -> usize {
        let least = |(rule, _): &(Rule, _)| {
            if let Rule::AuxiliaryCount(own) = rule {
                Some(*own)
            } else {
                None
            }
        };
        self.rules.iter().find_map(least).unwrap_or(0)
    }

    /// There are several where several operations take the same requests.
    pub(crate) fn securities(&self) -> impl Iterator<Item = &Security> {
        self.rules.iter().filter_map(|(rule, _)| {
            if let Rule::Security(own) = rule {
                Some(own)
            } else {
                None
            }
        })
    }

    /// Adds an operation's security after the route's own permissions, and so before the costly rules.
    pub(crate) fn add_security(&mut self, security: Security) {
        let before = self
            .rules
            .iter()
            .position(|(rule, _)| matches!(rule, Rule::Permissions(_)));
        let rule = Rule::Security(security);
        let description = rule.describe();
        self.rules
            .insert(before.map_or(self.rules.len(), |place| place + 1), (rule, description));
    }

    pub(crate) fn takes_tokens(&self) -> bool {
        self.takes_tenant_issuers || !self.issuers.is_empty()
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = &RuleInput> {
        self.rules.iter().flat_map(|(_, description)| &description.inputs)
    }

    pub(crate) fn reads(&self, input: &RuleInput) -> bool {
        self.inputs().any(|own| own == input)
    }

    pub(crate) fn reads_captures(&self) -> bool {
        let names_tenants = !self.tenants.captures.is_empty() || !self.auxiliary_tenants.captures.is_empty();
        names_tenants || self.reads(&RuleInput::Captures)
    }

    /// The scopes that a client should ask for, each once.
    pub(crate) fn scopes(&self) -> Vec<&str> {
        let of_route = self
            .permissions()
            .into_iter()
            .flat_map(|own| own.scopes.iter().chain(&own.scopes_any_of));
        let mut scopes = Vec::new();
        for scope in of_route.chain(self.securities().flat_map(Security::scopes_to_ask_for)) {
            if !scopes.contains(&scope.as_str()) {
                scopes.push(scope);
            }
        }
        scopes
    }

    /// The key in `owners` that this request is about.
    pub(crate) fn owner_id<'a>(&'a self, target: &'a Target) -> Option<&'a str> {
        Some(self.owner()?.id(target))
    }

    /// The tenant that a primary token must come from, if there is only one.
    pub(crate) fn expected_tenant<'a>(
        &'a self,
        target: &'a Target,
        owners: &'a Owners,
        tenants: &'a Directory,
    ) -> Option<&'a str> {
        let tenant = match self.owner_id(target) {
            Some(id) => {
                let mut allowed = owners
                    .of(id)?
                    .filter(|owner| self.tenants.allows(Some(owner), target, tenants));
                allowed.next().filter(|_| allowed.next().is_none())
            }
            None => self.tenants.only(target, tenants),
        };
        tenant.filter(|tenant| is_plain_id(tenant))
    }

    /// The route's issuer of these claims, which may be a tenant's own.
    pub(crate) fn issuer_of<'a>(&'a self, claims: &Claims, tenants: &'a Directory) -> Option<&'a Issuer> {
        let of_a_tenant = || tenants.issuer(claims.text(Known::Iss).filter(|_| self.takes_tenant_issuers)?);
        self.issuers.of(claims).or_else(of_a_tenant)
    }

    /// Whether the config itself names this tenant for this request, so that it is no caller's invention.
    pub(in crate::auth) fn names_tenant(&self, tenant: &str, target: &Target, owners: &Owners) -> bool {
        let lists = |rule: &TenantRule| !rule.is_any() && rule.listed.allows(Some(tenant));
        let mut owners = self.owner_id(target).and_then(|id| owners.of(id)).into_iter().flatten();
        lists(&self.tenants) || lists(&self.auxiliary_tenants) || owners.any(|owner| same_tenant(owner, tenant))
    }

    /// The audience that a challenge names: the request's own base URL if that is one, else the first.
    pub(crate) fn resource(&self, host: &str) -> Option<Cow<'_, str>> {
        let is_base_url =
            |text: &Cow<'_, str>| text.strip_prefix("https://").map(|rest| rest.trim_end_matches('/')) == Some(host);
        let mut audiences = self.audiences.iter().map(|audience| audience.for_host(host));
        audiences
            .clone()
            .find(is_base_url)
            .or_else(|| audiences.next())
            .filter(|text| fits_a_challenge(text))
    }
}

impl Audience {
    pub(crate) fn new(text: &str) -> Self {
        match text.split_once("{host}") {
            Some((before, after)) => Self::AroundHost(before.into(), after.into()),
            None => Self::Exact(text.into()),
        }
    }

    pub(in crate::auth) fn matches(&self, found: &str, host: &str) -> bool {
        match self {
            Self::Exact(own) => own == found,
            Self::AroundHost(before, after) => {
                found.strip_prefix(before).and_then(|rest| rest.strip_suffix(after)) == Some(host)
            }
        }
    }

    pub(crate) fn for_host(&self, host: &str) -> Cow<'_, str> {
        match self {
            Self::Exact(own) => own.into(),
            Self::AroundHost(before, after) => format!("{before}{host}{after}").into(),
        }
    }
}

impl TenantRule {
    pub(crate) fn is_any(&self) -> bool {
        matches!(self.listed, Tenants::Any)
    }

    /// The tenants that the request's path and host name.
    pub(crate) fn named_by<'a>(&'a self, target: &'a Target, tenants: &'a Directory) -> impl Iterator<Item = &'a str> {
        let captured = self.captures.iter().filter_map(|place| target.captures.get(*place));
        let of_host = self.takes_the_hosts.then(|| tenants.of_host(target.host.name()));
        captured
            .map(String::as_str)
            .chain(of_host.flatten().map(|listing| &*listing.id))
    }

    pub(in crate::auth) fn allows(&self, tenant: Option<&str>, target: &Target, tenants: &Directory) -> bool {
        self.listed.allows(tenant)
            || tenant.is_some_and(|tenant| self.named_by(target, tenants).any(|own| same_tenant(own, tenant)))
            || (self.takes_the_known && tenants.find(tenant).is_some())
    }

    /// The tenant that this request must be from, if there is only one.
    fn only<'a>(&'a self, target: &'a Target, tenants: &'a Directory) -> Option<&'a str> {
        let Tenants::Listed(ids) = &self.listed else {
            return None;
        };
        let mut all = ids.iter().map(String::as_str).chain(self.named_by(target, tenants));
        all.next().filter(|_| all.next().is_none() && !self.takes_the_known)
    }
}
