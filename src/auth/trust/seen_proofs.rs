//! Stops replay by remembering each DPoP proof that this process has accepted, until it is too old to pass anyway.
//!
//! Proofs are forgotten only in whole groups, and a forgotten group takes no more. So neither a full memory nor a
//! clock that is set back lets one pass twice.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::error::{Code, Refusal};
use crate::share::{Caller, Ledger, Party};
use crate::text::{Digest, sha256};

/// Proofs that expire within one such period are forgotten together.
const PERIOD_SECONDS: f64 = 10.0;
/// A day's periods. Any proof that is older than all of them is refused.
const MOST_PERIODS_PAST: usize = 8640;
/// A tenant's keys are spread over this many accounts, which bounds the ledger and still spares most of its callers.
const ACCOUNTS_OF_A_TENANT: u32 = 16;
/// The store keeps what is evicted here. So with one, a tenant leaves this part of the limit free for the others.
const PART_KEPT_FREE: usize = 16;

#[derive(Clone, Copy)]
pub(in crate::auth) struct SeenProof {
    /// Its lowest 32 bits are the mark of its key.
    id: u128,
    pub(in crate::auth) expires: f64,
    owner: Caller,
}

pub(crate) struct SeenProofs(Mutex<State>);

struct State {
    periods: BTreeMap<u64, Period>,
    /// The periods that have been forgotten.
    past: BTreeSet<u64>,
    /// Each owner's proofs of each period.
    ledger: Ledger<Vec<u128>>,
}

struct Period {
    ids: HashSet<u128>,
    owners: HashSet<Caller>,
    /// The marks of the keys that have had proofs evicted. No change to the config changes those.
    evicted: HashSet<u32>,
    /// This time is on a clock that never jumps.
    kept_until: Instant,
}

impl SeenProof {
    /// `key` is the thumbprint of the proof's key.
    pub(in crate::auth) fn new(id: &Digest, expires: f64, party: Party, key: &str) -> Self {
        let mark = sha256(key.as_bytes())
            .first_chunk()
            .copied()
            .map_or(0, u32::from_ne_bytes);
        let account = mark % ACCOUNTS_OF_A_TENANT;
        Self {
            id: id.first_chunk().copied().map_or(0, u128::from_ne_bytes) << u32::BITS | u128::from(mark),
            expires,
            owner: party.caller(account, 0),
        }
    }

    fn period(&self) -> u64 {
        (self.expires / PERIOD_SECONDS) as u64
    }
}

impl Default for SeenProofs {
    fn default() -> Self {
        Self(Mutex::new(State {
            periods: BTreeMap::new(),
            past: BTreeSet::new(),
            ledger: Ledger::new(),
        }))
    }
}

impl SeenProofs {
    /// Records a proof, and returns false for a replay.
    pub(in crate::auth) fn remember(
        &self,
        proof: SeenProof,
        now: f64,
        most: usize,
        has_store: bool,
    ) -> Result<bool, Refusal> {
        let (mut state, number) = (self.0.lock(), proof.period());
        state.forget_the_expired();
        if state.periods.values().any(|period| period.ids.contains(&proof.id)) {
            return Ok(false);
        }
        if state.is_past(number) {
            let reason = "The gateway's clock was set back, and proofs of this time could have been used before";
            return Err(Code::Overloaded.because(reason));
        }
        let is_evicted = state
            .periods
            .get(&number)
            .is_some_and(|own| own.evicted.contains(&(proof.id as u32)));
        let has_its_most = has_store && state.ledger.held_by(proof.owner.party()) >= most - most / PART_KEPT_FREE;
        if is_evicted || has_its_most || (state.ledger.held() >= most && !state.evict_for(proof.owner)) {
            return Err(Code::Overloaded.because("The proofs that are remembered against replay exceed limits.proofs"));
        }
        // Proofs are kept for one extra period, in case a request read the clock and then waited.
        let life = Duration::try_from_secs_f64((number + 2) as f64 * PERIOD_SECONDS - now).unwrap_or_default();
        let period = state.periods.entry(number).or_insert_with(|| Period {
            ids: HashSet::default(),
            owners: HashSet::default(),
            evicted: HashSet::default(),
            kept_until: Instant::now() + life,
        });
        period.ids.insert(proof.id);
        period.owners.insert(proof.owner);
        state.change_entry(proof, |ids| ids.push(proof.id));
        Ok(true)
    }

    /// Forgets a proof that was refused after all, so that its request can be sent again.
    pub(in crate::auth) fn take_back(&self, proof: SeenProof) {
        let mut state = self.0.lock();
        if let Some(period) = state.periods.get_mut(&proof.period()) {
            period.ids.remove(&proof.id);
        }
        state.change_entry(proof, |ids| {
            if let Some(place) = ids.iter().rposition(|id| *id == proof.id) {
                ids.swap_remove(place);
            }
        });
    }
}

/// The highest ticket gives way first. That is to be the oldest period, in which no new proofs fall.
const fn ticket(period: u64) -> u64 {
    !period
}

impl State {
    fn change_entry(&mut self, proof: SeenProof, change: impl FnOnce(&mut Vec<u128>)) {
        let ticket = ticket(proof.period());
        let (_, mut ids) = self.ledger.remove(proof.owner, ticket).unwrap_or_default();
        change(&mut ids);
        if !ids.is_empty() {
            self.ledger.insert(proof.owner, ticket, ids.len(), ids);
        }
    }

    fn forget_the_expired(&mut self) {
        let now = Instant::now();
        for (number, period) in self.periods.extract_if(.., |_, period| period.kept_until <= now) {
            for owner in period.owners {
                self.ledger.remove(owner, ticket(number));
            }
            self.past.insert(number);
            if self.past.len() > MOST_PERIODS_PAST {
                self.past.pop_first();
            }
        }
    }

    fn is_past(&self, number: u64) -> bool {
        let is_older_than_all = self.past.len() == MOST_PERIODS_PAST && self.past.first() > Some(&number);
        is_older_than_all || self.past.contains(&number)
    }

    /// Evicts the oldest proofs of the greediest owner, unless that is the newcomer or holds no more than it will.
    fn evict_for(&mut self, newcomer: Caller) -> bool {
        self.ledger.insert(newcomer, 0, 1, Vec::new());
        let greediest = self.ledger.greediest(newcomer);
        self.ledger.remove(newcomer, 0);
        let Some((owner, place)) = greediest.filter(|(owner, _)| *owner != newcomer) else {
            return false;
        };
        let (_, ids) = self.ledger.remove(owner, place).unwrap_or_default();
        if let Some(period) = self.periods.get_mut(&ticket(place)) {
            ids.iter().for_each(|id| _ = period.ids.remove(id));
            period.evicted.extend(ids.iter().map(|id| *id as u32));
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proof(id: u8, expires: f64, tenant: &str) -> SeenProof {
        SeenProof::new(&[id; 32], expires, Party::tenant("issuer", Some(tenant)), "key")
    }

    #[tokio::test(start_paused = true)]
    async fn a_proof_gives_up_its_room_once_it_has_expired_and_no_jump_of_the_clock_revives_it() {
        let seen = SeenProofs::default();
        let remember = |id, expires, now| seen.remember(proof(id, expires, "a"), now, 1, false).ok();
        assert_eq!(remember(1, 160.0, 100.0), Some(true));
        assert_eq!(remember(2, 9060.0, 9000.0), None);
        assert_eq!(remember(1, 160.0, 100.0), Some(false));
        tokio::time::advance(Duration::from_secs(80)).await;
        assert_eq!(remember(1, 160.0, 100.0), None);
        assert_eq!(remember(2, 240.0, 180.0), Some(true));
    }

    #[test]
    fn a_tenant_that_fills_the_memory_gives_way_and_can_replay_nothing() {
        let seen = SeenProofs::default();
        let remember = |id, tenant| seen.remember(proof(id, 160.0, tenant), 100.0, 4, false).ok();
        assert_eq!([1, 2, 3, 4].map(|id| remember(id, "a")), [Some(true); 4]);
        assert_eq!(
            [remember(5, "a"), remember(6, "b"), remember(1, "a")],
            [None, Some(true), None]
        );
    }
}
