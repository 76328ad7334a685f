//! The one evaluation of a request: route, authenticate, authorize. The proxy, the decision service, `explain` and the
//! fuzz targets all get their verdict here.

mod own_paths;
mod rivals;
mod route;
mod throttle;

use bytes::Bytes;
use http::request::Parts;
use http::{Response, Uri};

pub(crate) use self::route::find_route;
use self::throttle::RouteThrottle;
use crate::auth::rules::RuleInput;
use crate::auth::{AuthContext, AuthState, BodySource, BodyState, Pass, Principal, Trace};
use crate::dialect::Dialect;
use crate::error::Refusal;
use crate::federate::Scope;
use crate::forward::Admission;
use crate::limit::{Buckets, KeyInputs};
use crate::net::peer::Peer;
use crate::route::Target;
use crate::sign_in;
use crate::snapshot::{Backend, Route, Snapshot};

/// All that a verdict depends on, beside the request.
pub(crate) struct Evaluator<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) peer: &'a Peer,
    pub(crate) auth_state: &'a AuthState,
    /// The rate limits' buckets, if requests are charged to them. The decision only looks at them.
    pub(crate) buckets: Option<&'a Buckets>,
    /// Seconds since the epoch.
    pub(crate) now: f64,
    /// A dry run uses up no DPoP proof. It also makes the checks that a real request meets only after its rate limits.
    pub(crate) is_dry_run: bool,
}

pub(crate) enum Verdict<'a> {
    Allow(Matched<'a>, Allowed<'a>),
    /// The route is absent if the request was refused before it had one.
    Refuse(Option<Matched<'a>>, Refusal),
    /// The gateway answers by itself: a route's preflight or redirect to sign in, or a path of its own, which has no route.
    Respond(Option<Matched<'a>>, Box<Response<Bytes>>),
}

/// A request's route, and what the route captured.
pub(crate) struct Matched<'a> {
    pub(crate) route: &'a Route,
    pub(crate) target: Target,
}

pub(crate) struct Allowed<'a> {
    pub(crate) pass: Pass<'a>,
    /// The target for the backend, where the route has `rewrite`.
    pub(crate) rewritten: Option<Box<Uri>>,
}

impl<'a> Evaluator<'a> {
    /// `on_route` learns the route before any wait, since the client may leave during one.
    pub(crate) async fn evaluate(
        &self,
        head: &Parts,
        body: &mut impl BodySource,
        trace: &mut Trace,
        on_route: impl FnOnce(&Matched<'a>),
    ) -> Verdict<'a> {
        let config = &*self.snapshot.config;
        if let Some(document) = config.document_for(head) {
            return Verdict::Respond(None, document.into());
        }
        if config.has_own_path(head) {
            return Box::pin(self.answer_own_path(head, body)).await;
        }
        let matched = match find_route(config, head) {
            Ok((route, target)) => Matched { route, target },
            Err(refusal) => return Verdict::Refuse(None, refusal),
        };
        on_route(&matched);
        if let Some(cors) = matched.route.cors_for_preflight(&matched.target) {
            match cors.answer_preflight(&head.headers) {
                Ok(response) if config.can_respond() => return Verdict::Respond(Some(matched), response.into()),
                Ok(_) => {}
                Err(refusal) => return Verdict::Refuse(Some(matched), refusal),
            }
        }
        match self.authorize(head, &matched, body, trace).await {
            Ok(allowed) => Verdict::Allow(matched, allowed),
            Err(refusal) => match self.turn_away(head, &matched, refusal).await {
                Ok(redirect) => Verdict::Respond(Some(matched), redirect),
                Err(refusal) => Verdict::Refuse(Some(matched), refusal),
            },
        }
    }

    /// Gives a person who opens a page a redirect to sign in, or a page with the refusal. All others keep theirs.
    pub(crate) async fn turn_away(
        &self,
        head: &Parts,
        matched: &Matched<'a>,
        refusal: Refusal,
    ) -> Result<Box<Response<Bytes>>, Refusal> {
        match matched
            .route
            .access
            .policy()
            .and_then(|own| Some((own, own.sign_in_for(head)?)))
        {
            Some(policy) if !self.is_dry_run && sign_in::is_a_navigation(head) => {
                let context = || self.context(head, &matched.target);
                Box::pin(async { sign_in::turn_away(&context(), policy, refusal).await.map(Box::new) }).await
            }
            _ => Err(refusal),
        }
    }

    async fn authorize(
        &self,
        head: &Parts,
        matched: &Matched<'a>,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<Allowed<'a>, Refusal> {
        let Matched { route, target } = matched;
        let rewritten = match &route.rewrite {
            Some(rewrite) if !route.access.is_closed() => Some(Box::new(rewrite.apply(head, &target.host)?.into())),
            _ => None,
        };
        let throttle = RouteThrottle {
            evaluator: self,
            head,
            matched,
        };
        let context = AuthContext {
            throttle: Some(&throttle),
            ..self.context(head, target)
        };
        let pass = context.check(route.access_for(target), body, trace).await?;
        // These futures are boxed, so that other requests do not carry their size.
        if !target.rivals.is_empty() {
            let checked = Box::pin(rivals::check(&self.snapshot.config, &context, route, &pass, body)).await;
            checked.map_err(|refusal| pass.sign(refusal, &context.trust.logged_claims))?;
        }
        if self.is_dry_run {
            Box::pin(self.rehearse_delivery(head, matched, &pass, body)).await?;
        }
        Ok(Allowed { pass, rewritten })
    }

    /// Calls the first step of each way in which the pipeline delivers a request.
    async fn rehearse_delivery(
        &self,
        head: &Parts,
        matched: &Matched<'_>,
        pass: &Pass<'_>,
        body: &mut impl BodySource,
    ) -> Result<(), Refusal> {
        let credential = matched.route.forwarding.credential.as_ref();
        let credential = credential.filter(|_| !matched.route.access.is_reporting());
        credential.map_or(Ok(()), |own| own.check_callers(pass))?;
        match (self.snapshot.config.listener.dialect, &matched.route.backend) {
            (Some(dialect), _) => self
                .admission(dialect, &mut head.clone(), matched, pass, body.state())
                .map(drop),
            (None, Some(Backend::Federated(federation))) => {
                let body = body.read_whole().await?;
                federation.check(head, &body, &self.scope(head, matched, pass))
            }
            (None, Some(Backend::Single(_)) | None) => Ok(()),
        }
    }

    /// What the decision service tells its proxy to do with an allowed request.
    pub(crate) fn admission(
        &self,
        dialect: Dialect,
        head: &mut Parts,
        Matched { route, target }: &Matched<'_>,
        pass: &Pass<'_>,
        body: BodyState,
    ) -> Result<Admission, Refusal> {
        let config = &self.snapshot.config;
        let mut admission = Admission::new(dialect, head, pass, &route.forwarding, &config.reserved)?;
        let mut policies = config.rival_policies(target).chain(route.access.policy());
        if body == BodyState::Unknown && policies.any(|policy| policy.reads(&RuleInput::Form)) {
            admission.rule_out_a_form(head);
        }
        Ok(admission)
    }

    /// Where the next links of an allowed, federated request may lead.
    pub(crate) fn scope<'r>(&self, head: &Parts, matched: &'r Matched<'_>, pass: &'r Pass<'_>) -> Scope<'r>
    where
        'a: 'r,
    {
        let (config, Matched { route, target }) = (&self.snapshot.config, matched);
        let is_strict = config.rival_policies(target).any(|own| own.reads(&RuleInput::Query));
        let (policy, identity) = (route.access.policy(), pass.identity());
        Scope::new(
            &config.table,
            target,
            policy,
            identity,
            &route.forwarding,
            head,
            is_strict,
        )
    }

    pub(crate) fn context<'r>(&'r self, request: &'r Parts, target: &'r Target) -> AuthContext<'r, 'a> {
        let Snapshot {
            config,
            revoked,
            tenants,
            ..
        } = self.snapshot;
        AuthContext {
            request,
            target,
            peer: self.peer,
            trusted_proxies: &config.listener.trusted_proxies,
            throttle: None,
            now: self.now,
            trust: &config.trust,
            tenants,
            revoked,
            cache: &config.cache,
            store: config.store.as_deref(),
            auth_state: self.auth_state,
            is_dry_run: self.is_dry_run,
        }
    }

    pub(crate) fn key_inputs<'r>(&'r self, head: &'r Parts, target: &'r Target, pass: &'r Pass<'_>) -> KeyInputs<'r> {
        KeyInputs {
            is_reported: pass.reported().is_some(),
            ..self.key_inputs_of(head, target, pass.identity().map(|identity| &identity.primary))
        }
    }

    fn key_inputs_of<'r>(
        &'r self,
        head: &'r Parts,
        target: &'r Target,
        caller: Option<&'r Principal<'_>>,
    ) -> KeyInputs<'r> {
        KeyInputs {
            caller,
            tenant: caller.and_then(|own| self.snapshot.tenants.find(own.tenant())?.entry.as_deref()),
            is_reported: false,
            captures: &target.captures,
            peer: self.peer,
            headers: &head.headers,
            trusted_proxies: &self.snapshot.config.listener.trusted_proxies,
        }
    }
}
