//! Each check of a decision, with the values that it compared. Results come from the trace alone.

use std::sync::Arc;

use super::report::{CheckResult, Row};
use crate::auth::{self, AuthContext, Check, Credentials, Policy, Primary, SeenToken, Trace};
use crate::error::{Refusal, TokenPosition};
use crate::issuer::{Issuer, Tenants};
use crate::jose::{Claims, Known};
use crate::tenant::Listing;
use crate::text::{format_time, quote, quote_all};

const TOKEN_CHECKS: [Check; 11] = [
    Check::Format,
    Check::Introspection,
    Check::Issuer,
    Check::Key,
    Check::Signature,
    Check::Time,
    Check::SelfIssue,
    Check::Audience,
    Check::Tenant,
    Check::TenantEntry,
    Check::Revocation,
];

pub(super) struct Evidence<'a> {
    pub(super) decision: &'a AuthContext<'a, 'a>,
    pub(super) policy: &'a Policy,
    pub(super) trace: &'a Trace,
    pub(super) refusal: Option<&'a Refusal>,
}

/// What a check found, and what it expected.
type Values = (Option<String>, Option<String>);

impl Evidence<'_> {
    pub(super) fn rows(&self) -> Vec<Row> {
        if self.trace.reached.is_empty() {
            return Vec::new();
        }
        let failed = self.trace.reached.last().filter(|_| self.refusal.is_some());
        let row = |step: (Option<TokenPosition>, Check)| {
            let result = if failed == Some(&step) {
                CheckResult::Failed
            } else if self.trace.reached.contains(&step) {
                CheckResult::Passed
            } else {
                CheckResult::NotReached
            };
            let note = self.trace.notes.iter().find(|note| note.step == step);
            let (found, expected) = match step {
                _ if result == CheckResult::NotReached => (None, None),
                _ if let Some(note) = note => (Some(note.found.clone()), Some(note.expected.clone())),
                (Some(position), check) => self.token_values(position, check),
                (None, Check::Credentials) => self.credential_values(),
                (None, _) => (None, None),
            };
            Row {
                token: step.0.map(|position| position.to_string()),
                check: name(step.1),
                result,
                found,
                expected,
            }
        };
        self.plan().into_iter().map(row).collect()
    }

    pub(super) fn issuer_of(&self, claims: &Claims) -> Option<&Issuer> {
        self.policy.issuer_of(claims, self.decision.tenants)
    }

    pub(super) fn seen(&self, position: TokenPosition) -> Option<&SeenToken> {
        self.trace.tokens.iter().find(|seen| seen.position == position)
    }

    pub(super) fn audiences(&self) -> Vec<String> {
        self.policy
            .audiences
            .iter()
            .map(|audience| audience.for_host(self.decision.target.host.as_sent()).into_owned())
            .collect()
    }

    pub(super) fn issuers(&self) -> impl Iterator<Item = &str> {
        let listing = self
            .decision
            .expected_listing(self.policy)
            .filter(|_| self.policy.takes_tenant_issuers);
        let own = listing.into_iter().flat_map(Listing::issuers);
        own.chain(self.policy.issuers.iter().map(Arc::as_ref))
            .flat_map(|issuer| &issuer.patterns)
            .map(|pattern| pattern.text.as_str())
    }

    fn credentials(&self) -> Option<Credentials<'_>> {
        Credentials::read(self.decision.request, &self.policy.credentials).ok()
    }

    /// Every check that this request would meet if all passed.
    fn plan(&self) -> Vec<(Option<TokenPosition>, Check)> {
        let (policy, credentials) = (self.policy, self.credentials());
        let primary: &[Check] = match credentials.as_ref().map(|own| &own.primary) {
            Some(Primary::Hmac(_)) => &[Check::Hmac, Check::Tenant, Check::TenantEntry, Check::Revocation],
            Some(Primary::ApiKey(_)) => &[Check::ApiKey, Check::Tenant, Check::TenantEntry, Check::Revocation],
            Some(Primary::Token(_)) | None => &TOKEN_CHECKS,
        };
        let mut plan = vec![(None, Check::Credentials)];
        if credentials
            .as_ref()
            .is_some_and(|credentials| credentials.is_from_a_cookie)
        {
            plan.push((None, Check::Origin));
        }
        plan.extend(primary.iter().map(|check| (Some(TokenPosition::Primary), *check)));
        for number in 1..=credentials.map_or(0, |credentials| credentials.auxiliary.len()) {
            plan.extend(
                TOKEN_CHECKS
                    .into_iter()
                    .chain([Check::Principal])
                    .map(|check| (Some(TokenPosition::Auxiliary(number)), check)),
            );
        }
        plan.extend(policy.rules.iter().map(|(_, own)| (None, Check::Rule(own.name))));
        let is_a_session = self
            .seen(TokenPosition::Primary)
            .is_some_and(|own| own.token.is_of_a_session);
        let is_opaque = |position| self.trace.reached.contains(&(position, Check::Introspection));
        plan.retain(|(position, check)| match check {
            // These were made at the sign-in.
            Check::Format | Check::Issuer | Check::Key | Check::Signature | Check::Audience if is_a_session => false,
            Check::Introspection => is_opaque(*position),
            Check::TenantEntry => self.trace.reached.contains(&(*position, *check)),
            Check::Key | Check::Signature => !is_opaque(*position) && !self.decision.trust.takes_given_credentials,
            _ => true,
        });
        plan
    }

    fn token_values(&self, position: TokenPosition, check: Check) -> Values {
        let Some(seen) = self.seen(position) else {
            return (
                None,
                (check == Check::Format).then(|| "a signed JWT with iss, sub and aud, or a JWE that holds one".into()),
            );
        };
        let (token, claims) = (&seen.token, &seen.token.claims);
        let issuer = self.issuer_of(claims);
        let shown = |name: Known| quote_all(claims.known(name).into_iter().flat_map(|claim| claim.values()));
        let time = |label: &str, time: Option<f64>| time.map(|time| format!("{label} {}", format_time(time)));
        let (found, expected) = match (check, issuer) {
            (Check::Format, _) if self.decision.trust.takes_given_credentials => {
                ("claims that count as signed".into(), None)
            }
            (Check::Format, _) => (
                token.algorithm.map_or_else(
                    || "an opaque token".into(),
                    |algorithm| format!("a JWT signed with {algorithm}"),
                ),
                None,
            ),
            (Check::Issuer, None) => (shown(Known::Iss), Some(quote_all(self.issuers()))),
            (Check::Issuer, Some(issuer)) => (
                shown(Known::Iss),
                Some(quote_all(issuer.patterns.iter().map(|pattern| &pattern.text))),
            ),
            (Check::Key, Some(issuer)) => {
                let keys = issuer
                    .with_keys_for(claims, |keys| quote_all(keys.ids()))
                    .unwrap_or_else(|| "none could be fetched".into());
                (
                    seen.key_id.as_deref().map_or_else(|| "no key id".into(), quote),
                    Some(format!("a key of issuer {}: {keys}", issuer.name)),
                )
            }
            (Check::Time, Some(issuer)) => {
                let times: Vec<_> = time("nbf", token.not_before)
                    .into_iter()
                    .chain([time("exp", token.expires).unwrap_or_else(|| "no exp".into())])
                    .collect();
                (
                    times.join(", "),
                    Some(format!(
                        "valid at {}, give or take {} s",
                        format_time(self.decision.now),
                        issuer.clock_skew
                    )),
                )
            }
            (Check::SelfIssue, _) if auth::is_email(claims.text(Known::Iss).unwrap_or_default()) => {
                (shown(Known::Sub), Some(shown(Known::Iss)))
            }
            (Check::Audience, Some(issuer)) => (
                quote_all(issuer.shape.audiences(claims)),
                Some(quote_all(self.audiences())),
            ),
            (Check::Tenant, Some(issuer)) => (
                quote_all(issuer.tenant(claims)),
                Some(self.expected_tenants(position, issuer)),
            ),
            (Check::Principal, Some(issuer)) => (
                auth::describe_principal(claims, issuer),
                self.primary()
                    .map(|(claims, issuer)| auth::describe_principal(claims, issuer)),
            ),
            _ => return (None, None),
        };
        (Some(found), expected)
    }

    fn credential_values(&self) -> Values {
        if self.policy.sign_in_for(self.decision.request).is_some() {
            return (None, Some("a session, since there is no other credential".into()));
        }
        let (found, most) = (self.credentials(), self.policy.credentials.auxiliary_max);
        let found = found.map(|own| format!("a primary and {} auxiliary", own.auxiliary.len()));
        (found, Some(format!("a primary and up to {most} auxiliary")))
    }

    fn primary(&self) -> Option<(&Claims, &Issuer)> {
        let claims = &self.seen(TokenPosition::Primary)?.token.claims;
        Some((claims, self.issuer_of(claims)?))
    }

    fn expected_tenants(&self, position: TokenPosition, issuer: &Issuer) -> String {
        let (policy, target) = (self.policy, self.decision.target);
        let listed = |tenants: &Tenants, named: Vec<&str>| match tenants {
            Tenants::Any => None,
            Tenants::Listed(ids) => {
                let mut ids: Vec<_> = ids.iter().map(String::as_str).chain(named).collect();
                ids.sort_unstable();
                Some(quote_all(ids))
            }
        };
        let rule = if position == TokenPosition::Primary {
            &policy.tenants
        } else {
            &policy.auxiliary_tenants
        };
        let named = rule
            .named_by(target, self.decision.tenants)
            .chain(rule.takes_the_known.then_some("{known}"));
        let owners = policy
            .owner_id(target)
            .filter(|_| position == TokenPosition::Primary)
            .and_then(|id| self.decision.trust.owners.of(id))
            .map(quote_all);
        let rules = [
            ("the issuer's tenants", listed(&issuer.tenants, Vec::new())),
            ("the route's tenants", listed(&rule.listed, named.collect())),
            ("the resource's owners", owners),
        ];
        let rules: Vec<_> = rules
            .into_iter()
            .filter_map(|(label, ids)| Some(format!("{} ({label})", ids?)))
            .collect();
        if rules.is_empty() {
            "any".into()
        } else {
            rules.join(" and ")
        }
    }
}

fn name(check: Check) -> &'static str {
    match check {
        Check::Credentials => "credentials",
        Check::Origin => "origin",
        Check::Format => "format",
        Check::Introspection => "introspect",
        Check::Issuer => "issuer",
        Check::Key => "key",
        Check::Signature => "signature",
        Check::Time => "time",
        Check::SelfIssue => "self-issue",
        Check::Audience => "audience",
        Check::Tenant => "tenant",
        Check::TenantEntry => "entry",
        Check::Revocation => "revocation",
        Check::Hmac => "hmac",
        Check::ApiKey => "api key",
        Check::Principal => "principal",
        Check::Rule(name) => name,
    }
}
