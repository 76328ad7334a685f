//! The keys of `auth` that say where credentials are found.

use http::HeaderName;

use super::data;
use super::loader::Loader;
use crate::auth::{API_KEY, CredentialRules, MOST_AUXILIARY, Sources};
use crate::config::read::file;
use crate::config::read::place::At;
use crate::forward::is_gateway_header;
use crate::respond::Cors;

pub(super) fn compile(loader: &mut Loader<'_>, at: &At, auth: &file::Auth, cors: Option<&Cors>) -> CredentialRules {
    let auxiliary_max = auth.auxiliary.max.map_or(MOST_AUXILIARY, |max| max.0);
    if auxiliary_max > MOST_AUXILIARY || auth.auxiliary.min.is_some_and(|min| min.0 > auxiliary_max) {
        let place = at
            .join("auxiliary")
            .join(if auxiliary_max > MOST_AUXILIARY { "max" } else { "min" });
        loader.fault(
            &place,
            "the number of auxiliary tokens is out of range",
            "keep min <= max <= 3",
        );
    }
    let sources = sources(loader, at, auth);
    if auth.ignore_authorization {
        check_ignoring(loader, &at.join("ignore_authorization"), auth);
    }
    if sources.takes_api_keys && sources.headers.contains(&API_KEY) {
        let cause = "x-api-key is where this route takes API keys, so it cannot carry tokens too";
        loader.fault(&at.join("token_sources"), cause, "take tokens from another header");
    }
    let origins = cors.into_iter().flat_map(|cors| &cors.origins);
    CredentialRules {
        sources,
        cookie_origins: origins.filter(|origin| *origin != "*").cloned().collect(),
        hmac_keys: auth
            .hmac_keys_file
            .as_ref()
            .and_then(|name| data::hmac_keys(loader, &at.join("hmac_keys_file"), name)),
        api_keys: auth
            .api_keys_file
            .as_ref()
            .and_then(|name| data::api_keys(loader, &at.join("api_keys_file"), name)),
        auxiliary_max,
    }
}

pub(super) fn sources(loader: &mut Loader<'_>, at: &At, auth: &file::Auth) -> Sources {
    let mut sources = Sources {
        ignores_authorization: auth.ignore_authorization,
        takes_dpop: auth.dpop.is_some(),
        takes_api_keys: auth.api_keys_file.is_some(),
        ..Sources::default()
    };
    for (place, entry) in auth.token_sources.iter().enumerate() {
        add_source(loader, &at.join("token_sources").join(place), entry, &mut sources);
    }
    sources
}

fn add_source(loader: &mut Loader<'_>, at: &At, entry: &file::TokenSource, sources: &mut Sources) {
    fn add<T: PartialEq>(list: &mut Vec<T>, item: Option<T>) {
        list.extend(item.filter(|item| !list.contains(item)));
    }
    match (&entry.header, &entry.query, &entry.cookie) {
        // Authorization is read anyway, so it needs no entry.
        (Some(name), None, None) if name.eq_ignore_ascii_case("authorization") && !sources.ignores_authorization => {}
        (Some(name), None, None) => add(&mut sources.headers, free_header(loader, at, name)),
        (None, Some(name), None) => add(&mut sources.parameters, Some(name.to_ascii_lowercase())),
        (None, None, Some(name)) if name.contains([' ', ';', ',', '=', '"']) || !name.is_ascii() => {
            loader.fault(
                at,
                format!("`{}` is not one cookie's name", **name),
                "write {cookie: NAME} for each cookie",
            );
        }
        (None, None, Some(name)) => add(&mut sources.cookies, Some(name.to_string())),
        _ => loader.fault(
            at,
            "a token source needs one of `header`, `query` and `cookie`",
            "write {header: NAME}, {query: NAME} or {cookie: NAME}",
        ),
    }
}

fn check_ignoring(loader: &mut Loader<'_>, at: &At, auth: &file::Auth) {
    let signs_in = auth.sign_in.as_ref().is_some_and(|own| own.0.is_some());
    if auth.token_sources.is_empty() && auth.api_keys_file.is_none() && !signs_in {
        let cause = "with `ignore_authorization` and no `token_sources`, no token could be found";
        loader.fault(at, cause, "list where the token comes in `token_sources`");
    }
    if auth.hmac_keys_file.is_some() {
        let cause = "HMAC credentials come in Authorization, which this route ignores";
        loader.fault(at, cause, "remove `ignore_authorization` or `hmac_keys_file`");
    }
}

/// A header's name that means nothing to the gateway itself.
pub(super) fn free_header(loader: &mut Loader<'_>, at: &At, name: &str) -> Option<HeaderName> {
    match name.parse() {
        Ok(header) if is_gateway_header(&header) => loader.fail(
            at,
            format!("the gateway itself uses the header `{name}`"),
            "choose another name",
        ),
        Ok(header) => Some(header),
        Err(_) => loader.fail(
            at,
            format!("`{name}` is not a header name"),
            "use letters, digits and hyphens",
        ),
    }
}
