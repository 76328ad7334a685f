//! One worker's HTTP/2 connections to one backend. A caller can make a server close a whole connection, so each
//! carries one tenant's requests at a time.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::dial::Dialer;
use super::http2::{Connection, Stream};
use crate::share::Party;

/// How long requests wait to share a connection that is being dialled, before each dials its own.
const SHARED_DIAL: Duration = Duration::from_secs(1);
/// Parties are spread over this many locks, so that few wait for another's dial.
const DIAL_LOCKS: usize = 32;

#[derive(Default)]
pub(super) struct Shared {
    connections: Mutex<Vec<Kept>>,
    dialing: OnceLock<Box<[tokio::sync::Mutex<()>; DIAL_LOCKS]>>,
}

struct Kept {
    connection: Arc<Connection>,
    party: Party,
    used: Instant,
}

impl Shared {
    pub(super) fn reuse(&self, party: Party) -> Option<Stream> {
        let mut all = self.connections.lock();
        loop {
            let own = all
                .iter()
                .position(|kept| kept.party == party && kept.connection.has_room());
            let is_free = |kept: &Kept| kept.connection.is_free_for_anyone() && kept.connection.has_room();
            let place = own.or_else(|| all.iter().position(is_free))?;
            let kept = &mut all[place];
            if kept.connection.takes_requests() {
                (kept.party, kept.used) = (party, Instant::now());
                return Some(Stream::on(Arc::clone(&kept.connection)));
            }
            all.remove(place);
        }
    }

    pub(super) async fn open(&self, party: Party, dialer: &Dialer) -> io::Result<Stream> {
        let lock = &self.dialing.get_or_init(Box::default)[party.place_among(DIAL_LOCKS)];
        let _turn = tokio::time::timeout(SHARED_DIAL, lock.lock()).await;
        if let Some(stream) = self.reuse(party) {
            return Ok(stream);
        }
        let connection = dialer.http2().await?;
        self.connections.lock().push(Kept {
            connection: Arc::clone(&connection),
            party,
            used: Instant::now(),
        });
        Ok(Stream::on(connection))
    }

    pub(super) fn clear(&self) {
        self.connections.lock().clear();
    }

    /// A resting connection that only one party could use is closed at once, so that such cannot pile up.
    pub(super) fn sweep(&self, idle_life: Duration) {
        let is_wanted = |Kept { connection, used, .. }: &Kept| {
            let is_useful = connection.is_free_for_anyone() || Arc::strong_count(connection) > 1;
            is_useful && connection.takes_requests() && used.elapsed() < idle_life
        };
        self.connections.lock().retain(is_wanted);
    }
}
