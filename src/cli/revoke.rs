//! `tenantgate revoke`.

use std::time::Duration;

use super::common::{CommandError, ConfigFile, parse_life, patient_store, print};
use crate::net::runtime;
use crate::revocation::{Order, Replica, Selector};
use crate::store::Store;
use crate::text::{format_time, shell_word};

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
    #[arg(long, value_name = "URL", group = "what", value_parser = parse_id)]
    iss: Option<String>,
    /// The caller's tenant
    #[arg(long, value_name = "ID", group = "what", value_parser = parse_id)]
    tenant: Option<String>,
    /// The caller's subject. That of an API key is key:NAME
    #[arg(long, value_name = "ID", group = "what", value_parser = parse_id, allow_hyphen_values = true)]
    subject: Option<String>,
    /// The client that the tokens were issued to
    #[arg(long, value_name = "ID", group = "what", value_parser = parse_id)]
    client: Option<String>,
    /// One token's jti or uti
    #[arg(long, value_name = "ID", group = "what", value_parser = parse_id, allow_hyphen_values = true)]
    token: Option<String>,
    /// One sign-in's sid
    #[arg(long, value_name = "ID", group = "what", value_parser = parse_id, allow_hyphen_values = true)]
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

fn parse_id(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    if text.is_empty() || text.len() > LONGEST_ID || text.contains(char::is_control) || text.starts_with("--") {
        return Err("an id is one line of 1 to 512 bytes");
    }
    Ok(text.into())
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
    if let Some((field, _)) = selector.ids().iter().find(|(_, id)| Selector::is_no_id(id)) {
        return Err(format!(
            "--{} is a pattern, or a whole token or key, so it would revoke nothing\n  \
             remedy: give one exact id, as the log shows it. An API key is --subject key:NAME",
            field.name()
        )
        .into());
    }
    let (loaded, _) = arguments.file.load()?;
    let store = patient_store(&loaded.snapshot.config).ok_or(
        "the config has no `store`, through which replicas could be told\n  \
         remedy: add the entry to `callers` in revoked_file, or set `store`",
    )?;
    let outcome = runtime::run_to_end(carry_out(arguments, &selector, &store))?;
    let (host, port) = (&store.settings.host, store.settings.port);
    print(outcome.map_err(|cause| format!("the store at {host}:{port}: {cause}"))?)
}

async fn carry_out(arguments: &Arguments, selector: &Selector, store: &Store) -> Result<String, String> {
    let line = |(selector, order): (&Selector, &Order)| {
        format!(
            "{}  until {}\n",
            as_flags(selector),
            format_time(order.until_ms as f64 / 1000.0)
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
    let order = Replica::revoke(store, selector, arguments.life).await?;
    Ok(format!("revoked {}", line((selector, &order))))
}

fn as_flags(selector: &Selector) -> String {
    let ids = selector.ids().into_iter();
    let before = selector
        .before_ms
        .and_then(|time| jiff::Timestamp::from_millisecond(time).ok());
    let flags = ids.map(|(field, id)| format!("--{} {}", field.name(), shell_word(id)));
    Vec::from_iter(flags.chain(before.map(|time| format!("--before {time}")))).join(" ")
}
