//! Turns for work that can hang. No party may run more than a part of them, so one that hangs leaves room for the rest.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Caller, Party, Terms, Turn, Turns};

/// This many parties must hang at once before another waits.
const FULL_LANES: usize = 8;
const LEAST_ROOM: usize = 16;

pub(crate) struct Lanes {
    of_each: Terms,
    all: Turns,
    lanes: Mutex<HashMap<Party, Arc<Turns>>>,
}

pub(crate) struct LaneTurn {
    of_all: Turn,
    _own: (Turn, Arc<Turns>),
}

impl Lanes {
    /// `terms` has the width of one party's lane. Its limit on turns in vain is for all together.
    pub(crate) fn new(terms: Terms) -> Self {
        Self {
            of_each: Terms {
                most_in_vain: None,
                ..terms
            },
            all: Turns::new(Terms {
                width: terms.width * FULL_LANES,
                ..terms
            }),
            lanes: Mutex::default(),
        }
    }

    pub(crate) async fn take(&self, caller: Caller) -> Option<LaneTurn> {
        let lane = self.lane_of(caller.party());
        let own = lane.take(caller, 1).await?;
        Some(LaneTurn {
            of_all: self.all.take(caller, 1).await?,
            _own: (own, lane),
        })
    }

    fn lane_of(&self, party: Party) -> Arc<Turns> {
        let mut lanes = self.lanes.lock();
        // Empty lanes are cleared before the map grows, so it stays in proportion to those in use.
        if lanes.len() >= lanes.capacity().max(LEAST_ROOM) {
            lanes.retain(|_, lane| Arc::strong_count(lane) > 1);
        }
        Arc::clone(lanes.entry(party).or_insert_with(|| Turns::new(self.of_each).into()))
    }
}

impl LaneTurn {
    pub(crate) fn refund(self) {
        self.of_all.refund();
    }
}
