//! This process's token buckets. Only a full one is ever forgotten, so no flood of callers can refill another's.

use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::{Charge, Limit, PerBucket};
use crate::rate::BucketSize;
use crate::telemetry::metrics;

const SHARDS: u64 = 64;
/// The number of overflow buckets for each limit and shard. Callers that find the shard full share them.
const SPARE_BUCKETS: u64 = 64;
/// The fewest seconds between sweeps of a full shard, since each sweep reads all of it.
const LEAST_BETWEEN_SWEEPS: f64 = 1.0;
const MOST_BETWEEN_SWEEPS: f64 = 30.0;
const TOO_FEW_TO_SWEEP: usize = 64;

pub(crate) struct Buckets {
    shards: Box<[Mutex<Shard>]>,
    /// The hasher has a random key, so that no caller can craft a collision with another's bucket.
    hasher: RandomState,
    began: Instant,
}

#[derive(Default)]
struct Shard {
    own: HashMap<u64, Bucket>,
    spare: HashMap<u64, Bucket>,
    swept: f64,
    left_by_sweep: usize,
}

/// One token bucket, stored as the time at which it will be full, in seconds since `Buckets::began`.
#[derive(Clone, Copy)]
struct Bucket {
    full_at: f64,
    /// The refill rate is stored, so that a reload with another rate can still tell how many tokens were used.
    seconds_a_token: f64,
}

/// The shards of one request's buckets, locked together.
struct Locked<'a> {
    buckets: &'a Buckets,
    ids: PerBucket<u64>,
    shards: PerBucket<(u64, MutexGuard<'a, Shard>)>,
    now: f64,
}

impl Default for Buckets {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::new(),
            began: Instant::now(),
        }
    }
}

impl Buckets {
    /// Takes a token from every bucket if all have one, and returns whether it did.
    pub(super) fn take(&self, charges: &mut [Charge<'_>], most: usize) -> bool {
        let mut locked = self.lock(charges, Instant::now());
        let fits = locked.read(charges);
        if fits {
            charges.iter_mut().for_each(|charge| charge.used += 1.0);
            locked.write(charges, most);
        }
        fits
    }

    /// Returns whether every bucket has a token, without taking any.
    pub(super) fn peek(&self, charges: &mut [Charge<'_>]) -> bool {
        self.lock(charges, Instant::now()).read(charges)
    }

    /// Copies the store's levels to the local buckets as of `asked`, so that they are never emptier than the store's.
    pub(super) fn set(&self, charges: &[Charge<'_>], asked: Instant, most: usize) {
        self.lock(charges, asked).write(charges, most);
    }

    pub(crate) fn count(&self) -> usize {
        (0..SHARDS).map(|place| self.shard(place).own.len()).sum()
    }

    fn shard(&self, place: u64) -> MutexGuard<'_, Shard> {
        self.shards[place as usize].lock()
    }

    /// Locks the charges' shards in rising order, so that two requests cannot deadlock.
    fn lock(&self, charges: &[Charge<'_>], now: Instant) -> Locked<'_> {
        let ids: PerBucket<_> = charges.iter().map(|charge| self.hasher.hash_one(&charge.key)).collect();
        let mut wanted = ids.iter().fold(0u64, |wanted, id| wanted | 1 << (id % SHARDS));
        let mut shards = PerBucket::new();
        while wanted != 0 {
            let place = wanted.trailing_zeros().into();
            shards.push((place, self.shard(place)));
            wanted &= wanted - 1;
        }
        Locked {
            buckets: self,
            ids,
            shards,
            now: now.saturating_duration_since(self.began).as_secs_f64(),
        }
    }

    fn spare_id(&self, limit: &Limit, id: u64) -> u64 {
        self.hasher.hash_one((&limit.name, id / SHARDS % SPARE_BUCKETS))
    }
}

impl Locked<'_> {
    /// Sets `used` in each charge, and returns whether every bucket has a token.
    fn read(&mut self, charges: &mut [Charge<'_>]) -> bool {
        let (buckets, now) = (self.buckets, self.now);
        for (charge, id) in charges.iter_mut().zip(&self.ids) {
            let Some(shard) = find(&mut self.shards, *id) else {
                continue;
            };
            let bucket = match shard.own.get_mut(id) {
                None if !shard.spare.is_empty() => shard.spare.get_mut(&buckets.spare_id(charge.limit, *id)),
                own => own,
            };
            charge.used = bucket.map_or(0.0, |bucket| bucket.used(charge.size, now));
        }
        charges.iter().all(|charge| charge.remaining() > 0)
    }

    fn write(&mut self, charges: &[Charge<'_>], most: usize) {
        let most = most.div_ceil(SHARDS as usize);
        for (charge, id) in charges.iter().zip(&self.ids) {
            let Some(shard) = find(&mut self.shards, *id) else {
                continue;
            };
            let bucket = Bucket::lacking(charge.used, charge.size, self.now);
            shard.sweep_if_due(self.now, most);
            if let Some(own) = shard.own.get_mut(id) {
                *own = bucket;
            } else if shard.own.len() < most {
                shard.own.insert(*id, bucket);
            } else {
                metrics().crowded_charges.inc();
                shard.spare.insert(self.buckets.spare_id(charge.limit, *id), bucket);
            }
        }
    }
}

fn find<'s>(shards: &'s mut [(u64, MutexGuard<'_, Shard>)], id: u64) -> Option<&'s mut Shard> {
    shards
        .iter_mut()
        .find(|(place, _)| *place == id % SHARDS)
        .map(|(_, shard)| &mut **shard)
}

impl Shard {
    fn sweep_if_due(&mut self, now: f64, most: usize) {
        let (count, since) = (self.own.len(), now - self.swept);
        let has_doubled = count >= TOO_FEW_TO_SWEEP.max(self.left_by_sweep * 2);
        if has_doubled || since > MOST_BETWEEN_SWEEPS || (count >= most && since > LEAST_BETWEEN_SWEEPS) {
            for table in [&mut self.own, &mut self.spare] {
                // Build a new table, since the gaps that removal leaves would make the old one grow.
                *table = std::mem::take(table)
                    .into_iter()
                    .filter(|(_, bucket)| bucket.full_at > now)
                    .collect();
            }
            (self.swept, self.left_by_sweep) = (now, self.own.len());
        }
    }
}

impl Bucket {
    fn lacking(used: f64, size: BucketSize, now: f64) -> Self {
        Self {
            full_at: now + size.rate.seconds_for(used),
            seconds_a_token: size.rate.seconds_for(1.0),
        }
    }

    /// Returns the tokens that the bucket lacks. If a reload changed the rate, it refills at the new one from now.
    fn used(&mut self, size: BucketSize, now: f64) -> f64 {
        let (used, burst) = (
            (self.full_at - now).max(0.0) / self.seconds_a_token,
            f64::from(size.burst),
        );
        if self.seconds_a_token != size.rate.seconds_for(1.0) || used > burst {
            *self = Self::lacking(used.min(burst), size, now);
        }
        used.min(burst)
    }
}
