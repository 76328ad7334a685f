//! Who is admitted: credentials, tokens and a route's rules.

mod anywhere;
mod api_keys;
mod assertion;
mod certificates;
mod challenges;
mod credentials;
pub(crate) mod dpop;
pub(crate) mod encrypted;
mod hmac;
mod linked;
mod parameters;
mod principal;
mod rule_meaning;
mod rules;
mod sign_in;
mod tokens;
