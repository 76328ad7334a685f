//! /token, for each grant, and /introspect.

use std::time::Instant;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use bytes::Bytes;
use http::{Method, Response, StatusCode, header};
use serde_json::json;

use super::delegation::JWT_BEARER;
use super::fault::{Endpoint, Fault};
use super::request::Asked;
use super::{Grant, Issuer};
use crate::demo::backends::json_reply;
use crate::demo::world::{self, API, APP_CLIENT, FORBIDDEN_API, PUBLIC_CLIENT, Tenant, WEB_CLIENT};
use crate::jose::{base64url, decode_any_base64};
use crate::text::sha256;

const OPENID_SCOPES: [&str; 4] = ["openid", "profile", "email", "offline_access"];

impl Issuer {
    pub(super) fn token(&self, asked: &Asked<'_>) -> Result<Response<Bytes>, Fault> {
        self.fail_if_provoked(Endpoint::Token, asked)?;
        if asked.request.method() != Method::POST {
            return Err(Fault::new("invalid_request", "The method must be POST"));
        }
        let (mut grant, nonce) = match asked.require("grant_type")? {
            "client_credentials" => {
                let client = self.authenticate(asked)?;
                if client == PUBLIC_CLIENT {
                    return Err(Fault::new(
                        "unauthorized_client",
                        "A public client cannot use client_credentials",
                    ));
                }
                let tenant = asked.tenant.ok_or(Fault::new(
                    "invalid_request",
                    "client_credentials needs a tenant in the path",
                ))?;
                (asked.grant(tenant, client)?, None)
            }
            "authorization_code" => self.redeem(asked, self.authenticate(asked)?)?,
            "refresh_token" => (self.refresh(asked, self.authenticate(asked)?)?, None),
            JWT_BEARER => (self.on_behalf_of(asked, self.authenticate(asked)?)?, None),
            _ => {
                return Err(Fault::new(
                    "unsupported_grant_type",
                    "The grant_type must be client_credentials, authorization_code, refresh_token or jwt-bearer",
                ));
            }
        };
        grant.is_v2 = asked.is_v2;
        grant.is_encrypted = asked.get("encrypt")? == Some("true");
        if let Some(seconds) = asked.get("lifetime")? {
            grant.lifetime = seconds
                .parse::<i32>()
                .map_err(|_| Fault::new("invalid_request", "The lifetime must be a number of seconds"))?
                .into();
        }
        let mut body =
            json!({"token_type": "Bearer", "expires_in": grant.lifetime, "access_token": self.access_token(&grant)?});
        if grant.user.is_some() && grant.wants_id_token {
            body["id_token"] = self.id_token(&grant, nonce)?.into();
        }
        if grant.user.is_some() && grant.wants_refresh_token {
            body["refresh_token"] = self.refresh_token(grant)?.into();
        }
        Ok(json_reply(StatusCode::OK, &body))
    }

    pub(super) fn introspect(&self, asked: &Asked<'_>) -> Result<Response<Bytes>, Fault> {
        if self.authenticate(asked)? == PUBLIC_CLIENT {
            return Err(Fault::new("invalid_client", "A public client cannot introspect"));
        }
        let mut answer = self
            .state()
            .opaque_tokens
            .get(asked.require("token")?)
            .cloned()
            .unwrap_or_default();
        answer["active"] = answer.is_object().into();
        Ok(json_reply(StatusCode::OK, &answer))
    }

    fn authenticate(&self, asked: &Asked<'_>) -> Result<&'static str, Fault> {
        let basic = asked.request.headers().get(header::AUTHORIZATION).and_then(|line| {
            let (scheme, encoded) = line.to_str().ok()?.split_once(' ')?;
            String::from_utf8(decode_any_base64(encoded).filter(|_| scheme.eq_ignore_ascii_case("basic"))?).ok()
        });
        let (client, secret) = match (
            basic.as_deref().and_then(|pair| pair.split_once(':')),
            asked.get("client_secret")?,
        ) {
            (Some(_), Some(_)) => {
                return Err(Fault::new("invalid_request", "The client authenticates in two ways"));
            }
            (Some(pair), None) => pair,
            (None, secret) => (asked.require("client_id")?, secret.unwrap_or_default()),
        };
        let has_the_secret = verify_slices_are_equal(secret.as_bytes(), self.client_secret.as_bytes()).is_ok();
        match client {
            APP_CLIENT if has_the_secret => Ok(APP_CLIENT),
            WEB_CLIENT if has_the_secret => Ok(WEB_CLIENT),
            PUBLIC_CLIENT if secret.is_empty() => Ok(PUBLIC_CLIENT),
            _ => Err(Fault::new(
                "invalid_client",
                "The client is not known, or its secret is wrong",
            )),
        }
    }

    /// Redeems an authorization code, which is used up by the first attempt, right or wrong.
    fn redeem(&self, asked: &Asked<'_>, client: &str) -> Result<(Grant, Option<String>), Fault> {
        let (code, verifier, redirect_uri) = (
            asked.require("code")?,
            asked.require("code_verifier")?,
            asked.require("redirect_uri")?,
        );
        let codes = &mut self.state().codes;
        let pending = codes
            .iter()
            .position(|pending| pending.code == code)
            .and_then(|place| codes.remove(place));
        let pending = pending
            .filter(|pending| pending.expires > Instant::now())
            .ok_or(Fault::new("invalid_grant", "The code is unknown, used or expired"))?;
        if pending.grant.client != client
            || pending.redirect_uri != redirect_uri
            || asked.tenant.is_some_and(|tenant| tenant.id != pending.grant.tenant.id)
        {
            return Err(Fault::new(
                "invalid_grant",
                "The code is for another client, tenant or redirect_uri",
            ));
        }
        if base64url(sha256(verifier.as_bytes())) != pending.challenge {
            return Err(Fault::new(
                "invalid_grant",
                "The code_verifier does not match the code_challenge",
            ));
        }
        Ok((pending.grant, pending.nonce))
    }
}

impl Asked<'_> {
    /// Builds the grant. Its resource comes from v1's `resource`, or from v2's scopes of the form RESOURCE/NAME.
    pub(super) fn grant(&self, tenant: &'static Tenant, client: &'static str) -> Result<Grant, Fault> {
        let (mut resource, mut scopes) = (self.get("resource")?, Vec::new());
        let words = self.get("scope")?.unwrap_or_default().split_whitespace();
        for word in words.clone().filter(|word| !OPENID_SCOPES.contains(word)) {
            let (own, name) = word
                .rsplit_once('/')
                .map_or((None, word), |(own, name)| (Some(own), name));
            if own.is_some_and(|own| *resource.get_or_insert(own) != own) {
                return Err(Fault::new(
                    "invalid_request",
                    "The scopes are of more than one resource",
                ));
            }
            scopes.extend((name != ".default").then(|| name.to_owned()));
        }
        // An application that only signs users in names no resource.
        let is_a_sign_in = client == WEB_CLIENT && words.clone().any(|word| word == "openid");
        match resource.or(is_a_sign_in.then_some(API)).ok_or(Fault::new(
            "invalid_request",
            "Name a resource, or a scope such as https://api.example.com/.default",
        ))? {
            FORBIDDEN_API => Err(Fault {
                status: StatusCode::FORBIDDEN,
                ..Fault::new("invalid_resource", "The client may not use this resource")
            }),
            resource if world::is_resource(resource) => Ok(Grant {
                scopes,
                wants_refresh_token: words.clone().any(|word| word == "offline_access"),
                wants_id_token: words.clone().any(|word| word == "openid"),
                ..Grant::new(tenant, client, resource)
            }),
            _ => Err(Fault::new(
                "invalid_resource",
                "The resource is not known. Use https://api.example.com, or a URL on localhost",
            )),
        }
    }
}
