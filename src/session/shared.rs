//! Sessions in the store. It sees only sealed text and digests, and needs no command but GET and SET.

use std::sync::Arc;
use std::time::Duration;

use super::{Logout, Session, Sessions, Ticket, Tokens, store_failed};
use crate::error::Refusal;
use crate::jose::base64url;
use crate::store::{self, Script, Store};
use crate::text::{Digest, sha256, unix_now};

/// A lease outlasts the longest refresh and the check of its ID token, so it never ends during one.
const LEASE: Duration = Duration::from_secs(30);

/// A session lives while its second key does, which each request prolongs by `idle`.
static LOAD: Script = Script::new(
    "for place = 3, 4 do
       local time = redis.call('GET', KEYS[place])
       if time and tonumber(time) >= tonumber(ARGV[2]) then return '' end
     end
     if not redis.call('SET', KEYS[2], 1, 'XX', 'PX', ARGV[1]) then return '' end
     return redis.call('GET', KEYS[1]) or ''",
);
static SAVE: Script = Script::new(
    "if ARGV[4] == 'new' then redis.call('SET', KEYS[2], 1, 'PX', ARGV[3])
     elseif not redis.call('GET', KEYS[2]) then return
     elseif ARGV[4] ~= 'renewed' and redis.call('GET', KEYS[1]) ~= ARGV[4] then return end
     redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])",
);
static END: Script = Script::new("for _, key in ipairs(KEYS) do redis.call('SET', key, '', 'XX', 'PX', 1) end");
static LOG_OUT: Script = Script::new(
    "if tonumber(redis.call('GET', KEYS[1]) or 0) < tonumber(ARGV[1]) then
       redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
     end",
);
static CLAIM: Script = Script::new(
    "if redis.call('SET', KEYS[1], 'busy', 'NX', 'PX', ARGV[1]) then return 'ours' end
     return redis.call('GET', KEYS[1])",
);
static GIVE_UP: Script = Script::new("redis.call('SET', KEYS[1], 'failed', 'PX', ARGV[1])");

pub(super) enum Write<'a> {
    New,
    /// It has no effect on a session that has ended meanwhile.
    Renewed,
    /// It has effect only while the store holds this text.
    InPlaceOf(&'a str),
}

pub(super) enum Lease {
    Ours,
    Busy,
    Failed,
}

/// One client's keys have the same tag, so that a cluster keeps together those that one script reads.
fn key(kind: &str, (iss, client_id): (&str, &str), digest: &Digest) -> String {
    let tag = base64url(&sha256(format!("{iss}\n{client_id}").as_bytes())[..6]);
    store::key(&format!("{kind}:{{{tag}}}"), digest)
}

fn key_of(kind: &str, ticket: &Ticket, name: &str) -> String {
    key(kind, (&ticket.iss, &ticket.client_id), &sha256(name.as_bytes()))
}

fn session_keys(ticket: &Ticket, id: &str) -> [String; 2] {
    ["session", "active"].map(|kind| key_of(kind, ticket, id))
}

fn logout_key(logout: &Logout<'_>) -> String {
    key("logout", (logout.iss, logout.client_id), &logout.digest())
}

fn lease_key(ticket: &Ticket, tokens: &Tokens) -> String {
    key_of("refresh", ticket, &format!("{} {}", ticket.id, tokens.generation))
}

fn milliseconds(seconds: f64) -> String {
    ((seconds * 1000.0) as u64).max(1).to_string()
}

impl Sessions {
    pub(super) async fn load(&self, store: &Store, ticket: &Ticket, now: f64) -> Result<Option<Arc<Tokens>>, Refusal> {
        let keys = [
            session_keys(ticket, &ticket.id),
            ticket.logouts().each_ref().map(logout_key),
        ]
        .concat();
        let idle = self.idle.min(ticket.began + self.lifetime - now);
        let arguments = [milliseconds(idle), ticket.issued.to_string()];
        let sealed: Option<String> = store.run(&LOAD, &keys, &arguments).await;
        let sealed = sealed.ok_or_else(|| store_failed("the store gave no answer within its timeout".into()))?;
        let session = self.open(&format!("store {}", ticket.id), sealed.as_bytes());
        let Some((tokens, has_an_old_key)) = session.and_then(|own| Some((own.tokens.clone()?, own.has_an_old_key)))
        else {
            return Ok(None);
        };
        if has_an_old_key {
            // A failure does no harm, since the next request tries again.
            let _ = self.save(store, ticket, &tokens, Write::InPlaceOf(&sealed)).await;
        }
        Ok(Some(tokens))
    }

    pub(super) async fn save(
        &self,
        store: &Store,
        ticket: &Ticket,
        tokens: &Arc<Tokens>,
        write: Write<'_>,
    ) -> Result<(), String> {
        let now = unix_now();
        let sealed = self.keys.seal(
            &format!("store {}", ticket.id),
            &Session::new(ticket, Some(tokens), now),
        );
        let condition = match write {
            Write::New => "new",
            Write::Renewed => "renewed",
            Write::InPlaceOf(text) => text,
        };
        let [life, idle] = [ticket.began + self.lifetime - now, self.idle].map(milliseconds);
        let arguments = [&*sealed.ok_or("cannot seal the session")?, &life, &idle, condition];
        let keys = session_keys(ticket, &ticket.id);
        store
            .run_aside(&SAVE, &keys.each_ref().map(String::as_str), &arguments)
            .await
    }
}

pub(super) async fn end(store: &Store, ticket: &Ticket) -> Result<(), String> {
    let ids = ticket.replaces.iter().chain([&ticket.id]);
    let keys: Vec<_> = ids.flat_map(|id| session_keys(ticket, id)).collect();
    store
        .run_aside(&END, &Vec::from_iter(keys.iter().map(String::as_str)), &[])
        .await
}

pub(super) async fn log_out(store: &Store, logout: &Logout<'_>, issued: f64, lifetime: f64) -> Result<(), String> {
    store
        .run_aside(
            &LOG_OUT,
            &[&logout_key(logout)],
            &[&issued.to_string(), &milliseconds(lifetime)],
        )
        .await
}

/// Claims the right to spend this refresh token. A lease that succeeded is never given back.
pub(super) async fn claim(store: &Store, ticket: &Ticket, tokens: &Tokens) -> Result<Lease, String> {
    let state: String = store
        .run_aside(&CLAIM, &[&lease_key(ticket, tokens)], &[&LEASE.as_millis().to_string()])
        .await?;
    Ok(match state.as_str() {
        "ours" => Lease::Ours,
        "busy" => Lease::Busy,
        _ => Lease::Failed,
    })
}

/// Lets any replica try again after `pause`.
pub(super) async fn give_up(store: &Store, ticket: &Ticket, tokens: &Tokens, pause: Duration) -> Result<(), String> {
    store
        .run_aside(
            &GIVE_UP,
            &[&lease_key(ticket, tokens)],
            &[&pause.as_millis().to_string()],
        )
        .await
}
