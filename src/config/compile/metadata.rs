//! A route's `resource_metadata`.

use serde_json::{Value, json};
use url::{Position, Url};

use super::loader::Loader;
use crate::auth::{BindingMode, Policy};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::issuer::check_url;
use crate::jose::PROOF_ALGORITHMS;
use crate::respond::{Document, Documents, MetadataLink, Style};
use crate::route::Matcher;
use crate::snapshot::Route;
use crate::text::fits_a_challenge;

const DPOP_REQUIRED: &str = "dpop_bound_access_tokens_required";

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

pub(super) fn compile(
    loader: &mut Loader<'_>,
    at: &At,
    entry: file::ResourceMetadata,
    (route, matcher): (&Route, &Matcher),
    documents: &mut Documents,
) -> Option<MetadataLink> {
    let Some(policy) = route.access.policy() else {
        return loader.fail(
            at,
            "a public route needs no token, so `resource_metadata` has nothing to say",
            "remove it, or give the route `auth`",
        );
    };
    if route.style == Style::Appconfig {
        let cause = "clients read `resource_metadata` only from a challenge that begins with Bearer, and those of the appconfig style do not";
        return loader.fail(at, cause, "choose another style in `errors`");
    }
    let is_plain = |url: &Url| {
        url.query().is_none() && url.fragment().is_none() && url.username().is_empty() && fits_a_challenge(url.as_str())
    };
    let Some(resource) = check_url(&entry.resource, false).ok().filter(is_plain) else {
        let cause = "`resource` is not an https URL without a query or fragment";
        return loader.fail(
            &at.join("resource"),
            cause,
            "write the URL that clients call, such as https://api.example.com/mcp",
        );
    };
    let servers = servers(loader, &at.join("authorization_servers"), &entry, policy);
    let scopes = match entry.scopes {
        Some(list) if list.0.is_empty() => Vec::new(),
        Some(list) => super::access::scopes(loader, &at.join("scopes"), Some(list)),
        None => policy.scopes().into_iter().map(Into::into).collect(),
    };

    let path = format!(
        "{WELL_KNOWN}{}",
        Some(resource.path()).filter(|path| *path != "/").unwrap_or_default()
    );
    let link = MetadataLink {
        url: format!("{}{path}", &resource[..Position::BeforePath]),
        scope: Some(scopes.join(" ")).filter(|scope| !scope.is_empty()),
    };
    let document = Document {
        host: resource.host_str().unwrap_or_default().into(),
        path,
        matchers: vec![matcher.clone()],
        json: describe(&entry.resource, &servers, &scopes, policy).to_string().into(),
    };
    if add(documents, document).is_none() {
        let cause = "an earlier route has another spelling of this `resource`, and only one can be served";
        loader.fault(&at.join("resource"), cause, "write the same URL in both");
    }
    Some(link)
}

fn servers(loader: &mut Loader<'_>, at: &At, entry: &file::ResourceMetadata, policy: &Policy) -> Vec<String> {
    let mut servers = loader.filled(at, entry.authorization_servers.clone());
    if entry.authorization_servers.is_none() {
        let literal = policy
            .issuers
            .iter()
            .flat_map(|issuer| &issuer.patterns)
            .filter(|pattern| !pattern.is_template());
        servers.extend(
            literal
                .filter(|pattern| pattern.text.starts_with("http"))
                .map(|pattern| pattern.text.clone()),
        );
    }
    if servers.is_empty()
        || servers
            .iter()
            .any(|server| !Url::parse(server).is_ok_and(|url| url.has_host()) || server.contains('{'))
    {
        let cause = "`authorization_servers` needs the URL of an issuer, with no {tenantid}";
        loader.fault(at, cause, "list the iss of each issuer that clients may sign in to");
    }
    servers
}

fn describe(resource: &str, servers: &[String], scopes: &[String], policy: &Policy) -> Value {
    let mut document =
        json!({"resource": resource, "authorization_servers": servers, "bearer_methods_supported": ["header"]});
    if !scopes.is_empty() {
        document["scopes_supported"] = scopes.into();
    }
    if let Some(need) = policy.binding().and_then(|binding| binding.dpop) {
        document["dpop_signing_alg_values_supported"] = PROOF_ALGORITHMS.split(' ').collect();
        document[DPOP_REQUIRED] = (need == BindingMode::Required).into();
    }
    if policy.binding().is_some_and(|binding| binding.certificate.is_some()) {
        document["tls_client_certificate_bound_access_tokens"] = true.into();
    }
    document
}

/// Routes that name one resource share its document, which then lists the servers and scopes of all.
fn add(documents: &mut Documents, new: Document) -> Option<()> {
    let is_same_place =
        |own: &&mut Document| own.host == new.host && own.path.trim_end_matches('/') == new.path.trim_end_matches('/');
    let Some(own) = documents.0.iter_mut().find(is_same_place) else {
        documents.0.push(new);
        return Some(());
    };
    let [mut merged, more] =
        [&own.json, &new.json].map(|json| serde_json::from_slice::<Value>(json).unwrap_or_default());
    for name in ["authorization_servers", "scopes_supported"] {
        let mut items = merged[name].as_array().cloned().unwrap_or_default();
        let added: Vec<_> = more[name]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|item| !items.contains(item))
            .cloned()
            .collect();
        if !added.is_empty() {
            items.extend(added);
            merged[name] = items.into();
        }
    }
    let requires_dpop = merged[DPOP_REQUIRED] == true && more[DPOP_REQUIRED] == true;
    for (name, value) in more.as_object().into_iter().flatten() {
        if merged.get(name).is_none() {
            merged[name] = value.clone();
        }
    }
    if let Some(required) = merged.get_mut(DPOP_REQUIRED) {
        *required = requires_dpop.into();
    }
    own.json = merged.to_string().into();
    own.matchers.extend(new.matchers);
    (merged["resource"] == more["resource"]).then_some(())
}
