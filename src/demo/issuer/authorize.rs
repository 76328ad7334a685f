//! /authorize: the authorization code flow with PKCE. `login_hint` signs a user in, with no page.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Response, StatusCode, header};
use url::Url;

use super::fault::{Endpoint, Fault};
use super::keys::random_text;
use super::request::Asked;
use super::state::PendingCode;
use super::{Grant, Issuer};
use crate::demo::world::{self, APP_CLIENT, PUBLIC_CLIENT, USERS, WEB_CLIENT};
use crate::net::simple_server::reply;

const CODE_LIFE: Duration = Duration::from_secs(600);
const MOST_CODES: usize = 1024;
const LONGEST_REQUEST: usize = 8 << 10;

impl Issuer {
    pub(super) fn authorize(&self, asked: &Asked<'_>) -> Response<Bytes> {
        let is_known = matches!(
            asked.get("client_id"),
            Ok(Some(APP_CLIENT | PUBLIC_CLIENT | WEB_CLIENT))
        );
        let registered = asked
            .get("redirect_uri")
            .ok()
            .flatten()
            .filter(|uri| is_known && world::is_local_url(uri));
        // Redirecting to an address that is not the client's would be an open redirect (RFC 6749, 4.1.2.1).
        let Some(mut location) = registered.and_then(|uri| Url::parse(uri).ok()) else {
            let page = "<!doctype html><title>Sign-in failed</title><h1>Sign-in failed</h1><p>invalid_request: the client_id is not known, \
                or the redirect_uri is not registered for it. Any address on localhost is registered.</p>\n";
            return reply(StatusCode::BAD_REQUEST, "text/html; charset=utf-8", page);
        };
        match self.issue_code(asked) {
            Ok(code) => location.query_pairs_mut().append_pair("code", &code).finish(),
            Err(fault) => location
                .query_pairs_mut()
                .append_pair("error", fault.error)
                .append_pair("error_description", &fault.description)
                .finish(),
        };
        if let Ok(Some(state)) = asked.get("state") {
            location.query_pairs_mut().append_pair("state", state);
        }
        let mut response = reply(StatusCode::FOUND, "text/plain", "");
        response
            .headers_mut()
            .extend(location.as_str().parse().ok().map(|value| (header::LOCATION, value)));
        response
    }

    fn issue_code(&self, asked: &Asked<'_>) -> Result<String, Fault> {
        self.fail_if_provoked(Endpoint::Authorize, asked)?;
        if asked.parameters.iter().map(|(_, value)| value.len()).sum::<usize>() > LONGEST_REQUEST {
            return Err(Fault::new("invalid_request", "The request is too long"));
        }
        if asked.require("response_type")? != "code" {
            return Err(Fault::new(
                "unsupported_response_type",
                "The response_type must be code",
            ));
        }
        let named = asked.require("client_id")?;
        let Some(client) = [PUBLIC_CLIENT, WEB_CLIENT].into_iter().find(|own| *own == named) else {
            return Err(Fault::new(
                "unauthorized_client",
                "This client is a daemon and cannot sign users in",
            ));
        };
        let challenge = asked.require("code_challenge")?;
        if asked.get("code_challenge_method")? != Some("S256") || challenge.len() != 43 {
            return Err(Fault::new("invalid_request", "PKCE with S256 is required"));
        }
        let name = asked
            .get("login_hint")?
            .and_then(|hint| hint.split('@').next())
            .unwrap_or(USERS[0].name);
        let user = USERS
            .iter()
            .find(|user| user.name == name)
            .ok_or(Fault::new("access_denied", "There is no such user"))?;
        let tenant = asked.tenant.unwrap_or(user.home);
        if tenant.id != user.home.id && !user.is_guest_elsewhere {
            return Err(Fault::new(
                "access_denied",
                "The user is not a member or guest of this tenant",
            ));
        }
        let code = random_text()?;
        let pending = PendingCode {
            code: code.clone(),
            grant: Grant {
                user: Some(user),
                ..asked.grant(tenant, client)?
            },
            redirect_uri: asked.require("redirect_uri")?.into(),
            challenge: challenge.into(),
            nonce: asked.get("nonce")?.map(str::to_owned),
            expires: Instant::now() + CODE_LIFE,
        };
        let codes = &mut self.state().codes;
        codes.push_front(pending);
        codes.truncate(MOST_CODES);
        Ok(code)
    }
}
