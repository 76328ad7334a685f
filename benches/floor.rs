//! The least that a proxy on our crates can cost. It checks nothing, so it listens only on loopback.
//!
//!     floor (relay | hyper) PORT BACKEND_PORT CERT KEY
//!
//! `relay` ends TLS and copies bytes. `hyper` also reads HTTP/1.1, and removes the tokens.

use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::Arc;

use hyper::body::Incoming;
use hyper::{Request, client, server};
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio_rustls::TlsAcceptor;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [mode, port, backend_port, cert, key] = arguments.as_slice() else {
        return Err("usage: floor (relay | hyper) PORT BACKEND_PORT CERT KEY".into());
    };
    let chain = CertificateDer::pem_file_iter(cert)?.collect::<Result<_, _>>()?;
    let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_file(key)?)?;
    let tls = TlsAcceptor::from(Arc::new(config));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.parse()?)).await?;
    loop {
        tokio::spawn(serve(listener.accept().await?.0, tls.clone(), backend_port.parse()?, mode == "relay"));
    }
}

/// Each client has a backend connection of its own, so there is no pool to pay for.
async fn serve(client: TcpStream, tls: TlsAcceptor, backend_port: u16, is_relay: bool) -> Outcome {
    client.set_nodelay(true)?;
    let mut client = tls.accept(client).await?;
    let mut backend = TcpStream::connect((Ipv4Addr::LOCALHOST, backend_port)).await?;
    backend.set_nodelay(true)?;
    if is_relay {
        tokio::io::copy_bidirectional(&mut client, &mut backend).await?;
        return Ok(());
    }
    let (sender, connection) =
        client::conn::http1::Builder::new().writev(false).handshake(TokioIo::new(backend)).await?;
    tokio::spawn(connection);
    let sender = &Mutex::new(sender);
    let forward = hyper::service::service_fn(|mut request: Request<Incoming>| async move {
        request.headers_mut().remove("authorization");
        request.headers_mut().remove("x-ms-authorization-auxiliary");
        let mut sender = sender.lock().await;
        sender.ready().await?;
        sender.send_request(request).await
    });
    let mut builder = server::conn::http1::Builder::new();
    Ok(builder.header_read_timeout(None).serve_connection(TokioIo::new(client), forward).await?)
}
