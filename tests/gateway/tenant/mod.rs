//! The tenants' folder.

mod entries;
mod faults;
mod status;
