//! What calls to other services share, such as an issuer or a collector. Backends are reached through `proxy`.
//!
//! All of it runs on tokio's clock, so tests can pause time.

mod backoff;
mod client;
mod reach;
mod single_flight;

pub(crate) use backoff::{Backoff, jitter};
pub(crate) use client::{client, failed, is_loopback, read_body, shown, takes_no_proxy};
pub(crate) use reach::Reach;
pub(crate) use single_flight::{Call, SingleFlight};
