//! What this replica has answered one tenant, for an operator who has none of its tokens.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderValue;
use parking_lot::Mutex;
use serde_json::{Map, Value, json};

use crate::error::{Code, Refusal};
use crate::text::{format_time, unix_now};

const REFUSALS_KEPT: usize = 10;
const LONGEST_REASON: usize = 300;

#[derive(Default)]
pub(crate) struct History {
    admitted: AtomicU64,
    refused: Mutex<Refused>,
}

#[derive(Default)]
struct Refused {
    counts: Vec<(Code, u64)>,
    latest: VecDeque<Sample>,
}

struct Sample {
    time: f64,
    code: Code,
    reason: Box<str>,
    /// It is a copy, since the header's value would keep all of its request's buffer alive.
    request_id: Box<str>,
}

impl History {
    pub(crate) fn note(&self, refusal: Option<&Refusal>, request_id: &HeaderValue) {
        let Some(refusal) = refusal else {
            self.admitted.fetch_add(1, Relaxed);
            return;
        };
        let sample = Sample {
            time: unix_now(),
            code: refusal.code,
            reason: refusal.reason[..refusal.reason.floor_char_boundary(LONGEST_REASON)].into(),
            request_id: request_id.to_str().unwrap_or_default().into(),
        };
        let Refused { counts, latest } = &mut *self.refused.lock();
        match counts.iter_mut().find(|(code, _)| *code == refusal.code) {
            Some((_, count)) => *count += 1,
            None => counts.push((refusal.code, 1)),
        }
        latest.truncate(REFUSALS_KEPT - 1);
        latest.push_front(sample);
    }

    /// The requests by their codes, with `ok` for those that were admitted.
    pub(crate) fn counts(&self) -> Map<String, Value> {
        let refused = self.refused.lock();
        let by_code = refused.counts.iter().map(|(code, count)| (code.name(), *count));
        let all = [("ok", self.admitted.load(Relaxed))].into_iter().chain(by_code);
        all.map(|(name, count)| (name.into(), count.into())).collect()
    }

    /// The last refusals, from the newest.
    pub(crate) fn refusals(&self) -> Vec<Value> {
        let shown = |own: &Sample| {
            let (time, code) = (format_time(own.time), own.code.name());
            json!({"time": time, "code": code, "reason": own.reason, "request_id": own.request_id})
        };
        self.refused.lock().latest.iter().map(shown).collect()
    }
}
