//! The gauges that are read from the snapshot at each scrape, so that those of a removed entry go with it.

use std::collections::HashSet;

use super::gateway::Gateway;
use crate::issuer::{CUSTOMERS_LABEL, Issuer};
use crate::pipeline::NO_ROUTE;
use crate::telemetry::metrics;
use crate::tenant::State;

pub(super) fn render_metrics(gateway: &Gateway) -> String {
    let (metrics, snapshot) = (metrics(), gateway.snapshot());
    metrics.drop_stale_series(|| {
        let config = &gateway.snapshot().config;
        let routes: HashSet<_> = config.routes.iter().map(|route| route.name.clone()).collect();
        let issuers: HashSet<_> = config.trust.issuers.iter().map(|issuer| issuer.name.clone()).collect();
        move |label: &str, name: &str| match label {
            "route" => name == NO_ROUTE || routes.contains(name),
            _ => name == CUSTOMERS_LABEL || issuers.contains(name),
        }
    });
    metrics.keys.reset();
    for gauges in [
        &metrics.tenant_key_sets,
        &metrics.key_age,
        &metrics.certificate_expiry,
        &metrics.store_up,
        &metrics.tenants,
        &metrics.addresses,
        &metrics.healthy_addresses,
    ] {
        gauges.reset();
    }
    metrics.rate_buckets.set(gateway.services.buckets.count() as i64);
    snapshot
        .config
        .trust
        .issuers
        .iter()
        .for_each(|issuer| read_keys(issuer));
    for upstream in snapshot.config.upstreams.values() {
        let (name, (healthy, all)) = ([&upstream.settings().name], upstream.count_addresses());
        metrics.addresses.with_label_values(&name).set(all as f64);
        metrics.healthy_addresses.with_label_values(&name).set(healthy as f64);
    }
    if let Some(certificate) = &snapshot.certificate {
        metrics
            .certificate_expiry
            .with_label_values::<&str>(&[])
            .set(certificate.expires);
    }
    if let Some(store) = &snapshot.config.store {
        metrics
            .store_up
            .with_label_values::<&str>(&[])
            .set(u8::from(store.is_up()).into());
    }
    for state in State::ALL.into_iter().filter(|_| snapshot.tenants.keys.is_some()) {
        let count = snapshot
            .tenants
            .listings()
            .iter()
            .filter(|own| own.state() == state)
            .count();
        metrics.tenants.with_label_values(&[state.name()]).set(count as f64);
    }
    metrics.render()
}

fn read_keys(issuer: &Issuer) {
    let (metrics, name) = (metrics(), [&issuer.name]);
    if let Some(keys) = issuer.tenant_keys() {
        return metrics
            .tenant_key_sets
            .with_label_values(&name)
            .set(keys.count() as f64);
    }
    metrics
        .keys
        .with_label_values(&name)
        .set(issuer.with_keys(|keys| keys.count() as i64).unwrap_or(0));
    if let Some(age) = issuer.remote().and_then(|keys| keys.age()) {
        metrics.key_age.with_label_values(&name).set(age.as_secs_f64());
    }
}
