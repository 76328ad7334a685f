//! One request to a token endpoint, and what its answer means.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::{sleep, timeout};
use url::Url;

use super::Client;
use crate::issuer::discovery::ENTRA_ALIASES;
use crate::issuer::fetch::oauth_error;
use crate::issuer::{LONGEST_REST, TENANT_ID, fits_a_url};
use crate::outbound::{failed, jitter, read_body, shown, takes_no_proxy};
use crate::share::{Caller, Lanes};
use crate::telemetry::log;
use crate::text::new_request_id;

/// This limit covers discovery, the wait for a turn, and every attempt.
pub(crate) const LONGEST_CALL: Duration = Duration::from_secs(10);
/// The pauses before the second and the third attempt, after an answer that says to try again.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(750)];
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const LARGEST_ANSWER: usize = 256 << 10;
const LONGEST_TOKEN: usize = 64 << 10;
const LONGEST_CLAIMS: usize = 2048;
const LONGEST_LIFETIME: f64 = 365.0 * 24.0 * 3600.0;
/// An issuer may repeat these in an error, which is logged.
const SECRET_FIELDS: [&str; 6] = [
    "code",
    "code_verifier",
    "refresh_token",
    "subject_token",
    "assertion",
    "token",
];

pub(crate) type Form = Vec<(&'static str, String)>;

pub(crate) struct TokenRequest<'a> {
    pub(crate) form: &'a Form,
    pub(crate) tenant: Option<&'a str>,
    pub(crate) caller: Caller,
    /// A URL in place of discovery's, and the queue of its own calls.
    pub(crate) elsewhere: Option<(&'a str, &'a Lanes)>,
}

pub(crate) struct Reply {
    pub(crate) access_token: String,
    pub(crate) is_bearer: bool,
    pub(crate) id_token: Option<String>,
    pub(crate) refresh_token: Option<String>,
    /// The access token's life in seconds.
    pub(crate) lifetime: Option<f64>,
}

#[derive(Clone, Default)]
pub(crate) struct Failure {
    /// The issuer's `error`, if it refused with one.
    pub(crate) error: Option<String>,
    /// Entra's claims challenge, as JSON.
    pub(crate) claims: Option<String>,
    pub(crate) cause: String,
    /// Whether the issuer's answer says to try again.
    is_passing: bool,
    /// The call was never made, since too many were waiting.
    pub(crate) is_shed: bool,
    retry_after: Option<Duration>,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self {
            cause,
            ..Self::default()
        }
    }
}

impl Failure {
    /// Whether the issuer refused the code or the token that was shown, and not the gateway.
    pub(crate) fn refuses_the_grant(&self) -> bool {
        let errors = [
            "invalid_grant",
            "invalid_token",
            "interaction_required",
            "consent_required",
            "login_required",
        ];
        self.error.as_deref().is_some_and(|error| errors.contains(&error))
    }

    /// The pause before the same request is made again. One that the issuer refused needs a person to mend it.
    pub(crate) fn pause(&self) -> Duration {
        let usual = Duration::from_secs(if self.error.is_some() { 5 } else { 1 });
        self.retry_after
            .map_or(usual, |asked| asked.clamp(usual, LONGEST_PAUSE))
    }
}

impl Client {
    pub(crate) async fn request_token(self: &Arc<Self>, request: TokenRequest<'_>) -> Result<Reply, Failure> {
        let id = new_request_id();
        let id = id.to_str().unwrap_or_default();
        let outcome = timeout(LONGEST_CALL, self.attempt_in_turn(&request, id)).await;
        let late = |_| Err(format!("the issuer gave no answer within {} s", LONGEST_CALL.as_secs()).into());
        outcome.unwrap_or_else(late).inspect_err(|failure| {
            let _charged = log::charge_to(request.caller, false);
            tracing::warn!(
                message = "token request failed",
                issuer = self.issuer_name,
                grant = request.form.first().map(|(_, grant)| grant.as_str()),
                cause = failure.cause,
                client_request_id = id,
            );
        })
    }

    /// Whether the tenant can change where a request goes. `token_url` is one in place of discovery's.
    pub(crate) fn depends_on_the_tenant(&self, token_url: Option<&str>) -> bool {
        let has_a_place = |url: &str| with_a_place_for_the_tenant(url).contains(TENANT_ID);
        match token_url {
            Some(url) => has_a_place(url),
            None => {
                self.document.as_deref().is_some_and(has_a_place) || self.patterns.iter().any(|own| own.is_template())
            }
        }
    }

    /// Asks the issuer to revoke a refresh token (RFC 7009), if it has an endpoint for that.
    pub(crate) async fn revoke(self: &Arc<Self>, token: &str, tenant: Option<&str>, caller: Caller) -> Option<()> {
        let url = self
            .endpoints(tenant, caller)
            .await
            .ok()?
            .url("revocation_endpoint")
            .ok()?;
        let turn = self.in_use().turns.take(caller).await?;
        let form = vec![("token", token.into()), ("token_type_hint", "refresh_token".into())];
        self.post(&url, &form, new_request_id().to_str().ok()?).await.ok()?;
        turn.refund();
        Some(())
    }

    async fn attempt_in_turn(self: &Arc<Self>, request: &TokenRequest<'_>, id: &str) -> Result<Reply, Failure> {
        let (url, turns) = match request.elsewhere {
            Some((url, turns)) if request.tenant.is_some_and(fits_a_url) => {
                (Self::url_for(&with_a_place_for_the_tenant(url), request.tenant)?, turns)
            }
            Some((url, turns)) => (Self::url_for(url, None)?, turns),
            None => {
                let endpoints = self.endpoints(request.tenant, request.caller).await?;
                (endpoints.url("token_endpoint")?, &self.in_use().turns)
            }
        };
        let mut pauses = PAUSES.into_iter();
        loop {
            let turn = turns.take(request.caller).await;
            let turn = turn.ok_or_else(|| Failure {
                is_shed: true,
                ..format!("too many calls to {} are waiting", shown(&url)).into()
            })?;
            let answer = self.post(&url, request.form, id).await;
            match (answer, pauses.next()) {
                (Ok(body), _) => {
                    turn.refund();
                    return read_reply(&body).map_err(|fault| format!("{} answered {fault}", shown(&url)).into());
                }
                (Err(failure), Some(pause))
                    if failure.is_passing && failure.retry_after.is_none_or(|own| own.as_secs() <= 1) =>
                {
                    drop(turn);
                    sleep(failure.retry_after.unwrap_or_default().max(jitter(pause))).await;
                }
                (Err(failure), _) => return Err(failure),
            }
        }
    }

    /// Redirects are not followed, since they would show the form to another server.
    async fn post(&self, url: &Url, form: &Form, id: &str) -> Result<Value, Failure> {
        self.source.check_reach(url)?;
        let build = || {
            let builder = self.source.client(url).pool_idle_timeout(LONGEST_REST);
            builder.build().map_err(|error| failed(url, error))
        };
        let connections = self.in_use().connections[usize::from(takes_no_proxy(url))].get_or_init(build);
        let request = self.registration.post(&connections.clone()?, url, form)?;
        let sent = request.header("client-request-id", id).send().await;
        let mut response = sent.map_err(|error| failed(url, error))?;
        let text = String::from_utf8_lossy(&read_body(url, &mut response, LARGEST_ANSWER).await?).into_owned();
        let (status, body) = (
            response.status(),
            serde_json::from_str::<Value>(&text).unwrap_or_default(),
        );
        if status.is_success() && body["error"].is_null() {
            return Ok(body);
        }
        let secrets = form.iter().filter(|(name, _)| SECRET_FIELDS.contains(name));
        let secrets = secrets
            .map(|(_, value)| value.as_str())
            .chain(self.registration.secret());
        let text = secrets
            .filter(|own| own.len() >= 8)
            .fold(text, |text, secret| text.replace(secret, "..."));
        let retry_after = response.headers().get(http::header::RETRY_AFTER);
        let error = body["error"].as_str();
        let is_passing =
            matches!(status.as_u16(), 429 | 503) || matches!(error, Some("temporarily_unavailable" | "server_error"));
        let claims = match &body["claims"] {
            Value::String(claims) => Some(claims.clone()),
            claims => claims.is_object().then(|| claims.to_string()),
        };
        Err(Failure {
            error: error
                .filter(|_| !is_passing && !status.is_server_error())
                .map(|own| own.chars().take(64).collect()),
            claims: claims.filter(|claims| claims.len() <= LONGEST_CLAIMS),
            cause: format!("{} answered {status}{}", shown(url), oauth_error(&text)),
            is_passing,
            is_shed: false,
            retry_after: retry_after
                .and_then(|own| own.to_str().ok()?.parse().ok())
                .map(Duration::from_secs),
        })
    }
}

fn with_a_place_for_the_tenant(url: &str) -> String {
    let alias = ENTRA_ALIASES
        .map(|own| format!("/{own}/"))
        .into_iter()
        .find(|own| url.contains(own));
    alias.map_or_else(|| url.into(), |own| url.replacen(&own, &format!("/{TENANT_ID}/"), 1))
}

fn read_reply(body: &Value) -> Result<Reply, &'static str> {
    let token = |name: &str| {
        let fits = |own: &&str| (1..=LONGEST_TOKEN).contains(&own.len()) && !own.contains(char::is_control);
        body[name].as_str().filter(fits).map(str::to_owned)
    };
    // Entra's v1 endpoint writes numbers as strings.
    let seconds = &body["expires_in"];
    let seconds = seconds.as_f64().or_else(|| seconds.as_str()?.parse().ok());
    Ok(Reply {
        access_token: token("access_token").ok_or("with no usable access_token")?,
        is_bearer: !body["issued_token_type"]
            .as_str()
            .is_some_and(|own| own.ends_with(":refresh_token"))
            && body["token_type"]
                .as_str()
                .is_none_or(|own| own.eq_ignore_ascii_case("bearer")),
        id_token: token("id_token"),
        refresh_token: token("refresh_token"),
        lifetime: seconds
            .filter(|own| own.is_finite())
            .map(|own| own.clamp(0.0, LONGEST_LIFETIME)),
    })
}
