//! What all commands share: the config flag, output and failures.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use crate::config::{self, Loaded, Secrets, SeenFile};
use crate::redact::escape_controls;
use crate::snapshot::CompiledConfig;
use crate::store::{Store, StoreSettings};

#[derive(Args)]
pub(crate) struct ConfigFile {
    /// The YAML config
    #[arg(short, long, value_name = "FILE", env = "TENANTGATE_CONFIG", value_hint = clap::ValueHint::FilePath)]
    pub(super) config: PathBuf,
}

/// Why a command could not do its work, ready to print.
pub(super) struct CommandError(pub(super) String);

/// Writes to standard output, and ignores a closed pipe, on which `println!` would panic.
pub(super) fn print(text: impl AsRef<[u8]>) -> Result<(), CommandError> {
    let mut output = std::io::stdout();
    let text = escape_controls(String::from_utf8_lossy(text.as_ref()));
    match output.write_all(text.as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

impl ConfigFile {
    pub(super) fn load(&self) -> Result<(Loaded, Vec<SeenFile>), CommandError> {
        load(&self.config, Secrets::Read)
    }
}

pub(super) fn load(path: &Path, secrets: Secrets) -> Result<(Loaded, Vec<SeenFile>), CommandError> {
    let attempt = config::load(path, secrets);
    match attempt.outcome {
        Ok(loaded) => Ok((loaded, attempt.files)),
        Err(faults) => Err(CommandError::of_faults(&faults)),
    }
}

/// Loads a config without its secrets. A tenant whose entry is faulty counts as not served, as at a start.
pub(super) fn load_for_analysis(path: &Path) -> Result<Loaded, CommandError> {
    let (loaded, _) = load(path, Secrets::Skipped)?;
    warn(loaded.tenant_faults());
    Ok(loaded)
}

pub(super) fn warn(warnings: &[config::Fault]) {
    for warning in warnings {
        let _ = writeln!(std::io::stderr(), "warning: {warning}");
    }
}

impl CommandError {
    pub(super) fn of_faults(faults: &[config::Fault]) -> Self {
        let lines: Vec<_> = faults.iter().map(|fault| format!("error: {fault}")).collect();
        Self(lines.join("\n"))
    }
}

impl<E: std::fmt::Display> From<E> for CommandError {
    fn from(error: E) -> Self {
        Self(format!("error: {error}"))
    }
}

/// Reads how long a key or a revocation lasts.
pub(super) fn parse_life(text: &str) -> Result<Duration, &'static str> {
    const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
    let life = humantime::parse_duration(text).ok();
    life.filter(|life| (Duration::from_secs(1)..=LONGEST).contains(life))
        .ok_or("write a duration such as 30m, 24h or 90d, from 1s to 100 years")
}

/// The config's store, for a command that may be run far from it and can wait.
pub(super) fn patient_store(config: &CompiledConfig) -> Option<Store> {
    let store = Store::new(StoreSettings {
        timeout: Duration::from_secs(5),
        ..config.store.as_ref()?.settings.clone()
    });
    store.start();
    Some(store)
}
