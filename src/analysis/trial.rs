//! Puts a described caller and request through the real decision, with no key, secret or network.

use std::net::IpAddr;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header};
use serde_json::{Map, Value};
use tokio::runtime::Runtime;

use crate::auth::{API_KEY, AUXILIARY, AuthState, GivenBody, Policy, Sources, Trace, given_key, given_token};
use crate::decision::{Evaluator, Verdict, find_route};
use crate::error::Code;
use crate::ext_authz::as_shown_by;
use crate::jose::decode_any_base64;
use crate::net::peer::Peer;
use crate::snapshot::{CompiledConfig, Snapshot};
use crate::text::{Digest, unix_now};

pub(crate) type Claims = Map<String, Value>;

#[derive(Clone, Default)]
pub(crate) struct Caller {
    pub(crate) claims: Option<Claims>,
    pub(crate) auxiliary: Vec<Claims>,
    /// A key's name, and its hash in each file that has the name.
    pub(crate) api_key: Option<(String, Vec<Digest>)>,
    pub(crate) address: Option<IpAddr>,
}

/// A request as a client sends it.
#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) head: Parts,
    pub(crate) body: Bytes,
    /// It is `None` if the URL is only a path.
    is_https: Option<bool>,
}

/// A request as the decision gets it.
pub(crate) struct Received {
    pub(crate) head: Parts,
    pub(crate) body: GivenBody,
    pub(crate) peer: Peer,
}

pub(crate) struct Outcome {
    /// The route's index in the config.
    pub(crate) route: Option<usize>,
    pub(crate) refusal: Option<Code>,
}

/// A config that was loaded without its secrets, and what a decision needs beside it.
pub(crate) struct Trial<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) runtime: Runtime,
    auth_state: AuthState,
    now: f64,
}

impl Request {
    /// Builds the request as curl would. No message repeats a value, since it could be a token.
    pub(crate) fn new(method: Method, url: &str, mut headers: HeaderMap, body: Option<Bytes>) -> Result<Self, String> {
        let url: Uri = url
            .parse()
            .map_err(|error| format!("the URL cannot be read: {error}"))?;
        let mut add = |name: HeaderName, value: &str, unless: &[HeaderName]| {
            if !unless.iter().chain([&name]).any(|name| headers.contains_key(name)) {
                let value = value.parse().ok().filter(|_| !value.is_empty());
                let value = value.ok_or("the URL needs a scheme and host, such as https://api.example.com/items")?;
                headers
                    .try_insert(name, value)
                    .map_err(|_| "there are too many headers")?;
            }
            Ok::<_, &str>(())
        };
        let host = url.scheme_str().zip(url.authority()).map_or("", |(scheme, authority)| {
            let usual_port = if scheme == "http" { ":80" } else { ":443" };
            authority
                .as_str()
                .strip_suffix(usual_port)
                .unwrap_or(authority.as_str())
        });
        add(header::HOST, host, &[])?;
        if let Some(body) = &body {
            add(
                header::CONTENT_LENGTH,
                &body.len().to_string(),
                &[header::TRANSFER_ENCODING],
            )?;
        }
        let (mut head, ()) = http::Request::new(()).into_parts();
        let target = format!(
            "{}{}",
            url.path(),
            url.query().map(|query| format!("?{query}")).unwrap_or_default()
        );
        head.uri = target
            .parse()
            .map_err(|error| format!("the URL's path cannot be read: {error}"))?;
        (head.method, head.headers) = (method, headers);
        Ok(Self {
            head,
            body: body.unwrap_or_default(),
            is_https: url.scheme_str().map(|scheme| ["https", "wss"].contains(&scheme)),
        })
    }

    pub(crate) fn received_by(self, config: &CompiledConfig) -> Received {
        let Self { head, body, is_https } = self;
        let has_tls = config.listener.has_tls;
        // The decision service learns of the body and the scheme only from its proxy.
        let (body, is_tls) = match config.listener.dialect {
            Some(dialect) => (as_shown_by(dialect, config, &head, body), is_https.unwrap_or(has_tls)),
            None => (Ok(body), has_tls),
        };
        Received {
            head,
            body: GivenBody {
                body,
                limit: config.limits.buffers.each,
            },
            peer: Peer::local(is_tls),
        }
    }
}

impl<'a> Trial<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot) -> std::io::Result<Self> {
        Ok(Self {
            snapshot,
            runtime: crate::net::runtime::runtime()?,
            auth_state: AuthState::new(1),
            now: unix_now(),
        })
    }

    pub(crate) fn evaluator<'e>(&'e self, peer: &'e Peer) -> Evaluator<'e> {
        Evaluator {
            snapshot: self.snapshot,
            peer,
            auth_state: &self.auth_state,
            buckets: None,
            now: self.now,
            is_dry_run: true,
        }
    }

    pub(crate) fn run(&self, request: &Request, caller: &Caller) -> Outcome {
        let Received { head, mut body, peer } = self.send(request, caller);
        let (evaluator, mut route) = (self.evaluator(&peer), None);
        let mut trace = Trace::default();
        let verdict = evaluator.evaluate(&head, &mut body, &mut trace, |matched| {
            route = Some(matched.target.route)
        });
        let refusal = match self.runtime.block_on(verdict) {
            Verdict::Allow(..) | Verdict::Respond(..) => None,
            Verdict::Refuse(_, refusal) => Some(refusal.code),
        };
        Outcome { route, refusal }
    }

    /// Adds the caller's credentials where the request's route looks for them.
    pub(crate) fn send(&self, request: &Request, caller: &Caller) -> Received {
        let config = &self.snapshot.config;
        let policy = find_route(config, &request.head)
            .ok()
            .and_then(|(route, _)| route.access.policy());
        let mut request = request.clone();
        if let Some(claims) = &caller.claims {
            add_token(&mut request.head, policy, claims, &self.token(claims));
        }
        for claims in &caller.auxiliary {
            add_header(&mut request.head, AUXILIARY, format!("Bearer {}", self.token(claims)));
        }
        if let Some((_, hashes)) = &caller.api_key {
            let keys = policy.and_then(|own| own.credentials.api_keys.as_ref());
            let known = hashes
                .iter()
                .find(|hash| keys.is_some_and(|keys| keys.0.contains_key(*hash)));
            add_header(
                &mut request.head,
                API_KEY,
                known.or(hashes.first()).map(given_key).unwrap_or_default(),
            );
        }
        let mut received = request.received_by(config);
        let thumbprint = caller
            .claims
            .as_ref()
            .and_then(|claims| confirmation(claims, "x5t#S256"));
        received.peer.certificate = thumbprint.and_then(|own| decode_any_base64(own)?.try_into().ok());
        received.peer.address = caller.address.unwrap_or(received.peer.address).to_canonical();
        received
    }

    /// A token is current unless its claims say otherwise. A claim that is null is left out.
    fn token(&self, claims: &Claims) -> String {
        let (mut claims, now) = (claims.clone(), self.now.ceil() as u64);
        claims.entry("exp").or_insert((now + 3600).into());
        claims.entry("iat").or_insert(now.into());
        claims.retain(|_, value| !value.is_null());
        if let Some(time) = claims.get_mut("auth_time").filter(|own| *own == "now") {
            *time = (self.now as u64).into();
        }
        given_token(&claims)
    }
}

fn confirmation<'c>(claims: &'c Claims, member: &str) -> Option<&'c str> {
    claims.get("cnf")?.get(member)?.as_str()
}

fn add_header(head: &mut Parts, name: HeaderName, value: String) {
    if let Ok(value) = HeaderValue::try_from(value) {
        let _ = head.headers.try_append(name, value);
    }
}

/// Where a given token is sent to a route that ignores Authorization.
pub(super) fn place_of_the_token(sources: &Sources) -> Option<(&'static str, String)> {
    let header = sources.headers.first().map(|name| ("header", name.to_string()));
    let others = [("query", &sources.parameters), ("cookie", &sources.cookies)].into_iter();
    let mut others = others.filter_map(|(kind, names)| Some((kind, names.first()?.clone())));
    header.or(others.next()).filter(|_| sources.ignores_authorization)
}

fn add_token(head: &mut Parts, policy: Option<&Policy>, claims: &Claims, token: &str) {
    let sources = policy.map(|own| &own.credentials.sources);
    match sources.and_then(place_of_the_token) {
        Some(("header", name)) => name
            .parse()
            .into_iter()
            .for_each(|name| add_header(head, name, token.into())),
        Some(("query", name)) => {
            let mut query = form_urlencoded::Serializer::new(head.uri.query().unwrap_or_default().to_owned());
            let target = format!("{}?{}", head.uri.path(), query.append_pair(&name, token).finish());
            head.uri = target.parse().unwrap_or_else(|_| head.uri.clone());
        }
        Some((_, name)) => add_header(head, header::COOKIE, format!("{name}={token}")),
        None => {
            let proves_its_key = sources.is_some_and(|own| own.takes_dpop) && confirmation(claims, "jkt").is_some();
            let scheme = if proves_its_key { "DPoP" } else { "Bearer" };
            add_header(head, header::AUTHORIZATION, format!("{scheme} {token}"));
        }
    }
}
