//! Redis or Valkey, where replicas keep what they share. No call waits longer than `timeout`.

mod link;
mod script;
mod settings;

use std::sync::{Arc, Once};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisResult, ToRedisArgs};

use self::link::{Slot, TIMED_OUT};
pub(crate) use self::script::Script;
pub(crate) use self::settings::StoreSettings;
use crate::jose::base64url;
use crate::net::runtime;
use crate::telemetry::{StoreCall, metrics};
use crate::text::Digest;

const LEAST_PATIENCE_ASIDE: Duration = Duration::from_secs(2);

pub(crate) struct Store {
    pub(crate) settings: StoreSettings,
    slot: Arc<Slot>,
    started: Once,
}

impl Store {
    pub(crate) fn new(settings: StoreSettings) -> Self {
        Self {
            settings,
            slot: Arc::default(),
            started: Once::new(),
        }
    }

    /// Starts the thread that keeps the store connected. That ends once no snapshot holds the store.
    pub(crate) fn start(&self) {
        self.started.call_once(|| {
            let (slot, settings) = (Arc::downgrade(&self.slot), self.settings.clone());
            runtime::spawn_until_done("store", move || link::keep_connected(slot, settings));
        });
    }

    pub(crate) fn is_up(&self) -> bool {
        self.slot.link.load().is_some()
    }

    /// Claims a key for `life`, and returns whether it was free, or `None` if the store failed to answer.
    pub(crate) async fn claim(&self, key: &str, life: Duration) -> Option<bool> {
        let mut command = Cmd::new();
        command
            .arg("SET")
            .arg(key)
            .arg(1)
            .arg("NX")
            .arg("PX")
            .arg(life.as_millis() as u64 + 1);
        self.call(|mut connection| async move { command.query_async(&mut connection).await })
            .await
    }

    pub(crate) async fn run<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[String],
        arguments: &[impl ToRedisArgs],
    ) -> Option<T> {
        self.call(|connection| script.run(connection, keys, arguments)).await
    }

    /// Runs a script for which no request waits. It may take longer than `timeout`, and counts in no metric.
    pub(crate) async fn run_aside<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[&str],
        arguments: &[&str],
    ) -> Result<T, String> {
        self.slot.tried.wait().await;
        let link = self
            .slot
            .link
            .load_full()
            .ok_or_else(|| self.slot.cause.lock().clone())?;
        let patience = self.settings.timeout.max(LEAST_PATIENCE_ASIDE);
        let answer = tokio::time::timeout(patience, script.run(link.connection(), keys, arguments)).await;
        answer.map_err(|_| TIMED_OUT)?.map_err(|error| error.to_string())
    }

    async fn call<T, F>(&self, send: impl FnOnce(MultiplexedConnection) -> F) -> Option<T>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let deadline = tokio::time::Instant::now() + self.settings.timeout;
        let _ = tokio::time::timeout_at(deadline, self.slot.tried.wait()).await;
        let Some(link) = self.slot.link.load_full() else {
            metrics().count_store_call(StoreCall::Down);
            return None;
        };
        let (result, outcome) = match tokio::time::timeout_at(deadline, send(link.connection())).await {
            Ok(Ok(answer)) => (StoreCall::Ok, Ok(answer)),
            Ok(Err(error)) => (StoreCall::Error, Err(error.to_string())),
            Err(_) => (StoreCall::Timeout, Err(TIMED_OUT.into())),
        };
        metrics().count_store_call(result);
        link.note(outcome)
    }
}

/// Builds a store key from a digest, so that the store sees no caller's id and keys have a fixed length.
pub(crate) fn key(kind: &str, digest: &Digest) -> String {
    format!("tenantgate:{kind}:{}", base64url(&digest[..16]))
}
