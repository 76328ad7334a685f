//! Keeps a copy of the shared revocations in step with the store, and gives the store back what it has lost.

use std::time::Duration;

use super::ledger::Ledger;
use super::{Revoked, Selector};
use crate::jose::base64url;
use crate::store::{Script, Store};
use crate::text::sha256;

/// Every replica reads the whole list after each change, so it is kept small. `revoked_file` is for long lists.
const MOST_SELECTORS: usize = 10_000;
/// A write that has lost to another is tried this many times.
const ATTEMPTS: usize = 50;
const KEYS: [&str; 2] = ["tenantgate:{revocations}:version", "tenantgate:{revocations}:list"];

/// One read in so many looks at the list itself, which a full store may have evicted while its version stays.
const READS_FOR_A_LOOK: u64 = 4;

/// Returns the store's time and the list's version, and the list unless the caller has that version.
static READ: Script = Script::new(
    "local time = redis.call('TIME')
     local version, list = redis.call('GET', KEYS[1]) or '', false
     if version ~= ARGV[1] or ARGV[2] == 'look' then
       list = version ~= '' and redis.call('GET', KEYS[2])
       if not list then version, list = '', '[]' end
     end
     return {time[1] * 1000 + math.floor(time[2] / 1000), version, version ~= ARGV[1] and list}",
);
/// Replaces the list if it is still at the version that the caller has read.
static WRITE: Script = Script::new(
    "if (redis.call('GET', KEYS[2]) and redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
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
    reads: u64,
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
        self.reads += 1;
        let depth = if self.reads.is_multiple_of(READS_FOR_A_LOOK) {
            "look"
        } else {
            ""
        };
        let (now_ms, version, list): (u64, String, Option<String>) =
            store.run_aside(&READ, &KEYS, &[&self.version, depth]).await?;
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
        let life = (self.known.end_ms().saturating_sub(self.now_ms) + 1).to_string();
        store
            .run_aside(&WRITE, &KEYS, &[&self.version, &version, &list, &life])
            .await
    }

    /// Revokes for `life` from now. Returns when that ends, which is later if an earlier revocation lasts longer.
    pub(crate) async fn revoke(store: &Store, selector: &Selector, life: Duration) -> Result<u64, String> {
        Self::change(store, |Ledger(all), now_ms| {
            let earlier = all.keys().find(|own| own.means_the_same_as(selector));
            if earlier.is_none() && all.len() >= MOST_SELECTORS {
                return Err(format!(
                    "it holds {MOST_SELECTORS} revocations; put further ones in revoked_file"
                ));
            }
            let orders = all.entry(earlier.unwrap_or(selector).clone()).or_default();
            orders.revoke(now_ms, now_ms + life.as_millis() as u64);
            Ok(orders.until_ms().unwrap_or(now_ms))
        })
        .await
    }

    pub(crate) async fn undo(store: &Store, selector: &Selector) -> Result<(), String> {
        Self::change(store, |Ledger(all), now_ms| {
            let same = all.iter_mut().filter(|(own, _)| own.means_the_same_as(selector));
            let in_force = same.filter(|(_, orders)| orders.until_ms().is_some());
            match in_force.map(|(_, orders)| orders.undo(now_ms)).count() {
                0 => Err("it has no such revocation; give --undo the flags that --list shows".into()),
                _ => Ok(()),
            }
        })
        .await
    }

    /// `edit` gets the store's ledger and its time.
    async fn change<T>(store: &Store, edit: impl Fn(&mut Ledger, u64) -> Result<T, String>) -> Result<T, String> {
        for _ in 0..ATTEMPTS {
            let mut replica = Self::default();
            replica.read(store).await?;
            let outcome = edit(&mut replica.known, replica.now_ms)?;
            if replica.write(store).await? {
                return Ok(outcome);
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..50))).await;
        }
        Err("other changes kept coming first; try again".into())
    }
}
