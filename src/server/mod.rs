//! The running gateway: its listeners, workers, reloads and drain.

mod accept;
mod admin;
mod client_connection;
mod connection;
mod connection_limit;
mod downstream;
mod drain;
mod gateway;
mod gauges;
mod head_budget;
mod http1;
mod http2;
mod keep_alive;
mod readiness;
mod request;
mod revocations;
mod signals;
mod status;
mod timeouts;
mod workarounds;

use std::io;
use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;

use tokio::runtime::Handle;

use self::accept::Workers;
use self::gateway::Gateway;
pub(crate) use self::signals::EarlySignals;
use self::signals::Signals;
use crate::config::{Loaded, Reloader, SeenFile};

pub(crate) struct Listeners {
    pub(crate) data: TcpListener,
    pub(crate) admin: TcpListener,
}

pub(crate) struct Server {
    gateway: Arc<Gateway>,
    workers: Workers,
    listener: tokio::net::TcpListener,
    reloader: Reloader,
    signals: Signals,
}

impl Server {
    /// Starts the gateway on the current runtime, which then accepts connections and fetches keys. `files` are the
    /// files that the config at `path` was loaded from.
    pub(crate) fn start(
        path: &Path,
        loaded: Loaded,
        files: Vec<SeenFile>,
        listeners: Listeners,
        signals: EarlySignals,
    ) -> io::Result<Self> {
        let signals = signals.catch_the_rest()?;
        let snapshot = &loaded.snapshot;
        let gateway = Arc::new(Gateway::new(Arc::clone(snapshot), Handle::current()));
        loaded.warnings.iter().for_each(|warning| warning.log_as_warning());
        let workers = Workers::start(snapshot.config.listener.workers)?;
        let (address, admin) = (listeners.data.local_addr()?, listeners.admin.local_addr()?);
        let (routes, tls) = (snapshot.config.routes.len(), snapshot.certificate.is_some());

        let installer = Arc::clone(&gateway);
        let reloader = Reloader::start(path.into(), files, loaded, move |snapshot| installer.install(snapshot))?;
        admin::start(listeners.admin, Arc::clone(&gateway), reloader.clone())?;
        tracing::info!(%address, %admin, tls, routes, version = env!("CARGO_PKG_VERSION"), "listening");
        Ok(Self {
            gateway,
            workers,
            listener: tokio::net::TcpListener::from_std(listeners.data)?,
            reloader,
            signals,
        })
    }

    /// Returns once a signal has come and the drain has ended.
    pub(crate) async fn run(self) {
        revocations::start(&self.gateway).await;
        drain::serve_until_drained(self.gateway, self.workers, self.listener, self.reloader, self.signals).await;
    }
}
