//! The order of the checks on a request that has a route, and the proof that it passed them.

use http::{HeaderName, HeaderValue, header};

use super::blame::blame;
use super::rules::{Candidate, Stage};
use super::{
    Access, AuthContext, BodySource, Check, Credentials, HmacKeys, Identity, Mode, Policy, Primary, Principal, Resumed,
    SignIn, Trace, given, same_principal,
};
use crate::error::{Code, Refusal, TokenPosition};
use crate::issuer::Issuer;
use crate::jose::Known;
use crate::tenant::Tenant;
use crate::text::{format_time, sha256};

/// Proof that a request was admitted. Only `check` can make one and forwarding needs one, so no code
/// path can forward a request that was never checked.
pub(crate) struct Pass<'p> {
    identity: Option<Identity<'p>>,
    /// The first refusal that report mode waived.
    reported: Option<Refusal>,
    /// Few requests have these, so the others do not carry their size.
    extras: Option<Box<Extras>>,
}

#[derive(Default)]
struct Extras {
    session: Option<Resumed>,
    /// The headers of the route's `forward.credential`.
    credential: Vec<(HeaderName, HeaderValue)>,
}

impl<'p> AuthContext<'_, 'p> {
    pub(crate) async fn check(
        &self,
        access: &'p Access,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Pass<'p>, Refusal> {
        access.check_open()?;
        if let Some((policy, sign_in)) = access
            .policy()
            .and_then(|own| Some((own, own.sign_in_for(self.request)?)))
        {
            return Box::pin(self.check_person(policy, sign_in, body, trace)).await;
        }
        let is_exempt = |policy: &&Policy| policy.exempts_guests && policy.credentials.finds_none(self.request);
        let (identity, reported) = match access.policy().filter(|policy| !is_exempt(policy)) {
            None => (None, None),
            Some(policy) => match self
                .identify(policy, body, trace)
                .await
                .inspect_err(|own| trace.fail(own))
            {
                Ok(identity) => (Some(identity), None),
                Err(refusal) if policy.mode == Mode::Report => (None, Some(refusal)),
                Err(refusal) => return Err(refusal),
            },
        };
        Ok(Pass {
            identity,
            reported,
            extras: None,
        })
    }

    /// Checks a request that has no credential, unless that is a session. Of several sessions, the newest that passes counts.
    async fn check_person(
        &self,
        policy: &'p Policy,
        sign_in: &'p SignIn,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Pass<'p>, Refusal> {
        trace.enter(None, Check::Credentials);
        let (mut first_refusal, mut cookies, mut is_signed_in) = (None, Vec::new(), false);
        for (session, issuer) in self.sessions_for(policy, sign_in) {
            let resumed = match self.check_origin(&policy.credentials.cookie_origins, trace) {
                Ok(()) => self.resume(&session, issuer, sign_in.token).await,
                Err(refusal) => Err(refusal),
            };
            let refusal = match resumed {
                Ok(None) => continue,
                Ok(Some(mut resumed)) => {
                    cookies.append(&mut resumed.cookies);
                    is_signed_in = true;
                    match self.identify_person(policy, &resumed, issuer, body, trace).await {
                        Ok(identity) => {
                            resumed.cookies = cookies;
                            let extras = Extras {
                                session: Some(resumed),
                                credential: Vec::new(),
                            };
                            return Ok(Pass {
                                identity: Some(identity),
                                reported: None,
                                extras: Some(extras.into()),
                            });
                        }
                        Err(refusal) => refusal,
                    }
                }
                Err(refusal) => refusal,
            };
            first_refusal.get_or_insert(refusal);
        }
        let mut refusal = first_refusal.unwrap_or_else(|| {
            let refusal = Code::TokenMissing.because("The request has no session or other credential");
            refusal.with_remedy("Open the page in a browser, which is sent to sign in.")
        });
        let is_a_guest = policy.exempts_guests && !is_signed_in && refusal.code == Code::TokenMissing;
        if !is_a_guest {
            trace.fail(&refusal);
        }
        if !is_a_guest && policy.mode != Mode::Report {
            refusal
                .headers
                .extend(cookies.into_iter().map(|line| (header::SET_COOKIE, line)));
            return Err(refusal);
        }
        Ok(Pass {
            identity: None,
            reported: (!is_a_guest).then_some(refusal),
            extras: None,
        })
    }

    async fn identify_person(
        &self,
        policy: &'p Policy,
        resumed: &Resumed,
        issuer: &'p Issuer,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Identity<'p>, Refusal> {
        let credentials = Credentials {
            primary: Primary::Token(resumed.presented()),
            auxiliary: Vec::new(),
            is_from_a_cookie: true,
        };
        let mut identity = self.identity(self.check_session(policy, resumed, issuer, trace).await?, 0);
        match self.check_rules(policy, &credentials, &mut identity, body, trace).await {
            Ok(()) => Ok(identity),
            Err(refusal) => Err(identity.sign(refusal, &self.trust.logged_claims)),
        }
    }

    async fn identify(
        &self,
        policy: &'p Policy,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Identity<'p>, Refusal> {
        trace.enter(None, Check::Credentials);
        let credentials = Credentials::read(self.request, &policy.credentials)?;
        if credentials.is_from_a_cookie {
            self.check_origin(&policy.credentials.cookie_origins, trace)?;
        }
        let primary = match &credentials.primary {
            Primary::Token(token) => {
                self.check_token(policy, TokenPosition::Primary, token, None, trace)
                    .await?
            }
            Primary::Hmac(parameters) => {
                let checked = Box::pin(self.check_hmac(policy, parameters, body, trace)).await;
                checked.map_err(|refusal| refusal.of_token(TokenPosition::Primary))?
            }
            Primary::ApiKey(key) => self
                .check_api_key(policy, key, trace)
                .map_err(|refusal| refusal.of_token(TokenPosition::Primary))?,
        };
        let mut identity = self.identity(primary, credentials.auxiliary.len());
        match self.check_rules(policy, &credentials, &mut identity, body, trace).await {
            Ok(()) => Ok(identity),
            Err(refusal) => Err(identity.sign(refusal, &self.trust.logged_claims)),
        }
    }

    fn identity(&self, primary: Principal<'p>, auxiliaries: usize) -> Identity<'p> {
        Identity {
            listing: self
                .tenants
                .of_caller(primary.tenant(), primary.issuer(), primary.claims()),
            auxiliary: Vec::with_capacity(auxiliaries),
            primary,
        }
    }

    /// Checks the rules stage by stage, and the auxiliary tokens between two stages.
    async fn check_rules(
        &self,
        policy: &'p Policy,
        credentials: &Credentials<'_>,
        identity: &mut Identity<'p>,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let (credential, mut stage) = (&credentials.primary, Stage::PrimaryVerified);
        loop {
            for (rule, description) in policy.rules.iter().filter(|(_, own)| own.stage == stage) {
                trace.enter(None, Check::Rule(description.name));
                rule.check(
                    self,
                    Candidate {
                        policy,
                        credential,
                        identity,
                    },
                    body,
                    trace,
                )
                .await?;
            }
            stage = match stage {
                Stage::PrimaryVerified => {
                    for (number, token) in (1..).zip(&credentials.auxiliary) {
                        let position = TokenPosition::Auxiliary(number);
                        let checked = self.check_token(policy, position, token, Some(&identity.primary), trace);
                        identity.auxiliary.push(checked.await?);
                    }
                    Stage::AuxiliariesVerified
                }
                Stage::AuxiliariesVerified => {
                    check_one_principal(identity, &policy.trusted_clients, trace)?;
                    Stage::Authenticated
                }
                Stage::Authenticated => return Ok(()),
            };
        }
    }

    async fn check_hmac(
        &self,
        policy: &'p Policy,
        parameters: &str,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Principal<'p>, Refusal> {
        trace.enter(Some(TokenPosition::Primary), Check::Hmac);
        let keys = policy.credentials.hmac_keys.as_ref().ok_or(Code::TokenMissing)?;
        let caller = keys.verify(parameters, self.request, &self.target.host, self.now)?;
        // The body is read only now that the signature over its hash has passed.
        let check_body = async {
            let hash = self.inspector(&caller, body)?.search(sha256).await?;
            HmacKeys::check_body_hash(self.request, &hash)
        };
        check_body.await.map_err(|refusal| self.sign(refusal, &caller))?;
        self.admit_declared(policy, caller, trace)
    }

    fn check_api_key(&self, policy: &'p Policy, key: &[u8], trace: &mut Trace) -> Result<Principal<'p>, Refusal> {
        trace.enter(Some(TokenPosition::Primary), Check::ApiKey);
        let keys = policy.credentials.api_keys.as_ref().ok_or(Code::TokenMissing)?;
        let given = self
            .trust
            .takes_given_credentials
            .then(|| given::hash_in(key))
            .flatten();
        let caller = Principal::Declared(keys.find(key, given.unwrap_or_else(|| sha256(key)))?);
        trace.note(|| {
            (
                caller.subject().unwrap_or_default().into(),
                "a listed key that has not expired".into(),
            )
        });
        if let Some(expires) = caller.expires().filter(|expires| *expires <= self.now) {
            let refusal = Code::ApiKeyInvalid.because(format!("The API key expired at {}", format_time(expires)));
            return Err(self.sign(refusal, &caller));
        }
        self.admit_declared(policy, caller, trace)
    }

    fn admit_declared(
        &self,
        policy: &Policy,
        caller: Principal<'p>,
        trace: &mut Trace,
    ) -> Result<Principal<'p>, Refusal> {
        let position = TokenPosition::Primary;
        trace.enter(Some(position), Check::Tenant);
        self.check_route_tenant(policy, position, caller.tenant())
            .and_then(|()| self.check_tenant_entry(position, self.tenants.find(caller.tenant()), None, trace))
            .and_then(|()| self.check_revocations(position, &caller, trace))
            .map_err(|refusal| self.sign(refusal, &caller))?;
        Ok(caller)
    }
}

fn check_one_principal(identity: &Identity<'_>, trusted_clients: &[String], trace: &mut Trace) -> Result<(), Refusal> {
    for (number, other) in (1..).zip(&identity.auxiliary) {
        let position = TokenPosition::Auxiliary(number);
        trace.enter(Some(position), Check::Principal);
        let refuse = |reason| {
            blame(
                Code::PrincipalMismatch.because(reason),
                position,
                other.claims(),
                other.tenant(),
            )
        };
        same_principal::check_same(&identity.primary, other, trusted_clients).map_err(refuse)?;
    }
    Ok(())
}

impl<'p> Pass<'p> {
    pub(crate) fn identity(&self) -> Option<&Identity<'p>> {
        self.identity.as_ref()
    }

    /// The entry of the caller's tenant.
    pub(crate) fn tenant(&self) -> Option<&'p Tenant> {
        self.identity.as_ref()?.listing?.entry.as_deref()
    }

    /// Whether both passes name the same issuer, tenant and subject, or both name nobody.
    pub(crate) fn names_the_caller_of(&self, other: &Pass<'_>) -> bool {
        let principals = [self.identity(), other.identity()].map(|identity| Some(&identity?.primary));
        let [own, other] =
            principals.map(|own| own.map(|own| (own.claims().text(Known::Iss), own.tenant(), own.subject())));
        own == other
    }

    /// Names the caller in a refusal that came after the route's own checks.
    pub(crate) fn sign(&self, mut refusal: Refusal, logged_claims: &[String]) -> Refusal {
        match &self.identity {
            Some(identity) => {
                refusal.witness = None;
                identity.sign(refusal, logged_claims)
            }
            None => refusal,
        }
    }

    /// Notes a rate limit that report mode only counts. The caller keeps the identity that its tokens proved.
    pub(crate) fn waive(&mut self, refusal: Refusal) {
        self.reported.get_or_insert(refusal);
    }

    pub(crate) fn session(&self) -> Option<&Resumed> {
        self.extras.as_ref()?.session.as_ref()
    }

    pub(crate) fn set_credential(&mut self, headers: Vec<(HeaderName, HeaderValue)>) {
        self.extras.get_or_insert_default().credential = headers;
    }

    pub(super) fn credential(&self) -> &[(HeaderName, HeaderValue)] {
        self.extras.as_ref().map_or(&[], |extras| &extras.credential)
    }

    pub(crate) fn reported(&self) -> Option<&Refusal> {
        self.reported.as_ref()
    }
}
