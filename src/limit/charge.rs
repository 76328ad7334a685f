//! One bucket that a request draws on.

use smallvec::SmallVec;

use super::Limit;
use crate::rate::BucketSize;

pub(super) struct Charge<'a> {
    pub(super) limit: &'a Limit,
    pub(super) size: BucketSize,
    /// The bucket's key, made of the limit's name and the values that `by` names.
    pub(super) key: Vec<u8>,
    /// The tokens that the bucket lacks, once the request has been charged or refused.
    pub(super) used: f64,
}

/// An item for each of a request's buckets. Most requests have one, which needs no allocation.
pub(super) type PerBucket<T> = SmallVec<[T; 1]>;

impl Charge<'_> {
    pub(super) fn remaining(&self) -> u32 {
        self.size.remaining(self.used)
    }

    /// The seconds until the bucket has a token if it is empty, and otherwise until it is full.
    pub(super) fn seconds_to_reset(&self) -> u64 {
        if self.remaining() == 0 {
            self.seconds_for(self.used + 1.0 - f64::from(self.size.burst))
        } else {
            self.seconds_for(self.used)
        }
    }

    pub(super) fn seconds_for(&self, tokens: f64) -> u64 {
        self.size.rate.seconds_for(tokens).ceil() as u64
    }
}
