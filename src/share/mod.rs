//! The one way in which callers share what is scarce. Under pressure, callers with no valid token give way first, and
//! then whoever holds the most. With no pressure, one caller may use everything.
//!
//! A `Pool` shares what is held, such as memory. `Turns` share what is waited for, such as calls to an issuer.
//! Both keep their accounts in a `Ledger`.

mod aside;
mod caller;
pub(crate) mod cpu;
mod eviction;
mod lanes;
mod ledger;
mod pool;
mod table;
mod turns;

pub(crate) use aside::Aside;
pub(crate) use caller::{Caller, Party, Standing};
pub(crate) use eviction::Eviction;
pub(crate) use lanes::Lanes;
pub(crate) use ledger::Ledger;
pub(crate) use pool::{Holding, Pool};
pub(crate) use table::Table;
pub(crate) use turns::{Terms, Turn, Turns};
