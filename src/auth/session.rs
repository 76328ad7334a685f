//! A route's `sign_in`, and a session as the primary credential.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use schemars::JsonSchema;
use serde::Deserialize;

use super::credentials::{Presented, Scheme};
use super::{AuthContext, Check, Policy, Principal, Trace};
use crate::error::{Code, Refusal, TokenPosition};
use crate::issuer::{Client, Issuer, LONGEST_CALL, TokenShape, same_tenant};
use crate::jose::{self, Claims, Jws};
use crate::revocation::Facts;
use crate::session::{Renewal, Session, Ticket, Tokens};
use crate::tenant::Listing;

/// A request whose token is still valid waits this long for the next one.
const PATIENCE_WHILE_VALID: Duration = Duration::from_secs(2);

pub(crate) struct SignIn {
    /// Where people sign in, unless their tenant's own issuer is asked.
    pub(crate) issuer: Option<Arc<Issuer>>,
    pub(crate) asks_tenants_own: bool,
    /// The route takes no bearer token of `issuer`.
    pub(crate) is_issuers_only_use: bool,
    pub(crate) scopes: Vec<String>,
    /// The config names no scopes, so an OpenAPI document may add its own.
    pub(crate) has_default_scopes: bool,
    pub(crate) token: SessionToken,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SessionToken {
    #[default]
    Id,
    Access,
}

/// A session that has been accepted for one request.
pub(crate) struct Resumed {
    session: Arc<Session>,
    tokens: Arc<Tokens>,
    /// The ID token.
    pub(crate) claims: Arc<Jws>,
    pub(crate) kind: SessionToken,
    /// The `Set-Cookie` lines for the response.
    pub(crate) cookies: Vec<HeaderValue>,
}

impl Resumed {
    /// The token that stands as the primary.
    pub(crate) fn token(&self) -> &str {
        match self.kind {
            SessionToken::Id => &self.tokens.id,
            SessionToken::Access => &self.tokens.access,
        }
    }

    /// What a revocation can name this session by: its sign-in, and its primary as if that were as old.
    pub(crate) fn facts<'a>(&'a self, primary: &'a Principal<'_>) -> [Facts<'a>; 2] {
        let ticket = &self.session.ticket;
        [
            holder_facts(ticket, &self.claims, primary.shape()),
            primary.facts_at(Some(ticket.issued)),
        ]
    }

    pub(super) fn presented(&self) -> Presented<'_> {
        Presented {
            scheme: Scheme::Bearer,
            token: self.token().as_bytes().into(),
        }
    }
}

impl SignIn {
    fn has_issuer(&self, issuer: &Issuer) -> bool {
        self.issuer.as_deref().is_some_and(|own| std::ptr::eq(own, issuer))
    }

    pub(super) fn takes_no_bearer_of(&self, issuer: &Issuer) -> bool {
        self.is_issuers_only_use && self.has_issuer(issuer)
    }
}

impl Policy {
    /// Whether claims that `test` or `diff` give stand for a person who has signed in.
    pub(super) fn takes_as_a_session(&self, issuer: &Issuer, claims: &Claims) -> bool {
        let signs_in = |own: &SignIn| {
            own.token == SessionToken::Id && (own.has_issuer(issuer) || (own.asks_tenants_own && issuer.is_a_customers))
        };
        let is_for = |client: &Arc<Client>| {
            client.is_the_audience_of(claims)
                || (self.audiences.is_empty() && issuer.shape.audiences(claims).all(str::is_empty))
        };
        self.sign_in.as_deref().is_some_and(signs_in) && issuer.client.as_ref().is_some_and(is_for)
    }

    /// The route's `sign_in`, if the request has no other credential.
    pub(crate) fn sign_in_for(&self, request: &http::request::Parts) -> Option<&SignIn> {
        self.sign_in.as_deref().filter(|_| self.credentials.finds_none(request))
    }
}

impl<'p> AuthContext<'_, 'p> {
    /// The issuer at which this request's caller signs in, and the tenant that it must be from.
    pub(crate) fn sign_in_at<'r>(
        &'r self,
        policy: &'p Policy,
        sign_in: &'p SignIn,
    ) -> (Option<&'p Arc<Issuer>>, Option<&'r str>) {
        let of_host = || {
            self.tenants
                .of_host(self.target.host.name())
                .filter(|_| sign_in.asks_tenants_own)
        };
        let tenant = policy.expected_tenant(self.target, &self.trust.owners, self.tenants);
        let tenant = tenant.or_else(|| Some(&*of_host()?.id));
        let mut own = own_issuers(self.tenants.find(tenant).filter(|_| sign_in.asks_tenants_own));
        (
            own.find(|issuer| issuer.client.is_some()).or(sign_in.issuer.as_ref()),
            tenant,
        )
    }

    /// The entry, in the config or of this tenant, whose client has this key.
    pub(crate) fn issuer_of_client(&self, key: &str, tenant: Option<&str>) -> Option<Arc<Issuer>> {
        let mut all = own_issuers(self.tenants.find(tenant)).chain(self.trust.issuers.iter());
        all.find(|issuer| has_client(issuer, key)).cloned()
    }

    /// The request's sessions that are meant for this route, newest first, each with its issuer.
    pub(super) fn sessions_for(&self, policy: &'p Policy, sign_in: &'p SignIn) -> Vec<(Arc<Session>, &'p Arc<Issuer>)> {
        let (usual, tenant) = self.sign_in_at(policy, sign_in);
        let with_its_issuer = |session: Arc<Session>| {
            let ticket = &session.ticket;
            // A route that names no one tenant takes the session of any whom its rules allow.
            let own = self
                .tenants
                .find(ticket.tenant.as_deref())
                .filter(|_| sign_in.asks_tenants_own);
            let issuer = own_issuers(own)
                .chain(usual)
                .find(|issuer| has_client(issuer, &ticket.client_key))?;
            let fits = tenant.is_none_or(|tenant| ticket.tenant.as_deref().is_some_and(|own| same_tenant(own, tenant)))
                && (ticket.has_access_token || sign_in.token == SessionToken::Id)
                && sign_in.scopes.iter().all(|scope| ticket.scopes.contains(scope));
            fits.then_some((session, issuer))
        };
        let all = self
            .trust
            .sessions
            .iter()
            .flat_map(|own| own.presented(&self.request.headers, self.target.host.name()));
        all.filter_map(with_its_issuer).collect()
    }

    /// Brings a session's tokens up to date, unless its holder is revoked or suspended. Returns `None` if it has ended.
    pub(crate) async fn resume(
        &self,
        session: &Arc<Session>,
        issuer: &Arc<Issuer>,
        kind: SessionToken,
    ) -> Result<Option<Resumed>, Refusal> {
        let Some(sessions) = &self.trust.sessions else {
            return Ok(None);
        };
        let ticket = &session.ticket;
        let Some(mut tokens) = sessions.resume(session, self.now).await? else {
            return Ok(None);
        };
        let Some(holder) = self.check_holder(ticket, &tokens, issuer)? else {
            return Ok(None);
        };
        let is_valid = |tokens: &Tokens| match kind {
            SessionToken::Id => self.now < tokens.id_expires + issuer.clock_skew,
            SessionToken::Access => self.now < tokens.access_expires + issuer.clock_skew,
        };
        let mut failure = None;
        // A dry run spends no refresh token, since no browser would get the next one.
        if tokens.refresh.is_some() && tokens.renew_at <= self.now && !self.is_dry_run {
            let patience = if is_valid(&tokens) {
                PATIENCE_WHILE_VALID
            } else {
                LONGEST_CALL + PATIENCE_WHILE_VALID
            };
            match sessions
                .renew((ticket, &tokens), issuer, holder.caller(), patience)
                .await
            {
                Renewal::Done(renewed) => tokens = renewed,
                Renewal::Failed(cause) => failure = Some(cause),
                Renewal::Ended(cause) => {
                    let refusal = Code::TokenMissing.because("The session has ended").caused_by(cause);
                    return Err(self.sign(refusal, &holder));
                }
            }
        }
        if !is_valid(&tokens) {
            if tokens.refresh.is_none() || self.is_dry_run {
                return Ok(None);
            }
            let mut refusal = Code::CredentialUnavailable.because("The session cannot be renewed at the moment");
            refusal.cause = failure;
            return Err(self.sign(refusal, &holder));
        }
        let cookies = sessions.updates(
            session,
            &tokens,
            (&self.request.headers, self.target.host.name()),
            self.now,
        );
        Ok(tokens.claims(ticket).map(|claims| Resumed {
            session: Arc::clone(session),
            tokens,
            claims,
            kind,
            cookies,
        }))
    }

    /// Makes the checks that bind a session on every route. Returns `None` if its issuer no longer takes its ID token.
    pub(crate) fn check_holder<'i>(
        &self,
        ticket: &Ticket,
        tokens: &Tokens,
        issuer: &'i Issuer,
    ) -> Result<Option<Principal<'i>>, Refusal> {
        let is_taken =
            |own: &Arc<Jws>| issuer.takes_as_id_token(own) && issuer.tenant(&own.claims) == ticket.tenant.as_deref();
        let Some(token) = tokens.claims(ticket).filter(is_taken) else {
            return Ok(None);
        };
        let holder = Principal::Issued(Arc::clone(&token), issuer);
        let listing = self.tenants.of_caller(holder.tenant(), Some(issuer), holder.claims());
        self.check_tenant_entry(TokenPosition::Primary, listing, Some(issuer), &mut Trace::default())
            .and_then(|()| {
                self.auth_state
                    .check_revocations(self.revoked, || holder_facts(ticket, &token, &issuer.shape))
            })
            .map_err(|refusal| self.sign(refusal, &holder))?;
        Ok(Some(holder))
    }

    /// Checks the session's token as this route's primary.
    pub(super) async fn check_session(
        &self,
        policy: &'p Policy,
        resumed: &Resumed,
        issuer: &'p Issuer,
        trace: &mut Trace,
    ) -> Result<Principal<'p>, Refusal> {
        let (position, claims) = (TokenPosition::Primary, &resumed.claims);
        if resumed.kind == SessionToken::Id {
            trace.saw_answer(position, claims);
            return self.admit(policy, position, (Arc::clone(claims), issuer), false, trace);
        }
        let is_its_own = |own: Option<&Issuer>| own.is_some_and(|own| std::ptr::eq(own, issuer));
        if jose::is_opaque(resumed.token()) && !is_its_own(self.introspecting(policy, position)) {
            trace.enter(Some(position), Check::Format);
            let refusal = Code::TokenMalformed.because("The session's access token is not a JWT");
            return Err(refusal.with_remedy("Ask for a scope of the API, set `introspection`, or use `token: id`."));
        }
        let caller = self
            .check_token(policy, position, &resumed.presented(), None, trace)
            .await?;
        if !is_its_own(caller.issuer()) {
            return Err(Code::IssuerNotAllowed.because("The session's access token is from another issuer"));
        }
        // The access token may name its holder otherwise than the ID token does, and is newer than the sign-in.
        let as_at_sign_in = || caller.facts_at(claims.issued);
        let checked = self.auth_state.check_revocations(self.revoked, as_at_sign_in);
        checked.map_err(|refusal| self.sign(refusal, &caller))?;
        Ok(caller)
    }
}

/// An ID token's client is its audience, which `azp` need not repeat.
fn holder_facts<'a>(ticket: &'a Ticket, token: &'a Jws, shape: &TokenShape) -> Facts<'a> {
    let names = [ticket.tenant.as_deref(), Some(&*ticket.client_id)];
    Facts::new(&token.claims, shape, names, Some(ticket.issued)).of_session(ticket.sid.as_deref())
}

fn own_issuers(listing: Option<&Listing>) -> impl Iterator<Item = &Arc<Issuer>> {
    listing
        .and_then(|own| own.entry.as_ref())
        .into_iter()
        .flat_map(|entry| &entry.issuers)
}

fn has_client(issuer: &Issuer, key: &str) -> bool {
    issuer.client.as_ref().is_some_and(|client| client.key == key)
}
