//! A reverse-proxy auth gateway that checks primary and cross-tenant auxiliary bearer tokens.
//!
//! This library is not a public API. It exports only what the binary, benchmarks and fuzz targets
//! need, and may change in any release.

#![forbid(unsafe_code)]

mod analysis;
mod auth;
mod cli;
mod config;
mod cookie;
mod decision;
mod demo;
mod dialect;
mod error;
mod exchange;
mod expression;
mod ext_authz;
mod federate;
mod forward;
#[doc(hidden)]
pub mod harness;
mod issuer;
mod jose;
mod limit;
mod net;
mod outbound;
mod pipeline;
mod proxy;
mod rate;
mod redact;
// These tests read private types, so they are compiled with the library.
#[cfg(test)]
#[path = "../tests/unit/released_defaults.rs"]
mod released;
mod respond;
mod revocation;
mod route;
mod server;
mod session;
mod share;
mod sign_in;
mod snapshot;
mod spans;
mod store;
mod telemetry;
mod tenant;
mod text;
mod written;

pub use cli::run;
