//! `tenantgate key new`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;

use super::common::{CommandError, print};
use crate::auth::ApiKeys;
use crate::config::parse_api_keys;
use crate::text::{decode_text, format_time, hex, is_plain_id, sha256, unix_now};

pub(super) const EXAMPLES: &str = "\
Prints only the key. The file gets its hash, so the key cannot be shown again.

Example:
  tenantgate key new partner-1 --file keys.yaml --tenant acme --scopes orders.read --expires 90d";

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Add a key to a file that `api_keys_file` names, and print it
    #[command(after_help = EXAMPLES)]
    New(Arguments),
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The key's name. Its caller's subject is key:NAME
    name: String,
    /// The file of keys, which is made if it is missing
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// The tenant that the key calls for
    #[arg(long, value_name = "ID")]
    tenant: Option<String>,
    /// The key's scopes
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    scopes: Vec<String>,
    /// The key's roles
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    roles: Vec<String>,
    /// How long the key works, such as 90d. Default: for ever
    #[arg(long, value_name = "DURATION", value_parser = super::common::parse_life)]
    expires: Option<Duration>,
}

pub(super) fn run(Command::New(arguments): &Command) -> Result<(), CommandError> {
    if !is_plain_id(&arguments.name) {
        return Err("a key's name is up to 80 letters, digits and -_.:@".into());
    }
    let mut values = arguments.scopes.iter().chain(&arguments.roles).chain(&arguments.tenant);
    if values.any(|value| value.trim().is_empty()) {
        return Err("--scopes, --roles or --tenant has an empty value".into());
    }
    let key = ApiKeys::generate().ok_or("the system gave no random numbers")?;
    let path = &arguments.file.canonicalize().unwrap_or_else(|_| arguments.file.clone());
    let failed = |error: io::Error| format!("cannot change {}: {error}", path.display());
    // The folder is locked, since the file itself is replaced. Two commands at once would else lose a key.
    let folder = path.parent().filter(|own| *own != "").unwrap_or(Path::new("."));
    let _lock = File::open(folder)
        .and_then(|own| own.lock().map(|()| own))
        .map_err(failed)?;
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        read => read.map_err(failed)?,
    };
    let text = decode_text(bytes).map_err(|line| format!("{}:{line}: this is not text", path.display()))?;
    let text = with_entry(path, &text, &entry(arguments, &key))?;
    replace(path, &text).map_err(failed)?;
    print(format!("{key}\n"))
}

/// Each value is written as JSON, which YAML reads as just that value.
fn entry(arguments: &Arguments, key: &str) -> String {
    let list = |items: &[String]| (!items.is_empty()).then(|| json!(items));
    let expires = arguments.expires.map(|life| (unix_now() + life.as_secs_f64()).ceil());
    let values = [
        ("sha256", Some(json!(hex(&sha256(key.as_bytes()))))),
        ("tenant", arguments.tenant.as_ref().map(|tenant| json!(tenant))),
        ("scopes", list(&arguments.scopes)),
        ("roles", list(&arguments.roles)),
        ("expires", expires.map(|time| json!(format_time(time)))),
    ];
    let pairs = values
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name}: {}", value?)));
    format!("{}: {{{}}}", json!(arguments.name), Vec::from_iter(pairs).join(", "))
}

/// Keeps the file's own text and comments, and checks that the gateway would read the result.
fn with_entry(path: &Path, text: &str, entry: &str) -> Result<String, CommandError> {
    let is_blank = |line: &&str| line.trim_start().starts_with('#') || ["", "---", "..."].contains(&line.trim());
    let mut lines: Vec<_> = text.lines().filter(|line| line.trim_end() != "{}").collect();
    let first = lines.iter().find(|line| !is_blank(line)).copied();
    let parse = |text: &str| parse_api_keys(path, text).map_err(|fault| CommandError::of_faults(&[fault]));
    first.map(|_| parse(text)).transpose()?;
    let indent = first.map_or(0, |line| line.len() - line.trim_start().len());
    let entry = format!("{}{entry}", " ".repeat(indent));
    let end = lines
        .iter()
        .position(|line| line.trim_end() == "...")
        .unwrap_or(lines.len());
    lines.insert(end, &entry);
    let text = match first.filter(|line| line.trim_start().starts_with('{')) {
        Some(_) => return Err(format!("{} is JSON or one {{...}}; write one key to a line", path.display()).into()),
        None => lines.join("\n") + "\n",
    };
    parse(&text).map(|_| text)
}

/// A gateway that reads the file meanwhile finds one whole version or the other.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let draft = path.with_file_name(format!(".tenantgate-key-{:08x}", fastrand::u32(..)));
    let mut file = File::create_new(&draft)?;
    let mut write = || {
        if let Ok(earlier) = fs::metadata(path) {
            // Only root may give a file away, and anyone else keeps the file readable by its permissions.
            let _ = fchown(&file, Some(earlier.uid()), Some(earlier.gid()))
                .or_else(|_| fchown(&file, None, Some(earlier.gid())));
            file.set_permissions(earlier.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&draft)))
}
