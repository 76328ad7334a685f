//! From an operation's `security` to the alternatives that its route can check.

use std::collections::BTreeMap;

use super::document::{Operation, Requirement, Scheme, SchemeKind};
use super::remarks::Remarks;
use crate::auth::rules::{Alternative, Credential, Security};
use crate::auth::{API_KEY, Audience, Policy};
use crate::config::read::file::{self, ScopeLists};

/// The schemes that a document's operations name.
pub(super) struct Schemes<'a> {
    all: BTreeMap<&'a str, &'a Scheme>,
    scope_lists: ScopeLists,
    /// The route lists Authorization in `token_sources`, which says that a key there is a token.
    names_authorization: bool,
}

impl<'a> Schemes<'a> {
    pub(super) fn of(operations: &'a [Operation], settings: &file::OpenApi, entry: &file::Route) -> Self {
        let mut headers = entry
            .auth
            .iter()
            .flat_map(|own| &own.token_sources)
            .filter_map(|own| own.header.as_ref());
        let requirements = operations.iter().filter_map(|own| own.security.as_deref()).flatten();
        let all = requirements
            .flatten()
            .map(|(scheme, _)| (scheme.name.as_str(), &**scheme));
        Self {
            all: all.collect(),
            scope_lists: settings.scope_lists,
            names_authorization: headers.any(|own| own.eq_ignore_ascii_case("authorization")),
        }
    }

    /// Returns `None` if the operation asks nothing beyond the route's own `auth`.
    pub(super) fn rule(&self, operation: &Operation, policy: &Policy, remarks: &mut Remarks) -> Option<Security> {
        let requirements = operation.security.as_deref()?;
        let mut alternatives = Vec::new();
        for requirement in requirements.iter().filter(|own| !own.is_empty()) {
            let mut remark = |cause, remedy: &str| remarks.add(cause, remedy, operation);
            if let Some(credential) = self.credential(requirement, policy, &mut remark) {
                self.remark_on_twins(&credential, requirements, policy, &mut remark);
                let lists = self.scope_lists(requirement).into_iter();
                alternatives.extend(lists.map(|scopes| Alternative {
                    credential: credential.clone(),
                    scopes,
                }));
            }
        }
        // With `{}` a guest could call. So may a caller whose kind of credential no other alternative is about.
        if requirements.is_empty() || requirements.iter().any(Vec::is_empty) {
            if alternatives.is_empty() {
                return None;
            }
            for credential in Credential::taken_by(policy) {
                if !alternatives.iter().any(|own| credential.covers(&own.credential)) {
                    alternatives.push(Alternative {
                        credential,
                        scopes: Vec::new(),
                    });
                }
            }
        }
        Some(Security { alternatives })
    }

    /// The lists of scopes of which a caller needs one whole.
    fn scope_lists(&self, requirement: &Requirement) -> Vec<Vec<String>> {
        let mut lists = requirement
            .iter()
            .map(|(_, scopes)| scopes)
            .filter(|own| !own.is_empty());
        match (self.scope_lists, lists.next(), lists.next()) {
            (ScopeLists::Any, Some(scopes), None) => scopes.iter().map(|scope| vec![scope.clone()]).collect(),
            _ => vec![requirement.iter().flat_map(|(_, scopes)| scopes.clone()).collect()],
        }
    }

    /// The one credential that meets all of a requirement's schemes.
    fn credential(
        &self,
        requirement: &Requirement,
        policy: &Policy,
        remark: &mut impl FnMut(String, &str),
    ) -> Option<Credential> {
        let mut credentials = Vec::new();
        for (scheme, _) in requirement {
            let (name, credential) = (&scheme.name, self.credential_of(scheme, policy));
            match (&credential, &scheme.kind) {
                (None, kind) => remark(
                    format!("the route cannot check the scheme `{name}`, so that admits no one to"),
                    remedy_for(kind),
                ),
                (Some(Credential::ApiKey), SchemeKind::ApiKey { place, name: own })
                    if place != "header" || API_KEY != own.as_str() =>
                {
                    remark(
                        format!(
                            "the scheme `{name}` has its key in the {place} `{own}`, but the gateway reads keys from x-api-key, for"
                        ),
                        "have clients send x-api-key, and say so in the document",
                    )
                }
                (Some(Credential::Token { iss, audiences }), _)
                    if *iss != scheme.iss || (audiences.is_empty() && !scheme.audiences.is_empty()) =>
                {
                    remark(
                        format!(
                            "the route lacks the x-google-issuer or x-google-audiences of `{name}`, so its own stand in for them at"
                        ),
                        "add them to the route's `issuers` and `audiences`, or correct the document",
                    )
                }
                _ => {}
            }
            credentials.push(credential?);
        }
        credentials.dedup();
        let has_several_lists = requirement.iter().filter(|(_, scopes)| !scopes.is_empty()).count() > 1;
        let names = || Vec::from_iter(requirement.iter().map(|(own, _)| format!("`{}`", own.name))).join(" and ");
        if credentials.len() > 1 || (requirement.len() > 1 && credentials == [Credential::ApiKey]) {
            let cause = format!("a request has one credential, so {} together admit no one to", names());
            remark(cause, "list them as alternatives, or check the second in the backend");
            return None;
        }
        if has_several_lists && self.scope_lists == ScopeLists::Any {
            remark(
                format!(
                    "{} together need all of their scopes, despite scope_lists: any, at",
                    names()
                ),
                "merge the two schemes",
            );
        }
        credentials.pop()
    }

    fn credential_of(&self, scheme: &Scheme, policy: &Policy) -> Option<Credential> {
        let (sources, takes_tokens) = (&policy.credentials.sources, policy.takes_tokens());
        let is_a_token = match &scheme.kind {
            SchemeKind::OAuth => true,
            SchemeKind::Bearer => takes_tokens,
            SchemeKind::ApiKey { place, name } => match place.as_str() {
                "header" if name.eq_ignore_ascii_case("authorization") => self.names_authorization,
                "header" => sources.headers.iter().any(|own| own == name.as_str()),
                "query" => sources.parameters.contains(&name.to_ascii_lowercase()),
                _ => sources.cookies.contains(name),
            },
            SchemeKind::Other => return None,
        };
        if !is_a_token {
            return sources.takes_api_keys.then_some(Credential::ApiKey);
        }
        let is_trusted = |scheme: &Scheme| {
            scheme
                .iss
                .as_ref()
                .is_some_and(|iss| policy.issuers.with_iss(iss).is_some())
        };
        // A route that has none of the document's issuers, as in staging, is taken to have replaced them all.
        let is_bound = scheme.iss.is_some() && self.all.values().any(|own| is_trusted(own));
        let is_accepted = |own: &&String| policy.audiences.contains(&Audience::Exact((*own).clone()));
        let mut audiences: Vec<_> = scheme.audiences.iter().filter(is_accepted).cloned().collect();
        // In Cloud Endpoints a scheme that names no audience has the service's own, and none of another scheme's.
        let is_anothers = |own: &String| self.all.values().any(|scheme| scheme.audiences.contains(own));
        let all = || policy.audiences.iter().map(|own| own.for_host("{host}").into_owned());
        if is_bound && scheme.audiences.is_empty() && all().any(|own| is_anothers(&own)) {
            audiences = all().filter(|own| !is_anothers(own)).collect();
            audiences.first()?;
        }
        (takes_tokens && (!is_bound || is_trusted(scheme))).then(|| Credential::Token {
            iss: scheme.iss.clone().filter(|_| is_bound),
            audiences,
        })
    }

    /// Two schemes that stand for the same credential cannot be told apart, so one's callers get the other's operations.
    fn remark_on_twins(
        &self,
        credential: &Credential,
        requirements: &[Requirement],
        policy: &Policy,
        remark: &mut impl FnMut(String, &str),
    ) {
        let is_named = |name: &str| requirements.iter().flatten().any(|(own, _)| own.name == name);
        let others = self.all.values().take(64).filter(|own| !is_named(&own.name));
        for twin in others.filter(|own| {
            self.credential_of(own, policy)
                .is_some_and(|own| credential.covers(&own))
        }) {
            remark(
                format!(
                    "the route cannot tell `{}` from the other schemes of its kind, so its callers are also admitted to",
                    twin.name
                ),
                "tell them apart by scopes in one scheme, or give these operations an earlier route",
            );
        }
    }
}

fn remedy_for(kind: &SchemeKind) -> &'static str {
    match kind {
        SchemeKind::OAuth | SchemeKind::Bearer => "give the route that scheme's issuer and audience",
        SchemeKind::ApiKey { .. } => {
            "set `api_keys_file`; if the scheme stands for a token, name its header in `token_sources`"
        }
        SchemeKind::Other => "use a bearer token or an API key, or give these operations an earlier route",
    }
}
