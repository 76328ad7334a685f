//! A route's `auth`.

use std::sync::Arc;

use super::loader::{Loader, Named};
use super::{binding, credentials, foreign_syntax, issuers, linked, safety, sessions};
use crate::auth::rules::{AllowIf, OwnerRule, Permissions, Rule, RuleInput};
use crate::auth::{Audience, Mode, Policy, SessionToken, Signer, TenantRule};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::config::read::value::{ClaimValue, List, Map};
use crate::dialect::Dialect;
use crate::expression::{Variable, Vocabulary};
use crate::issuer::{Issuer, Issuers, Tenants};
use crate::limit::RouteLimit;
use crate::proxy::Upstream;
use crate::respond::Cors;
use crate::route::{Matcher, PathPattern};
use crate::text::{fits_a_challenge, suggest};

const NO_FOLDER: &str = "add tenants: {dir: FOLDER} at the top of the config";

/// The sections that routes refer to.
pub(super) struct Context<'a> {
    pub(super) issuers: &'a Named<Issuer>,
    pub(super) upstreams: &'a Named<Upstream>,
    pub(super) rate_limits: &'a Named<RouteLimit>,
    pub(super) has_owners: bool,
    pub(super) has_tenants: bool,
    pub(super) has_sessions: bool,
    pub(super) asks_for_certificates: bool,
    /// The signer is `Some(None)` if `signing` is faulty.
    pub(super) signer: Option<Option<&'a Arc<Signer>>>,
    pub(super) dialect: Option<Dialect>,
}

pub(super) fn policy(
    loader: &mut Loader<'_>,
    at: &At,
    auth: file::Auth,
    matcher: &Matcher,
    cors: Option<&Cors>,
    context: &Context<'_>,
) -> Policy {
    let (path, auxiliary_at) = (&matcher.path, at.join("auxiliary"));
    let names_tenants = auth.tenants.is_some() || auth.owner.is_some();
    let credentials = credentials::compile(loader, at, &auth, cors);
    let binding = binding::compile(
        loader,
        at,
        &auth,
        context.asks_for_certificates || context.dialect.is_some(),
    );
    // No `..`, so that a new key does not compile until it is used. The calls above have read those that are skipped.
    let file::Auth {
        mode,
        issuers,
        tenant_issuers,
        sign_in,
        audiences: listed_audiences,
        service_name,
        tenants,
        owner,
        scopes: all_scopes,
        scopes_any_of,
        roles,
        app_roles,
        claims,
        allow_if: rule_text,
        auxiliary,
        linked,
        step_up,
        close_websockets_at_expiry,
        hmac_keys_file,
        api_keys_file,
        token_sources: _,
        ignore_authorization: _,
        dpop: _,
        dpop_nonce_file: _,
        certificate_binding: _,
    } = auth;
    let names_issuers = tenant_issuers || issuers.as_ref().is_some_and(|names| !names.0.is_empty());
    let sign_in = sign_in.and_then(|own| own.0);
    let has_audiences = listed_audiences.is_some() || service_name.is_some();
    let takes_tokens = api_keys_file.is_none() || names_issuers || has_audiences || sign_in.is_some();
    let takes_only_sessions = !has_audiences && sign_in.as_ref().is_some_and(|own| own.token == SessionToken::Id);
    let of_sign_in = sign_in.as_ref().and_then(|own| own.issuer.as_ref());
    let mut issuers = match issuers {
        _ if !takes_tokens => Vec::new(),
        None if tenant_issuers => Vec::new(),
        None if let Some(name) = of_sign_in => Vec::from_iter(context.issuers.entries.get(&name.0).cloned().flatten()),
        names => route_issuers(
            loader,
            at,
            names,
            context.issuers,
            hmac_keys_file.is_some() || tenant_issuers,
        ),
    };
    if tenant_issuers && !context.has_tenants {
        loader.fault(
            &at.join("tenant_issuers"),
            "`tenant_issuers` is set, but the config has no `tenants`",
            NO_FOLDER,
        );
    }
    let permissions = Permissions {
        claims: accepted_claims(loader, &at.join("claims"), claims),
        scopes: scopes(loader, &at.join("scopes"), all_scopes),
        scopes_any_of: scopes(loader, &at.join("scopes_any_of"), scopes_any_of),
        roles: loader.filled(&at.join("roles"), roles),
        app_roles: loader.filled(&at.join("app_roles"), app_roles),
    };
    let introspecting = introspecting(loader, &at.join("issuers"), &issuers);
    let route_scopes = [&permissions.scopes[..], &permissions.scopes_any_of].concat();
    let sign_in = sign_in.and_then(|entry| {
        sessions::sign_in(
            loader,
            &at.join("sign_in"),
            entry,
            (&mut issuers, tenant_issuers),
            &route_scopes,
            context,
        )
    });
    let rules = [
        owner
            .and_then(|text| owner_rule(loader, &at.join("owner"), &text, path))
            .map(Rule::Owner),
        auxiliary
            .min
            .filter(|min| min.0 > 0)
            .map(|min| Rule::AuxiliaryCount(min.0)),
        binding.map(Rule::Binding),
        Some(Rule::Permissions(permissions)),
        rule_text
            .and_then(|text| allow_if(loader, &at.join("allow_if"), &text, path))
            .map(Rule::AllowIf),
        step_up.map(|entry| Rule::StepUp(binding::step_up(loader, &at.join("step_up"), entry))),
        linked
            .and_then(|entry| linked::compile(loader, &at.join("linked"), entry))
            .map(|rule| Rule::Linked(rule.into())),
    ];
    let described = |rule: Rule| {
        let description = rule.describe();
        (rule, description)
    };
    let policy = Policy {
        mode,
        exempts_guests: mode == Mode::Optional,
        introspecting,
        issuers: Issuers::new(issuers),
        takes_tenant_issuers: tenant_issuers,
        audiences: if takes_tokens && !takes_only_sessions {
            audiences(
                loader,
                at,
                listed_audiences,
                service_name.as_ref().map(|name| name.as_str()),
            )
        } else {
            Vec::new()
        },
        tenants: tenant_rule(loader, &at.join("tenants"), tenants, path, context),
        rules: rules.into_iter().flatten().map(described).collect(),
        credentials,
        sign_in,
        auxiliary_tenants: tenant_rule(loader, &auxiliary_at.join("tenants"), auxiliary.tenants, path, context),
        trusted_clients: auxiliary.trusted_clients.into_strings(),
        close_websockets_at_expiry,
    };
    if policy.reads(&RuleInput::Owners) && !context.has_owners {
        let cause = "this route looks up owners, but there are none, so every look-up refuses";
        loader.warn(at, cause, "add `owners` or `owners_file`");
    }
    sessions::warn_of_unmeetable_rules(loader, &at.join("sign_in"), &policy);
    warn_of_foreign_syntax(loader, at, &policy);
    safety::check_policy(loader, at, &policy, matcher, names_tenants);
    policy
}

fn accepted_claims(loader: &mut Loader<'_>, at: &At, claims: Map<List<ClaimValue>>) -> Vec<(String, Vec<String>)> {
    let claim = |(name, values): (String, List<ClaimValue>)| {
        if values.0.is_empty() {
            let cause = format!("the claim `{name}` has no values");
            loader.fault(&at.join(&name), cause, "list the values that pass");
        }
        (name, values.0.into_iter().map(|value| value.0).collect())
    };
    claims.0.into_iter().map(claim).collect()
}

fn warn_of_foreign_syntax(loader: &mut Loader<'_>, at: &At, policy: &Policy) {
    let Some(permissions) = policy.permissions() else {
        return;
    };
    let audiences: Vec<_> = policy
        .audiences
        .iter()
        .map(|own| own.for_host("{host}").into_owned())
        .collect();
    let lists = [
        (at.join("audiences"), &audiences),
        (at.join("scopes"), &permissions.scopes),
        (at.join("scopes_any_of"), &permissions.scopes_any_of),
        (at.join("roles"), &permissions.roles),
        (at.join("app_roles"), &permissions.app_roles),
        (at.join("auxiliary").join("trusted_clients"), &policy.trusted_clients),
    ];
    let (claims, at) = (permissions.claims.iter(), at.join("claims"));
    let names = claims
        .clone()
        .filter_map(|(name, _)| foreign_syntax::of_claim_name(name));
    for (at, values) in lists
        .into_iter()
        .chain(claims.map(|(name, values)| (at.join(name), values)))
    {
        loader.doubt(&at, values.iter().filter_map(|value| foreign_syntax::of_value(value)));
    }
    loader.doubt(&at, names);
}

fn route_issuers(
    loader: &mut Loader<'_>,
    at: &At,
    names: Option<List>,
    known: &Named<Issuer>,
    takes_others: bool,
) -> Vec<Arc<Issuer>> {
    let mut names = match (names, known.entries.len()) {
        (None, 1) => known.entries.keys().cloned().collect(),
        (None, 0) if takes_others => Vec::new(),
        (None, _) => {
            loader.fault(
                at,
                "`auth` names no issuers",
                "add issuers: [NAME], with names from the top-level `issuers`",
            );
            Vec::new()
        }
        (Some(names), _) if takes_others => names.into_strings(),
        (names, _) => loader.filled(&at.join("issuers"), names),
    };
    names.dedup();
    names
        .iter()
        .filter_map(|name| known.find(loader, &at.join("issuers"), name))
        .collect()
}

fn introspecting(loader: &mut Loader<'_>, at: &At, issuers: &[Arc<Issuer>]) -> Option<Arc<Issuer>> {
    let mut asked = issuers.iter().filter(|issuer| issuer.introspector.is_some());
    let first = asked.next()?;
    if let Some(second) = asked.next() {
        let cause = format!(
            "issuers `{}` and `{}` both introspect, so each would be shown the other's tokens",
            first.name, second.name
        );
        loader.fault(at, cause, "give each a route of its own");
    }
    Some(Arc::clone(first))
}

fn audiences(loader: &mut Loader<'_>, at: &At, listed: Option<List>, service_name: Option<&str>) -> Vec<Audience> {
    let mut texts = listed.unwrap_or_default().into_strings();
    texts.extend(
        service_name
            .into_iter()
            .flat_map(|name| [name.to_owned(), format!("https://{name}")]),
    );
    if texts.is_empty() {
        let cause = "`auth` has no audience, so a token for any other service would pass";
        loader.fault(
            &at.join("audiences"),
            cause,
            "add `audiences` with the aud of this API's tokens, or `service_name`",
        );
    }
    for text in texts
        .iter()
        .filter(|text| text.replacen("{host}", "", 1).contains(['{', '}']))
    {
        loader.fault(
            &at.join("audiences"),
            format!("`{text}` has an unknown or repeated placeholder"),
            "an audience is exact, but for one {host}",
        );
    }
    texts.iter().map(|text| Audience::new(text)).collect()
}

pub(super) fn scopes(loader: &mut Loader<'_>, at: &At, list: Option<List>) -> Vec<String> {
    let scopes = loader.filled(at, list);
    for scope in scopes.iter().filter(|scope| !fits_a_challenge(scope)) {
        loader.fault(
            at,
            format!("`{scope}` is not one scope"),
            "write several as a list, such as [Data.Read, Data.Write]",
        );
    }
    scopes
}

fn allow_if(loader: &mut Loader<'_>, at: &At, text: &str, path: &PathPattern) -> Option<AllowIf> {
    let vocabulary = Vocabulary {
        variables: &[&Variable::OF_A_TOKEN[..], &Variable::OF_A_REQUEST].concat(),
        captures: &path.capture_names().collect::<Vec<_>>(),
    };
    let expression = loader.expression(at, text, &vocabulary)?;
    Some(AllowIf::new(
        expression,
        path.capture_names().map(str::to_owned).collect(),
    ))
}

fn tenant_rule(
    loader: &mut Loader<'_>,
    at: &At,
    list: Option<List>,
    path: &PathPattern,
    context: &Context<'_>,
) -> TenantRule {
    let items = loader.filled(at, list);
    if items.is_empty() {
        return TenantRule {
            listed: Tenants::Any,
            captures: Vec::new(),
            takes_the_hosts: false,
            takes_the_known: false,
        };
    }
    let (mut captures, ids): (Vec<_>, Vec<_>) = items.into_iter().partition(|item| item.starts_with('{'));
    if !captures.is_empty() && ids == ["*"] {
        loader.fault(
            at,
            "\"*\" admits every tenant, so the capture beside it does nothing",
            "keep one of them",
        );
    }
    let mut take = |word: &str| {
        let is_a_capture = path.capture_names().any(|name| word.trim_matches(['{', '}']) == name);
        let is_found = captures.extract_if(.., |item| item == word && !is_a_capture).count() > 0;
        if is_found && !context.has_tenants {
            loader.fault(
                at,
                format!("`{word}` is not a capture, and the config has no `tenants`"),
                NO_FOLDER,
            );
        }
        is_found
    };
    TenantRule {
        takes_the_hosts: take("{host}"),
        takes_the_known: take("{known}"),
        listed: issuers::tenants(loader, at, ids),
        captures: captures
            .iter()
            .filter_map(|text| capture(loader, at, text, path))
            .collect(),
    }
}

fn owner_rule(loader: &mut Loader<'_>, at: &At, text: &str, path: &PathPattern) -> Option<OwnerRule> {
    match text {
        "{host}" => Some(OwnerRule::Host),
        _ if text.contains(['{', '}']) => capture(loader, at, text, path).map(OwnerRule::Capture),
        _ => Some(OwnerRule::Literal(text.into())),
    }
}

/// The place of `{name}` among the path's captures.
fn capture(loader: &mut Loader<'_>, at: &At, text: &str, path: &PathPattern) -> Option<usize> {
    let known: Vec<String> = path.capture_names().map(|name| format!("{{{name}}}")).collect();
    known.iter().position(|own| own == text).or_else(|| {
        let remedy = if known.is_empty() {
            format!("put {text} in the route's path")
        } else {
            suggest(text, known.iter().map(String::as_str))
        };
        loader.fail(
            at,
            format!("`{text}` is not a capture of the path {}", path.text),
            remedy,
        )
    })
}
