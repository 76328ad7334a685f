//! Callers that are no longer accepted, by `revoked_file` or through the store. Ids ignore case.

mod facts;
mod ledger;
mod list;
mod shared;

pub(crate) use self::facts::{Facts, Field};
pub(crate) use self::ledger::Selector;
pub(crate) use self::list::Revoked;
pub(crate) use self::shared::Replica;
