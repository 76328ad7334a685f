//! `upstreams`.

use std::collections::HashMap;
use std::time::Duration;

use http::HeaderValue;
use rustls::pki_types::{CertificateDer, ServerName};
use url::{Position, Url};

use super::certificates;
use super::includes::Entries;
use super::loader::{Loader, Named};
use crate::config::read::file::{self, Protocol};
use crate::config::read::place::At;
use crate::proxy::{Address, ClientCertificate, HealthCheck, Server, Upstream, UpstreamSettings};
use crate::snapshot::Limits;

const TIMEOUT: Duration = Duration::from_secs(60);
const HEALTH_INTERVAL: Duration = Duration::from_secs(5);

/// Parsed roots are kept by the path of `ca_file`, so that a bundle that many upstreams name is parsed once.
type CaFiles = HashMap<Option<std::path::PathBuf>, Vec<CertificateDer<'static>>>;

pub(super) fn compile(
    loader: &mut Loader<'_>,
    upstreams: Entries<file::Upstream>,
    workers: usize,
    limits: &Limits,
) -> Named<Upstream> {
    let registry = loader.registry;
    let build = |settings| registry.upstream(settings, workers);
    let mut ca_files = CaFiles::new();
    let entry = |(name, (at, entry)): (String, _)| {
        (
            name.clone(),
            settings(loader, &mut ca_files, at, name, entry, limits).map(build),
        )
    };
    Named {
        section: "upstreams",
        entries: upstreams.into_iter().map(entry).collect(),
    }
}

fn settings(
    loader: &mut Loader<'_>,
    ca_files: &mut CaFiles,
    at: At,
    name: String,
    entry: file::Upstream,
    limits: &Limits,
) -> Option<UpstreamSettings> {
    let urls = loader.filled(&at.join("url"), Some(entry.url));
    let servers: Vec<_> = urls.iter().map(|url| server(loader, &at.join("url"), url)).collect();
    let servers: Vec<_> = servers.into_iter().collect::<Option<_>>()?;
    let (has_tls, is_all_tls) = (servers.iter().any(is_tls), servers.iter().all(is_tls));
    if has_tls && !is_all_tls {
        loader.warn(
            &at.join("url"),
            "only some of the urls are https",
            "use https for all, or some requests go unencrypted",
        );
    }
    for (key, is_set) in [
        ("ca_file", entry.ca_file.is_some()),
        ("client_certificate", entry.client_certificate.is_some()),
    ] {
        if is_set && !has_tls {
            loader.fault(
                &at.join(key),
                format!("`{key}` is set, but the url is not https"),
                format!("use an https url, or remove {key}"),
            );
        }
    }
    let client_certificate = entry
        .client_certificate
        .and_then(|own| certificates::pair(loader, &at.join("client_certificate"), &own.cert, &own.key));
    let extra_roots = ca_files
        .entry(entry.ca_file.as_ref().map(|name| at.resolve(name)))
        .or_insert_with(|| loader.extra_roots(&at, entry.ca_file.as_ref()));
    Some(UpstreamSettings {
        name,
        servers,
        extra_roots: extra_roots.clone(),
        client_certificate: client_certificate.map(|(own, _)| ClientCertificate(own.into())),
        receive_buffer: limits.receive_buffer,
        health: entry.health.and_then(|entry| health(loader, &at.join("health"), entry)),
        ejects_outliers: entry.outliers.is_none_or(|switch| switch.0),
        is_http2: entry.protocol == Protocol::Http2,
        timeout: loader.nonzero_time(&at.join("timeout"), entry.timeout, TIMEOUT),
        preserve_host: entry.preserve_host.unwrap_or(true),
    })
}

fn is_tls(server: &Server) -> bool {
    server.server_name.is_some()
}

fn health(loader: &mut Loader<'_>, at: &At, entry: file::Health) -> Option<HealthCheck> {
    let Some(path) = entry.path.parse().ok().filter(|_| entry.path.starts_with('/')) else {
        return loader.fail(
            &at.join("path"),
            format!("`{}` is not a path", *entry.path),
            "write one such as /healthz",
        );
    };
    let interval = loader.nonzero_time(&at.join("interval"), entry.interval, HEALTH_INTERVAL);
    Some(HealthCheck { path, interval })
}

fn server(loader: &mut Loader<'_>, at: &At, url: &str) -> Option<Server> {
    if let Some(path) = url.strip_prefix("unix:").filter(|path| !path.is_empty()) {
        return Some(Server {
            address: Address::Unix(at.resolve(path)),
            server_name: None,
            authority: HeaderValue::from_static("localhost"),
        });
    }
    let remedy = "write http://HOST:PORT, https://HOST:PORT or unix:/PATH; requests keep their own path";
    network_server(url)
        .map_err(|cause| loader.fault(at, format!("the url {cause}"), remedy))
        .ok()
}

fn network_server(text: &str) -> Result<Server, &'static str> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("is not an http, https or unix URL")?;
    if &url[Position::BeforePath..] != "/" || !url.username().is_empty() || url.password().is_some() {
        return Err("has a path, query or user name");
    }
    let bad_host = "has no usable host";
    let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or(bad_host)?;
    let host = host.trim_matches(['[', ']']).to_owned();
    let server_name = (url.scheme() == "https")
        .then(|| ServerName::try_from(host.clone()))
        .transpose()
        .map_err(|_| bad_host)?;
    Ok(Server {
        address: Address::Tcp(host, port),
        server_name,
        authority: url.authority().parse().map_err(|_| bad_host)?,
    })
}
