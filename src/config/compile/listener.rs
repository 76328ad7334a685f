//! `listen`, `admin` and `limits`.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::loader::Loader;
use crate::config::read::file;
use crate::config::read::place::At;
use crate::config::read::value::Number;
use crate::exchange::BufferLimits;
use crate::snapshot::{Limits, Listener};

const ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 8443));
/// The admin port is on loopback, since nothing there asks for a token.
pub(crate) const ADMIN_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9464));
/// A drain gives load balancers this long to notice that the gateway is no longer ready.
const DRAIN_MIN: Duration = Duration::from_secs(5);
/// A drain ends within Kubernetes' default grace period of 30 s.
const DRAIN_MAX: Duration = Duration::from_secs(25);
/// Four Entra tokens with 200 groups each take 48 KB.
const HEADERS: usize = 128 << 10;
const TOKEN: usize = 32 << 10;
/// The largest request that Azure Resource Manager takes.
const INSPECTED_BODY: usize = 4 << 20;
const LEAST_BUFFERED_TOTAL: usize = 64 << 20;
/// The cache holds about 8,000 ordinary tokens.
const TOKEN_CACHE: usize = 16 << 20;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// The idle timeout is above the 60 s of common load balancers, so that they are the ones to close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
const CONNECTIONS: usize = 10_000;
const LEAST_STREAMS: usize = 1000;
const STREAMS_PER_CONNECTION: usize = 200;
/// The upload window is nginx's. A client may send this much before it has seen any settings.
const UPLOAD_WINDOW: usize = 64 << 10;
/// This many DPoP proofs allow about 7,000 a second.
const PROOFS: usize = 500_000;
/// This many rate buckets fit in tables of 50 MiB.
const RATE_BUCKETS: usize = 1_750_000;
const UNFINISHED_HEADS: usize = 32 << 20;

pub(super) fn listener(loader: &mut Loader<'_>, listen: file::Listen, admin: file::Admin) -> Listener {
    let at = loader.top.join("listen");
    match (&listen.tls, listen.plaintext) {
        (None, false) => loader.fault(
            &at,
            "`listen` has no `tls`",
            "add tls: {cert: FILE, key: FILE}, or plaintext: true if a mesh ends TLS",
        ),
        (Some(_), true) => loader.fault(
            &at.join("plaintext"),
            "`listen` has both `tls` and `plaintext`",
            "remove one of them",
        ),
        _ => {}
    }
    let address = listen.address.map_or(ADDRESS, |address| address.0);
    let admin_address = admin.address.map_or(ADMIN_ADDRESS, |address| address.0);
    let shares_an_ip =
        address.ip() == admin_address.ip() || address.ip().is_unspecified() || admin_address.ip().is_unspecified();
    if shares_an_ip && address.port() == admin_address.port() && address.port() != 0 {
        loader.fault(
            &at.join("address"),
            "`listen` and `admin` have the same port",
            "give each a port of its own",
        );
    }
    let drain_min = listen.drain.min.as_ref().map(|time| time.0);
    let drain_max = listen
        .drain
        .max
        .map_or(DRAIN_MAX.max(drain_min.unwrap_or_default()), |time| time.0);
    let drain_min = drain_min.unwrap_or(DRAIN_MIN.min(drain_max));
    if drain_min > drain_max {
        loader.fault(
            &at.join("drain"),
            "`drain.min` is above `drain.max`",
            "raise max, which also counts from the signal",
        );
    }
    for network in &listen.trusted_proxies.0 {
        if network.0.network().to_canonical() != network.0.network() {
            loader.warn(
                &at.join("trusted_proxies"),
                format!(
                    "`{}` matches no peer, since IPv4 peers keep their IPv4 address on any listener",
                    network.0
                ),
                "write it in the IPv4 form, without ::ffff:",
            );
        }
    }
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    Listener {
        has_tls: listen.tls.is_some(),
        dialect: listen.decision_service,
        address,
        admin_address,
        workers: within(
            loader,
            &at.join("workers"),
            listen.workers.map(|count| count.0),
            1..=1024,
        )
        .unwrap_or(cpus),
        trusted_proxies: listen.trusted_proxies.0.into_iter().map(|network| network.0).collect(),
        drain_min,
        drain_max,
    }
}

pub(super) fn limits(loader: &mut Loader<'_>, limits: file::Limits) -> Limits {
    let at = loader.top.join("limits");
    let mut size = |key: &str, size: Option<crate::config::read::value::Size>, range| {
        within(loader, &at.join(key), size.map(|size| size.0), range)
    };
    let each = size("inspected_body", limits.inspected_body, 1..=1 << 30).unwrap_or(INSPECTED_BODY);
    let total = size("buffered_total", limits.buffered_total, each..=usize::MAX);
    let headers = size("headers", limits.headers, 256..=16 << 20).unwrap_or(HEADERS);
    let token = size("token", limits.token, 64..=16 << 20).unwrap_or(TOKEN);
    let upload_window = size("upload_window", limits.upload_window, UPLOAD_WINDOW..=16 << 20);
    let unfinished_heads = size("unfinished_heads", limits.unfinished_heads, headers..=usize::MAX);
    let receive_buffer = size("receive_buffer", limits.receive_buffer, 128 << 10..=1 << 30);
    let mut count = |key: &str, count: Option<Number<usize>>, most| {
        within(loader, &at.join(key), count.map(|count| count.0), 1..=most)
    };
    let connections = count("connections", limits.connections, 10_000_000).unwrap_or(CONNECTIONS);
    let connections_per_client = count("connections_per_client", limits.connections_per_client, 10_000_000);
    let rate_buckets = count("rate_buckets", limits.rate_buckets, 100_000_000).unwrap_or(RATE_BUCKETS);
    let proofs = count("proofs", limits.proofs, 100_000_000).unwrap_or(PROOFS);
    let streams = count("streams", limits.streams, 100_000_000);
    let streams_per_connection = count("streams_per_connection", limits.streams_per_connection, 10_000);
    Limits {
        headers,
        token,
        buffers: BufferLimits {
            each,
            total: total.unwrap_or(LEAST_BUFFERED_TOTAL.max(each.saturating_mul(16))),
        },
        token_cache: limits.token_cache.map_or(TOKEN_CACHE, |size| size.0),
        header_timeout: loader.nonzero_time(&at.join("header_timeout"), limits.header_timeout, HEADER_TIMEOUT),
        idle_timeout: loader.nonzero_time(&at.join("idle_timeout"), limits.idle_timeout, IDLE_TIMEOUT),
        connections,
        streams: streams.unwrap_or(connections.max(LEAST_STREAMS)),
        streams_per_connection: streams_per_connection.unwrap_or(STREAMS_PER_CONNECTION),
        upload_window: upload_window.unwrap_or(UPLOAD_WINDOW),
        is_upload_window_fixed: upload_window.is_some(),
        unfinished_heads: unfinished_heads.unwrap_or(UNFINISHED_HEADS),
        receive_buffer,
        proofs,
        connections_per_client,
        rate_buckets,
    }
}

fn within(loader: &mut Loader<'_>, at: &At, value: Option<usize>, range: RangeInclusive<usize>) -> Option<usize> {
    let (value, key) = (value?, at.key());
    if value < *range.start() {
        return loader.fail(
            at,
            format!("`{key}` is too small"),
            format!("use at least {}", range.start()),
        );
    }
    if value > *range.end() {
        return loader.fail(
            at,
            format!("`{key}` is too large"),
            format!("use at most {}", range.end()),
        );
    }
    Some(value)
}
