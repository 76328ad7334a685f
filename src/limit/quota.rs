//! What a caller is told of its buckets (draft-ietf-httpapi-ratelimit-headers).

use std::fmt::Write;

use bytes::BytesMut;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::{Charge, PerBucket};
use crate::error::{Code, Refusal};

const RATE_LIMIT: HeaderName = HeaderName::from_static("ratelimit");
const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");

pub(crate) struct Quota<'a> {
    pub(super) charges: PerBucket<Charge<'a>>,
    pub(super) fits: bool,
}

impl Quota<'_> {
    /// Returns the refusal if the request did not fit. It names the limit whose bucket takes longest to have a token.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        if self.fits {
            return None;
        }
        let slowest = self
            .charges
            .iter()
            .max_by_key(|charge| (charge.remaining() == 0, charge.seconds_to_reset()))?;
        let (limit, wait) = (slowest.limit, slowest.seconds_to_reset());
        limit.refusals.inc();
        let mut refusal = Code::RateLimited.because(format!(
            "The rate limit {} ({}) is used up. Retry in {wait} s",
            limit.name, slowest.size
        ));
        refusal.headers.push((header::RETRY_AFTER, wait.into()));
        Some(refusal)
    }

    /// Adds the rate-limit headers, each as one line since nginx relays only the first. A backend's `RateLimit` stays.
    pub(crate) fn add_headers(&self, headers: &mut HeaderMap) {
        if self.charges.is_empty() {
            return;
        }
        let mut buffer = BytesMut::with_capacity(96 * self.charges.len());
        let mut list = |name, item: fn(&Charge<'_>) -> (&'static str, u32, &'static str, u64)| {
            for (place, charge) in self.charges.iter().enumerate() {
                let (opening, (first, count, second, seconds)) = (if place == 0 { "\"" } else { ", \"" }, item(charge));
                let _ = write!(buffer, "{opening}{}{first}{count}{second}{seconds}", charge.limit.name);
            }
            if let Ok(line) = HeaderValue::from_maybe_shared(buffer.split().freeze()) {
                let _ = headers.try_append(name, line);
            }
        };
        list(RATE_LIMIT, |charge| {
            ("\";r=", charge.remaining(), ";t=", charge.seconds_to_reset())
        });
        list(POLICY, |charge| {
            (
                "\";q=",
                charge.size.burst,
                ";w=",
                charge.seconds_for(charge.size.burst.into()),
            )
        });

        for name in self
            .charges
            .iter()
            .filter_map(|charge| charge.limit.remaining_header.as_ref())
        {
            let sharing = self
                .charges
                .iter()
                .filter(|other| other.limit.remaining_header.as_ref() == Some(name));
            let _ = headers.try_insert(name, sharing.map(Charge::remaining).min().unwrap_or(0).into());
        }
    }
}
