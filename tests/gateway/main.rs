//! Tests of the real binary, over real sockets and TLS. A folder is named after the one in `src/` that it tests.

mod analysis;
mod auth;
mod cli;
mod config;
mod ext_authz;
mod federate;
mod issuer;
mod limit;
mod providers;
mod proxy;
mod released;
mod revocation;
mod route;
mod server;
mod support;
mod telemetry;
mod tenant;
