//! The admin port, on a thread of its own so that load cannot silence it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::gateway::Gateway;
use super::gauges::render_metrics;
use super::status;
use crate::config::Reloader;
use crate::net::runtime::spawn_runtime;
use crate::net::simple_server::{self, reply};

pub(super) fn start(listener: std::net::TcpListener, gateway: Arc<Gateway>, reloader: Reloader) -> io::Result<()> {
    let runtime = spawn_runtime("admin".into())?;
    let _within = runtime.enter();
    runtime.spawn(simple_server::accept(
        tokio::net::TcpListener::from_std(listener)?,
        move |stream| {
            let (gateway, reloader) = (Arc::clone(&gateway), reloader.clone());
            simple_server::converse_briefly(stream, move |request| answer(&gateway, &reloader, request))
        },
    ));
    Ok(())
}

fn answer(gateway: &Gateway, reloader: &Reloader, request: &Request<Bytes>) -> Response<Bytes> {
    let text = |status, body: &str| reply(status, "text/plain; charset=utf-8", format!("{body}\n"));
    let json = |body: Value| reply(StatusCode::OK, "application/json", format!("{body:#}\n"));
    match request.uri().path() {
        "/metrics" => reply(
            StatusCode::OK,
            "text/plain; version=0.0.4; charset=utf-8",
            render_metrics(gateway),
        ),
        "/healthz" => text(StatusCode::OK, "ok"),
        "/readyz" if gateway.is_draining() => text(StatusCode::SERVICE_UNAVAILABLE, "draining"),
        "/readyz" => match gateway.readiness.awaited_issuer(&gateway.snapshot()) {
            Some(issuer) => text(
                StatusCode::SERVICE_UNAVAILABLE,
                &format!("waiting for the keys of issuer {}", issuer.name),
            ),
            None => text(StatusCode::OK, "ready"),
        },
        "/status" => json(status::of_gateway(gateway, &reloader.faults())),
        path if let Some(id) = path.strip_prefix("/tenants/") => {
            match gateway
                .snapshot()
                .tenants
                .find(Some(&percent_decode_str(id).decode_utf8_lossy()))
            {
                Some(listing) => json(status::of_tenant(listing)),
                None => text(StatusCode::NOT_FOUND, "no tenant of that id has an entry"),
            }
        }
        "/.well-known/jwks.json" if let Some(signer) = &gateway.snapshot().config.signer => {
            let mut response = reply(StatusCode::OK, "application/json", signer.key_set.clone());
            response
                .headers_mut()
                .insert(header::CACHE_CONTROL, HeaderValue::from_static("max-age=60"));
            response
        }
        _ => {
            let document = gateway
                .snapshot()
                .config
                .documents
                .answer(&request.clone().into_parts().0, true);
            document.unwrap_or_else(|| {
                text(
                    StatusCode::NOT_FOUND,
                    "this port serves /metrics, /healthz, /readyz, /status and /tenants/ID",
                )
            })
        }
    }
}
