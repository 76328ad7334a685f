//! Taking an admitted request to its backend, and the response back.

mod balance;
mod dial;
mod download;
mod framing;
mod http2;
mod pool;
mod send;
mod settings;
mod shared;
mod upstream;
mod websocket;

pub(crate) use download::Download;
pub(crate) use settings::{Address, ClientCertificate, HealthCheck, Server, UpstreamSettings};
pub(crate) use upstream::Upstream;
