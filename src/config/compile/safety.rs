//! Configs that are well formed, but would admit more than their author means.

use std::collections::{HashMap, HashSet};

use super::loader::Loader;
use super::routes::RouteList;
use crate::auth::rules::{OwnerRule, RuleInput};
use crate::auth::{Audience, Mode, Policy};
use crate::config::read::place::At;
use crate::expression::Variable;
use crate::forward::Reserved;
use crate::forward::headers::{as_backends_read, is_forwarding};
use crate::issuer::{Issuer, Tenants, gives_any_audience, is_entra};
use crate::route::{HostPattern, Matcher, PathPattern};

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
    check_tenant_capture(loader, &at.join("tenants"), policy, &matcher.path, names_tenants);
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

/// A path that names a tenant reads as that tenant's own, but is so only if a rule compares it with the caller's.
fn check_tenant_capture(loader: &mut Loader<'_>, at: &At, policy: &Policy, path: &PathPattern, names_tenants: bool) {
    const WORDS: [&str; 5] = ["t", "org", "organization", "organisation", "realm"];
    /// These may also be resources within a tenant, so they count only where the route says nothing of tenants.
    const OTHER_WORDS: [&str; 4] = ["customer", "company", "workspace", "account"];
    let mut bound: HashSet<_> = HashSet::new();
    let mut has_more = policy.takes_tenant_issuers || (policy.credentials.sources.takes_api_keys && names_tenants);
    for issuer in policy.issuers.iter() {
        match &issuer.tenants {
            Tenants::Listed(ids) => bound.extend(
                ids.iter()
                    .filter(|id| policy.tenants.takes_the_known || policy.tenants.listed.allows(Some(id))),
            ),
            Tenants::Any => has_more |= issuer.has_template() || names_tenants,
        }
    }
    let keys = policy
        .credentials
        .api_keys
        .iter()
        .flat_map(|keys| keys.0.values().take(1000));
    let of_keys: HashSet<_> = keys.filter_map(|key| key.tenant.as_deref()).collect();
    let takes_several = match &policy.tenants.listed {
        // Whoever writes "*" has said that all are welcome.
        Tenants::Any => !names_tenants && (has_more || bound.len() > 1 || of_keys.len() > 1),
        Tenants::Listed(ids) => {
            policy.tenants.takes_the_hosts
                || bound.len() > 1
                || (has_more && (policy.tenants.takes_the_known || ids.len() > 1))
        }
    };
    let is_a_tenant = |word: &str| {
        let word = word.to_ascii_lowercase();
        let stem = word
            .trim_end_matches("id")
            .trim_end_matches("name")
            .trim_end_matches("slug")
            .trim_end_matches(['_', '-', 's']);
        word.contains("tenant") || WORDS.contains(&stem) || (!names_tenants && OTHER_WORDS.contains(&stem))
    };
    let follows_such_a_word = |name: &str| {
        let before = path
            .text
            .split_once(&format!("/{{{name}}}"))
            .and_then(|(before, _)| before.rsplit('/').next());
        before.is_some_and(|word| !word.contains('{') && is_a_tenant(word))
    };
    let is_used = !policy.tenants.captures.is_empty() || policy.owner().is_some();
    let is_read = |name: &str| {
        policy
            .allow_if()
            .is_some_and(|rule| rule.expression.keys_of(Variable::Path).contains(&name))
    };
    let unused = path
        .capture_names()
        .find(|name| (is_a_tenant(name) || follows_such_a_word(name)) && !is_read(name));
    if let Some(name) = unused.filter(|_| takes_several && !is_used) {
        loader.warn(
            at,
            format!("no rule compares {{{name}}} with the caller's tenant, so each of the route's tenants can call every other's path"),
            match policy.tenants.listed {
                Tenants::Any => format!("write tenants: \"{{{name}}}\", or tenants: \"*\" if that is meant"),
                Tenants::Listed(_) => format!("keep `tenants`, and add allow_if: tenant == path.{name}"),
            },
        );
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
