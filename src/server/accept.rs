//! Accepting connections, and sharing them among the workers.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::connection;
use super::gateway::{Gateway, Phase};
use crate::net::listen::{BACKLOG, PAUSE_AFTER_ERROR};
use crate::net::runtime::spawn_runtime;
use crate::share::cpu;
use crate::telemetry::{Dropped, metrics};

const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

pub(super) struct Workers(Vec<Worker>);

struct Worker {
    runtime: Handle,
    /// Announces the gateway's phase. Each connection holds a receiver, so the receiver count is the worker's load.
    phase: watch::Sender<Phase>,
}

impl Workers {
    pub(super) fn start(count: usize) -> io::Result<Self> {
        let worker = |place| {
            let runtime = spawn_runtime(format!("worker-{place}"))?;
            runtime.spawn(cpu::share());
            Ok(Worker {
                runtime,
                phase: watch::Sender::new(Phase::Serving),
            })
        };
        (0..count).map(worker).collect::<io::Result<_>>().map(Self)
    }

    pub(super) fn announce(&self, phase: Phase) {
        for worker in &self.0 {
            worker.phase.send_replace(phase);
        }
    }

    /// Accepts connections and hands each to the least busy worker. It never returns.
    pub(super) async fn accept(&self, listener: &TcpListener, gateway: &Arc<Gateway>) {
        let mut warned: Option<Instant> = None;
        loop {
            match listener
                .accept()
                .await
                .and_then(|(stream, peer)| Ok((stream.into_std()?, peer)))
            {
                Ok((stream, peer)) => self.hand_over(stream, peer, gateway),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    metrics().count_dropped(Dropped::AcceptError);
                    if warned.is_none_or(|at| at.elapsed() > BETWEEN_WARNINGS) {
                        tracing::warn!(cause = %error, "cannot accept connections");
                        warned = Some(Instant::now());
                    }
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    /// Accepts the connections that wait in the backlog, which closing would reset, and then closes the listener.
    pub(super) fn accept_waiting(&self, listener: TcpListener, gateway: &Arc<Gateway>) {
        let Ok(listener) = listener.into_std() else {
            return;
        };
        for (stream, peer) in (0..BACKLOG).map_while(|_| listener.accept().ok()) {
            if stream.set_nonblocking(true).is_ok() {
                self.hand_over(stream, peer, gateway);
            }
        }
    }

    fn hand_over(&self, stream: TcpStream, peer: SocketAddr, gateway: &Arc<Gateway>) {
        let permit = match gateway
            .connections
            .take(peer.ip().to_canonical(), &gateway.snapshot().config)
        {
            Ok(permit) => permit,
            Err(reason) => return metrics().count_dropped(reason),
        };
        if let Some((place, worker)) = self
            .0
            .iter()
            .enumerate()
            .min_by_key(|(_, worker)| worker.phase.receiver_count())
        {
            worker.runtime.spawn(connection::serve(
                stream,
                peer,
                permit,
                Arc::clone(gateway),
                place,
                worker.phase.subscribe(),
            ));
        }
    }
}
