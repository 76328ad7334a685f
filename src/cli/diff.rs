//! `tenantgate diff`.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::{Value, json};

use super::common::{CommandError, load_for_analysis, print};
use crate::analysis::{self, Caller, Difference, Finding};

pub(super) const EXAMPLES: &str = "\
Exits with 0 only if nothing can be newly admitted, with 1 otherwise, and with 2 if it could not run.
No key, secret or network is needed. Each config's other files are read from its own folder.

Example:
  git worktree add ../main origin/main
  tenantgate diff ../main/gateway.yaml gateway.yaml";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The config as it was
    #[arg(value_hint = clap::ValueHint::FilePath)]
    old: PathBuf,
    /// The config as it will be
    #[arg(value_hint = clap::ValueHint::FilePath)]
    new: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(Arguments { old, new, json }: &Arguments) -> Result<ExitCode, CommandError> {
    let (old, new) = (load_for_analysis(old)?, load_for_analysis(new)?);
    let mut difference = analysis::diff(&old.snapshot, &new.snapshot)?;
    // A running gateway keeps a faulty entry's last good version, which neither config shows.
    let is_new = |fault: &&crate::config::Fault| {
        !old.tenant_faults()
            .iter()
            .any(|own| (&own.tenant, own.file.file_name()) == (&fault.tenant, fault.file.file_name()))
    };
    for fault in new.tenant_faults().iter().filter(is_new) {
        difference.add_undecided(format!(
            "a tenant's entry is faulty at {}, so its last good version may serve",
            fault.place()
        ));
    }
    print(if *json {
        format!("{:#}\n", to_json(&difference))
    } else {
        to_text(&difference)
    })?;
    Ok(ExitCode::from(u8::from(!difference.is_proved())))
}

fn to_json(
    Difference {
        widened,
        narrowed,
        undecided,
    }: &Difference,
) -> Value {
    let item = |own: &Finding| {
        let Caller {
            claims,
            auxiliary,
            api_key,
            address,
        } = &own.caller;
        let mut item = json!({
            "summary": summary(own), "route": own.route, "method": own.method, "url": own.url, "claims": claims, "code": own.code,
        });
        let rarer = [
            ("headers", (!own.headers.is_empty()).then(|| json!(own.headers))),
            ("auxiliary", (!auxiliary.is_empty()).then(|| json!(auxiliary))),
            (
                "token_in",
                own.token_in.as_ref().map(|(kind, name)| json!({*kind: name})),
            ),
            ("api_key", api_key.as_ref().map(|(name, _)| json!(name))),
            ("address", address.map(|own| json!(own))),
        ];
        rarer
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .for_each(|(name, value)| item[name] = value);
        item
    };
    json!({
        "widened": Vec::from_iter(widened.iter().map(item)),
        "narrowed": Vec::from_iter(narrowed.iter().map(item)),
        "undecided": Vec::from_iter(undecided.iter().map(|own| json!({"summary": own.change, "requests": own.titles}))),
    })
}

fn summary(Finding { title, was, now, .. }: &Finding) -> String {
    format!("{title}: was {was}, now {now}")
}

fn to_text(
    Difference {
        widened,
        narrowed,
        undecided,
    }: &Difference,
) -> String {
    let mut text = String::new();
    for (heading, findings, verb) in [
        ("Newly admitted", widened, "was"),
        ("Newly refused", narrowed, "is now"),
    ] {
        text.extend(findings.first().map(|_| format!("{heading}:\n")));
        for own in findings {
            let others = if own.has_other_methods {
                ", in other methods too"
            } else {
                ""
            };
            let _ = writeln!(text, "  {}\n    on route {}{others}", summary(own), own.route);
            let _ = writeln!(
                text,
                "    example: {} {} {}\n    which {verb} refused with {}\n",
                own.method,
                own.url,
                sender(own),
                own.code
            );
        }
    }
    text.extend(undecided.first().map(|_| "Undecided, so it may admit more:\n"));
    for own in undecided {
        let more = own
            .titles
            .len()
            .checked_sub(5)
            .filter(|count| *count > 0)
            .map(|count| format!("{count} more"));
        let titles = own
            .titles
            .iter()
            .take(5)
            .cloned()
            .chain(more)
            .reduce(|all, next| all + ", " + &next);
        let _ = writeln!(
            text,
            "  {}{}\n",
            titles.map(|own| own + ": ").unwrap_or_default(),
            own.change
        );
    }
    text + &match (widened.len(), undecided.len(), narrowed.len()) {
        (0, 0, 0) => "Nothing is newly admitted.\n".into(),
        (0, 0, refused) => format!("Nothing is newly admitted; {refused} newly refused.\n"),
        (admitted, open, refused) => format!("{admitted} newly admitted, {open} undecided, {refused} newly refused.\n"),
    }
}

fn sender(
    Finding {
        caller,
        headers,
        token_in,
        ..
    }: &Finding,
) -> String {
    let shown =
        |claims: &analysis::Claims| Value::from_iter(claims.clone().into_iter().filter(|(name, _)| name != "exp"));
    let mut text = match (&caller.claims, &caller.api_key) {
        (Some(claims), _) => format!("with the claims {}", shown(claims)),
        (None, Some((name, _))) => format!("with the API key {name}"),
        (None, None) => "with no token".into(),
    };
    text.extend(token_in.iter().map(|(kind, name)| format!(" in the {kind} {name}")));
    text.extend(
        caller
            .auxiliary
            .iter()
            .map(|own| format!(", and the auxiliary claims {}", shown(own))),
    );
    text.extend(headers.iter().map(|(name, value)| format!(", and {name}: {value}")));
    text.extend(caller.address.map(|own| format!(", from {own}")));
    text
}
