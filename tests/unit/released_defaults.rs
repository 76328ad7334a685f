//! Compares today's defaults and error catalogue with those that each release saved in `tests/gateway/released`.

use std::path::PathBuf;
use std::time::Duration;

use crate::config;
use crate::error::Code;
use crate::issuer::{Location, Tenants};
use crate::respond::Style;
use crate::snapshot::{Backend, CompiledConfig, Route};
use crate::telemetry::log::AccessLog;

/// Sets nothing that has a default, but for what one route needs to differ from the next.
const SPARSE_CONFIG: &str = "
listen: {plaintext: true}
issuers: {only: {iss: 'https://id.test'}}
upstreams: {api: {url: 'http://127.0.0.1:1'}}
routes:
- {path: /a, upstream: api, auth: {audiences: a, linked: {body: id}}, cors: {origins: '*'}}
- {path: /b, upstream: api, auth: {audiences: a, mode: report}}
- {public: true, federate: {providers: [{vendor: v, provider: p, upstream: api}]}}
";

/// Turns on the optional sections of 0.2.0, whose keys have defaults of their own.
const SPARSE_SECTIONS: &str = "
listen: {plaintext: true}
tracing: {endpoint: 'http://127.0.0.1:1'}
store: {url: 'redis://127.0.0.1'}
signing: {iss: gate, keys: [key.pem]}
issuers: {only: {iss: 'https://id.test', introspection: {client_id: gate, client_secret_file: secret}}}
upstreams: {api: {url: 'http://127.0.0.1:1', health: {path: /healthz}}}
rate_limits: {own: {rate: 7/m}}
routes:
- {upstream: api, rate_limits: own, auth: {audiences: a}, forward: {payload: x-payload, assertion: {audience: a}}}
";

#[track_caller]
fn assert_has_each_released_line(name: &str, today: &[String]) {
    let releases = std::fs::read_dir(PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/gateway/released")).unwrap();
    let saved: String = releases
        .filter_map(|folder| std::fs::read_to_string(folder.unwrap().path().join(name)).ok())
        .collect();
    assert!(!saved.is_empty());
    for line in saved.lines() {
        assert!(today.iter().any(|own| own == line), "{line:?} is not among {today:#?}");
    }
}

#[test]
fn every_released_error_code_is_unchanged() {
    let rows: Vec<_> = Code::ALL.iter().map(|code| code.entry().table_row()).collect();
    assert_has_each_released_line("errors.txt", &rows);
}

#[test]
fn every_released_default_is_unchanged() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("config.yaml");
    std::fs::write(&path, SPARSE_CONFIG).unwrap();
    let snapshot = config::load(&path, config::Secrets::Read).outcome.unwrap().snapshot;
    let config = &snapshot.config;
    let defaults = [
        process_defaults(config),
        issuer_and_upstream_defaults(config),
        route_defaults(config),
        section_defaults(),
    ]
    .concat();
    assert_has_each_released_line("defaults.txt", &defaults);
}

fn line(key: &str, value: impl std::fmt::Debug) -> String {
    format!("{key} {value:?}").replace('"', "")
}

fn process_defaults(config: &CompiledConfig) -> Vec<String> {
    let CompiledConfig { listener, limits, .. } = config;
    let cpus = std::thread::available_parallelism().unwrap().get();
    vec![
        line("listen.address", listener.address),
        line("listen.trusted_proxies", &listener.trusted_proxies),
        line(
            "listen.workers",
            if listener.workers == cpus {
                "the CPUs available"
            } else {
                "other"
            },
        ),
        line("listen.drain.min", listener.drain_min),
        line("listen.drain.max", listener.drain_max),
        line("admin.address", listener.admin_address),
        line(
            "log.access",
            if config.access_log == AccessLog::Denied {
                "denied"
            } else {
                "other"
            },
        ),
        line("log.format", config.log_format.map_or("by terminal", |_| "fixed")),
        line("limits.headers", limits.headers),
        line("limits.token", limits.token),
        line("limits.inspected_body", limits.buffers.each),
        line("limits.buffered_total", limits.buffers.total),
        line("limits.token_cache", limits.token_cache),
        line("limits.header_timeout", limits.header_timeout),
        line("limits.idle_timeout", limits.idle_timeout),
        line("limits.connections", limits.connections),
        line("limits.connections_per_client", limits.connections_per_client),
        line("limits.streams", limits.streams),
        line("limits.streams_per_connection", limits.streams_per_connection),
        line("limits.unfinished_heads", limits.unfinished_heads),
        line("limits.proofs", limits.proofs),
        line("limits.rate_buckets", limits.rate_buckets),
        line("limits.receive_buffer", limits.receive_buffer),
        line("listen.decision_service", listener.dialect.map_or("none", |_| "some")),
    ]
}

fn issuer_and_upstream_defaults(config: &CompiledConfig) -> Vec<String> {
    let (issuer, upstream) = (&config.trust.issuers[0], config.upstreams[0].settings());
    let (source, schedule) = issuer.remote().unwrap().settings();
    let Location::Discovery(discovery) = &source.location else {
        panic!("no discovery")
    };
    vec![
        line("issuers.discovery", discovery.as_str()),
        line("issuers.allow_http", source.allow_http),
        line(
            "issuers.algorithms",
            issuer.algorithms.as_ref().map_or("all", |_| "some"),
        ),
        line("issuers.tenant_claim", issuer.tenant_claim.to_string()),
        line("issuers.tenants", tenants(&issuer.tenants)),
        line("issuers.clock_skew", Duration::from_secs_f64(issuer.clock_skew)),
        line("issuers.refresh", schedule.refresh),
        line("issuers.refetch_cooldown", schedule.refetch_cooldown),
        line("issuers.max_stale", schedule.max_stale),
        line("upstreams.protocol", if upstream.is_http2 { "http2" } else { "http1" }),
        line("upstreams.timeout", upstream.timeout),
        line("upstreams.preserve_host", upstream.preserve_host),
    ]
}

fn route_defaults(config: &CompiledConfig) -> Vec<String> {
    let [
        protected,
        reporting,
        public @ Route {
            backend: Some(Backend::Federated(federation)),
            ..
        },
    ] = &config.routes[..]
    else {
        panic!("other routes")
    };
    let policy = protected.access.policy().unwrap();
    vec![
        line("routes.name", &protected.name),
        line("routes.match", config.table.matchers()[2].to_string()),
        line(
            "routes.errors",
            if protected.style == Style::Oauth {
                "oauth"
            } else {
                "other"
            },
        ),
        line("routes.cors.credentials", protected.cors.as_ref().unwrap().credentials),
        line("routes.forward.tokens", protected.forwarding.keep_tokens),
        line("routes.forward.tokens(public)", public.forwarding.keep_tokens),
        line("routes.forward.tokens(report)", reporting.forwarding.keep_tokens),
        line("routes.federate.timeout", federation.timeout),
        line("routes.federate.bulk", federation.bulk),
        line(
            "auth.mode",
            if policy.mode == crate::auth::Mode::Report {
                "report"
            } else {
                "enforce"
            },
        ),
        line("auth.issuers", &policy.issuers[0].name),
        line("auth.tenants", tenants(&policy.tenants.listed)),
        line(
            "auth.auxiliary.min",
            policy
                .rules
                .iter()
                .map(|(rule, _)| {
                    if let crate::auth::rules::Rule::AuxiliaryCount(least) = rule {
                        *least
                    } else {
                        0
                    }
                })
                .sum::<usize>(),
        ),
        line("auth.auxiliary.max", policy.credentials.auxiliary_max),
        line("auth.auxiliary.tenants", tenants(&policy.auxiliary_tenants.listed)),
        line("auth.linked.resource", &policy.linked().unwrap().resource.text),
        line("auth.close_websockets_at_expiry", policy.close_websockets_at_expiry),
    ]
}

fn section_defaults() -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let key = rcgen::KeyPair::generate().unwrap().serialize_pem();
    for (name, text) in [
        ("config.yaml", SPARSE_SECTIONS),
        ("secret", "word"),
        ("key.pem", key.as_str()),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let path = folder.path().join("config.yaml");
    let snapshot = config::load(&path, config::Secrets::Read).outcome.unwrap().snapshot;
    let config = &snapshot.config;
    let (issuer, route) = (&config.trust.issuers[0], &config.routes[0]);
    let tracer = &config.tracer.as_ref().unwrap().settings;
    let store = &config.store.as_ref().unwrap().settings;
    let introspection = &issuer.introspector.as_ref().unwrap().settings;
    let health = config.upstreams[0].settings().health.as_ref().unwrap();
    let (own, headers) = (&route.rate_limits[0], &route.forwarding.claim_headers);
    let sources = &route.access.policy().unwrap().credentials.sources;
    vec![
        line("tracing.endpoint", tracer.url.as_str()),
        line("tracing.sample", tracer.sample),
        line("tracing.service_name", &tracer.service_name),
        line("store.url(port)", store.port),
        line("store.url(database)", store.database),
        line("store.timeout", store.timeout),
        line("issuers.typ", &issuer.shape.media_type),
        line("issuers.tolerate(padding)", issuer.shape.tolerates_padding),
        line("issuers.tolerate(zero_times)", issuer.shape.tolerates_zero_times),
        line("issuers.introspection.cache", introspection.lifetime),
        line("upstreams.health.interval", health.interval),
        line("rate_limits.burst", own.limit.size.burst),
        line("rate_limits.by(parts)", own.by.len()),
        line("rate_limits.methods", &own.limit.methods),
        line("routes.forward.payload_padded", headers.pads_payload),
        line(
            "routes.forward.assertion.header",
            &headers.assertion.as_ref().unwrap().header,
        ),
        line("auth.ignore_authorization", sources.ignores_authorization),
    ]
}

fn tenants(tenants: &Tenants) -> &str {
    if matches!(tenants, Tenants::Any) { "*" } else { "listed" }
}
