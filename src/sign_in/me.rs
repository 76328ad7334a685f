//! `/.tenantgate/me`: who is signed in, for a page's own scripts.

use bytes::Bytes;
use http::{HeaderValue, Response, header};
use serde_json::{Value, json};

use super::{Visit, with_cookies};
use crate::auth::{Principal, SessionToken};
use crate::error::{Code, Refusal};

impl Visit<'_, '_, '_> {
    pub(super) async fn show_caller(&self) -> Result<Response<Bytes>, Refusal> {
        let context = self.context;
        for session in self.sessions.presented(&context.request.headers, self.host()) {
            let ticket = &session.ticket;
            let Some(issuer) = context.issuer_of_client(&ticket.client_key, ticket.tenant.as_deref()) else {
                continue;
            };
            let Some(resumed) = context.resume(&session, &issuer, SessionToken::Id).await? else {
                continue;
            };
            let caller = Principal::Issued(resumed.claims, &issuer);
            let mut body = json!({
                "subject": caller.subject(),
                "issuer": ticket.iss,
                "tenant": caller.tenant(),
                "roles": Vec::from_iter(caller.roles()),
            });
            for name in ["name", "preferred_username", "email"] {
                if let Some(text) = caller.claims().named_text(name) {
                    body[name] = Value::from(text);
                }
            }
            let mut response = with_cookies(Response::new(format!("{body}\n").into()), resumed.cookies);
            let headers = response.headers_mut();
            headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
            headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            return Ok(response);
        }
        Err(Code::TokenMissing.because("No one is signed in"))
    }
}
