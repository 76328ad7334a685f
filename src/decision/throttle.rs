//! Spares the costly steps of a decision whose caller is over its rate limit already.

use http::request::Parts;

use super::{Evaluator, Matched};
use crate::auth::{Principal, Throttle};
use crate::error::Refusal;
use crate::limit::foresee_refusal;

pub(super) struct RouteThrottle<'a> {
    pub(super) evaluator: &'a Evaluator<'a>,
    pub(super) head: &'a Parts,
    pub(super) matched: &'a Matched<'a>,
}

impl Throttle for RouteThrottle<'_> {
    fn check(&self, caller: Option<&Principal<'_>>) -> Result<(), Refusal> {
        let Matched { route, target } = self.matched;
        let can_refuse = !route.rate_limits.is_empty() && !route.access.is_reporting();
        let Some(buckets) = self.evaluator.buckets.filter(|_| can_refuse) else {
            return Ok(());
        };
        let key_inputs = self.evaluator.key_inputs_of(self.head, target, caller);
        foresee_refusal(buckets, &route.rate_limits, self.head, &key_inputs).map_or(Ok(()), Err)
    }
}
