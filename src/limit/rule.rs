//! What the config says of a limit.

use std::sync::Arc;

use http::{HeaderName, Method};
use prometheus::IntCounter;

use crate::rate::BucketSize;
use crate::tenant::Tenant;

pub(crate) struct Limit {
    pub(crate) name: String,
    pub(crate) size: BucketSize,
    /// The methods that the limit covers, in upper case, with HEAD wherever GET is. An empty list means all.
    pub(crate) methods: Vec<String>,
    pub(crate) remaining_header: Option<HeaderName>,
    pub(crate) refusals: IntCounter,
}

/// One entry of `by`.
#[derive(Clone, PartialEq)]
pub(crate) enum Part {
    Tenant,
    Client,
    Subject,
    Address,
    /// A capture's name, and its index among the route's captures.
    Capture(String, usize),
}

/// A limit as it applies to one route, with the captures in `by` resolved to that route's indexes.
pub(crate) struct RouteLimit {
    pub(crate) limit: Arc<Limit>,
    pub(crate) by: Vec<Part>,
}

impl Limit {
    /// Whether the limit applies to this method. The comparison ignores case, since some backends do.
    pub(super) fn covers(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|own| own.eq_ignore_ascii_case(method.as_str()))
    }

    /// The bucket's size for a caller of this tenant.
    pub(super) fn size_for(&self, tenant: Option<&Tenant>) -> BucketSize {
        let own = tenant.and_then(|tenant| tenant.rate_limits.iter().find(|(name, _)| *name == self.name));
        own.map_or(self.size, |(_, size)| *size)
    }
}
