//! The WebSockets and streams that are open, so that a revocation or suspension can end them.

use std::sync::{Arc, Weak};

use http_body::Body;
use parking_lot::Mutex;

use crate::auth::{AuthState, Identity, Principal, Resumed, check_suspension};
use crate::error::Refusal;
use crate::exchange::Exchange;
use crate::revocation::{Facts, Field};
use crate::snapshot::Snapshot;

/// A body that is known to be no longer than this is no stream, which spares most requests a listing.
const LARGEST_MESSAGE: u64 = 16 << 10;
const LEAST_ROOM: usize = 64;

/// Each worker has a list of its own, so that none waits for another.
pub(super) struct Streams(Box<[Mutex<Vec<Stream>>]>);

struct Stream {
    exchange: Weak<Exchange>,
    /// The primary credential and each auxiliary one.
    credentials: Box<[Facts<'static>]>,
}

pub(super) fn is_a_stream(body: &impl Body) -> bool {
    !body.is_end_stream() && body.size_hint().upper().is_none_or(|length| length > LARGEST_MESSAGE)
}

impl Streams {
    pub(super) fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Mutex::default()).collect())
    }

    pub(super) fn add(
        &self,
        worker: usize,
        exchange: &Arc<Exchange>,
        identity: &Identity<'_>,
        session: Option<&Resumed>,
    ) {
        exchange.expect_shedding();
        let of_session = session.into_iter().flat_map(|own| own.facts(&identity.primary));
        let facts = identity.principals().map(Principal::facts).chain(of_session);
        let stream = Stream {
            exchange: Arc::downgrade(exchange),
            credentials: facts.map(Facts::into_owned).collect(),
        };
        let Some(mut streams) = self.0.get(worker).map(Mutex::lock) else {
            return;
        };
        // Ended streams are cleared before the list grows, so it stays in proportion to those that are open.
        if streams.len() == streams.capacity() {
            streams.retain(Stream::is_open);
            let room = streams.len().max(LEAST_ROOM);
            streams.reserve(room);
        }
        streams.push(stream);
    }

    /// Ends each stream that `snapshot` would no longer admit a credential of.
    pub(super) fn end_the_revoked(&self, snapshot: &Snapshot, auth_state: &AuthState) {
        for streams in &self.0 {
            let mut streams = streams.lock();
            streams.retain(|stream| stream.is_open() && stream.goes_on(snapshot, auth_state));
            let room = 2 * streams.len().max(LEAST_ROOM);
            streams.shrink_to(room);
        }
    }
}

impl Stream {
    fn is_open(&self) -> bool {
        self.exchange.strong_count() > 0
    }

    fn goes_on(&self, snapshot: &Snapshot, auth_state: &AuthState) -> bool {
        let check = |facts: &Facts<'_>| -> Result<(), Refusal> {
            let listing = snapshot.tenants.find(facts.ids(Field::Tenant).next());
            listing.map_or(Ok(()), check_suspension)?;
            auth_state.check_revocations(&snapshot.revoked, || facts)
        };
        let Err(refusal) = self.credentials.iter().try_for_each(check) else {
            return true;
        };
        if let Some(exchange) = self.exchange.upgrade() {
            exchange.shed(refusal);
        }
        false
    }
}
