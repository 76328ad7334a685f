//! The tenants that have an entry in `tenants.dir`.

mod directory;
mod history;

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

pub(crate) use self::directory::{Directory, Listing, State};
pub(crate) use self::history::History;
use crate::issuer::Issuer;
use crate::jose::Claims;
use crate::net::peer::is_among;
use crate::rate::BucketSize;

/// One sound version of a tenant's entry.
#[derive(Default)]
pub(crate) struct Tenant {
    pub(crate) issuers: Vec<Arc<Issuer>>,
    /// The names are in lower case.
    pub(crate) hosts: Vec<String>,
    /// Each pair is the name of a route's upstream, and of the one that takes its place.
    pub(crate) upstreams: Vec<(String, String)>,
    pub(crate) rate_limits: Vec<(String, BucketSize)>,
    /// Its credentials work from anywhere if this is empty.
    pub(crate) addresses: Vec<IpNet>,
    pub(crate) attributes: Option<Box<Claims>>,
}

impl Tenant {
    pub(crate) fn allows_address(&self, address: impl FnOnce() -> IpAddr) -> bool {
        self.addresses.is_empty() || is_among(address(), &self.addresses)
    }

    /// The name of the upstream that this tenant's callers get in place of `name`.
    pub(crate) fn upstream_for(&self, name: &str) -> Option<&str> {
        let pair = self.upstreams.iter().find(|(usual, _)| usual == name)?;
        Some(&pair.1)
    }
}
