//! The tunnel that follows an agreed WebSocket upgrade.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::pool::Lease;
use crate::exchange::Exchange;
use crate::text::unix_now;

const CHUNK: usize = 16 << 10;

pub(super) fn add_upgrade_headers(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Copies both ways until both sides close, the tunnel falls idle, or `expires` passes.
pub(super) fn join(
    client: OnUpgrade,
    backend: OnUpgrade,
    lease: Option<Lease>,
    exchange: Arc<Exchange>,
    expires: Option<f64>,
) {
    let remaining = expires.map_or(Duration::MAX, |expires| {
        Duration::try_from_secs_f64(expires - unix_now()).unwrap_or_default()
    });
    tokio::spawn(tokio::time::timeout(remaining, async move {
        let tunnel = async {
            let (client, backend) = tokio::try_join!(client, backend).map_err(io::Error::other)?;
            // The upgrade has taken the socket from the leased connection, so dropping the lease no longer closes it.
            drop(lease);
            let (from_client, to_client) = tokio::io::split(TokioIo::new(client));
            let (from_backend, to_backend) = tokio::io::split(TokioIo::new(backend));
            tokio::try_join!(
                copy(from_client, to_backend, &exchange),
                copy(from_backend, to_client, &exchange)
            )
        };
        tokio::select! {
            _ = tunnel => {}
            () = idle(&exchange) => {}
            _ = poll_fn(|context| exchange.poll_evicted(context)) => {}
        }
    }));
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    exchange: &Exchange,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(CHUNK);
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
        exchange.note_progress();
    }
    to.shutdown().await
}

async fn idle(exchange: &Exchange) {
    let deadline = || exchange.last_progress() + exchange.idle_timeout;
    while deadline() > Instant::now() {
        tokio::time::sleep_until(deadline().into()).await;
    }
}
