//! One tenant's entry as it is written.

use serde::Deserialize;
use serde_json::Value;

use super::value::{List, Map, Network, Number, PerTime, Text};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Entry {
    /// One `file::Issuer` or a list of them. Each is read by itself, so that a fault finds its line.
    pub(crate) issuer: Option<Value>,
    pub(crate) hosts: Option<List>,
    #[serde(default)]
    pub(crate) upstreams: Map<Text>,
    #[serde(default)]
    pub(crate) rate_limits: Map<BucketSize>,
    pub(crate) addresses: Option<List<Network>>,
    /// Only its type is checked here, since it is read even from a faulty entry.
    #[serde(default, rename = "suspended")]
    pub(crate) _suspended: bool,
    pub(crate) attributes: Option<serde_json::Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BucketSize {
    pub(crate) rate: PerTime,
    pub(crate) burst: Option<Number<u32>>,
}
