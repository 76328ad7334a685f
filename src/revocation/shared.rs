//! Keeps a copy of the shared revocations in step with the store, and gives the store back what it has lost.

use std::time::Duration;

use super::ledger::Ledger;
use super::{Order, Revoked, Selector};
use crate::jose::base64url;
use crate::store::{Script, Store};
use crate::text::sha256;

/// Every replica reads the whole list after each change, so it is kept small. `revoked_file` is for long lists.
const MOST_ORDERS: usize = 10_000;
/// A write that has lost to another is tried this many times.
const ATTEMPTS: usize = 50;
const KEYS: [&str; 2] = ["tenantgate:{revocations}:version", "tenantgate:{revocations}:list"];

/// Returns the store's time and the list's version, and the list unless the caller has that version.
static READ: Script = Script::new(
    "local time = redis.call('TIME')
     local version = redis.call('GET', KEYS[1]) or ''
     local list = version ~= ARGV[1] and (redis.call('GET', KEYS[2]) or '[]')
     return {time[1] * 1000 + math.floor(time[2] / 1000), version, list}",
);
/// Replaces the list if it is still at the version that the caller has read.
static WRITE: Script = Script::new(
    "if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
     redis.call('SET', KEYS[2], ARGV[3], 'PX', ARGV[4])
     redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[4])
     return 1",
);

#[derive(Default)]
pub(crate) struct Replica {
    /// All that this replica has learnt.
    known: Ledger,
    /// What the store held at `version`.
    stored: Ledger,
    version: String,
    now_ms: u64,
    has_news: bool,
}

impl Replica {
    pub(crate) fn known(&self) -> &Ledger {
        &self.known
    }

    /// The list to check callers against, if it has changed since the last call.
    pub(crate) fn news(&mut self) -> Option<Option<Revoked>> {
        std::mem::take(&mut self.has_news).then(|| self.known.compile())
    }

    /// Learns what the store holds. A revocation ends only here, so that none is lifted while the store is down.
    pub(crate) async fn read(&mut self, store: &Store) -> Result<(), String> {
        let (now_ms, version, list): (u64, String, Option<String>) =
            store.run_aside(&READ, &KEYS, &[&self.version]).await?;
        if let Some(list) = list {
            self.stored = Ledger::parse(&list).ok_or("its list of revocations cannot be read")?;
            self.known.merge(&self.stored);
            (self.version, self.has_news) = (version, true);
        }
        self.stored.forget_ended(now_ms);
        self.forget_ended(now_ms);
        Ok(())
    }

    pub(crate) fn forget_ended(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        self.has_news |= self.known.forget_ended(now_ms);
    }

    /// Gives the store what it lacks, as after it has restarted empty. Returns false if another write came first.
    pub(crate) async fn write(&self, store: &Store) -> Result<bool, String> {
        if self.known == self.stored {
            return Ok(true);
        }
        let list = self.known.to_json();
        let version = base64url(&sha256(list.as_bytes())[..16]);
        let last_end = self.known.0.values().map(|order| order.until_ms).max();
        let life = (last_end.unwrap_or(0).saturating_sub(self.now_ms) + 1).to_string();
        store
            .run_aside(&WRITE, &KEYS, &[&self.version, &version, &list, &life])
            .await
    }

    /// Revokes for `life` from now, or for as long as an earlier order says if that is longer.
    pub(crate) async fn revoke(store: &Store, selector: &Selector, life: Duration) -> Result<Order, String> {
        Self::change(store, selector, |now_ms, earlier| {
            let until_ms = now_ms + life.as_millis() as u64;
            let ends = earlier.iter().map(|order| order.until_ms);
            Ok((true, ends.fold(until_ms, u64::max)))
        })
        .await
    }

    pub(crate) async fn undo(store: &Store, selector: &Selector) -> Result<Order, String> {
        Self::change(store, selector, |_, earlier| match earlier {
            Some(order) => Ok((false, order.until_ms)),
            None => Err("it has no such revocation; give --undo the flags that --list shows".into()),
        })
        .await
    }

    /// `decide` gets the time and any order in force, and returns whether the new one is, and when it ends.
    async fn change(
        store: &Store,
        selector: &Selector,
        decide: impl Fn(u64, Option<Order>) -> Result<(bool, u64), String>,
    ) -> Result<Order, String> {
        for _ in 0..ATTEMPTS {
            let mut replica = Self::default();
            replica.read(store).await?;
            let orders = &mut replica.known.0;
            let earlier = orders.iter().find(|(own, _)| own.means_the_same_as(selector));
            if earlier.is_none() && orders.len() >= MOST_ORDERS {
                return Err(format!(
                    "it holds {MOST_ORDERS} revocations; put further ones in revoked_file"
                ));
            }
            let (selector, earlier) = earlier.map_or((selector, None), |(own, order)| (own, Some(*order)));
            let (is_in_force, until_ms) = decide(replica.now_ms, earlier.filter(|order| order.is_in_force))?;
            let order = Order {
                given_ms: replica.now_ms.max(earlier.map_or(0, |order| order.given_ms + 1)),
                is_in_force,
                until_ms,
            };
            orders.insert(selector.clone(), order);
            if replica.write(store).await? {
                return Ok(order);
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..50))).await;
        }
        Err("other changes kept coming first; try again".into())
    }
}
