//! A request that has its route: its rate limits, and the headers that the route adds to any response.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Response, header};

use super::record::Recorder;
use crate::auth::{BindingMode, Pass};
use crate::decision::{Evaluator, Matched};
use crate::error::{Code, Refusal};
use crate::issuer::Issuer;
use crate::limit::{Buckets, Limiter, Quota};
use crate::respond::{ChallengeHints, Reader, Schemes};
use crate::snapshot::Snapshot;
use crate::tenant::Listing;

/// A response of the gateway's own, in place of the backend's.
pub(crate) struct Stopped {
    pub(crate) response: Box<Response<Bytes>>,
    /// It is false for an answer such as that to a preflight.
    pub(crate) is_refusal: bool,
}

pub(super) struct Routed<'a> {
    snapshot: &'a Snapshot,
    pub(super) matched: Matched<'a>,
    /// The origin is read at the start, since forwarding takes the request's headers away.
    cors_reader: Option<Reader>,
    quota: Option<Quota<'a>>,
    /// The entry of an admitted caller's tenant.
    listing: Option<&'a Listing>,
    /// The `Set-Cookie` lines of a session that has changed.
    cookies: Vec<HeaderValue>,
}

impl Stopped {
    pub(crate) fn refusing(response: Response<Bytes>) -> Self {
        Self {
            response: response.into(),
            is_refusal: true,
        }
    }
}

impl<'a> Routed<'a> {
    pub(super) fn new(snapshot: &'a Snapshot, matched: Matched<'a>, head: &Parts) -> Self {
        let cors_reader = matched.route.cors.as_ref().and_then(|cors| cors.reader(&head.headers));
        Self {
            snapshot,
            matched,
            cors_reader,
            quota: None,
            listing: None,
            cookies: Vec::new(),
        }
    }

    pub(super) fn keep_cookies_of(&mut self, pass: &Pass<'_>) {
        if let Some(session) = pass.session() {
            self.cookies.clone_from(&session.cookies);
        }
    }

    pub(super) async fn limit(
        &mut self,
        evaluator: &Evaluator<'_>,
        buckets: &Buckets,
        head: &Parts,
        pass: &mut Pass<'_>,
    ) -> Result<(), Refusal> {
        let Matched { route, target } = &self.matched;
        if route.rate_limits.is_empty() {
            return Ok(());
        }
        let limiter = Limiter {
            buckets,
            most_buckets: self.snapshot.config.limits.rate_buckets,
            store: self.snapshot.config.store.as_deref(),
        };
        let key_inputs = evaluator.key_inputs(head, target, pass);
        let quota = limiter.charge(&route.rate_limits, head, &key_inputs).await;
        match self.quota.insert(quota).refusal() {
            Some(refusal) if route.access.is_reporting() => pass.waive(refusal),
            Some(refusal) => return Err(refusal),
            None => {}
        }
        Ok(())
    }

    pub(super) fn admit(&mut self, pass: &Pass<'a>, record: &mut Recorder<'_>) {
        self.listing = pass.identity().and_then(|identity| identity.listing);
        record.note_pass(pass);
    }

    pub(super) fn answer<B>(&self, response: Response<B>, record: &mut Recorder<'_>) -> Response<B> {
        if let Some(listing) = self.listing {
            listing.history.note(None, &record.request_id);
        }
        self.decorate(record.answer(response))
    }

    /// Refuses a request that has passed the route's checks.
    pub(super) fn refuse_caller(&self, refusal: Refusal, pass: &Pass<'_>, record: &mut Recorder<'_>) -> Stopped {
        self.refuse(&pass.sign(refusal, &self.snapshot.config.trust.logged_claims), record)
    }

    pub(super) fn refuse(&self, refusal: &Refusal, record: &mut Recorder<'_>) -> Stopped {
        if let Some(listing) = self.tenant_behind(refusal) {
            listing.history.note(Some(refusal), &record.request_id);
        }
        let response = record.refuse(self.matched.route.style, refusal, &self.challenge_hints(refusal));
        Stopped::refusing(self.decorate(response))
    }

    /// The tenant that the credential names, or else the one whose path or host was called.
    fn tenant_behind(&self, refusal: &Refusal) -> Option<&Listing> {
        let (Snapshot { config, tenants, .. }, Matched { route, target }) = (self.snapshot, &self.matched);
        if tenants.listings().is_empty() {
            return None;
        }
        let named = refusal.witness.as_ref().and_then(|own| own.tenant.as_deref());
        let expected = || {
            tenants.find(
                route
                    .access
                    .policy()?
                    .expected_tenant(target, &config.trust.owners, tenants),
            )
        };
        tenants.find(named).or_else(expected)
    }

    fn decorate<B>(&self, mut response: Response<B>) -> Response<B> {
        for line in &self.cookies {
            response.headers_mut().append(header::SET_COOKIE, line.clone());
            // A shared cache would give the session to whoever asks next.
            response
                .headers_mut()
                .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        if let Some(quota) = &self.quota {
            quota.add_headers(response.headers_mut());
        }
        if let Some(cors) = &self.matched.route.cors {
            cors.decorate(self.cors_reader.as_ref(), &mut response);
        }
        response
    }

    fn challenge_hints(&self, refusal: &Refusal) -> ChallengeHints<'_> {
        let Matched { route, target } = &self.matched;
        let has_challenge = refusal.code.entry().bearer_error.is_some();
        let Some(policy) = route.access.policy().filter(|_| has_challenge) else {
            return ChallengeHints::default();
        };
        let Snapshot { config, tenants, .. } = self.snapshot;
        let tenant = policy.expected_tenant(target, &config.trust.owners, tenants);
        let own = tenants.find(tenant).into_iter().flat_map(Listing::issuers);
        let has_its_own = own.clone().next().is_some();
        let is_for_it = |issuer: &&Issuer| {
            (tenant.is_none() || issuer.tenants.allows(tenant)) && !(has_its_own && issuer.has_template())
        };
        let shared = policy.issuers.iter().map(Arc::as_ref).filter(is_for_it);
        let mut issuers = own.filter(|_| policy.takes_tenant_issuers).chain(shared);
        ChallengeHints {
            authority: issuers.find_map(|issuer| issuer.authority_for(tenant)),
            resource: policy.resource(target.host.as_sent()),
            tenant,
            scopes: if refusal.code == Code::InsufficientScope {
                policy.scopes()
            } else {
                Vec::new()
            },
            metadata: route.metadata.as_ref(),
            schemes: match policy.binding().and_then(|binding| binding.dpop) {
                None => Schemes::Bearer,
                Some(BindingMode::Optional) => Schemes::Both,
                Some(BindingMode::Required) => Schemes::Dpop,
            },
        }
    }
}
