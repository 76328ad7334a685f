//! The config in the form that requests use. It never changes: a reload replaces it whole.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::request::Parts;
use indexmap::IndexMap;
use ipnet::IpNet;
use tokio::runtime::Handle;

use crate::auth::{Access, ApiKeys, Mode, Policy, Signer, TokenCache, Trust};
use crate::dialect::Dialect;
use crate::exchange::BufferLimits;
use crate::federate::Federation;
use crate::forward::{Forwarding, Reserved};
use crate::limit::RouteLimit;
use crate::proxy::{Address, Upstream};
use crate::respond::{Cors, Documents, MetadataLink, Style};
use crate::revocation::Revoked;
use crate::route::{Rewrite, Table, Target};
use crate::sign_in::OWN_PATHS;
use crate::spans::Tracer;
use crate::store::Store;
use crate::telemetry::RouteMetrics;
use crate::telemetry::log::{AccessLog, Format, WhenFull};
use crate::tenant::{Directory, Tenant};
use crate::written::Written;

/// The certificate, revocations and tenants stand apart, since each reloads by itself.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) config: Arc<CompiledConfig>,
    /// It is `None` for a plaintext listener.
    pub(crate) certificate: Option<Certificate>,
    pub(crate) revoked: Arc<Revoked>,
    pub(crate) tenants: Arc<Directory>,
}

/// A section's entries in the config's order.
pub(crate) type ByName<T> = IndexMap<String, Arc<T>, foldhash::fast::RandomState>;

pub(crate) struct CompiledConfig {
    /// It is equal on replicas that loaded the same files.
    pub(crate) digest: String,
    pub(crate) listener: Listener,
    pub(crate) access_log: AccessLog,
    pub(crate) log_format: Option<Format>,
    pub(crate) when_log_is_full: WhenFull,
    pub(crate) limits: Limits,
    pub(crate) trust: Trust,
    pub(crate) cache: Arc<TokenCache>,
    pub(crate) upstreams: ByName<Upstream>,
    pub(crate) rate_limits: ByName<RouteLimit>,
    pub(crate) table: Table,
    pub(crate) routes: Vec<Route>,
    pub(crate) reserved: Arc<Reserved>,
    pub(crate) documents: Documents,
    pub(crate) signer: Option<Arc<Signer>>,
    pub(crate) store: Option<Arc<Store>>,
    pub(crate) tracer: Option<Arc<Tracer>>,
    pub(crate) written: Option<Box<Written>>,
}

pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    pub(crate) admin_address: SocketAddr,
    pub(crate) workers: usize,
    pub(crate) has_tls: bool,
    /// It is set only for the decision service.
    pub(crate) dialect: Option<Dialect>,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) drain_min: Duration,
    pub(crate) drain_max: Duration,
}

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) headers: usize,
    pub(crate) token: usize,
    pub(crate) buffers: BufferLimits,
    pub(crate) token_cache: usize,
    pub(crate) header_timeout: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) connections: usize,
    pub(crate) connections_per_client: Option<usize>,
    pub(crate) rate_buckets: usize,
    pub(crate) streams: usize,
    pub(crate) proofs: usize,
    pub(crate) streams_per_connection: usize,
    pub(crate) upload_window: usize,
    /// A window that the config sets does not grow.
    pub(crate) is_upload_window_fixed: bool,
    pub(crate) unfinished_heads: usize,
    pub(crate) receive_buffer: Option<usize>,
}

#[derive(Clone)]
pub(crate) struct Certificate {
    pub(crate) config: Arc<crate::net::tls::ServerConfigs>,
    /// Seconds since the epoch.
    pub(crate) expires: f64,
}

pub(crate) struct Route {
    pub(crate) name: String,
    /// The id of an OpenAPI operation, or else its method and path.
    pub(crate) operation: Option<String>,
    /// The path as the config writes it.
    pub(crate) path: String,
    pub(crate) access: Access,
    pub(crate) rate_limits: Vec<RouteLimit>,
    pub(crate) rewrite: Option<Rewrite>,
    /// The decision service has none, since its proxy forwards the request. A route with `deny` needs none.
    pub(crate) backend: Option<Backend>,
    pub(crate) forwarding: Forwarding,
    pub(crate) style: Style,
    pub(crate) cors: Option<Cors>,
    pub(crate) metadata: Option<MetadataLink>,
    pub(crate) metrics: RouteMetrics,
    pub(crate) written: Option<Box<Written>>,
}

pub(crate) enum Backend {
    Single(Arc<Upstream>),
    Federated(Box<Federation>),
}

impl CompiledConfig {
    /// Starts what runs beside the requests. Whatever an earlier snapshot has started goes on.
    pub(crate) fn start_background(&self, runtime: &Handle) {
        self.trust
            .issuers
            .iter()
            .for_each(|issuer| issuer.start_fetching(runtime));
        self.upstreams
            .values()
            .for_each(|upstream| upstream.start_health_checks(runtime));
        self.store.iter().for_each(|store| store.start());
        self.tracer.iter().for_each(|tracer| tracer.start());
    }

    /// The upstream that a caller of this tenant gets in place of `usual`.
    pub(crate) fn upstream_for<'a>(&'a self, usual: &'a Upstream, tenant: Option<&Tenant>) -> &'a Upstream {
        let name = tenant.and_then(|tenant| tenant.upstream_for(&usual.settings().name));
        name.and_then(|name| self.upstreams.get(name))
            .map_or(usual, Arc::as_ref)
    }

    /// The policies of the other routes that a backend could take the request's path for.
    pub(crate) fn rival_policies(&self, target: &Target) -> impl Iterator<Item = &Policy> {
        let rivals = target.rivals.iter();
        rivals.filter_map(|rival| self.routes.get(rival.route)?.access.policy())
    }

    /// Each file of API keys that a route names, once.
    pub(crate) fn api_key_tables(&self) -> Vec<&ApiKeys> {
        let policies = self.routes.iter().filter_map(|route| route.access.policy());
        let mut tables: Vec<_> = policies
            .filter_map(|policy| policy.credentials.api_keys.as_deref())
            .collect();
        let mut seen = std::collections::HashSet::new();
        tables.retain(|table| seen.insert(std::ptr::from_ref(*table)));
        tables
    }

    /// Whether a response of the gateway's own, other than a refusal, can reach the client.
    pub(crate) fn can_respond(&self) -> bool {
        self.listener.dialect.is_none_or(Dialect::relays_any_response)
    }

    pub(crate) fn has_own_path(&self, request: &Parts) -> bool {
        self.trust.sessions.is_some() && request.uri.path().starts_with(OWN_PATHS)
    }

    /// The resource metadata that the request asks for, if any.
    pub(crate) fn document_for(&self, request: &Parts) -> Option<Response<Bytes>> {
        if self.documents.0.is_empty() || !self.can_respond() {
            return None;
        }
        self.documents.answer(request, false)
    }
}

impl std::fmt::Display for Route {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.name)?;
        self.operation
            .iter()
            .try_for_each(|name| write!(formatter, ", operation {name}"))
    }
}

impl Route {
    /// It is false for a route that is closed, and for an operation with no scheme that its route can check.
    pub(crate) fn can_admit(&self) -> bool {
        let is_unmeetable =
            |own: &Policy| own.mode == Mode::Enforce && own.securities().any(|rule| rule.alternatives.is_empty());
        !self.access.is_closed() && !self.access.policy().is_some_and(is_unmeetable)
    }

    pub(crate) fn cors_for_preflight(&self, target: &Target) -> Option<&Cors> {
        self.cors
            .as_ref()
            .filter(|_| target.is_preflight && !self.access.is_closed())
    }

    /// A preflight that the gateway cannot answer itself is left to the backend.
    pub(crate) fn access_for(&self, target: &Target) -> &Access {
        if self.cors_for_preflight(target).is_some() {
            &Access::Public
        } else {
            &self.access
        }
    }

    /// Two entries of `upstreams` may name one server.
    pub(crate) fn servers(&self) -> impl Iterator<Item = &Address> {
        let servers = self
            .upstreams()
            .into_iter()
            .flat_map(|upstream| &upstream.settings().servers);
        servers.map(|server| &server.address)
    }

    /// Whether a backend cannot tell which host was called.
    pub(crate) fn hides_the_host(&self) -> bool {
        self.upstreams()
            .iter()
            .any(|upstream| !upstream.settings().preserve_host)
    }

    pub(crate) fn upstreams(&self) -> Vec<&Upstream> {
        match &self.backend {
            Some(Backend::Single(upstream)) => vec![upstream],
            Some(Backend::Federated(federation)) => federation.providers.iter().map(|own| &*own.upstream).collect(),
            None => Vec::new(),
        }
    }
}
