//! The end of the code flow: the issuer's answer becomes a session, another try, or a page.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response, header};

use super::flow::Flow;
use super::{Visit, issuer_failed, parameter};
use crate::error::{Code, Refusal};
use crate::issuer::{Client, Issuer, Reply, TokenRequest, same_tenant};
use crate::jose::{Known, random_text};
use crate::redact::loggable;
use crate::session::{Session, Ticket, Tokens, cookies};
use crate::text::{quote, unix_now};

/// After an error that may pass, the browser is sent to the issuer again this many times.
const MOST_RETRIES: u8 = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// A host's other sessions give way beyond these, so that its requests stay within what proxies take.
const MOST_OTHER_SESSIONS: usize = 5;
const MOST_OTHER_BYTES: usize = 12 << 10;
const LONGEST_DESCRIPTION: usize = 160;
const MOST_REPLACED: usize = 8;
/// OpenID Connect sets this limit for `sub`.
const LONGEST_ID: usize = 255;

impl Visit<'_, '_, '_> {
    pub(super) async fn complete(&self) -> Result<Response<Bytes>, Refusal> {
        let state = self.query("state");
        let Some((name, flow)) = self
            .flows()
            .into_iter()
            .find(|(_, flow)| Some(&flow.state) == state.as_ref())
        else {
            let reason = "This sign-in was not begun in this browser, or is over. Check that cookies are allowed";
            return Err(Code::SignInFailed.because(reason));
        };
        self.complete_flow(name, &flow).await.map_err(|mut refusal| {
            refusal
                .headers
                .extend(cookies::clear(name).map(|line| (header::SET_COOKIE, line)));
            refusal.on_a_page(&flow.return_to)
        })
    }

    fn query(&self, name: &str) -> Option<String> {
        parameter(self.context.request.uri.query().unwrap_or_default().as_bytes(), name)
    }

    async fn complete_flow(&self, name: &[u8], flow: &Flow) -> Result<Response<Bytes>, Refusal> {
        let (tenant, caller) = (flow.tenant.as_deref(), self.stranger());
        let issuer = self.context.issuer_of_client(&flow.client_key, tenant);
        let Some((issuer, client)) = issuer.as_ref().and_then(|own| Some((own, own.client.as_ref()?))) else {
            return Err(Code::SignInFailed.because("The site's identity provider has changed since this sign-in began"));
        };
        self.check_sender(client, tenant).await?;
        let again = Flow {
            retries: flow.retries.saturating_add(1),
            ..flow.clone()
        };
        let Some(code) = self.query("code").filter(|_| self.query("error").is_none()) else {
            let (is_passing, refusal) = self.error_of_authorize();
            if !is_passing || flow.retries >= MOST_RETRIES {
                return Err(refusal);
            }
            tokio::time::sleep(FIRST_PAUSE * (1 << flow.retries)).await;
            return self.begin(client, again, Some((name, None))).await;
        };
        let form = vec![
            ("grant_type", "authorization_code".into()),
            ("code", code),
            ("redirect_uri", self.redirect_uri()),
            ("code_verifier", flow.verifier.clone()),
        ];
        let request = TokenRequest {
            form: &form,
            tenant,
            caller,
            elsewhere: None,
        };
        let failure = match client.request_token(request).await {
            Ok(reply) => {
                let mut lines = self.open_session(issuer, flow, reply).await?;
                lines.extend(self.clear_spare_flows(Some(name)));
                return self.redirect(&(self.origin() + &flow.return_to), lines);
            }
            Err(failure) => failure,
        };
        if failure.refuses_the_grant() && flow.retries < MOST_RETRIES {
            return self.begin(client, again, Some((name, failure.claims.as_deref()))).await;
        }
        if failure.is_shed {
            return Err(Code::Overloaded
                .because("Too many sign-ins are waiting")
                .caused_by(failure.cause));
        }
        let reason = match &failure.error {
            Some(error) => format!(
                "The identity provider refused to finish the sign-in, with {}",
                quote(error)
            ),
            None => "The identity provider cannot finish the sign-in at the moment".into(),
        };
        Err(Code::SignInFailed.because(reason).caused_by(failure.cause))
    }

    /// One issuer must not get the code that another gave (RFC 9207).
    async fn check_sender(&self, client: &Arc<Client>, tenant: Option<&str>) -> Result<(), Refusal> {
        let endpoints = client.endpoints(tenant, self.stranger()).await;
        let endpoints = endpoints.map_err(|failure| issuer_failed(failure.cause))?;
        let query = self.context.request.uri.query().unwrap_or_default().as_bytes();
        let named: Vec<_> = form_urlencoded::parse(query)
            .filter(|(name, _)| name == "iss")
            .collect();
        let is_missing = named.is_empty() && endpoints.sends_iss() && self.query("code").is_some();
        if is_missing || named.iter().any(|(_, iss)| !endpoints.is_named(iss)) {
            return Err(Code::SignInFailed.because("The answer is not from the identity provider that was asked"));
        }
        Ok(())
    }

    /// Also returns whether the error may pass.
    fn error_of_authorize(&self) -> (bool, Refusal) {
        let error = self.query("error").unwrap_or_default();
        let is_passing = matches!(error.as_str(), "server_error" | "temporarily_unavailable");
        let mut reason = match error.as_str() {
            "" => "The identity provider sent no code".into(),
            "access_denied" => "The identity provider did not let you in".into(),
            _ if is_passing => "The identity provider is not working at the moment".into(),
            _ => format!(
                "The identity provider refused this site's request with {}, which its operator must mend",
                quote(&error)
            ),
        };
        if let Some(description) = self.query("error_description") {
            let readable = loggable(&description).replace(char::is_control, " ");
            reason += &format!(
                ". It said: {}",
                String::from_iter(readable.chars().take(LONGEST_DESCRIPTION)).trim_end_matches(['.', ' '])
            );
        }
        let field = |name: &str| Some(format!("{name} {}", quote(&self.query(name)?)));
        let fields = ["error", "trace_id", "correlation_id"].into_iter().filter_map(field);
        (
            is_passing,
            Code::SignInFailed
                .because(reason)
                .caused_by(Vec::from_iter(fields).join(", ")),
        )
    }

    async fn open_session(&self, issuer: &Issuer, flow: &Flow, mut reply: Reply) -> Result<Vec<HeaderValue>, Refusal> {
        let bad_token = |fault: &str| {
            Code::SignInFailed
                .because("The identity provider's ID token is not valid")
                .caused_by(fault)
        };
        let (text, now) = (
            reply.id_token.take().ok_or_else(|| bad_token("there is none"))?,
            unix_now(),
        );
        let checked = issuer.check_id_token(&text, self.stranger(), now).await;
        let token = checked.map_err(|refusal| bad_token(&refusal.reason))?;
        let (claims, tenant) = (&token.claims, issuer.tenant(&token.claims));
        if claims.named_text("nonce") != Some(&flow.nonce) {
            return Err(bad_token("its nonce is not this sign-in's"));
        }
        let ids = [claims.text(Known::Sub), claims.named_text("sid"), tenant];
        if ids.into_iter().flatten().any(|id| id.len() > LONGEST_ID) {
            return Err(bad_token("its sub, sid or tenant is longer than 255 bytes"));
        }
        if flow
            .tenant
            .as_ref()
            .is_some_and(|expected| !tenant.is_some_and(|own| same_tenant(own, expected)))
        {
            let refusal = Code::SignInFailed.because("This account does not belong to the tenant of this address");
            return Err(refusal.caused_by(format_args!("its tenant is {}", quote(tenant.unwrap_or_default()))));
        }
        let request = (&self.context.request.headers, self.host());
        let (same, others): (Vec<_>, Vec<_>) = self
            .sessions
            .presented(request.0, request.1)
            .into_iter()
            .partition(|own| own.ticket.slot == flow.slot);
        let replaced = same
            .iter()
            .flat_map(|own| [&own.ticket.id].into_iter().chain(&own.ticket.replaces));
        let ticket = Ticket {
            id: random_text().ok_or(Code::SignInFailed)?,
            slot: flow.slot.clone(),
            replaces: replaced.take(MOST_REPLACED).cloned().collect(),
            client_key: flow.client_key.clone(),
            client_id: issuer.client.iter().map(|own| own.registration.id.as_str()).collect(),
            iss: claims.text(Known::Iss).unwrap_or_default().into(),
            sub: claims
                .text(Known::Sub)
                .ok_or_else(|| bad_token("it has no sub"))?
                .into(),
            sid: claims.named_text("sid").map(Into::into),
            tenant: tenant.map(Into::into),
            scopes: flow.scopes.clone(),
            has_access_token: self.sessions.keeps_access_tokens,
            has_a_budget: issuer.is_one_of_many(),
            began: now,
            issued: token.issued.unwrap_or(now).min(now + issuer.clock_skew),
            step_up: flow.step_up.clone(),
            repeats: flow.repeats,
        };
        let tokens = Arc::new(Tokens::new(
            reply,
            (text, token.expires.unwrap_or(now)),
            ticket.has_access_token,
            now,
        ));
        self.context.check_holder(&ticket, &tokens, issuer)?;
        let mut lines = self.sessions.begin(&ticket, &tokens, request).await?;

        let mut bytes = 0;
        let fits = |own: &&Arc<Session>| {
            let has_room = bytes + own.sealed_size <= MOST_OTHER_BYTES;
            bytes += if has_room { own.sealed_size } else { 0 };
            has_room
        };
        let fitting = others.iter().filter(fits).take(MOST_OTHER_SESSIONS);
        let kept: Vec<_> = fitting
            .map(|own| own.ticket.slot.as_str())
            .chain([flow.slot.as_str()])
            .collect();
        lines.extend(cookies::clear_sessions(request.0, &kept));
        Ok(lines)
    }
}
