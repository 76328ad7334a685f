//! The one connection to the store. It reconnects in the background, so that no request waits for that.

use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisConnectionInfo};
use tokio::net::TcpStream;
use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;

use super::{Script, StoreSettings};
use crate::net::backend_stream::Stream;
use crate::net::tls;

/// This many failures in a row close the connection, which also frees the calls that a hung store would pile up.
const MOST_FAILURES: usize = 3;
/// Timeouts must also have gone on for this long, since one short pause makes many calls time out together.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
pub(super) const TIMED_OUT: &str = "it did not answer within store.timeout";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(250);
const BETWEEN_PROBES: Duration = Duration::from_secs(1);
/// A probe that fails where real calls would: on a read-only replica, a full store, or for a user who lacks a right.
static PROBE: Script =
    Script::new("redis.call('TIME') redis.call('GET', KEYS[1]) return redis.call('SET', KEYS[1], 1, 'PX', 1000)");

/// Where requests find the link.
#[derive(Default)]
pub(super) struct Slot {
    /// `None` while the store is down.
    pub(super) link: ArcSwapOption<Link>,
    /// Set once the first attempt to connect has ended.
    pub(super) tried: SetOnce<()>,
    /// Why the store last went down.
    pub(super) cause: Mutex<String>,
}

pub(super) struct Link {
    connection: MultiplexedConnection,
    /// The number of failures in a row, and the time of the first.
    failures: Mutex<Option<(usize, Instant)>>,
    /// Set to the cause once the connection has been given up.
    broken: SetOnce<String>,
}

type Driver = Pin<Box<dyn Future<Output = ()>>>;

impl Link {
    pub(super) fn connection(&self) -> MultiplexedConnection {
        self.connection.clone()
    }

    pub(super) fn note<T>(&self, outcome: Result<T, String>) -> Option<T> {
        let mut failures = self.failures.lock();
        let Err(cause) = &outcome else {
            *failures = None;
            return outcome.ok();
        };
        let (count, since) = failures.get_or_insert_with(|| (0, Instant::now()));
        *count += 1;
        if *count >= MOST_FAILURES && (cause != TIMED_OUT || since.elapsed() >= LONGEST_PAUSE) {
            let _ = self.broken.set(cause.clone());
        }
        None
    }

    async fn probe(&self, patience: Duration) -> Result<(), String> {
        let keys = ["tenantgate:probe".to_owned()];
        match timeout(patience, PROBE.run(self.connection(), &keys, &[0; 0])).await {
            Ok(outcome) => outcome.map_err(|error| error.to_string()),
            Err(_) => Err(TIMED_OUT.into()),
        }
    }
}

pub(super) async fn keep_connected(slot: Weak<Slot>, settings: StoreSettings) {
    let mut last_cause = None;
    while slot.strong_count() > 0 {
        let cause = match timeout(CONNECT_TIMEOUT, connect(&settings)).await {
            Ok(Ok((link, driver))) => tokio::select! {
                () = driver => "it closed the connection".into(),
                cause = watch(&slot, &link, settings.timeout, &mut last_cause) => cause,
            },
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it did not answer".into(),
        };
        slot.upgrade().inspect(|slot| slot.cause.lock().clone_from(&cause));
        if !publish(&slot, None) {
            return;
        }
        if last_cause.as_ref() != Some(&cause) {
            tracing::warn!(
                host = settings.host,
                port = settings.port,
                cause,
                "the store is down; this replica limits by itself, and refuses any DPoP proof with 503"
            );
        }
        last_cause = Some(cause);
        sleep(BETWEEN_ATTEMPTS).await;
    }
}

/// Offers the link to requests for as long as it works, and returns why it stopped.
async fn watch(slot: &Weak<Slot>, link: &Arc<Link>, patience: Duration, last_cause: &mut Option<String>) -> String {
    // The first probe also loads its script, so only the second shows how long a call takes.
    for patience in [CONNECT_TIMEOUT, patience] {
        if let Err(cause) = link.probe(patience).await {
            return cause;
        }
    }
    *last_cause = None;
    tracing::info!("the store is up");
    let mut broken = pin!(link.broken.wait());
    while publish(slot, Some(Arc::clone(link))) {
        if let Ok(cause) = timeout(BETWEEN_PROBES, &mut broken).await {
            return cause.clone();
        }
        link.note(link.probe(patience).await);
    }
    "a reload has replaced it".into()
}

/// Makes `link` the one that requests use. Returns false once no snapshot holds the store.
fn publish(slot: &Weak<Slot>, link: Option<Arc<Link>>) -> bool {
    let Some(slot) = slot.upgrade() else { return false };
    slot.link.store(link);
    let _ = slot.tried.set(());
    true
}

/// Connects and logs in. It uses the gateway's own TLS client, so that the store is verified as a backend is.
async fn connect(settings: &StoreSettings) -> Result<(Arc<Link>, Driver), Box<dyn std::error::Error>> {
    let socket = TcpStream::connect((settings.host.as_str(), settings.port)).await?;
    socket.set_nodelay(true)?;
    let mut stream: Box<dyn Stream> = Box::new(socket);
    if let Some(name) = &settings.server_name {
        let connector = TlsConnector::from(Arc::new(tls::client_config(&settings.extra_roots)));
        stream = Box::new(connector.connect(name.clone(), stream).await?);
    }
    let mut login = RedisConnectionInfo::default()
        .set_db(settings.database.into())
        .set_skip_set_lib_name();
    if let Some(user) = &settings.user {
        login = login.set_username(user);
    }
    if let Some(password) = &settings.password {
        login = login.set_password(password);
    }
    let config = AsyncConnectionConfig::new()
        .set_response_timeout(None)
        .set_pipeline_buffer_size(1024);
    let (connection, driver) = MultiplexedConnection::new_with_config(&login, stream, config).await?;
    let link = Link {
        connection,
        failures: Mutex::default(),
        broken: SetOnce::new(),
    };
    Ok((Arc::new(link), Box::pin(driver)))
}
