//! An address's recent answers, and the time for which it has left because they were all failures.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::outbound::Backoff;

const FIVE_IN_A_ROW: u8 = 0b1_1111;
const LONGEST_ABSENCE: Duration = Duration::from_secs(300);
const ABSENCES: Backoff = Backoff::new(Duration::from_secs(10), LONGEST_ABSENCE);

#[derive(Default)]
pub(super) struct Record {
    /// One bit for each of the last eight answers, which is set for a failure. The lowest is the latest.
    failures: AtomicU8,
    /// This spares requests the lock.
    may_be_away: AtomicBool,
    /// When the last absence ends, and how long the next one is.
    absence: Mutex<Option<(Instant, Backoff)>>,
}

impl Record {
    /// Notes an answer, and returns whether the last five were failures.
    pub(super) fn note(&self, has_failed: bool) -> bool {
        let shifted = |failures: u8| failures << 1 | u8::from(has_failed);
        if !has_failed && !self.has_failed_lately() {
            return false;
        }
        let (Ok(before) | Err(before)) = self.failures.fetch_update(Relaxed, Relaxed, |own| Some(shifted(own)));
        shifted(before) & FIVE_IN_A_ROW == FIVE_IN_A_ROW
    }

    pub(super) fn has_failed_lately(&self) -> bool {
        self.failures.load(Relaxed) != 0
    }

    pub(super) fn is_away(&self) -> bool {
        if !self.may_be_away.load(Relaxed) {
            return false;
        }
        let absence = self.absence.lock();
        let is_away = absence.as_ref().is_some_and(|(until, _)| Instant::now() < *until);
        if !is_away {
            self.failures.store(0, Relaxed);
            self.may_be_away.store(false, Relaxed);
        }
        is_away
    }

    /// Returns how long the address is away. That doubles each time, unless it has stayed for long since the last.
    pub(super) fn leave(&self) -> Duration {
        let mut absence = self.absence.lock();
        let recent = absence.take().filter(|(until, _)| until.elapsed() < LONGEST_ABSENCE);
        let mut backoff = recent.map_or(ABSENCES, |(_, backoff)| backoff);
        let length = backoff.after_failure();
        *absence = Some((Instant::now() + length, backoff));
        self.may_be_away.store(true, Relaxed);
        length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn absences_grow_and_start_again_after_a_long_stay() {
        let record = Record::default();
        for (stay, expected) in [(0, 10), (1, 20), (1, 40), (300, 10)] {
            tokio::time::advance(Duration::from_secs(stay)).await;
            assert_eq!([(); 5].map(|()| record.note(true)), [false, false, false, false, true]);
            assert_eq!(record.leave().as_secs(), expected);
            assert!(record.is_away());
            tokio::time::advance(Duration::from_secs(expected)).await;
            assert!(!record.is_away());
        }
    }
}
