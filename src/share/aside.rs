//! Work that is too long for a worker. It runs on other threads, for which callers take turns.

use std::time::Duration;

use super::{Caller, Terms, Turns};
use crate::error::{Code, Refusal};

/// The room holds a burst of new tokens from many callers.
const MOST_WAITING: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Aside {
    turns: Turns,
    /// The reason for a refusal.
    reason: &'static str,
}

impl Aside {
    pub(crate) fn new(threads: usize, reason: &'static str) -> Self {
        let turns = Turns::new(Terms {
            width: threads.max(1),
            room: MOST_WAITING,
            patience: PATIENCE,
            most_in_vain: None,
            is_slow: false,
        });
        Self { turns, reason }
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let busy = || Code::Overloaded.because(self.reason);
        let turn = self.turns.take(caller, 1).await.ok_or_else(busy)?;
        let done = tokio::task::spawn_blocking(move || {
            // The thread holds the turn, since it runs on even if the caller hangs up.
            let _turn = turn;
            work()
        });
        done.await.map_err(|_| busy())
    }
}
