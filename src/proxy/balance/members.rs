//! The addresses that an upstream's `url` stands for now.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;

use super::Member;
use crate::proxy::dial::{Connectors, Destination, Dialer, connectors};
use crate::proxy::{Address, UpstreamSettings};

const MOST_FOR_A_NAME: usize = 256;
const QUICK_ANSWER: Duration = Duration::from_millis(900);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

pub(in crate::proxy) struct Members {
    pub(in crate::proxy) settings: UpstreamSettings,
    pub(in crate::proxy) workers: usize,
    connectors: Option<Connectors>,
    pub(super) current: ArcSwap<Vec<Arc<Member>>>,
    /// When the last DNS look-up began. The lock is held during a look-up, so that a burst of requests shares one.
    looked_up: tokio::sync::Mutex<Option<Instant>>,
    lookup_fault: Mutex<Option<String>>,
    /// It is held while an address leaves, so that two cannot each take the last place.
    pub(super) ejecting: Mutex<()>,
    /// The addresses that were unhealthy before a reload changed the upstream. Each is removed when it is next seen.
    were_unhealthy: Mutex<Vec<Destination>>,
}

impl Members {
    /// Begins with the literal addresses only. A host name has none until it is looked up.
    pub(super) fn new(settings: UpstreamSettings, workers: usize, earlier: Option<&Self>) -> Self {
        let has_tls = settings.servers.iter().any(|server| server.server_name.is_some());
        let members = Self {
            connectors: has_tls.then(|| connectors(&settings)),
            settings,
            workers,
            current: ArcSwap::default(),
            looked_up: Default::default(),
            lookup_fault: Mutex::default(),
            ejecting: Mutex::default(),
            were_unhealthy: Mutex::new(earlier.map(Self::unhealthy).unwrap_or_default()),
        };
        for (place, server) in members.settings.servers.iter().enumerate() {
            if let Ok(destination) = literal(&server.address) {
                members.replace(place, vec![destination]);
            }
        }
        members
    }

    fn unhealthy(&self) -> Vec<Destination> {
        let current = self.current.load();
        let unhealthy = current.iter().filter(|member| !member.is_healthy());
        unhealthy.map(|member| member.dialer.destination.clone()).collect()
    }

    pub(super) fn has_names(&self) -> bool {
        self.settings
            .servers
            .iter()
            .any(|server| literal(&server.address).is_err())
    }

    /// Looks up every name, unless that began within `fresh`. Only a resolver's failure keeps a name's addresses.
    pub(super) async fn look_up(&self, fresh: Duration) {
        let asked = Instant::now();
        let mut looked_up = self.looked_up.lock().await;
        if looked_up.is_some_and(|began| began + fresh >= asked) {
            return;
        }
        let began = Instant::now();
        let look_up_one = async |(place, address): (usize, &Address)| {
            let name = literal(address).err()?;
            let fault = resolve(name).await.map(|found| self.replace(place, found)).err()?;
            if is_gone(&fault) && is_still_gone(name).await {
                self.replace(place, Vec::new());
                return Some((format!("{} has no address", name.0), "a name has lost its addresses"));
            }
            Some((
                format!("cannot look up {}: {fault}", name.0),
                "a name keeps its last addresses",
            ))
        };
        let addresses = self.settings.servers.iter().map(|server| &server.address);
        let lookups: Vec<_> = addresses.enumerate().map(look_up_one).collect();
        let (cause, message) = join_all(lookups).await.into_iter().flatten().next().unzip();
        if std::mem::replace(&mut *self.lookup_fault.lock(), cause.clone()) != cause && cause.is_some() {
            tracing::warn!(message, upstream = self.settings.name, cause);
        }
        *looked_up = Some(began);
    }

    pub(super) fn why_none(&self) -> String {
        self.lookup_fault
            .lock()
            .clone()
            .unwrap_or_else(|| "it has no address".into())
    }

    /// Replaces the addresses of one entry in `url`. An address that stays keeps its connections and its health.
    fn replace(&self, place: usize, destinations: Vec<Destination>) {
        let (earlier, server) = (self.current.load_full(), &self.settings.servers[place]);
        let (own, mut members): (Vec<_>, Vec<_>) = earlier.iter().cloned().partition(|member| member.server == place);
        for destination in destinations {
            let kept = own
                .iter()
                .find(|member| member.dialer.destination == destination)
                .cloned();
            members.push(kept.unwrap_or_else(|| {
                let is_healthy = self
                    .were_unhealthy
                    .lock()
                    .extract_if(.., |own| *own == destination)
                    .count()
                    == 0;
                let dialer = Dialer {
                    destination,
                    receive_buffer: self.settings.receive_buffer,
                    tls: server.server_name.clone().zip(self.connectors.clone()),
                };
                Arc::new(Member::new(
                    place,
                    server.authority.clone(),
                    dialer,
                    self.workers,
                    is_healthy,
                ))
            }));
        }
        self.current.store(Arc::new(members));
    }
}

/// Returns the destination if it needs no look-up, and otherwise the host name and port as the error.
fn literal(address: &Address) -> Result<Destination, (&str, u16)> {
    match address {
        Address::Unix(path) => Ok(Destination::Unix(path.clone())),
        Address::Tcp(host, port) => match host.parse() {
            Ok(ip) => Ok(Destination::Tcp(SocketAddr::new(ip, *port))),
            Err(_) => Err((host, *port)),
        },
    }
}

async fn resolve(name: (&str, u16)) -> io::Result<Vec<Destination>> {
    let mut found: Vec<_> = tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(name))
        .await??
        .collect();
    found.sort_unstable();
    found.dedup();
    Ok(found.into_iter().take(MOST_FOR_A_NAME).map(Destination::Tcp).collect())
}

/// glibc gives the same error when one query of a search list is lost. That takes a second or more, and rarely recurs.
async fn is_still_gone(name: (&str, u16)) -> bool {
    let again = tokio::time::timeout(QUICK_ANSWER, resolve(name)).await;
    again.is_ok_and(|found| found.is_err_and(|error| is_gone(&error)))
}

/// Whether the resolver answered that the name has no address. The standard library keeps only the text of that error.
fn is_gone(error: &io::Error) -> bool {
    // These are EAI_NONAME and EAI_NODATA, in the words of glibc, musl and the BSDs.
    const ANSWERS: [&str; 5] = [
        "Name or service not known",
        "No address associated with",
        "Name does not resolve",
        "Name has no usable address",
        "nor servname provided, or not known",
    ];
    let text = error.to_string();
    ANSWERS.iter().any(|answer| text.contains(answer))
}
