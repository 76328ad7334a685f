//! Rate limits: token buckets that a request is charged to once it has been admitted.

mod buckets;
mod charge;
mod key;
mod quota;
mod rule;
mod shared;

use http::HeaderMap;
use http::request::Parts;

pub(crate) use self::buckets::Buckets;
use self::charge::{Charge, PerBucket};
pub(crate) use self::key::KeyInputs;
pub(crate) use self::quota::Quota;
pub(crate) use self::rule::{Limit, Part, RouteLimit};
use crate::error::Refusal;
use crate::store::Store;

pub(crate) struct Limiter<'a> {
    pub(crate) buckets: &'a Buckets,
    pub(crate) most_buckets: usize,
    pub(crate) store: Option<&'a Store>,
}

impl Limiter<'_> {
    /// Takes a token from each of the request's buckets, or from none if any is empty.
    pub(crate) async fn charge<'l>(
        &self,
        limits: &'l [RouteLimit],
        head: &Parts,
        key_inputs: &KeyInputs<'_>,
    ) -> Quota<'l> {
        let mut charges = charges(limits, head, key_inputs);
        let fits = match self.store {
            _ if charges.is_empty() => true,
            // The future is boxed, so that its size is not added to requests that use no store.
            Some(store) => Box::pin(self.buckets.take_shared(store, &mut charges, self.most_buckets)).await,
            None => self.buckets.take(&mut charges, self.most_buckets),
        };
        Quota { charges, fits }
    }
}

/// The refusal that `charge` would give now, as far as this replica knows. It takes no token.
pub(crate) fn foresee_refusal(
    buckets: &Buckets,
    limits: &[RouteLimit],
    head: &Parts,
    key_inputs: &KeyInputs<'_>,
) -> Option<Refusal> {
    let is_known = |own: &&RouteLimit| key_inputs.caller.is_some() || own.by == [Part::Address];
    let mut charges = charges(limits.iter().filter(is_known), head, key_inputs);
    let fits = buckets.peek(&mut charges);
    let (quota, mut headers) = (Quota { charges, fits }, HeaderMap::new());
    let mut refusal = quota.refusal()?;
    quota.add_headers(&mut headers);
    let lines = headers.iter().map(|(name, value)| (name.clone(), value.clone()));
    refusal.headers.extend(lines);
    Some(refusal)
}

fn charges<'l>(
    limits: impl IntoIterator<Item = &'l RouteLimit>,
    head: &Parts,
    key_inputs: &KeyInputs<'_>,
) -> PerBucket<Charge<'l>> {
    let charge = |own: &'l RouteLimit| Charge {
        limit: &own.limit,
        size: own
            .limit
            .size_for(key_inputs.tenant.filter(|_| own.by.contains(&Part::Tenant))),
        key: key_inputs.key(own),
        used: 0.0,
    };
    limits
        .into_iter()
        .filter(|own| own.limit.covers(&head.method))
        .map(charge)
        .collect()
}

/// Describes the buckets that a request would be charged to, for `explain`, which cannot see their levels.
pub(crate) fn describe(limits: &[RouteLimit], head: &Parts, key_inputs: &KeyInputs<'_>) -> Vec<String> {
    let line = |own: &RouteLimit| {
        format!(
            "{} ({}), {}",
            own.limit.name,
            own.limit
                .size_for(key_inputs.tenant.filter(|_| own.by.contains(&Part::Tenant))),
            key_inputs.describe(own)
        )
    };
    limits
        .iter()
        .filter(|own| own.limit.covers(&head.method))
        .map(line)
        .collect()
}
