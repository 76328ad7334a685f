//! Charges each request to its caller's share of the worker and of `limits.streams`.

use std::pin::pin;

use http::StatusCode;
use http::request::Parts;

use super::Pipeline;
use super::record::Recorder;
use crate::auth::{BodySource, Trace};
use crate::decision::{Evaluator, Matched, Verdict, find_route};
use crate::error::Refusal;
use crate::exchange::Exchange;
use crate::share::{Caller, Party, cpu};

/// A longer target waits for a turn before it is routed, since it can have many readings.
const ORDINARY_TARGET: usize = 1 << 10;
const BYTES_IN_A_UNIT_OF_COST: usize = 128;

impl<'a> Pipeline<'a> {
    /// Evaluates the request, and then waits for its caller's turn. Lack of a share changes an admission into a 503.
    pub(super) async fn evaluate_in_turn(
        &self,
        evaluator: &Evaluator<'a>,
        head: &Parts,
        body: &mut impl BodySource,
        exchange: &Exchange,
        record: &mut Recorder<'a>,
    ) -> Verdict<'a> {
        let length = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
        if length > ORDINARY_TARGET {
            let caller = || {
                self.peer
                    .unchecked_caller(&head.headers, &self.snapshot.config.listener.trusted_proxies)
            };
            if let Err(refusal) = cpu::take_turn(length / BYTES_IN_A_UNIT_OF_COST, caller).await {
                return Verdict::Refuse(None, refusal);
            }
        }
        let note_route = |own: &Matched<'a>| record.note_route(own);
        let evaluated = exchange
            .unless_evicted(pin!(evaluator.evaluate(head, body, &mut Trace::default(), note_route)))
            .await;
        let verdict = evaluated.unwrap_or_else(|refusal| {
            let found = find_route(&self.snapshot.config, head).ok();
            Verdict::Refuse(found.map(|(route, target)| Matched { route, target }), refusal)
        });
        let has_room = exchange.assign(self.caller_of(&verdict, head));
        record.caller = exchange.caller();
        let has_time = exchange.unless_evicted(pin!(cpu::take_turn(1, || record.caller))).await;
        self.shed(
            verdict,
            has_room.and(has_time.flatten()).and_then(|()| record.check_room()),
        )
    }

    /// Also notes what the connection's credential proved.
    fn caller_of(&self, verdict: &Verdict<'_>, head: &Parts) -> Caller {
        match verdict {
            Verdict::Allow(_, allowed) if let Some(identity) = allowed.pass.identity() => {
                let caller = identity.primary.caller();
                self.peer.standing.set(caller.party());
                return caller;
            }
            Verdict::Refuse(_, refusal) if refusal.code.entry().status == StatusCode::UNAUTHORIZED => {
                self.peer.standing.set(Party::STRANGERS);
            }
            Verdict::Allow(_, allowed) if allowed.pass.reported().is_some() => self.peer.standing.set(Party::STRANGERS),
            _ => {}
        }
        self.peer
            .stranger(&head.headers, &self.snapshot.config.listener.trusted_proxies)
    }

    /// The gateway's own answers cost no more than a 503 would, so they stay as they are.
    fn shed(&self, verdict: Verdict<'a>, share: Result<(), Refusal>) -> Verdict<'a> {
        match (verdict, share) {
            (Verdict::Allow(matched, allowed), Err(refusal)) => {
                let refusal = allowed.pass.sign(refusal, &self.snapshot.config.trust.logged_claims);
                Verdict::Refuse(Some(matched), refusal)
            }
            (verdict, _) => verdict,
        }
    }
}

/// A client must not take this 503 for a sign that nothing happened.
pub(super) fn after_sending(eviction: Refusal) -> Refusal {
    let reason = format!("{}. The backend may have begun on this request", eviction.reason);
    eviction.code.because(reason)
}
