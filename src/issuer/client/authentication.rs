//! How the gateway proves itself to an issuer.

use std::path::PathBuf;
use std::sync::Arc;

use http::header;
use serde_json::{Value, json};
use url::Url;

use crate::issuer::fetch::read_bearer_token;
use crate::jose::{SigningKey, random_text};
use crate::text::unix_now;

const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_SECONDS: u64 = 300;

#[derive(Clone, PartialEq)]
pub(crate) struct Registration {
    pub(crate) id: String,
    pub(crate) authentication: Authentication,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Authentication {
    SecretInHeader(String),
    SecretInBody(String),
    /// A key for `private_key_jwt`, with its certificate's `x5t` if it has one.
    Key(Arc<SigningKey>, Option<String>),
    /// A workload identity's file. It is read for each call, since it rotates.
    AssertionFile(PathBuf),
}

impl Registration {
    /// Builds an authenticated POST of `form`.
    pub(in crate::issuer) fn post(
        &self,
        connections: &reqwest::Client,
        url: &Url,
        form: &[(&str, impl AsRef<str>)],
    ) -> Result<reqwest::RequestBuilder, String> {
        let mut request = connections.post(url.clone());
        let mut body = form_urlencoded::Serializer::new(String::new());
        body.extend_pairs(form);
        let mut assert = |assertion: &str| {
            body.append_pair("client_id", &self.id)
                .append_pair("client_assertion_type", JWT_BEARER)
                .append_pair("client_assertion", assertion);
        };
        match &self.authentication {
            Authentication::Key(key, x5t) => {
                assert(
                    &self
                        .assertion(key, x5t.as_deref(), url)
                        .ok_or("cannot sign with the client's key")?,
                );
            }
            Authentication::AssertionFile(path) => assert(&read_bearer_token(path)?),
            Authentication::SecretInBody(secret) => {
                body.append_pair("client_id", &self.id)
                    .append_pair("client_secret", secret);
            }
            Authentication::SecretInHeader(secret) => {
                // The client's id and secret are form-encoded before Basic (RFC 6749, 2.3.1).
                let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
                request = request.basic_auth(encode(&self.id), Some(encode(secret)));
            }
        }
        Ok(request
            .header(header::ACCEPT, "application/json")
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(body.finish()))
    }

    /// The audience is the URL that is called, so no other server would take the assertion.
    fn assertion(&self, key: &SigningKey, x5t: Option<&str>, url: &Url) -> Option<String> {
        let now = unix_now() as u64;
        let claims = json!({
            "iss": self.id, "sub": self.id, "aud": url.as_str(), "jti": random_text()?,
            "iat": now, "nbf": now, "exp": now + ASSERTION_SECONDS,
        });
        // The header has no `kid`, since the issuer may know the key under any.
        let mut header = json!({"typ": "JWT"});
        if let Some(x5t) = x5t {
            header["x5t"] = Value::from(x5t);
        }
        key.sign_with(header, &claims.to_string())
    }

    pub(super) fn secret(&self) -> Option<&str> {
        match &self.authentication {
            Authentication::SecretInHeader(secret) | Authentication::SecretInBody(secret) => Some(secret),
            Authentication::Key(..) | Authentication::AssertionFile(_) => None,
        }
    }
}
