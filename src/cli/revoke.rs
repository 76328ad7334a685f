//! `tenantgate revoke`.

use std::io::Write;
use std::time::Duration;

use super::common::{CommandError, ConfigFile, parse_life, patient_store, print};
use crate::net::runtime;
use crate::revocation::{Field, Replica, Selector};
use crate::store::Store;
use crate::text::{format_time, quote, shell_word};

pub(super) const EXAMPLES: &str = "\
All of the ids that you give must match. The revocation goes to the config's store, and reaches every
replica within a second. Make --for at least as long as the tokens live.

Examples:
  tenantgate revoke --config gateway.yaml --tenant acme --subject 1001
  tenantgate revoke --config gateway.yaml --client web --before 2026-12-01T00:00:00Z --for 7d
  tenantgate revoke --config gateway.yaml --tenant acme --subject 1001 --undo
  tenantgate revoke --config gateway.yaml --list";

const LONGEST_ID: usize = 512;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true).multiple(true)))]
pub(super) struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The tokens' iss
    #[arg(long, value_name = "URL", group = "what", value_parser = trimmed)]
    iss: Option<String>,
    /// The caller's tenant
    #[arg(long, value_name = "ID", group = "what", value_parser = trimmed)]
    tenant: Option<String>,
    /// The caller's subject. That of an API key is key:NAME
    #[arg(long, value_name = "ID", group = "what", value_parser = trimmed, allow_hyphen_values = true)]
    subject: Option<String>,
    /// The client that the tokens were issued to
    #[arg(long, value_name = "ID", group = "what", value_parser = trimmed)]
    client: Option<String>,
    /// One token's jti or uti
    #[arg(long, value_name = "ID", group = "what", value_parser = trimmed, allow_hyphen_values = true)]
    token: Option<String>,
    /// One sign-in's sid
    #[arg(long, value_name = "ID", group = "what", value_parser = trimmed, allow_hyphen_values = true)]
    session: Option<String>,
    /// Cover only tokens that were issued before this RFC 3339 time
    #[arg(long, value_name = "TIME")]
    before: Option<jiff::Timestamp>,
    /// How long the revocation lasts
    #[arg(long = "for", value_name = "DURATION", default_value = "24h", value_parser = parse_life)]
    life: Duration,
    /// Lift the revocation that has these ids and this --before
    #[arg(long, conflicts_with = "life")]
    undo: bool,
    /// Print the revocations in the store
    #[arg(long, group = "what")]
    #[arg(conflicts_with_all = ["iss", "tenant", "subject", "client", "token", "session", "before", "life", "undo"])]
    list: bool,
}

/// It never fails, since clap would print the value, which may be a whole token.
fn trimmed(text: &str) -> Result<String, std::convert::Infallible> {
    Ok(text.trim().into())
}

fn check_id((field, id): (Field, &str)) -> Result<(), String> {
    let is_one_line = (1..=LONGEST_ID).contains(&id.len()) && !id.contains(char::is_control) && !id.starts_with("--");
    if is_one_line && !Selector::is_no_id(id) {
        return Ok(());
    }
    Err(format!(
        "--{} is empty, too long, a pattern, or a whole token or key, so it would revoke nothing\n  \
         remedy: give one exact id, as the log shows it. A token's is its jti, and an API key is --subject key:NAME",
        field.name()
    ))
}

pub(super) fn run(arguments: &Arguments) -> Result<(), CommandError> {
    let selector = Selector {
        iss: arguments.iss.clone(),
        tenant: arguments.tenant.clone(),
        subject: arguments.subject.clone(),
        client: arguments.client.clone(),
        token: arguments.token.clone(),
        session: arguments.session.clone(),
        before_ms: arguments.before.map(jiff::Timestamp::as_millisecond),
    };
    selector.ids().into_iter().try_for_each(check_id)?;
    let (loaded, _) = arguments.file.load()?;
    let tenants = &loaded.snapshot.tenants;
    let is_unknown = |id: &&str| !tenants.listings().is_empty() && tenants.find(Some(id)).is_none();
    if let Some(id) = arguments.tenant.as_deref().filter(is_unknown) {
        let _ = writeln!(
            std::io::stderr(),
            "warning: the tenant {} has no entry; check its spelling",
            quote(id)
        );
    }
    let store = patient_store(&loaded.snapshot.config).ok_or(
        "the config has no `store`, through which replicas could be told\n  \
         remedy: add the entry to `callers` in revoked_file, or set `store`",
    )?;
    let outcome = runtime::run_to_end(carry_out(arguments, &selector, &store))?;
    let (host, port) = (&store.settings.host, store.settings.port);
    print(outcome.map_err(|cause| format!("the store at {host}:{port}: {cause}"))?)
}

async fn carry_out(arguments: &Arguments, selector: &Selector, store: &Store) -> Result<String, String> {
    let line = |(selector, until_ms): (&Selector, u64)| {
        format!(
            "{}  until {}\n",
            as_flags(selector),
            format_time(until_ms as f64 / 1000.0)
        )
    };
    if arguments.list {
        let mut replica = Replica::default();
        replica.read(store).await?;
        return Ok(replica.known().in_force().map(line).collect());
    }
    if arguments.undo {
        Replica::undo(store, selector).await?;
        return Ok(format!("lifted {}\n", as_flags(selector)));
    }
    let until_ms = Replica::revoke(store, selector, arguments.life).await?;
    Ok(format!("revoked {}", line((selector, until_ms))))
}

fn as_flags(selector: &Selector) -> String {
    let ids = selector.ids().into_iter();
    let before = selector
        .before_ms
        .and_then(|time| jiff::Timestamp::from_millisecond(time).ok());
    let flags = ids.map(|(field, id)| format!("--{} {}", field.name(), shell_word(id)));
    Vec::from_iter(flags.chain(before.map(|time| format!("--before {time}")))).join(" ")
}
