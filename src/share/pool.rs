//! An amount that requests hold for a while, such as bytes of memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::eviction::Notice;
use super::{Caller, Eviction, Ledger, Party};
use crate::error::{Code, Refusal};

/// One part in this many of a pool is taken with no look at the caller, so that a light load takes no lock.
const UNLISTED_PART: usize = 8;
/// Where nothing can be evicted, a tenant may hold this many times what is free, and strangers as much as is free.
const TIMES_THE_FREE: usize = 4;

/// Its capacity comes with each call, since a reload may change it.
pub(crate) struct Pool {
    /// The reason for a refusal, which names the limit.
    reason: &'static str,
    held: AtomicUsize,
    tickets: AtomicU64,
    ledger: Mutex<Ledger<Option<Arc<Notice>>>>,
}

/// One request's part of a pool, which it gives back when it is dropped.
pub(crate) struct Holding {
    pool: &'static Pool,
    amount: usize,
    /// The holding competes as if it were this large, since it may become so.
    ambition: usize,
    /// The holding's place in the ledger, once it has one.
    listed: Option<(Caller, u64)>,
}

impl Pool {
    pub(crate) const fn new(reason: &'static str) -> Self {
        Self {
            reason,
            held: AtomicUsize::new(0),
            tickets: AtomicU64::new(0),
            ledger: Mutex::new(Ledger::new()),
        }
    }

    pub(crate) fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    pub(crate) fn refusal(&self) -> Refusal {
        Code::Overloaded.because(self.reason)
    }

    pub(crate) fn holding(&'static self) -> Holding {
        Holding {
            pool: self,
            amount: 0,
            ambition: 0,
            listed: None,
        }
    }
}

impl Holding {
    pub(crate) fn amount(&self) -> usize {
        self.amount
    }

    /// Takes `more`. If the pool is full, greedier requests are evicted, and if there are none this is refused.
    pub(crate) fn grow(
        &mut self,
        more: usize,
        capacity: usize,
        caller: impl FnOnce() -> Caller,
        eviction: &Eviction,
    ) -> Result<(), Refusal> {
        let pool = self.pool;
        let unlisted = |held: usize| Some(held + more).filter(|held| *held <= capacity / UNLISTED_PART);
        if self.listed.is_none() && pool.held.fetch_update(Relaxed, Relaxed, unlisted).is_ok() {
            self.amount += more;
            return Ok(());
        }
        let (own, mut ledger) = (self.place(caller), pool.ledger.lock());
        if self.listed.replace(own).is_some() && ledger.remove(own.0, own.1).is_none() {
            return Err(pool.refusal());
        }
        ledger.insert(own.0, own.1, self.ambition.max(self.amount + more), None);
        // A reload may have left the pool over its capacity. One newcomer then evicts no more than it needs itself.
        let most = capacity.max(pool.held());
        while pool.held() + more > most
            && let Some((caller, ticket)) = ledger.greediest(own.0).filter(|(caller, _)| *caller != own.0)
            && let Some((amount, notice)) = ledger.remove(caller, ticket)
        {
            pool.held.fetch_sub(amount, Relaxed);
            notice.inspect(|notice| notice.give(pool.refusal()));
        }
        let fits = pool.held() + more <= most;
        if fits {
            pool.held.fetch_add(more, Relaxed);
            self.amount += more;
        }
        ledger.remove(own.0, own.1);
        if self.amount == 0 {
            self.listed = None;
        } else {
            ledger.insert(own.0, own.1, self.amount, Some(eviction.notice()));
        }
        if fits { Ok(()) } else { Err(pool.refusal()) }
    }

    /// Says how large the holding may become. Otherwise each that grows would evict those that are nearly whole.
    pub(crate) fn expect(&mut self, ambition: usize) {
        self.ambition = ambition;
    }

    /// Moves the holding to the account of a caller that has since become known.
    pub(crate) fn move_to(&mut self, caller: impl FnOnce() -> Caller) {
        let Some((earlier, ticket)) = self.listed else {
            return;
        };
        let (caller, mut ledger) = (caller(), self.pool.ledger.lock());
        if let Some((amount, notice)) = ledger.remove(earlier, ticket) {
            ledger.insert(caller, ticket, amount, notice);
            self.listed = Some((caller, ticket));
        }
    }

    /// For a pool in which nothing can be evicted: the most that this holding may be, so that room is left for others.
    pub(crate) fn fair_size(&self, capacity: usize, party: Party) -> usize {
        let of_party = self.pool.ledger.lock().held_by(party);
        let of_others = self.pool.held().saturating_sub(of_party);
        let times = if party == Party::STRANGERS { 1 } else { TIMES_THE_FREE };
        let share = capacity.saturating_sub(of_others) / (times + 1) * times;
        share.saturating_sub(of_party.saturating_sub(self.amount))
    }

    /// Sets the amount of a holding that is never evicted. It must not grow beyond its `fair_size`.
    pub(crate) fn resize(&mut self, amount: usize, caller: Caller) {
        let (own, mut ledger) = (self.place(|| caller), self.pool.ledger.lock());
        ledger.remove(own.0, own.1);
        ledger.insert(own.0, own.1, amount, None);
        self.pool.held.fetch_add(amount, Relaxed);
        self.pool.held.fetch_sub(self.amount, Relaxed);
        (self.amount, self.listed) = (amount, Some(own));
    }

    fn place(&self, caller: impl FnOnce() -> Caller) -> (Caller, u64) {
        self.listed
            .unwrap_or_else(|| (caller(), self.pool.tickets.fetch_add(1, Relaxed)))
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        let amount = match self.listed {
            // An evicted holding has been given back already.
            Some((caller, ticket)) => self.pool.ledger.lock().remove(caller, ticket).map_or(0, |own| own.0),
            None => self.amount,
        };
        self.pool.held.fetch_sub(amount, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use super::*;

    #[test]
    fn one_tenant_fills_a_pool_until_another_comes_and_then_keeps_half() {
        static POOL: Pool = Pool::new("full");
        let take = |tenant| {
            let (mut holding, eviction) = (POOL.holding(), Eviction::default());
            let caller = || Party::tenant("issuer", Some(tenant)).caller("subject", 0);
            holding.grow(1, 6, caller, &eviction).ok().map(|()| (holding, eviction))
        };
        let [first, second] = ["a", "b"].map(|tenant| Vec::from_iter((0..9).filter_map(|_| take(tenant))));
        let is_evicted = |(_, eviction): &(_, Eviction)| eviction.poll(&Context::from_waker(Waker::noop())).is_ready();
        assert_eq!(
            Vec::from_iter(first.iter().map(is_evicted)),
            [false, false, false, true, true, true]
        );
        assert_eq!((second.len(), POOL.held()), (3, 6));
        drop((first, second));
        assert_eq!(POOL.held(), 0);
    }
}
