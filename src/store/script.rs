//! A Lua script, which the store runs atomically.
//!
//! `redis::Script` is not used, since it sends SCRIPT LOAD, a right that the documented ACL user does not have.

use std::sync::OnceLock;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind, ToRedisArgs};

use crate::text::hex;

pub(crate) struct Script {
    source: &'static str,
    /// The source's SHA-1, by which EVALSHA names the script.
    sha1: OnceLock<String>,
}

impl Script {
    pub(crate) const fn new(source: &'static str) -> Self {
        Self {
            source,
            sha1: OnceLock::new(),
        }
    }

    /// Runs the script by its hash, or by its source if a restart, failover or SCRIPT FLUSH made the store forget it.
    pub(super) async fn run<T: FromRedisValue>(
        &self,
        mut connection: MultiplexedConnection,
        keys: &[impl ToRedisArgs],
        arguments: &[impl ToRedisArgs],
    ) -> RedisResult<T> {
        let command = |name: &str, script: &str| {
            let mut command = Cmd::new();
            command.arg(name).arg(script).arg(keys.len()).arg(keys).arg(arguments);
            command
        };
        match command("EVALSHA", self.sha1()).query_async(&mut connection).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                command("EVAL", self.source).query_async(&mut connection).await
            }
            outcome => outcome,
        }
    }

    fn sha1(&self) -> &str {
        self.sha1
            .get_or_init(|| hex(digest(&SHA1_FOR_LEGACY_USE_ONLY, self.source.as_bytes()).as_ref()))
    }
}
