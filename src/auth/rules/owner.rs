//! A route's `owner`: the resource that a request is about must be known. The token checks compare its tenants.

use crate::auth::{AuthContext, Trace};
use crate::error::{Code, Refusal};
use crate::route::Target;
use crate::text::quote;

pub(crate) enum OwnerRule {
    Capture(usize),
    Host,
    Literal(String),
}

impl OwnerRule {
    /// The key in `owners` that this request is about.
    pub(in crate::auth) fn id<'a>(&'a self, target: &'a Target) -> &'a str {
        match self {
            Self::Capture(place) => target.captures.get(*place).map_or("", String::as_str),
            Self::Host => target.host.name(),
            Self::Literal(id) => id,
        }
    }

    pub(super) fn check(&self, context: &AuthContext<'_, '_>, trace: &mut Trace) -> Result<(), Refusal> {
        let id = self.id(context.target);
        trace.note(|| (quote(id), "an id in owners".into()));
        let unknown = || Code::OwnerUnknown.because(format!("The resource {} was not found", quote(id)));
        context.trust.owners.of(id).map(drop).ok_or_else(unknown)
    }
}
