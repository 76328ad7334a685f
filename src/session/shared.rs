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

/// What one tenant's issuer may add to the store in each period of `lifetime`.
const BUDGET_BYTES: usize = 64 << 20;

/// A session lives while its second key does, which each request prolongs by `idle`.
static LOAD: Script = Script::new(
    "for place = 3, 4 do
       local time = redis.call('GET', KEYS[place])
       if time and tonumber(time) >= tonumber(ARGV[2]) then return '' end
     end
     if not redis.call('SET', KEYS[2], 1, 'XX', 'PX', ARGV[1]) then return '' end
     return redis.call('GET', KEYS[1]) or ''",
);
/// The last key counts what the client has added in this period, and the last argument is its budget, or 0 for none.
macro_rules! within_budget {
    ($check:literal, $added:literal, $write:literal) => {
        Script::new(concat!(
            $check,
            " local used, budget = tonumber(redis.call('GET', KEYS[#KEYS]) or 0), tonumber(ARGV[#ARGV])
              local added = ",
            $added,
            "
              if budget > 0 and added > 0 then
                if used + added > budget then return 0 end
                redis.call('SET', KEYS[#KEYS], used + added, 'PX', ARGV[#ARGV - 1])
              end ",
            $write,
            " return 1"
        ))
    };
}

static SAVE: Script = within_budget!(
    "local old = redis.call('GET', KEYS[1])
     if ARGV[4] ~= 'new' and not redis.call('GET', KEYS[2]) then return 1 end
     if ARGV[4] ~= 'new' and ARGV[4] ~= 'renewed' and old ~= ARGV[4] then return 1 end",
    "#ARGV[1] - (old and #old + 256 or -256)",
    "if ARGV[4] == 'new' then redis.call('SET', KEYS[2], 1, 'PX', ARGV[3]) end
     redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])"
);
static END: Script = Script::new("for _, key in ipairs(KEYS) do redis.call('SET', key, '', 'XX', 'PX', 1) end");
static LOG_OUT: Script = within_budget!(
    "if tonumber(redis.call('GET', KEYS[1]) or 0) >= tonumber(ARGV[1]) then return 1 end",
    "256",
    "redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])"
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

/// The key of a client's budget for this period, and the two arguments that go with it.
fn budget(client: (&str, &str), has_a_budget: bool, lifetime: f64) -> (String, [String; 2]) {
    let period = sha256(&((unix_now() / lifetime) as u64).to_be_bytes());
    let bytes = if has_a_budget { BUDGET_BYTES } else { 0 };
    (
        key("budget", client, &period),
        [milliseconds(lifetime), bytes.to_string()],
    )
}

fn check_budget(is_within: bool) -> Result<(), String> {
    is_within
        .then_some(())
        .ok_or_else(|| "this issuer has added 64 MiB to the store within one `lifetime`".into())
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
        let arguments = [milliseconds(idle), ticket.start().to_string()];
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
        let (budget_key, [period, bytes]) =
            budget((&ticket.iss, &ticket.client_id), ticket.has_a_budget, self.lifetime);
        let arguments = [
            &*sealed.ok_or("cannot seal the session")?,
            &life,
            &idle,
            condition,
            &period,
            &bytes,
        ];
        let [session, active] = session_keys(ticket, &ticket.id);
        check_budget(
            store
                .run_aside(&SAVE, &[&session, &active, &budget_key], &arguments)
                .await?,
        )
    }
}

pub(super) async fn end(store: &Store, ticket: &Ticket) -> Result<(), String> {
    let ids = ticket.replaces.iter().chain([&ticket.id]);
    let keys: Vec<_> = ids.flat_map(|id| session_keys(ticket, id)).collect();
    store
        .run_aside(&END, &Vec::from_iter(keys.iter().map(String::as_str)), &[])
        .await
}

pub(super) async fn log_out(
    store: &Store,
    logout: &Logout<'_>,
    (issued, has_a_budget): (f64, bool),
    lifetime: f64,
) -> Result<(), String> {
    let (budget_key, [period, bytes]) = budget((logout.iss, logout.client_id), has_a_budget, lifetime);
    let arguments = [&*issued.to_string(), &period, &bytes];
    check_budget(
        store
            .run_aside(&LOG_OUT, &[&logout_key(logout), &budget_key], &arguments)
            .await?,
    )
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
