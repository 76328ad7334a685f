//! What a request's log line says of the request itself.

use http::request::Parts;
use http::{HeaderValue, Method, Uri, header};
use serde_json::{Map, Value};

use crate::error::Witness;
use crate::redact::loggable;

#[derive(Default)]
pub(super) struct Line {
    pub(super) method: Option<Method>,
    pub(super) uri: Option<Uri>,
    host: Option<HeaderValue>,
    /// The values of the route's captures, in the order of its path.
    pub(super) captures: Vec<String>,
    pub(super) caller: Option<Box<Witness>>,
}

impl Line {
    pub(super) fn of(head: &Parts) -> Self {
        Self {
            method: Some(head.method.clone()),
            uri: Some(head.uri.clone()),
            host: head.headers.get(header::HOST).cloned(),
            ..Self::default()
        }
    }

    pub(super) fn host(&self) -> Option<&str> {
        let sent = self.host.as_ref().and_then(|host| host.to_str().ok());
        sent.or_else(|| Some(self.uri.as_ref()?.authority()?.as_str()))
    }

    pub(super) fn captures<'n>(&self, names: impl Iterator<Item = &'n str>) -> Map<String, Value> {
        let pairs = names.zip(&self.captures);
        pairs
            .map(|(name, value)| (name.into(), loggable(value).into()))
            .collect()
    }
}
