//! What the config says of a backend.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::uri::PathAndQuery;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::CertifiedKey;

use crate::error::{Code, Refusal};

/// An upstream's settings. Its connections survive a reload that leaves them equal.
#[derive(Clone, PartialEq)]
pub(crate) struct UpstreamSettings {
    pub(crate) name: String,
    pub(crate) servers: Vec<Server>,
    pub(crate) extra_roots: Vec<CertificateDer<'static>>,
    pub(crate) client_certificate: Option<ClientCertificate>,
    pub(crate) receive_buffer: Option<usize>,
    pub(crate) health: Option<HealthCheck>,
    pub(crate) ejects_outliers: bool,
    pub(crate) is_http2: bool,
    pub(crate) timeout: Duration,
    pub(crate) preserve_host: bool,
}

/// One entry of `url`.
#[derive(Clone, PartialEq)]
pub(crate) struct Server {
    pub(crate) address: Address,
    /// The name to verify the server's certificate against, or `None` without TLS.
    pub(crate) server_name: Option<ServerName<'static>>,
    pub(crate) authority: HeaderValue,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

#[derive(Clone)]
pub(crate) struct ClientCertificate(pub(crate) Arc<CertifiedKey>);

#[derive(Clone, PartialEq)]
pub(crate) struct HealthCheck {
    pub(crate) path: PathAndQuery,
    pub(crate) interval: Duration,
}

/// Comparing the certificates is enough, since a key is loaded only if it matches its certificate.
impl PartialEq for ClientCertificate {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl UpstreamSettings {
    pub(super) fn unavailable(&self, cause: &str) -> Refusal {
        Refusal::from(Code::UpstreamUnavailable).caused_by(format_args!("upstream {}: {cause}", self.name))
    }
}
