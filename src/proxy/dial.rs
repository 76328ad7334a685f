//! Opening a connection to a backend.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::{ClientCertificate, UpstreamSettings, http2};
use crate::exchange::{Paced, Upload};
use crate::net::backend_stream::{BackendStream, Stream};
use crate::net::buffers::{ReadSize, TLS_SEND_BUFFER};
use crate::net::descriptors::Descriptor;
use crate::net::kernel_buffers::{limit_unread, limit_unsent};
use crate::net::socket::Socket;

/// The time allowed for the TCP handshake, the TLS handshake and HTTP/2's settings together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// TCP keep-alive finds a backend that vanished without closing its connections.
const TCP_KEEPALIVE: Duration = Duration::from_secs(30);
const PAUSE_FOR_BACKLOG: Duration = Duration::from_millis(10);

/// An address that needs no look-up.
#[derive(Clone, PartialEq)]
pub(super) enum Destination {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub(super) struct Dialer {
    pub(super) destination: Destination,
    pub(super) receive_buffer: Option<usize>,
    pub(super) tls: Option<(ServerName<'static>, Connectors)>,
}

/// The TLS connectors for HTTP/1.1 and for HTTP/2, in that order.
pub(super) type Connectors = [TlsConnector; 2];

pub(super) fn connectors(settings: &UpstreamSettings) -> Connectors {
    ["http/1.1", "h2"].map(|protocol| {
        let mut config = crate::net::tls::client_config(&settings.extra_roots);
        config.alpn_protocols = vec![protocol.into()];
        if let Some(ClientCertificate(own)) = &settings.client_certificate {
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(Arc::clone(own)));
        }
        TlsConnector::from(Arc::new(config))
    })
}

impl fmt::Display for Destination {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => path.display().fmt(formatter),
        }
    }
}

impl Dialer {
    pub(super) async fn http1(
        &self,
    ) -> io::Result<(http1::SendRequest<Paced<Upload>>, AbortOnDropHandle<()>, ReadSize)> {
        let stream = TokioIo::new(self.connect(false).await?);
        let read_size = stream.inner().read_size.clone();
        let (sender, connection) = http1::handshake(stream).await.map_err(io::Error::other)?;
        Ok((
            sender,
            AbortOnDropHandle::new(tokio::spawn(connection.with_upgrades().map(drop))),
            read_size,
        ))
    }

    pub(super) async fn http2(&self) -> io::Result<Arc<http2::Connection>> {
        let open = async { http2::Connection::open(self.connect(true).await?).await };
        timeout(CONNECT_TIMEOUT, open).await?
    }

    pub(super) async fn connect(&self, is_http2: bool) -> io::Result<BackendStream> {
        let descriptor = descriptor()?;
        let connect = async {
            let mut stream: Box<dyn Stream> = match &self.destination {
                Destination::Tcp(address) => {
                    let stream = connect_tcp(*address).await?;
                    limit_unread(&(&stream).into(), self.receive_buffer);
                    Box::new(Socket::new(stream))
                }
                Destination::Unix(path) => Box::new(connect_unix(path).await?),
            };
            if let Some((name, connectors)) = &self.tls {
                let mut secured = connectors[usize::from(is_http2)].connect(name.clone(), stream).await?;
                secured.get_mut().1.set_buffer_limit(Some(TLS_SEND_BUFFER));
                stream = Box::new(secured);
            }
            Ok(BackendStream::new(stream, descriptor))
        };
        timeout(CONNECT_TIMEOUT, connect).await?
    }
}

fn descriptor() -> io::Result<Descriptor> {
    Descriptor::take_leaving(0)
        .ok_or_else(|| io::Error::other("no file descriptor is left; raise the limit on open files"))
}

/// Connects to a Unix socket, and retries while its backlog is full, as TCP would do by itself.
async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => tokio::time::sleep(PAUSE_FOR_BACKLOG).await,
            outcome => return outcome,
        }
    }
}

async fn connect_tcp(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    let socket = socket2::SockRef::from(&stream);
    limit_unsent(&socket);
    socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(TCP_KEEPALIVE))?;
    Ok(stream)
}
