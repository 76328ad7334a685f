//! The limit on what requests in flight may hold, `limits.streams`.
//!
//! A connection pays for one request with an ordinary head. Each further stream takes a slot, and so does
//! each further 32 KiB of a head.

use parking_lot::Mutex;

use crate::error::Refusal;
use crate::net::descriptors;
use crate::share::{Caller, Eviction, Holding, Pool};

const ORDINARY_HEAD: usize = 16 << 10;
const HEAD_IN_A_SLOT: usize = 32 << 10;
/// A connection is not reused after a head larger than this, since its buffers would stay that size.
const LARGEST_KEPT_HEAD: usize = 64 << 10;
/// The margin holds all the requests that one connection can begin before the first of them is decided.
const LEAST_MARGIN: usize = 64;
const FULL: &str = "The streams and large heads in flight exceed limits.streams";

/// Requests whose callers are known.
static IN_FLIGHT: Pool = Pool::new(FULL);
/// Requests that are still to be decided. They have what the others leave and a margin, in which a caller can show its
/// token even when the limit is reached.
static ARRIVING: Pool = Pool::new(FULL);

/// The facts about a new request that decide how many slots it takes.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// Whether the request's connection already has another request in flight.
    pub(crate) is_extra: bool,
    pub(crate) head_size: usize,
}

/// The slots of one request that needs any.
pub(super) struct Slots {
    wanted: usize,
    limit: usize,
    place: Mutex<Place>,
}

enum Place {
    Arriving { holding: Holding },
    InFlight { _holding: Holding },
    TurnedAway,
}

impl Demand {
    pub(crate) fn has_huge_head(self) -> bool {
        self.head_size > LARGEST_KEPT_HEAD
    }

    pub(super) fn slots(self) -> usize {
        usize::from(self.is_extra) + self.head_size.saturating_sub(ORDINARY_HEAD).div_ceil(HEAD_IN_A_SLOT)
    }
}

impl Slots {
    pub(super) fn claim(wanted: usize, limit: usize, caller: impl FnOnce() -> Caller, eviction: &Eviction) -> Self {
        // Each stream may need a backend connection, and must leave descriptors for the clients.
        let limit = limit.min(descriptors::room() / 2);
        let room = (limit + limit / 8 + LEAST_MARGIN).saturating_sub(IN_FLIGHT.held());
        let mut holding = ARRIVING.holding();
        let place = match holding.grow(wanted, room, caller, eviction) {
            Ok(()) => Place::Arriving { holding },
            Err(_) => Place::TurnedAway,
        };
        Self {
            wanted,
            limit,
            place: place.into(),
        }
    }

    /// Charges the slots to the request's caller. If that fails, the request still counts as arriving.
    pub(super) fn settle(&self, caller: Caller, eviction: &Eviction) -> Result<(), Refusal> {
        let mut place = self.place.lock();
        match *place {
            Place::Arriving { .. } => {
                let mut _holding = IN_FLIGHT.holding();
                _holding.grow(self.wanted, self.limit, || caller, eviction)?;
                *place = Place::InFlight { _holding };
                Ok(())
            }
            Place::InFlight { .. } => Ok(()),
            Place::TurnedAway => Err(lack_of_room()),
        }
    }

    pub(super) fn move_arriving_to(&self, caller: impl FnOnce() -> Caller) {
        if let Place::Arriving { holding } = &mut *self.place.lock() {
            holding.move_to(caller);
        }
    }

    pub(super) fn is_arriving(&self) -> bool {
        matches!(*self.place.lock(), Place::Arriving { .. })
    }

    pub(super) fn is_turned_away(&self) -> bool {
        matches!(*self.place.lock(), Place::TurnedAway)
    }

    /// Gives the slots back, and returns whether there were any.
    pub(super) fn turn_away(&self) -> bool {
        !matches!(
            std::mem::replace(&mut *self.place.lock(), Place::TurnedAway),
            Place::TurnedAway
        )
    }
}

pub(crate) fn lack_of_room() -> Refusal {
    IN_FLIGHT.refusal()
}
