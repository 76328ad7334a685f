//! What a config admits, found without a key or a socket: for `test`, `diff`, `routes` and the warnings of `check`.

mod trial;

pub(crate) use trial::{Caller, Claims, Outcome, Received, Request, Trial};
