//! The config: `read` takes files to typed values, `compile` takes those to a snapshot, and `reload`
//! does both again when a file changes.

mod compile;
mod read;
mod reload;

pub(crate) use compile::{ADMIN_ADDRESS, Loaded, Secrets, is_plain_text, load};
pub(crate) use read::api_keys::parse as parse_api_keys;
pub(crate) use read::cases::{Cases, Expected};
pub(crate) use read::fault::Fault;
pub(crate) use read::schema;
pub(crate) use read::source::SeenFile;
pub(crate) use reload::Reloader;
