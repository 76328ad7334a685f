//! Configs that are well formed, but would admit more than their author means.

use std::collections::HashMap;

use super::loader::Loader;
use super::routes::RouteList;
use crate::auth::rules::{OwnerRule, RuleInput};
use crate::auth::{Audience, Mode, Policy};
use crate::config::read::place::At;
use crate::forward::Reserved;
use crate::forward::headers::{as_backends_read, is_forwarding};
use crate::issuer::{Issuer, Tenants, gives_any_audience, is_entra};
use crate::route::{HostPattern, Matcher};

/// Claims of GitHub, GitLab, Google, Buildkite and HCP Terraform that a stranger's token can have any value of.
const CLAIMS_THAT_PIN_NOBODY: [&str; 26] = [
    "iss",
    "aud",
    "ref",
    "ref_type",
    "ref_path",
    "ref_protected",
    "base_ref",
    "head_ref",
    "environment",
    "environment_protected",
    "deployment_tier",
    "event_name",
    "workflow",
    "repository_visibility",
    "project_visibility",
    "runner_environment",
    "pipeline_source",
    "user_access_level",
    "email_verified",
    "name",
    "pipeline_slug",
    "build_branch",
    "step_key",
    "terraform_run_phase",
    "terraform_workspace_name",
    "terraform_project_name",
];

pub(super) fn check_policy(loader: &mut Loader<'_>, at: &At, policy: &Policy, matcher: &Matcher, names_tenants: bool) {
    check_host_audiences(loader, &at.join("audiences"), policy, matcher);
    check_optional(loader, &at.join("mode"), policy);
    if policy.takes_tenant_issuers && !names_tenants {
        let cause =
            "`tenant_issuers` is set, and the route has neither `tenants` nor `owner`, so every customer could get in";
        let remedy = "set `tenants` to a path capture or \"{host}\", or to \"{known}\" if all are welcome";
        loader.fault(&at.join("tenant_issuers"), cause, remedy);
    }
    let at = at.join("issuers");
    let checks_tenants =
        !policy.tenants.is_any() || !policy.auxiliary_tenants.is_any() || policy.reads(&RuleInput::Owners);
    if checks_tenants {
        check_open_issuers(loader, &at, policy);
    }
    let mut earlier = EarlierIssuers::default();
    for issuer in policy.issuers.iter() {
        check_chosen_audience(loader, &at, policy, issuer);
        let name = &issuer.name;
        if issuer.has_template() && !names_tenants {
            let cause = format!(
                "issuer `{name}` has {{tenantid}}, and the route has neither `tenants` nor `owner`, so anyone with a tenant of their own could get in"
            );
            loader.fault(
                &at,
                cause,
                "list the allowed `tenants`, set `owner`, or write tenants: \"*\" if all are welcome",
            );
        }
        if let Some(other) = earlier.add(issuer) {
            let cause = format!(
                "issuers `{}` and `{name}` can match the same iss, so it is unclear whose keys count",
                other.name
            );
            loader.fault(&at, cause, "keep one of them on this route, or merge them");
        }
        let has_literal = issuer.patterns.iter().any(|pattern| !pattern.is_template());
        let has_others = policy.issuers.len() > 1 || policy.takes_tenant_issuers;
        if has_literal && matches!(issuer.tenants, Tenants::Any) && checks_tenants && has_others {
            let cause = format!(
                "issuer `{name}` has a literal iss and no `tenants` of its own, so it could claim the tenants of this route's other issuers"
            );
            loader.fault(
                &at,
                cause,
                format!("list the tenants that it speaks for in issuers.{name}.tenants"),
            );
        }
    }
}

fn check_optional(loader: &mut Loader<'_>, at: &At, policy: &Policy) {
    let guards = policy.rules.iter().filter_map(|(_, own)| own.guards_as);
    for key in guards.filter(|_| policy.mode == Mode::Optional) {
        loader.fault(
            at,
            format!("with mode: optional, a caller could escape `{key}` by sending no token"),
            "remove one of them, and give what everyone may reach a route of its own",
        );
    }
}

/// An entry with no `tenants` of its own can name any tenant, also one that another entry is there for.
fn check_open_issuers(loader: &mut Loader<'_>, at: &At, policy: &Policy) {
    let is_open = |issuer: &Issuer| matches!(issuer.tenants, Tenants::Any);
    let on_entra = |issuer: &Issuer| issuer.patterns.iter().all(|pattern| is_entra(&pattern.text));
    let mut open: Vec<_> = policy.issuers.iter().filter(|issuer| is_open(issuer)).collect();
    // The warning names the entry that sorts last. That is not Entra's, since limiting Entra stops no other entry.
    open.sort_by_key(|issuer| (!on_entra(issuer), issuer.tenant_keys().is_some()));
    let Some(last) = open.pop() else {
        return;
    };
    let name = &last.name;
    let is_exposed = |other: &Issuer| last.tenant_keys().is_some() || (on_entra(other) && !on_entra(last));
    let mut others = policy.issuers.iter().filter(|other| other.name != *name);
    let cause = if let Some(first) = open.first() {
        let both = format!("issuers `{}` and `{name}`", first.name);
        format!("{both} have no `tenants` of their own, so each can sign for the other's tenants")
    } else if let Some(other) = others.find(|other| is_exposed(other)) {
        format!(
            "issuer `{name}` has no `tenants` of its own, so it can sign for those of `{}`",
            other.name
        )
    } else {
        return;
    };
    loader.warn(
        at,
        cause,
        format!("list the tenants that it speaks for in issuers.{name}.tenants"),
    );
}

fn check_chosen_audience(loader: &mut Loader<'_>, at: &At, policy: &Policy, issuer: &Issuer) {
    let pins = |name: &str| !CLAIMS_THAT_PIN_NOBODY.contains(&name);
    let claims = policy.permissions().map_or(&[][..], |own| &own.claims);
    let is_pinned = claims.iter().any(|(name, _)| pins(name))
        || !policy.tenants.is_any()
        || policy.owner().is_some()
        || policy.allow_if().is_some()
        || !matches!(issuer.tenants, Tenants::Any);
    let open = issuer.patterns.iter().find(|pattern| gives_any_audience(&pattern.text));
    if !is_pinned && let Some(pattern) = open {
        let lack = if claims.is_empty() {
            "this route checks no claim or tenant"
        } else {
            "anyone's token can meet this route's `claims`"
        };
        loader.warn(
            at,
            format!(
                "{} gives a token for any audience to anyone with an account, and {lack}",
                pattern.text
            ),
            "pin the caller in `claims`: repository_owner_id for GitHub, namespace_id for GitLab, or sub",
        );
    }
}

/// A route's issuers so far. Only templates are compared with all others, since there are few.
#[derive(Default)]
struct EarlierIssuers<'a> {
    all: Vec<&'a Issuer>,
    templates: Vec<&'a Issuer>,
    by_literal: HashMap<&'a str, &'a Issuer>,
}

impl<'a> EarlierIssuers<'a> {
    /// Returns an earlier issuer that can match the same `iss`.
    fn add(&mut self, issuer: &'a Issuer) -> Option<&'a Issuer> {
        let texts = || issuer.patterns.iter().map(|pattern| pattern.text.as_str());
        let same = texts().find_map(|text| self.by_literal.get(text));
        let overlaps = |other: &&&Issuer| {
            let mut theirs = other.patterns.iter();
            theirs.any(|theirs| issuer.patterns.iter().any(|own| own.overlaps(theirs)))
        };
        let suspects = if issuer.has_template() {
            &self.all
        } else {
            &self.templates
        };
        let found = same.or_else(|| suspects.iter().find(overlaps)).copied();
        self.all.push(issuer);
        self.templates.extend(issuer.has_template().then_some(issuer));
        self.by_literal.extend(texts().map(|text| (text, issuer)));
        found
    }
}

fn check_host_audiences(loader: &mut Loader<'_>, at: &At, policy: &Policy, matcher: &Matcher) {
    if !policy
        .audiences
        .iter()
        .any(|audience| matches!(audience, Audience::AroundHost(..)))
    {
        return;
    }
    if matcher.hosts.is_empty() {
        let cause = "a {host} audience on a route without `hosts`: the caller chooses Host, so a token for any other service would pass";
        loader.fault(at, cause, "list the route's `hosts`");
    }
    if matcher.hosts.iter().any(|host| matches!(host, HostPattern::Under(_)))
        && !matches!(policy.owner(), Some(OwnerRule::Host))
    {
        let cause = "a {host} audience with wildcard `hosts`: every service under that wildcard is an audience";
        loader.warn(
            at,
            cause,
            "add owner: \"{host}\" and list the hosts in `owners`, or name each host",
        );
    }
}

/// A rule reads the client's headers. The backend never gets those that the gateway removes or fills itself.
pub(super) fn warn_of_replaced_headers(loader: &mut Loader<'_>, list: &RouteList, reserved: &Reserved) {
    for (at, route) in list.places.iter().zip(&list.routes) {
        let rule = route.access.policy().and_then(Policy::allow_if);
        let names = rule
            .into_iter()
            .flat_map(|rule| &rule.headers)
            .filter_map(|name| name.parse().ok());
        for name in names {
            let read_as = as_backends_read(&name);
            let is_filled_here = route
                .forwarding
                .claim_headers
                .claims
                .iter()
                .any(|(own, _)| *own == name);
            if (reserved.has(&read_as) && !is_filled_here) || is_forwarding(&read_as) {
                loader.warn(
                    &at.join("auth").join("allow_if"),
                    format!("the rule reads the client's own `{name}`, which the gateway removes or replaces for the backend"),
                    "test the token's claims instead, or use a header that no route's `forward` fills",
                );
            }
        }
    }
}
