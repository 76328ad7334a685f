//! Reading a body and searching it, at its caller's cost and in no other caller's way.

use super::{AuthContext, BodySource, BodyState, Principal};
use crate::error::Refusal;
use crate::share::{Aside, Caller, cpu};

/// The costliest text of this size takes about a millisecond to search, which a worker can spare.
const LARGEST_ON_A_WORKER: usize = 8 << 10;
const BYTES_IN_A_UNIT_OF_COST: usize = 256;
/// Larger bodies have threads of their own, so that an ordinary one never waits for them.
const LARGEST_ORDINARY: usize = 128 << 10;

/// The threads that search ordinary bodies, and those for large ones.
pub(super) struct Searchers([Aside; 2]);

pub(super) struct Inspector<'a, B> {
    body: &'a mut B,
    caller: Caller,
    searchers: &'a Searchers,
}

impl Searchers {
    pub(super) fn new(workers: usize) -> Self {
        Self([(); 2].map(|()| Aside::new(workers, "Too many bodies are waiting to be inspected")))
    }
}

impl<'a> AuthContext<'a, '_> {
    /// Fails if the caller's rate limit will refuse the request anyway, or its share has no room.
    pub(super) fn inspector<B: BodySource>(
        &self,
        principal: &Principal<'_>,
        body: &'a mut B,
    ) -> Result<Inspector<'a, B>, Refusal> {
        let caller = principal.caller();
        if body.state() == BodyState::Readable {
            self.check_throttle(principal)?;
            body.charge_to(caller)?;
        }
        Ok(Inspector {
            body,
            caller,
            searchers: &self.auth_state.searchers,
        })
    }
}

impl<B: BodySource> Inspector<'_, B> {
    pub(super) fn state(&self) -> BodyState {
        self.body.state()
    }

    /// Reads the whole body, and returns what `search` finds in it.
    pub(super) async fn search<T: Send + 'static>(
        &mut self,
        search: impl FnOnce(&[u8]) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let bytes = self.body.read_whole().await?;
        if bytes.len() <= LARGEST_ON_A_WORKER {
            cpu::take_turn(1 + bytes.len() / BYTES_IN_A_UNIT_OF_COST, || self.caller).await?;
            return Ok(search(&bytes));
        }
        let threads = &self.searchers.0[usize::from(bytes.len() > LARGEST_ORDINARY)];
        threads.run(self.caller, move || search(&bytes)).await
    }
}
