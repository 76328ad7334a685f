//! What a config admits, found without a key or a socket: for `test`, `diff`, `routes` and the warnings of `check`.
//!
//! `regions` splits all requests into regions in which no route changes. `gaps` compares two routes, and finds a gap
//! wherever it cannot prove that the second admits no more. A proof never rests on a sample. `examples` then looks for a
//! request that shows a gap, and `trial` confirms it with the real decision.

mod data;
mod diff;
mod examples;
mod gaps;
mod keys;
mod pairs;
mod regions;
mod segments;
mod spot;
mod trial;
mod ways_around;
mod words;

pub(crate) use diff::{Difference, Finding, diff};
pub(crate) use trial::{Caller, Claims, Outcome, Received, Request, Trial};
pub(crate) use ways_around::find_ways_around;
pub(crate) use words::who;
