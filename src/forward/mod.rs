//! What a backend is told of an admitted request, whether the gateway or another proxy forwards it.

mod admission;
mod credential;
mod forwarding;
mod head;
pub(crate) mod headers;

pub(crate) use admission::Admission;
pub(crate) use credential::{Credential, CredentialCache, Grant};
pub(crate) use forwarding::Forwarding;
pub(crate) use head::{BackendHead, FORWARDED_HOST, FORWARDED_PROTO, Forwarded};
pub(crate) use headers::{Reserved, is_gateway_header, is_only_chunked};
