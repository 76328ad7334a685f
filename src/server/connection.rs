//! One client connection: its TLS handshake, its choice of protocol, and its idle time between requests.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

use super::client_connection::ClientConnection;
use super::connection_limit::ConnectionPermit;
use super::downstream::{Downstream, Protocol};
use super::gateway::{Gateway, Phase};
use super::timeouts::{OVER_LIMIT_LIFE, Order, Timeouts};
use super::{http1, http2};
use crate::net::client_stream::ClientStream;
use crate::net::kernel_buffers::limit_unread;
use crate::net::peer::{Peer, client_network};
use crate::net::socket::Socket;
use crate::net::tls;
use crate::share::Standing;
use crate::telemetry::{Dropped, metrics};
use crate::text::sha256;

/// How long a closing connection may take to send TLS's `close_notify` alert.
const LONGEST_FAREWELL: Duration = Duration::from_secs(1);

pub(super) async fn serve(
    stream: std::net::TcpStream,
    peer: SocketAddr,
    permit: ConnectionPermit,
    gateway: Arc<Gateway>,
    worker: usize,
    phase: watch::Receiver<Phase>,
) {
    let snapshot = gateway.snapshot();
    let (limits, tls) = (
        snapshot.config.limits,
        snapshot
            .certificate
            .as_ref()
            .map(|certificate| Arc::clone(&certificate.config)),
    );
    drop(snapshot);
    limit_unread(&(&stream).into(), limits.receive_buffer);
    let peer = peer.ip().to_canonical();
    let (Ok(stream), Ok(peer_text)) = (TcpStream::from_std(stream).map(Socket::new), peer.to_string().parse()) else {
        return metrics().count_dropped(Dropped::AcceptError);
    };
    let (is_tls, is_over_limit) = (tls.is_some(), permit.is_over_limit);
    let patience = if is_over_limit {
        OVER_LIMIT_LIFE.min(limits.header_timeout)
    } else {
        limits.header_timeout
    };
    let standing = Standing::default();
    let caller = standing.caller(client_network(peer));
    let stream = match tls {
        None => ClientStream::Plain(stream),
        // The handshake is boxed, so that its state does not take memory for the life of the connection.
        Some(config) => match Box::pin(timeout(patience, tls::accept(&config, stream, caller))).await {
            Ok(Ok(stream)) => ClientStream::Tls(Box::new(stream)),
            // A client that leaves during the handshake is usually a TCP health check, so it is not counted.
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => return,
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::ResourceBusy => {
                return metrics().count_dropped(Dropped::Limit);
            }
            Ok(Err(_)) => return metrics().count_dropped(Dropped::TlsError),
            Err(_) => return metrics().count_dropped(Dropped::HeaderTimeout),
        },
    };

    let peer = Peer {
        address: peer,
        address_text: peer_text,
        is_tls,
        worker,
        certificate: stream.peer_certificate().map(sha256),
        standing,
        is_asking: false,
    };
    let client = Arc::new(ClientConnection::new(gateway, peer, limits, is_over_limit));
    let timeouts = Timeouts::new(Arc::clone(&client), phase);
    converse(Downstream::new(stream, permit, client), timeouts).await;
}

/// Serves requests until the connection ends. Each protocol's future is boxed, so an idle connection holds neither.
async fn converse(mut downstream: Downstream, mut timeouts: Timeouts) {
    while let Some(protocol) = rest(&mut downstream, &mut timeouts).await {
        if protocol == Protocol::Http2 {
            return Box::pin(http2::serve(downstream, &mut timeouts)).await;
        }
        match Box::pin(http1::serve(downstream, &mut timeouts)).await {
            Some(resting) => downstream = resting,
            None => return,
        }
    }
}

/// Waits for a request to begin, and returns its protocol, or `None` if the connection ends first.
async fn rest(downstream: &mut Downstream, timeouts: &mut Timeouts) -> Option<Protocol> {
    let leaves_in_peace = tokio::select! {
        biased;
        begun = downstream.next_bytes() => match begun {
            Some(protocol) => return Some(protocol),
            None => true,
        },
        order = timeouts.next_order() => order == Order::AskToLeave,
    };
    if leaves_in_peace {
        let _ = timeout(LONGEST_FAREWELL, downstream.shutdown()).await;
    }
    None
}
