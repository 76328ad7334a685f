//! A map of bounded size. When it is full, the party that holds the most loses its oldest entry.

use std::collections::HashMap;

use parking_lot::RwLock;

use super::{Caller, Ledger, Party};
use crate::text::Digest;

pub(crate) struct Table<V> {
    room: usize,
    state: RwLock<State<V>>,
}

struct State<V> {
    entries: HashMap<Digest, (V, Caller, u64)>,
    ledger: Ledger<Digest>,
    /// Tickets count down, since the highest gives way first.
    next_ticket: u64,
}

impl<V: Clone> Table<V> {
    pub(crate) fn new(room: usize) -> Self {
        let state = State {
            entries: HashMap::new(),
            ledger: Ledger::new(),
            next_ticket: u64::MAX,
        };
        Self {
            room,
            state: state.into(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.state.read().entries.is_empty()
    }

    pub(crate) fn get(&self, key: &Digest) -> Option<V> {
        self.state.read().entries.get(key).map(|(value, ..)| value.clone())
    }

    pub(crate) fn insert(&self, party: Party, key: Digest, value: V, size: usize) {
        let (mut state, caller) = (self.state.write(), party.caller(0, 0));
        state.remove(&key);
        state.next_ticket -= 1;
        let ticket = state.next_ticket;
        state.entries.insert(key, (value, caller, ticket));
        state.ledger.insert(caller, ticket, size, key);
        while state.ledger.held() > self.room
            && let Some((caller, ticket)) = state.ledger.greediest(caller)
            && let Some((_, key)) = state.ledger.remove(caller, ticket)
        {
            state.entries.remove(&key);
        }
    }

    pub(crate) fn remove(&self, key: &Digest) {
        self.state.write().remove(key);
    }
}

impl<V> State<V> {
    fn remove(&mut self, key: &Digest) {
        if let Some((_, caller, ticket)) = self.entries.remove(key) {
            self.ledger.remove(caller, ticket);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_party_that_fills_the_table_loses_only_its_own_oldest_entries() {
        let (table, quiet, noisy) = (Table::new(10), Party::unique(), Party::unique());
        table.insert(quiet, [0; 32], 0, 1);
        (1..=100).for_each(|number| table.insert(noisy, [number; 32], number, 1));
        let kept = Vec::from_iter((0..=100).filter_map(|number| table.get(&[number; 32])));
        assert_eq!(kept, [0, 92, 93, 94, 95, 96, 97, 98, 99, 100]);
    }
}
