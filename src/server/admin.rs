//! /metrics, /healthz and /readyz, on a thread of their own so that load cannot silence them.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};

use super::gateway::Gateway;
use super::gauges::render_metrics;
use crate::net::runtime::spawn_runtime;
use crate::net::simple_server::{self, reply};

pub(super) fn start(listener: std::net::TcpListener, gateway: Arc<Gateway>) -> io::Result<()> {
    let runtime = spawn_runtime("admin".into())?;
    let _within = runtime.enter();
    runtime.spawn(simple_server::accept(
        tokio::net::TcpListener::from_std(listener)?,
        move |stream| {
            let gateway = Arc::clone(&gateway);
            simple_server::converse_briefly(stream, move |request| answer(&gateway, request))
        },
    ));
    Ok(())
}

fn answer(gateway: &Gateway, request: &Request<Bytes>) -> Response<Bytes> {
    let text = |status, body: &str| reply(status, "text/plain; charset=utf-8", format!("{body}\n"));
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
            document.unwrap_or_else(|| text(StatusCode::NOT_FOUND, "this port serves /metrics, /healthz and /readyz"))
        }
    }
}
