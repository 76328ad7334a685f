//! A small OAuth 2.0 server in Entra's manner, for developing clients offline.

mod authorize;
mod delegation;
mod fault;
mod grant;
mod keys;
mod mint;
mod provoke;
mod request;
mod state;
mod token;

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use serde_json::json;

pub(super) use grant::Grant;
pub(super) use state::Issuer;

use self::fault::{Endpoint, Fault};
use self::keys::Signer;
use self::request::Asked;
use super::backends::json_reply;
use super::world::{self};
use crate::issuer::TENANT_ID;
use crate::net::simple_server;
use crate::net::tls::{self, ServerConfigs};
use crate::share::Caller;

const TLS_HANDSHAKE: u8 = 0x16;
const MOST_KEYS: usize = 8;

impl Issuer {
    /// Serves both TLS and plain HTTP on one port. Plain HTTP is for clients that cannot be given a CA.
    pub(super) async fn serve(self: Arc<Self>, listener: tokio::net::TcpListener, tls: Arc<ServerConfigs>) {
        let connect = |stream: tokio::net::TcpStream| {
            let (issuer, tls) = (Arc::clone(&self), Arc::clone(&tls));
            async move {
                let mut first = [0];
                if stream.peek(&mut first).await.is_ok() && first != [TLS_HANDSHAKE] {
                    let base = format!("http://127.0.0.1:{}", issuer.port);
                    simple_server::converse(stream, |request| issuer.answer(request, &base)).await;
                } else if let Ok(stream) = tls::accept(&tls, stream, Caller::GATEWAY).await {
                    simple_server::converse(stream, |request| issuer.answer(request, &issuer.base)).await;
                }
            }
        };
        simple_server::accept(listener, connect).await;
    }

    fn answer(&self, request: &Request<Bytes>, base: &str) -> Response<Bytes> {
        let mut response = self.route(request, base).unwrap_or_else(|fault| fault.to_json(request));
        response
            .headers_mut()
            .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }

    fn route(&self, request: &Request<Bytes>, base: &str) -> Result<Response<Bytes>, Fault> {
        let query = request.uri().query().unwrap_or_default().as_bytes();
        let parameters = [query, request.body()]
            .into_iter()
            .flat_map(|form| form_urlencoded::parse(form).into_owned())
            .collect();
        let mut segments: Vec<_> = request
            .uri()
            .path()
            .split('/')
            .filter(|segment| !segment.is_empty())
            .collect();
        // The short paths, such as /TENANT/token, are v2.
        let is_v2 = segments.contains(&"v2.0") || (segments.len() == 2 && !segments.contains(&"oauth2"));
        segments.retain(|segment| !matches!(*segment, "v2.0" | "oauth2" | "discovery"));
        let mut asked = Asked {
            request,
            parameters,
            tenant: None,
            is_v2,
        };
        let (tenant, endpoint) = match (request.method(), segments.as_slice()) {
            (&Method::POST, ["rotate"]) => return self.rotate(&asked),
            (&Method::POST, ["provoke"]) => return self.provoke(&asked),
            (_, [tenant, endpoint @ ..]) if !endpoint.is_empty() => (*tenant, endpoint),
            _ => return Err(Fault::no_such_path()),
        };
        if !matches!(tenant, "common" | "organizations") {
            asked.tenant = Some(world::tenant(tenant).ok_or(Fault::new("invalid_request", "The tenant is not known"))?);
        }
        match endpoint {
            [".well-known", "openid-configuration"] => Ok(self.discovery(&asked, base, tenant)),
            ["keys"] => {
                self.fail_if_provoked(Endpoint::Keys, &asked)?;
                Ok(json_reply(
                    StatusCode::OK,
                    &json!({"keys": self.state().signers.iter().map(Signer::jwk).collect::<Vec<_>>()}),
                ))
            }
            ["authorize"] => Ok(self.authorize(&asked)),
            ["token"] => self.token(&asked),
            ["introspect"] => self.introspect(&asked),
            _ => Err(Fault::no_such_path()),
        }
    }

    fn discovery(&self, asked: &Asked<'_>, base: &str, named: &str) -> Response<Bytes> {
        let (tenant, version) = (
            asked.tenant.map(|tenant| tenant.id),
            if asked.is_v2 { "v2.0/" } else { "" },
        );
        let endpoint = |kind: &str, name: &str| format!("{base}/{}/{kind}/{version}{name}", tenant.unwrap_or(named));
        let document = json!({
            "issuer": self.iss(tenant.unwrap_or(TENANT_ID), asked.is_v2),
            "authorization_endpoint": endpoint("oauth2", "authorize"),
            "token_endpoint": endpoint("oauth2", "token"),
            "introspection_endpoint": endpoint("oauth2", "introspect"),
            "jwks_uri": endpoint("discovery", "keys"),
            "grant_types_supported": ["authorization_code", "client_credentials", "refresh_token", delegation::JWT_BEARER],
            "response_types_supported": ["code"],
            "response_modes_supported": ["query"],
            "code_challenge_methods_supported": ["S256"],
            "token_endpoint_auth_methods_supported": ["client_secret_post", "client_secret_basic", "none"],
            "subject_types_supported": ["pairwise"],
            "id_token_signing_alg_values_supported": ["RS256"],
        });
        json_reply(StatusCode::OK, &document)
    }

    fn rotate(&self, asked: &Asked<'_>) -> Result<Response<Bytes>, Fault> {
        let (signer, mut state) = (Signer::generate()?, self.state());
        state.signers.push_front(signer);
        state.signers.truncate(if asked.get("retire")? == Some("true") {
            1
        } else {
            MOST_KEYS
        });
        Ok(json_reply(
            StatusCode::OK,
            &json!({"keys": state.signers.iter().map(|signer| &signer.kid).collect::<Vec<_>>()}),
        ))
    }
}
