//! The decision and our parsers without a socket, for microbenchmarks, property tests and fuzzing.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use tokio::io::AsyncReadExt;

use crate::auth::{AuthState, GivenBody, Trace};
use crate::cli;
use crate::config;
use crate::decision::{Evaluator, Verdict, find_route};
use crate::expression::{Expression, Variable, Vocabulary, value};
use crate::issuer::{Answer, Expected, fill_key_url, fits_a_url, is_safe_template, read_answer};
use crate::jose::{Claims, KeySet, Proof};
use crate::net::frames::PacedFrames;
use crate::net::peer::Peer;
use crate::session;
use crate::snapshot::Snapshot;
use crate::text::unix_now;

/// A loaded config. It fetches no keys.
pub struct Harness {
    snapshot: Arc<Snapshot>,
    auth_state: AuthState,
    peer: Peer,
    has_warnings: bool,
}

impl Harness {
    /// Fails with the config's faults.
    pub fn load(path: &Path) -> Result<Self, String> {
        let loaded = config::load(path, config::Secrets::Read)
            .outcome
            .map_err(|faults| format!("{faults:?}"))?;
        Ok(Self {
            has_warnings: !loaded.warnings.is_empty(),
            snapshot: loaded.snapshot,
            auth_state: AuthState::new(1),
            peer: Peer::local(true),
        })
    }

    /// Whether `check --strict` would fail.
    pub fn has_warnings(&self) -> bool {
        self.has_warnings
    }

    /// The path that the backend would get, unless routing refuses the request.
    pub fn backend_path(&self, request: &Parts) -> Option<String> {
        let (route, target) = find_route(&self.snapshot.config, request).ok()?;
        Some(match &route.rewrite {
            Some(rewrite) => rewrite.apply(request, &target.host).ok()?.path().into(),
            None => request.uri.path().into(),
        })
    }

    /// The name of the route that admits the request, or the code that refuses it.
    pub async fn decide(&self, request: &Parts, body: Bytes) -> Result<&str, &'static str> {
        let evaluator = Evaluator {
            snapshot: &self.snapshot,
            peer: &self.peer,
            auth_state: &self.auth_state,
            buckets: None,
            now: unix_now(),
            is_dry_run: false,
        };
        let mut body = GivenBody {
            body: Ok(body),
            limit: self.snapshot.config.limits.buffers.each,
        };
        match evaluator
            .evaluate(request, &mut body, &mut Trace::default(), |_| {})
            .await
        {
            Verdict::Allow(matched, _) => Ok(&matched.route.name),
            Verdict::Respond(matched, _) => Ok(matched.map_or("", |own| &own.route.name)),
            Verdict::Refuse(_, refusal) => Err(refusal.code.name()),
        }
    }
}

/// Whether `tenantgate diff` would exit with 0. Fails unless both configs load.
pub fn admits_no_more(old: &Path, new: &Path) -> Option<bool> {
    let [old, new] = [old, new].map(|path| config::load(path, config::Secrets::Skipped).outcome.ok());
    Some(crate::analysis::diff(&old?.snapshot, &new?.snapshot).ok()?.is_proved())
}

/// Whether a file of cases can be read.
pub fn reads_cases(path: &Path) -> bool {
    config::Cases::read(path).is_ok()
}

/// A sealed text, and a function that counts the sessions in a `Cookie` line that open with its key.
pub fn sealed_session() -> (String, impl Fn(&str) -> usize) {
    let keys = session::Keys::new(&[vec![7; 32]]);
    let sealed = keys.as_ref().and_then(|own| own.seal("here", &"content"));
    let count = move |line: &str| {
        let headers = http::HeaderMap::from_iter(line.parse().ok().map(|own| (http::header::COOKIE, own)));
        let opens = |own: &&Vec<u8>| {
            keys.as_ref()
                .and_then(|keys| keys.open::<String>("here", own))
                .is_some()
        };
        session::cookies::clear_sessions(&headers, &["a"]);
        session::cookies::sessions(&headers).iter().filter(opens).count()
    };
    (sealed.unwrap_or_default(), count)
}

/// How many keys of a key set are usable.
pub fn count_keys(text: &str) -> usize {
    KeySet::parse(text).map_or(0, |keys| keys.count())
}

/// The target of the page after the one that a federated request's target asks for, if that is valid.
pub fn rewrite_paging(target: &http::uri::PathAndQuery) -> Option<String> {
    crate::federate::Query::parse(target, &Default::default())
        .ok()
        .map(|query| query.for_next_page(&query.cursor.clone().unwrap_or_else(|| query.first_cursor())))
}

/// The values that a rule finds under a claim's name. Fails unless `json` could be a token's payload.
pub fn claim_values(json: &str, name: &str) -> Result<Option<Vec<String>>, &'static str> {
    let claims = Claims::parse(json.into()).ok_or("not a payload")?;
    Ok(claims
        .named(name)
        .map(|claim| claim.values().map(str::to_owned).collect()))
}

/// Where a tenant's keys are fetched from, if both the template and the id are accepted.
pub fn key_url(template: &str, tenant: &str) -> Option<url::Url> {
    let is_accepted = is_safe_template(template) && fits_a_url(tenant);
    fill_key_url(template, tenant).ok().filter(|_| is_accepted)
}

/// What `tenantgate init` prints for a file with this text.
pub fn init(token_file: &str) -> Result<String, String> {
    cli::init::config_for(token_file.into(), "http://127.0.0.1:1")
}

/// What h2 is given of these HTTP/2 frames, when they arrive in reads of `read_size`.
pub async fn pace_frames(frames: &[u8], read_size: usize) -> Vec<u8> {
    let (mut paced, mut given) = (PacedFrames::new(frames, usize::MAX), Vec::new());
    let mut buffer = vec![0; read_size];
    while let Ok(length @ 1..) = paced.read(&mut buffer).await {
        given.extend_from_slice(&buffer[..length]);
    }
    given
}

/// The result of a rule over these claims, if both are accepted.
pub fn evaluate(rule: &str, json: &str) -> Option<bool> {
    let claims = Claims::parse(json.into())?;
    let vocabulary = Vocabulary {
        variables: &[Variable::Claims],
        captures: &[],
    };
    let expression = Expression::compile(rule, &vocabulary).ok()?;
    let bound = expression.bind(|_, name| value::claims(&claims, name));
    std::hint::black_box(bound.describe(|_| false));
    Some(bound.evaluate().is_ok())
}

/// The head and any whole body that the bytes of a gRPC call from Envoy ask about.
pub fn read_check(call: &[u8]) -> Option<(Parts, Option<Bytes>)> {
    crate::ext_authz::grpc::read_call(&Bytes::copy_from_slice(call))
}

/// The claims of an introspection endpoint's answer, if it is of an active access token.
pub fn introspected(answer: &str) -> Option<String> {
    let expected = Expected {
        iss: Some("i"),
        ..Expected::default()
    };
    match read_answer(answer.as_bytes(), expected).ok()? {
        Answer::Active(token) => Some(token.claims.json().into()),
        Answer::Refused(_) => None,
    }
}

/// The thumbprint of a DPoP proof's key, if that key signed it.
pub fn proof_key(proof: &str) -> Option<String> {
    Some(Proof::verify(proof.as_bytes()).ok()?.thumbprint)
}

/// A `traceparent` as the gateway would write it again, if it is valid.
pub fn trace_parent(line: &str) -> Option<String> {
    Some(
        crate::spans::Context::parse(line.as_bytes())?
            .header()?
            .to_str()
            .ok()?
            .into(),
    )
}

/// Who called, if this X-Forwarded-For came from 127.0.0.1 and all of 127.0.0.0/8 are trusted proxies.
pub fn client_address(forwarded_for: &str) -> Option<std::net::IpAddr> {
    let headers = [("x-forwarded-for".parse().ok()?, forwarded_for.parse().ok()?)]
        .into_iter()
        .collect();
    Some(Peer::local(false).client_address(&headers, &["127.0.0.0/8".parse().ok()?]))
}
