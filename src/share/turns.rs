//! Work of which only so much may run at once. Those who wait take turns, and the greediest is shed first.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::{Caller, Ledger};

/// For this long after a waiter has given up, the newest is served first, since the oldest are about to leave too.
const IMPATIENCE_REMEMBERED: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// The weight that may run at once.
    pub(crate) width: usize,
    /// The weight that may wait.
    pub(crate) room: usize,
    pub(crate) patience: Duration,
    /// How many turns in a second may end without a `refund`, if that is limited.
    pub(crate) most_in_vain: Option<u32>,
    /// Whether a turn is slow enough for its caller to leave before it ends.
    pub(crate) is_slow: bool,
}

#[derive(Clone)]
pub(crate) struct Turns(Arc<(Terms, Mutex<State>)>);

struct State {
    width: usize,
    running: usize,
    waiting: Ledger<oneshot::Sender<Turn>>,
    tickets: u64,
    /// A token bucket for turns in vain, and when it was last filled.
    allowance: (f64, Instant),
    is_timer_set: bool,
    abandoned_at: Option<Instant>,
}

/// Leave to run, until it is dropped.
pub(crate) struct Turn {
    turns: Turns,
    weight: usize,
    is_refunded: bool,
}

/// A waiter's place, which is given up when the waiter is dropped.
struct Place<'a> {
    turns: &'a Turns,
    caller: Caller,
    ticket: u64,
    has_timed_out: bool,
}

impl Turns {
    pub(crate) fn new(terms: Terms) -> Self {
        let state = State {
            width: terms.width,
            running: 0,
            waiting: Ledger::new(),
            tickets: 0,
            allowance: (terms.most_in_vain.map_or(0.0, f64::from), Instant::now()),
            is_timer_set: false,
            abandoned_at: None,
        };
        Self(Arc::new((terms, Mutex::new(state))))
    }

    /// Waits for a turn. Returns `None` if the caller is shed, or its patience ends.
    pub(crate) async fn take(&self, caller: Caller, weight: usize) -> Option<Turn> {
        let (sender, receiver) = oneshot::channel();
        let mut place = {
            let mut state = self.state();
            if state.waiting.is_empty() && self.can_begin(&mut state) {
                return Some(self.begin(&mut state, weight));
            }
            state.tickets += 1;
            let ticket = state.tickets;
            state.waiting.insert(caller, ticket, weight, sender);
            while state.waiting.held() > self.terms().room {
                let (caller, ticket) = state.waiting.greediest(caller)?;
                state.waiting.remove(caller, ticket);
            }
            self.hand_out(state);
            Place {
                turns: self,
                caller,
                ticket,
                has_timed_out: false,
            }
        };
        let granted = timeout(self.terms().patience, receiver).await;
        place.has_timed_out = granted.is_err();
        granted.ok()?.ok()
    }

    /// Changes how much may run at once by `step`, from `least` up to the terms' width.
    pub(crate) fn adjust_width(&self, step: isize, least: usize) {
        let mut state = self.state();
        state.width = state
            .width
            .saturating_add_signed(step)
            .max(least)
            .min(self.terms().width);
        self.hand_out(state);
    }

    /// Refunds a turn that was dropped before its work had ended.
    pub(crate) fn refund_late(&self) {
        let mut state = self.state();
        state.allowance.0 += 1.0;
        self.hand_out(state);
    }

    /// Gives out no turn for about a second. It has effect only where turns in vain are limited.
    pub(crate) fn pause(&self) {
        self.state().allowance = (-self.terms().most_in_vain.map_or(0.0, f64::from), Instant::now());
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.state().waiting.is_empty()
    }

    fn terms(&self) -> &Terms {
        &self.0.0
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.1.lock()
    }

    fn can_begin(&self, state: &mut State) -> bool {
        if let Some(rate) = self.terms().most_in_vain.map(f64::from) {
            let ((tokens, filled), now) = (state.allowance, Instant::now());
            state.allowance = (rate.min(tokens + (now - filled).as_secs_f64() * rate), now);
        }
        state.running < state.width && (self.terms().most_in_vain.is_none() || state.allowance.0 >= 1.0)
    }

    fn begin(&self, state: &mut State, weight: usize) -> Turn {
        state.running += weight;
        state.allowance.0 -= 1.0;
        Turn {
            turns: self.clone(),
            weight,
            is_refunded: false,
        }
    }

    /// Gives out the turns that are free. They are sent without the lock, which a turn that nobody takes needs again.
    fn hand_out(&self, mut state: MutexGuard<'_, State>) {
        let mut granted = Vec::new();
        while !state.waiting.is_empty() && self.can_begin(&mut state) {
            let is_hurried = state
                .abandoned_at
                .is_some_and(|at| at.elapsed() < IMPATIENCE_REMEMBERED);
            let Some((weight, waiter)) = state.waiting.pop_in_turn(is_hurried) else {
                break;
            };
            granted.push((waiter, self.begin(&mut state, weight)));
        }
        let lacks_allowance = !state.waiting.is_empty() && state.running < state.width;
        if let Some(rate) = self
            .terms()
            .most_in_vain
            .filter(|_| lacks_allowance && !state.is_timer_set)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            state.is_timer_set = true;
            runtime.spawn(self.clone().hand_out_after(Duration::from_secs(1) / rate));
        }
        drop(state);
        granted.into_iter().for_each(|(waiter, turn)| drop(waiter.send(turn)));
    }

    async fn hand_out_after(self, wait: Duration) {
        sleep(wait).await;
        let mut state = self.state();
        state.is_timer_set = false;
        self.hand_out(state);
    }
}

impl Turn {
    /// Ends a turn that was not in vain.
    pub(crate) fn refund(mut self) {
        self.is_refunded = true;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.turns.state();
        state.running -= self.weight;
        state.allowance.0 += f64::from(u8::from(self.is_refunded));
        self.turns.hand_out(state);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.turns.state();
        let was_waiting = state.waiting.remove(self.caller, self.ticket).is_some();
        if was_waiting && !self.has_timed_out && self.turns.terms().is_slow {
            state.abandoned_at = Some(Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;
    use crate::share::Party;

    const TERMS: Terms = Terms {
        width: 1,
        room: 4,
        patience: Duration::from_secs(10),
        most_in_vain: None,
        is_slow: true,
    };

    /// The second at which each tenant's turn of one second began, or `None` if it got none.
    async fn starts(turns: &Turns, tenants: &[&str]) -> Vec<Option<u64>> {
        let began = Instant::now();
        let work = async |tenant: &&str| {
            let _turn = turns
                .take(Party::tenant("issuer", Some(tenant)).caller("", 0), 1)
                .await?;
            let start = began.elapsed().as_secs();
            sleep(Duration::from_secs(1)).await;
            Some(start)
        };
        join_all(tenants.iter().map(work)).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_latecomer_takes_the_greediest_s_place_and_is_served_in_turn() {
        let starts = starts(&Turns::new(TERMS), &["a", "a", "a", "a", "a", "a", "b"]).await;
        assert_eq!(starts, [Some(0), Some(1), Some(3), Some(4), None, None, Some(2)]);
    }

    #[tokio::test(start_paused = true)]
    async fn only_turns_in_vain_are_paced() {
        let turns = Turns::new(Terms {
            most_in_vain: Some(1),
            ..TERMS
        });
        let began = Instant::now();
        for _ in 0..5 {
            turns.take(Caller::GATEWAY, 1).await.unwrap().refund();
        }
        assert_eq!(began.elapsed().as_secs(), 0);
        for _ in 0..5 {
            drop(turns.take(Caller::GATEWAY, 1).await.unwrap());
        }
        assert_eq!(began.elapsed().as_secs(), 4);
    }
}
