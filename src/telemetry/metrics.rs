//! Prometheus metrics. No label takes a value from a request.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use arc_swap::ArcSwap;
use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{
    GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};

use crate::error::{Code, Refusal, TokenPosition};

/// The buckets begin at 100 µs, since most requests take less than the usual first bucket of 5 ms.
const DURATION_BUCKETS: [f64; 15] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0,
];

pub(crate) fn metrics() -> &'static Metrics {
    static METRICS: LazyLock<Metrics> =
        LazyLock::new(|| Metrics::new().expect("metric names and labels are constants, and valid"));
    &METRICS
}

pub(crate) struct Metrics {
    registry: Registry,
    /// The refusal counters, indexed by code and then by the token at fault: primary, auxiliary or none.
    errors: Vec<[IntCounter; 3]>,
    requests: IntCounterVec,
    reported_errors: IntCounterVec,
    durations: HistogramVec,
    key_fetches: IntCounterVec,
    introspections: IntCounterVec,
    cache_hits: IntCounter,
    cache_misses: IntCounter,
    pub(crate) reloads: Outcomes,
    pub(crate) config_valid: IntGauge,
    pub(crate) key_age: GaugeVec,
    pub(crate) keys: IntGaugeVec,
    pub(crate) tenant_key_sets: GaugeVec,
    pub(crate) certificate_expiry: GaugeVec,
    pub(crate) open_connections: IntGauge,
    dropped_connections: [IntCounter; DROPPED_LABELS.len()],
    pub(crate) broken_responses: IntCounter,
    pub(crate) provider_responses: IntCounterVec,
    pub(crate) dropped_logs: IntCounter,
    pub(crate) signed_assertions: IntCounter,
    pub(crate) rate_limited: IntCounterVec,
    pub(crate) rate_buckets: IntGauge,
    pub(crate) crowded_charges: IntCounter,
    pub(crate) addresses: GaugeVec,
    pub(crate) healthy_addresses: GaugeVec,
    pub(crate) exported_spans: IntCounter,
    pub(crate) dropped_spans: IntCounter,
    pub(crate) store_up: GaugeVec,
    pub(crate) tenants: GaugeVec,
    store_calls: [IntCounter; 4],
}

/// Why the gateway ended a client's connection.
#[derive(Clone, Copy)]
pub(crate) enum Dropped {
    AcceptError,
    Limit,
    ClientLimit,
    TlsError,
    HeaderTimeout,
    IdleTimeout,
    Stalled,
    UnfinishedHeads,
}

const DROPPED_LABELS: [&str; 8] = [
    "accept_error",
    "limit",
    "client_limit",
    "tls_error",
    "header_timeout",
    "idle_timeout",
    "stalled",
    "unfinished_heads",
];

#[derive(Clone, Copy)]
pub(crate) enum StoreCall {
    Ok,
    Error,
    Timeout,
    /// The call was not made, since the store is known to be down.
    Down,
}

/// The `ok` and `error` series of one counter.
pub(crate) struct Outcomes([IntCounter; 2]);

impl Outcomes {
    pub(crate) fn count(&self, ok: bool) {
        self.0[usize::from(!ok)].inc();
    }
}

impl Metrics {
    fn new() -> prometheus::Result<Self> {
        fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> prometheus::Result<C> {
            registry.register(Box::new(collector.clone())).map(|()| collector)
        }
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("tenantgate");
        let counters = |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(opts(name, help), labels)?);
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help))?);
        let gauges = |name, help, labels: &[&str]| register(&registry, GaugeVec::new(opts(name, help), labels)?);
        let gauge = |name, help| register(&registry, IntGauge::with_opts(opts(name, help))?);

        #[cfg(target_os = "linux")]
        registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        gauges("build_info", "Always 1, labelled with the version.", &["version"])?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1.0);

        let errors = counters(
            "errors_total",
            "Refusals by code, and by the token at fault.",
            &["code", "token"],
        )?;
        let by_token =
            |code: &Code| ["primary", "auxiliary", "none"].map(|token| errors.with_label_values(&[code.name(), token]));
        let cache = counters(
            "token_cache_total",
            "Look-ups in the cache of verified tokens.",
            &["result"],
        )?;
        let reloads = counters("config_reloads_total", "Reloads of changed files.", &["result"])?;
        let dropped_connections = counters(
            "connections_dropped_total",
            "Client connections that the gateway ended or could not accept.",
            &["reason"],
        )?;
        let store_calls = counters(
            "store_calls_total",
            "Calls that requests needed of the store.",
            &["result"],
        )?;
        let durations = HistogramOpts::from(opts(
            "request_duration_seconds",
            "Time from a request's head to its response's head.",
        ));
        Ok(Self {
            errors: Code::ALL.iter().map(by_token).collect(),
            requests: counters(
                "requests_total",
                "Requests by route, status and error code.",
                &["route", "status", "code"],
            )?,
            reported_errors: counters(
                "reported_errors_total",
                "Refusals that report mode waived.",
                &["route", "code"],
            )?,
            durations: register(
                &registry,
                HistogramVec::new(durations.buckets(DURATION_BUCKETS.into()), &["route"])?,
            )?,
            key_fetches: counters(
                "key_fetches_total",
                "Attempts to fetch an issuer's keys.",
                &["issuer", "result"],
            )?,
            introspections: counters(
                "introspection_calls_total",
                "Calls about opaque tokens, made or shed.",
                &["issuer", "result"],
            )?,
            cache_hits: cache.with_label_values(&["hit"]),
            cache_misses: cache.with_label_values(&["miss"]),
            reloads: Outcomes(["ok", "error"].map(|result| reloads.with_label_values(&[result]))),
            config_valid: gauge(
                "config_valid",
                "0 while the files on disk are faulty and an earlier config serves.",
            )?,
            key_age: gauges(
                "key_age_seconds",
                "Time since an issuer's keys were last fetched.",
                &["issuer"],
            )?,
            keys: register(
                &registry,
                IntGaugeVec::new(opts("keys", "Usable keys of an issuer."), &["issuer"])?,
            )?,
            tenant_key_sets: gauges("tenant_key_sets", "Tenants whose own keys are held.", &["issuer"])?,
            certificate_expiry: gauges(
                "certificate_expiry_timestamp_seconds",
                "When the listener's certificate expires.",
                &[],
            )?,
            open_connections: gauge("open_connections", "Client connections that are open.")?,
            dropped_connections: DROPPED_LABELS.map(|reason| dropped_connections.with_label_values(&[reason])),
            broken_responses: counter(
                "broken_responses_total",
                "Responses cut short because the backend broke off or stalled.",
            )?,
            // prometheus hashes label values with no separator, so the status stands between the two free-form names.
            provider_responses: counters(
                "provider_responses_total",
                "Answers of federated providers.",
                &["route", "status", "provider"],
            )?,
            signed_assertions: counter("assertions_signed_total", "Assertions that were signed and not reused.")?,
            rate_limited: counters(
                "rate_limited_total",
                "Requests that a rate limit refused, or would have in report mode.",
                &["limit"],
            )?,
            rate_buckets: gauge("rate_limit_buckets", "Rate-limit buckets that this process holds.")?,
            crowded_charges: counter(
                "rate_limit_overflow_total",
                "Charges to a shared bucket, because limits.rate_buckets was reached.",
            )?,
            addresses: gauges(
                "upstream_addresses",
                "Addresses that an upstream's url stands for.",
                &["upstream"],
            )?,
            healthy_addresses: gauges(
                "upstream_healthy_addresses",
                "Those of them that are healthy.",
                &["upstream"],
            )?,
            exported_spans: counter("spans_exported_total", "Spans that the collector took.")?,
            dropped_spans: counter(
                "spans_dropped_total",
                "Spans lost because the collector failed or fell behind.",
            )?,
            store_up: gauges(
                "store_up",
                "0 while the store is down: this replica then limits by itself, and refuses DPoP proofs.",
                &[],
            )?,
            tenants: gauges("tenants", "Entries in the tenants' folder, by their state.", &["state"])?,
            store_calls: ["ok", "error", "timeout", "down"].map(|result| store_calls.with_label_values(&[result])),
            dropped_logs: counter(
                "log_lines_dropped_total",
                "Log lines lost because their reader fell behind, or a write failed.",
            )?,
            registry,
        })
    }

    pub(crate) fn count_error(&self, refusal: &Refusal) {
        let token = match refusal.position {
            Some(TokenPosition::Primary) => 0,
            Some(TokenPosition::Auxiliary(_)) => 1,
            None => 2,
        };
        self.errors[refusal.code as usize][token].inc();
    }

    pub(crate) fn count_dropped(&self, reason: Dropped) {
        self.dropped_connections[reason as usize].inc();
    }

    pub(crate) fn count_store_call(&self, result: StoreCall) {
        self.store_calls[result as usize].inc();
    }

    pub(crate) fn count_cache_lookup(&self, hit: bool) {
        if hit { &self.cache_hits } else { &self.cache_misses }.inc();
    }

    pub(crate) fn key_fetches(&self, issuer: &str) -> Outcomes {
        Outcomes(["ok", "error"].map(|result| self.key_fetches.with_label_values(&[issuer, result])))
    }

    /// Creates an issuer's introspection series at 0, since `rate()` would miss a series' first count otherwise.
    pub(crate) fn announce_introspection(&self, issuer: &str) {
        for result in ["active", "inactive", "error", "shed"] {
            self.introspections.with_label_values(&[issuer, result]);
        }
    }

    pub(crate) fn count_introspection(&self, issuer: &str, result: &str) {
        self.introspections.with_label_values(&[issuer, result]).inc();
    }

    /// Drops the series of routes and issuers that a reload has removed. `exists` takes a label's name and value.
    pub(crate) fn drop_stale_series<F: Fn(&str, &str) -> bool>(&self, exists: impl Fn() -> F) {
        for counters in [&self.requests, &self.reported_errors, &self.provider_responses] {
            keep_series(counters, "route", &exists);
        }
        keep_series(&self.durations, "route", &exists);
        keep_series(&self.key_fetches, "issuer", &exists);
        keep_series(&self.introspections, "issuer", &exists);
    }

    pub(crate) fn render(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .unwrap_or_default()
    }
}

/// The config is read after the series, so that those of a route that has just been added are never dropped.
fn keep_series<T: MetricVecBuilder, F: Fn(&str, &str) -> bool>(
    all: &MetricVec<T>,
    label: &str,
    exists: impl Fn() -> F,
) {
    let (families, exists) = (all.collect(), exists());
    for series in families.iter().flat_map(|family| family.get_metric()) {
        let labels: HashMap<_, _> = series
            .get_label()
            .iter()
            .map(|pair| (pair.name(), pair.value()))
            .collect();
        if labels.get(label).is_some_and(|value| !exists(label, value)) {
            let _ = all.remove(&labels);
        }
    }
}

/// One route's series. Each is looked up by its labels once, when it first has something to count.
pub(crate) struct RouteMetrics {
    route: String,
    duration: std::sync::OnceLock<Histogram>,
    requests: ArcSwap<Vec<(u16, Option<Code>, IntCounter)>>,
}

impl RouteMetrics {
    pub(crate) fn new(route: &str) -> Self {
        Self {
            route: route.into(),
            duration: Default::default(),
            requests: ArcSwap::default(),
        }
    }

    pub(crate) fn count_request(&self, status: u16, code: Option<Code>, duration: Duration) {
        self.duration
            .get_or_init(|| metrics().durations.with_label_values(&[&self.route]))
            .observe(duration.as_secs_f64());
        if let Some((.., counter)) = self
            .requests
            .load()
            .iter()
            .find(|series| (series.0, series.1) == (status, code))
        {
            return counter.inc();
        }
        let counter = metrics().requests.with_label_values(&[
            self.route.as_str(),
            &status.to_string(),
            code.map_or("ok", Code::name),
        ]);
        counter.inc();
        self.requests.rcu(|known| {
            known
                .iter()
                .cloned()
                .chain([(status, code, counter.clone())])
                .collect::<Vec<_>>()
        });
    }

    pub(crate) fn count_reported(&self, code: Code) {
        metrics()
            .reported_errors
            .with_label_values(&[self.route.as_str(), code.name()])
            .inc();
    }
}
