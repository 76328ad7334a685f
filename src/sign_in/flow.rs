//! The start of the code flow. All that it needs later is sealed in a cookie, so a stranger holds no memory.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{CALLBACK, Visit, issuer_failed};
use crate::auth::{AuthContext, Policy, SessionToken, SignIn, check_suspension};
use crate::error::{Code, Refusal};
use crate::issuer::{Client, is_entra};
use crate::jose::{base64url, decode_any_base64, random_text};
use crate::session::cookies;
use crate::text::{hex, quote, sha256};

const FLOW_SECONDS: f64 = 900.0;
/// A browser holds this many flows. Beyond that, the oldest gives way.
const MOST_FLOWS: usize = 8;
const LONGEST_RETURN: usize = 2048;
/// A sign-in that follows another within this many seconds counts as a repeat.
const REPEAT_SECONDS: f64 = 10.0;
const MOST_REPEATS: u8 = 2;
/// A session this young has only just come from the issuer, so asking for its `step_up` again would not help.
const FRESH_SECONDS: f64 = 5.0;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Flow {
    pub(super) state: String,
    pub(super) nonce: String,
    pub(super) verifier: String,
    pub(super) began: f64,
    pub(super) client_key: String,
    pub(super) tenant: Option<String>,
    pub(super) scopes: Vec<String>,
    pub(super) slot: String,
    /// A path on this host.
    pub(super) return_to: String,
    /// The parameters for `step_up`, as a query.
    pub(super) step_up: String,
    pub(super) repeats: u8,
    /// How often the issuer has failed in this sign-in.
    pub(super) retries: u8,
}

/// Sends a refused navigation to the issuer if a sign-in could help. Any other refusal becomes a page.
pub(crate) async fn turn_away<'p>(
    context: &AuthContext<'_, 'p>,
    (policy, sign_in): (&'p Policy, &'p SignIn),
    refusal: Refusal,
) -> Result<Response<Bytes>, Refusal> {
    let target = context.request.uri.path_and_query().map_or("/", |own| own.as_str());
    // A browser reads // and /\ as the start of another host's address.
    let is_local = |own: &&str| own.starts_with('/') && !own.starts_with("//") && !own.starts_with("/\\");
    let mut choices = [target, context.request.uri.path()].into_iter().filter(is_local);
    let return_to = choices.find(|own| own.len() <= LONGEST_RETURN).unwrap_or("/");
    let could_help = matches!(
        refusal.code,
        Code::TokenMissing | Code::TokenExpired | Code::TokenRevoked | Code::TokenInactive | Code::StepUpRequired
    );
    let answer = match &context.trust.sessions {
        Some(sessions) if could_help => {
            let visit = Visit { context, sessions };
            match plan(&visit, (policy, sign_in), return_to, refusal) {
                Ok((client, flow)) => visit.begin(&client, flow, None).await,
                Err(refusal) => Err(refusal),
            }
        }
        _ => Err(refusal),
    };
    answer.map_err(|refusal| refusal.on_a_page(return_to))
}

fn plan<'p>(
    visit: &Visit<'_, '_, 'p>,
    (policy, sign_in): (&'p Policy, &'p SignIn),
    return_to: &str,
    refusal: Refusal,
) -> Result<(Arc<Client>, Flow), Refusal> {
    let context = visit.context;
    let (issuer, tenant) = context.sign_in_at(policy, sign_in);
    context
        .tenants
        .find(tenant)
        .into_iter()
        .try_for_each(check_suspension)?;
    let Some((issuer, client)) = issuer.and_then(|own| Some((own, own.client.as_ref()?))) else {
        let cause = match tenant {
            Some(tenant) => format!(
                "the tenant {} has no served entry whose issuer has a `client`",
                quote(tenant)
            ),
            None => "neither the host nor the path names one tenant, or that tenant's entry has a fault".into(),
        };
        return Err(Code::SignInFailed
            .because("No sign-in is set up for this address")
            .caused_by(cause));
    };
    let tenant = tenant.or(issuer.tenants.single());
    if tenant.is_some() && !issuer.is_a_customers && !issuer.tenants.allows(tenant) {
        let refusal = Code::SignInFailed.because("No sign-in is set up for this address");
        return Err(refusal.caused_by(format_args!("issuer {} may not speak for its tenant", issuer.name)));
    }
    let spelling = issuer
        .tenant_keys()
        .zip(tenant)
        .and_then(|(keys, tenant)| keys.spelling(tenant));
    let tenant = spelling.or(tenant.map(str::to_owned));
    let named = format!(
        "{} {} {}",
        client.key,
        tenant.as_deref().unwrap_or_default().to_lowercase(),
        sign_in.scopes.join(" ")
    );
    let (slot, step_up) = (hex(&sha256(named.as_bytes())[..4]), step_up(policy, sign_in, &refusal));

    let presented = visit.sessions.presented(&context.request.headers, visit.host());
    let last = presented.iter().map(|own| &own.ticket).find(|own| own.slot == slot);
    let age = last.map_or(f64::MAX, |own| context.now - own.began);
    let repeats = last
        .filter(|_| age < REPEAT_SECONDS)
        .map_or(0, |own| own.repeats.saturating_add(1));
    let was_just_asked = age < FRESH_SECONDS && last.is_some_and(|own| own.step_up == step_up);
    if refusal.code == Code::StepUpRequired && was_just_asked {
        return Err(refusal);
    }
    if repeats > MOST_REPEATS {
        let cause = format!(
            "each new session was refused with {}: {}",
            refusal.code.name(),
            refusal.reason
        );
        return Err(Code::SignInFailed
            .because("The sign-in succeeded several times, but did not last")
            .caused_by(cause));
    }
    let flow = Flow {
        client_key: client.key.clone(),
        tenant,
        scopes: sign_in.scopes.clone(),
        slot,
        return_to: return_to.into(),
        step_up,
        repeats,
        ..Flow::default()
    };
    Ok((Arc::clone(client), flow))
}

/// Even the first sign-in asks for all that the route needs, so that one is enough.
fn step_up(policy: &Policy, sign_in: &SignIn, refusal: &Refusal) -> String {
    let (mut query, rule) = (form_urlencoded::Serializer::new(String::new()), policy.step_up());
    let token = if sign_in.token == SessionToken::Id {
        "id_token"
    } else {
        "access_token"
    };
    let of_rule = rule.and_then(|rule| rule.acrs.as_ref());
    let of_rule = of_rule.map(|own| json!({token: {"acrs": {"essential": true, "value": own}}}).to_string());
    // An issuer that refuses an exchange may name the claims that it needs.
    let challenge = refusal.parameters.iter().find(|(name, _)| *name == "claims");
    let of_issuer = || String::from_utf8(decode_any_base64(&challenge?.1)?).ok();
    query
        .extend_pairs(
            rule.filter(|own| !own.acr.is_empty())
                .map(|own| ("acr_values", own.acr.join(" "))),
        )
        .extend_pairs(
            rule.and_then(|own| own.max_age)
                .map(|seconds| ("max_age", seconds.to_string())),
        )
        .extend_pairs(of_rule.or_else(of_issuer).map(|claims| ("claims", claims)))
        .finish()
}

impl Visit<'_, '_, '_> {
    pub(super) fn redirect_uri(&self) -> String {
        self.origin() + CALLBACK
    }

    /// The request's flows that are still open, oldest first, each with its cookie's name.
    pub(super) fn flows(&self) -> Vec<(&[u8], Flow)> {
        let place = format!("flow {}", self.host());
        let open = |own: crate::cookie::Cookie<'_>| self.sessions.keys.open::<Flow>(&place, own.value);
        let all = cookies::named(&self.context.request.headers, cookies::FLOW);
        let mut flows: Vec<_> = all.filter_map(|own| Some((own.name, open(own)?.0))).collect();
        flows.retain(|(_, flow)| self.context.now < flow.began + FLOW_SECONDS);
        flows.sort_by(|(_, first), (_, second)| first.began.total_cmp(&second.began));
        flows
    }

    /// Sends the browser to the issuer. `again` has the name of a failed flow's cookie, and any claims to ask for.
    pub(super) async fn begin(
        &self,
        client: &Arc<Client>,
        flow: Flow,
        again: Option<(&[u8], Option<&str>)>,
    ) -> Result<Response<Bytes>, Refusal> {
        let endpoints = client.endpoints(flow.tenant.as_deref(), self.stranger()).await;
        let endpoints = endpoints.map_err(|failure| issuer_failed(failure.cause))?;
        let mut url = endpoints.url("authorization_endpoint").map_err(issuer_failed)?;
        let no_luck = || Refusal::from(Code::SignInFailed).caused_by("the flow could not be sealed");
        let flow = Flow {
            state: random_text().ok_or_else(no_luck)?,
            nonce: random_text().ok_or_else(no_luck)?,
            verifier: random_text().ok_or_else(no_luck)?,
            began: self.context.now,
            ..flow.clone()
        };
        let claims = again.and_then(|(_, claims)| claims);
        let step_up =
            form_urlencoded::parse(flow.step_up.as_bytes()).filter(|(name, _)| claims.is_none() || name != "claims");
        // OpenID Connect gives a refresh token only after a consent prompt. Entra would show that at every sign-in.
        let is_offline = flow.scopes.iter().any(|scope| scope == "offline_access");
        let needs_consent = is_offline && !client.patterns.iter().any(|own| is_entra(&own.text));
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", &client.registration.id)
            .append_pair("redirect_uri", &self.redirect_uri())
            .append_pair("scope", &flow.scopes.join(" "))
            .append_pair("state", &flow.state)
            .append_pair("nonce", &flow.nonce)
            .append_pair("code_challenge", &base64url(sha256(flow.verifier.as_bytes())))
            .append_pair("code_challenge_method", "S256")
            .extend_pairs(step_up)
            .extend_pairs(claims.map(|own| ("claims", own)))
            .extend_pairs(needs_consent.then_some(("prompt", "consent")));
        let lines = self
            .cookies_of(&flow, again.map(|(name, _)| name))
            .ok_or_else(no_luck)?;
        self.redirect(url.as_str(), lines)
    }

    fn cookies_of(&self, flow: &Flow, failed: Option<&[u8]>) -> Option<Vec<HeaderValue>> {
        let name = format!("{}{}", cookies::FLOW, hex(&sha256(flow.state.as_bytes())[..4]));
        let sealed = self.sessions.keys.seal(&format!("flow {}", self.host()), flow)?;
        let first = cookies::line(name.as_bytes(), &sealed, FLOW_SECONDS)?;
        Some([vec![first], self.clear_spare_flows(failed)].concat())
    }

    /// Clears the flow that has `ended`, and as many of the oldest as leave room for one more.
    pub(super) fn clear_spare_flows(&self, ended: Option<&[u8]>) -> Vec<HeaderValue> {
        let flows = self.flows();
        let open = flows
            .iter()
            .rev()
            .map(|(name, _)| *name)
            .filter(|name| Some(*name) != ended);
        let kept: Vec<_> = open.take(MOST_FLOWS - 1).collect();
        let all = cookies::named(&self.context.request.headers, cookies::FLOW).map(|own| own.name);
        all.filter(|name| !kept.contains(name))
            .filter_map(cookies::clear)
            .collect()
    }
}
