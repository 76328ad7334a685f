//! One worker's open connections to one backend. Workers share none, so the locks never contend.

use std::io;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use hyper::client::conn::http1::SendRequest;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::dial::Dialer;
use super::http2;
use super::shared::Shared;
use crate::exchange::{Exchange, Growth, Paced, Upload};
use crate::net::buffers::{ReadSize, WIDE_READ};
use crate::share::Party;

const MOST_IDLE: usize = 4096;
/// The most idle connections that outlast a sweep unused, since each keeps the buffers of its largest body.
const MOST_RESTING: usize = 32;
/// How long an idle connection is kept. Many servers and load balancers close one after 60 s.
const IDLE_LIFE: Duration = Duration::from_secs(45);
const SWEEP_EVERY: Duration = Duration::from_secs(5);

pub(crate) struct Pool {
    dialer: Arc<Dialer>,
    /// The idle HTTP/1.1 connections, with the most recently used last.
    idle: Mutex<Vec<Kept>>,
    shared: Shared,
    sweeper: Once,
}

struct Kept {
    connection: Http1Connection,
    used: Instant,
}

struct Http1Connection {
    sender: SendRequest<Paced<Upload>>,
    /// hyper's task is aborted on drop, or it would wait for ever to write to a backend that does not read.
    _task: AbortOnDropHandle<()>,
    read_size: ReadSize,
    /// The memory of wide reads. It stays with the connection, since hyper never shrinks its buffer.
    growth: Option<Growth>,
}

/// One request's use of an HTTP/1.1 connection. Dropping it without `release` closes the connection.
pub(super) struct Http1Lease {
    kept: Kept,
    pool: Arc<Pool>,
    is_reusable: bool,
}

/// One request's hold on a connection. Dropping it without `release` cancels the request.
pub(super) enum Lease {
    Http1(Http1Lease),
    Http2(http2::Stream),
}

impl Kept {
    fn new(connection: Http1Connection) -> Self {
        Self {
            connection,
            used: Instant::now(),
        }
    }
}

impl Pool {
    pub(super) fn new(dialer: Arc<Dialer>) -> Arc<Self> {
        Arc::new(Self {
            dialer,
            idle: Mutex::default(),
            shared: Shared::default(),
            sweeper: Once::new(),
        })
    }

    pub(super) fn reuse_http1(self: &Arc<Self>) -> Option<Http1Lease> {
        let mut idle = self.idle.lock();
        let kept = std::iter::from_fn(|| idle.pop()).find(|kept| kept.connection.sender.is_ready())?;
        Some(self.lease(kept))
    }

    pub(super) async fn open_http1(self: &Arc<Self>) -> io::Result<Http1Lease> {
        self.sweeper.call_once(|| self.start_sweeping());
        let (sender, _task, read_size) = self.dialer.http1().await?;
        Ok(self.lease(Kept::new(Http1Connection {
            sender,
            _task,
            read_size,
            growth: None,
        })))
    }

    pub(super) fn reuse_http2(&self, party: Party) -> Option<http2::Stream> {
        self.shared.reuse(party)
    }

    pub(super) async fn open_http2(self: &Arc<Self>, party: Party) -> io::Result<http2::Stream> {
        self.sweeper.call_once(|| self.start_sweeping());
        self.shared.open(party, &self.dialer).await
    }

    /// Opens a connection outside the pool, for a request whose attempts on shared connections have failed.
    pub(super) async fn open_unshared_http2(&self) -> io::Result<http2::Stream> {
        self.dialer.http2().await.map(http2::Stream::on)
    }

    /// Stops reusing the HTTP/2 connections, since one that has gone silent still looks open. Their streams go on.
    pub(super) fn retire_shared(&self) {
        self.shared.clear();
    }

    fn lease(self: &Arc<Self>, kept: Kept) -> Http1Lease {
        Http1Lease {
            kept,
            pool: Arc::clone(self),
            is_reusable: true,
        }
    }

    fn sweep(&self) {
        self.shared.sweep(IDLE_LIFE);
        let mut idle = self.idle.lock();
        idle.retain(|kept| kept.connection.sender.is_ready() && kept.used.elapsed() < IDLE_LIFE);
        let resting = idle
            .iter()
            .take_while(|kept| kept.used.elapsed() >= SWEEP_EVERY)
            .count();
        idle.drain(..resting.saturating_sub(MOST_RESTING));
    }

    fn start_sweeping(self: &Arc<Self>) {
        let pool = Arc::downgrade(self);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                let Some(pool) = pool.upgrade() else {
                    return;
                };
                pool.sweep();
            }
        });
    }
}

impl Http1Lease {
    pub(super) fn sender(&mut self) -> &mut SendRequest<Paced<Upload>> {
        &mut self.kept.connection.sender
    }

    pub(super) fn forbid_reuse(&mut self) {
        self.is_reusable = false;
    }

    fn release(mut self, used: Instant) {
        if self.sender().is_ready() {
            return self.keep(used);
        }
        // Not ready yet: hyper's task has still to see the response's end, or the request body is still going out.
        if !self.sender().is_closed()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move {
                if let Ok(Ok(())) = tokio::time::timeout(IDLE_LIFE, self.sender().ready()).await {
                    self.keep(Instant::now());
                }
            });
        }
    }

    fn keep(self, used: Instant) {
        let mut idle = self.pool.idle.lock();
        if self.is_reusable && idle.len() < MOST_IDLE {
            idle.push(Kept { used, ..self.kept });
        }
    }
}

impl Lease {
    /// Lets an HTTP/1.1 connection read in larger pieces from now on, if the caller's share has room for them.
    pub(super) fn widen_reads(&mut self, exchange: &Exchange) {
        // One piece is on its way to the client, one waits for it, and hyper has room for the next.
        const MEMORY: usize = 3 * WIDE_READ;
        if let Self::Http1(Http1Lease { kept, .. }) = self
            && kept.connection.growth.is_none()
            && let mut growth = Growth::new()
            && growth.fair_size(exchange) >= MEMORY
        {
            growth.resize(MEMORY, exchange);
            kept.connection.read_size.widen();
            kept.connection.growth = Some(growth);
        }
    }

    pub(super) fn forbid_reuse(&mut self) {
        if let Self::Http1(lease) = self {
            lease.forbid_reuse();
        }
    }

    /// Gives the connection back once the response has ended. `used` is the time of the response's last byte.
    pub(super) fn release(self, used: Instant) {
        match self {
            Self::Http1(lease) => lease.release(used),
            Self::Http2(stream) => stream.release(IDLE_LIFE),
        }
    }
}
