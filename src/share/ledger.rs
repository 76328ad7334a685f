//! Who holds how much of one shared thing, and so who gives way and whose turn is next.

use std::collections::BTreeMap;

use foldhash::fast::FixedState;
use indexmap::IndexMap;

use super::{Caller, Party};

/// Entries by caller and ticket, each with an amount. Of one caller's entries, the highest ticket gives way first.
pub(crate) struct Ledger<T>(Account<T>);

/// The whole ledger, a party, one of its subjects or addresses, or one connection of that. Only the last has entries.
struct Account<T> {
    held: usize,
    /// The ids are hashes with a secret seed already, so the table needs none.
    below: IndexMap<u64, Self, FixedState>,
    entries: BTreeMap<u64, (usize, T)>,
    /// The place in `below` whose turn is next.
    cursor: usize,
    /// An account whose last entry was large sits out as many rounds, so that turns are equal in amount.
    rounds_to_skip: usize,
}

impl<T> Ledger<T> {
    pub(crate) const fn new() -> Self {
        Self(Account::new())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn held(&self) -> usize {
        self.0.held
    }

    pub(crate) fn held_by(&self, party: Party) -> usize {
        self.0.below.get(&party.0).map_or(0, |account| account.held)
    }

    /// The caller must have no entry under this ticket yet.
    pub(crate) fn insert(&mut self, caller: Caller, ticket: u64, amount: usize, item: T) {
        let mut account = &mut self.0;
        for id in caller.0 {
            account.held += amount;
            account = account.below.entry(id).or_insert_with(Account::new);
        }
        account.held += amount;
        account.entries.insert(ticket, (amount, item));
    }

    pub(crate) fn remove(&mut self, caller: Caller, ticket: u64) -> Option<(usize, T)> {
        self.0.remove(&caller.0, ticket)
    }

    /// The entry that must give way. Among equals it is one of `newcomer`'s, so that what is under way goes on.
    pub(crate) fn greediest(&self, newcomer: Caller) -> Option<(Caller, u64)> {
        let (mut account, mut caller) = (&self.0, newcomer);
        for (depth, own) in caller.0.iter_mut().enumerate() {
            let is_strangers = |id: u64| depth == 0 && id == Party::STRANGERS.0;
            let below = account.below.iter();
            let (id, next) =
                below.max_by_key(|(id, next)| (is_strangers(**id), next.held, **id == newcomer.0[depth]))?;
            (*own, account) = (*id, next);
        }
        Some((caller, *account.entries.last_key_value()?.0))
    }

    /// Removes the entry whose turn it is. Parties take turns, and so do the accounts within each.
    /// `is_newest_first` changes only the order within one party.
    pub(super) fn pop_in_turn(&mut self, is_newest_first: bool) -> Option<(usize, T)> {
        self.0.pop_in_turn(is_newest_first, 0)
    }

    /// Empties the ledger, and gives `take` each item with its ticket, in no order.
    pub(crate) fn drain(&mut self, mut take: impl FnMut(u64, T)) {
        std::mem::replace(&mut self.0, Account::new()).drain(&mut take);
    }
}

impl<T> Account<T> {
    const fn new() -> Self {
        Self {
            held: 0,
            below: IndexMap::with_hasher(FixedState::with_seed(0)),
            entries: BTreeMap::new(),
            cursor: 0,
            rounds_to_skip: 0,
        }
    }

    fn is_empty(&self) -> bool {
        self.below.is_empty() && self.entries.is_empty()
    }

    fn remove(&mut self, path: &[u64], ticket: u64) -> Option<(usize, T)> {
        let removed = match path.split_first() {
            None => self.entries.remove(&ticket)?,
            Some((id, rest)) => {
                let (place, _, next) = self.below.get_full_mut(id)?;
                let removed = next.remove(rest, ticket)?;
                self.close_if_empty(place);
                removed
            }
        };
        self.held -= removed.0;
        Some(removed)
    }

    fn pop_in_turn(&mut self, is_newest_first: bool, depth: usize) -> Option<(usize, T)> {
        let popped = if !self.below.is_empty() {
            let place = self.next_place()?;
            let next = self.below.get_index_mut(place)?.1;
            let popped = next.pop_in_turn(is_newest_first, depth + 1)?;
            next.rounds_to_skip = popped.0.saturating_sub(1);
            // The newest account takes the place of one that closes, and so is next if the cursor stays.
            let stays = self.close_if_empty(place) && is_newest_first && depth > 0;
            self.cursor = place + usize::from(!stays);
            popped
        } else if is_newest_first {
            self.entries.pop_last()?.1
        } else {
            self.entries.pop_first()?.1
        };
        self.held -= popped.0;
        Some(popped)
    }

    fn next_place(&mut self) -> Option<usize> {
        loop {
            let place = if self.cursor < self.below.len() { self.cursor } else { 0 };
            let next = self.below.get_index_mut(place)?.1;
            let Some(fewer) = next.rounds_to_skip.checked_sub(1) else {
                return Some(place);
            };
            (next.rounds_to_skip, self.cursor) = (fewer, place + 1);
        }
    }

    fn close_if_empty(&mut self, place: usize) -> bool {
        let is_empty = self.below.get_index(place).is_some_and(|(_, next)| next.is_empty());
        is_empty && self.below.swap_remove_index(place).is_some()
    }

    fn drain(self, take: &mut impl FnMut(u64, T)) {
        self.below.into_values().for_each(|next| next.drain(take));
        for (ticket, (_, item)) in self.entries {
            take(ticket, item);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caller(tenant: &str, subject: &str) -> Caller {
        Party::tenant("issuer", Some(tenant)).caller(subject, 0)
    }

    #[test]
    fn strangers_give_way_first_then_the_largest_tenant_s_largest_subject_and_among_equals_the_newcomer() {
        let (stranger, newcomer) = (Party::STRANGERS.caller("address", 0), caller("small", "c"));
        let mut ledger = Ledger::new();
        let entries = [
            (caller("large", "a"), 5),
            (caller("large", "b"), 3),
            (newcomer, 3),
            (stranger, 1),
        ];
        for (ticket, (caller, amount)) in (0..).zip(entries) {
            ledger.insert(caller, ticket, amount, ());
        }
        let order = std::iter::from_fn(|| {
            let (caller, ticket) = ledger.greediest(newcomer)?;
            ledger.remove(caller, ticket).map(|_| ticket)
        });
        assert_eq!(Vec::from_iter(order), [3, 0, 2, 1]);
        assert!(ledger.is_empty() && ledger.held() == 0);
    }

    #[test]
    fn parties_get_equal_amounts_however_many_subjects_and_entries_each_has() {
        let mut ledger = Ledger::new();
        for ticket in 0..1000 {
            ledger.insert(caller("many", &ticket.to_string()), ticket, 10, 0);
            ledger.insert(caller("one", "a"), ticket, 1, 1);
        }
        let mut served = [0_usize; 2];
        for _ in 0..550 {
            let (amount, party) = ledger.pop_in_turn(false).unwrap();
            served[party] += amount;
        }
        assert_eq!(served, [500, 500]);
    }
}
