//! What all commands share: the config flag, output and failures.

use std::io::Write;
use std::path::PathBuf;

use clap::Args;

use crate::config::{self, Loaded, SeenFile};
use crate::redact::escape_controls;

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
        let attempt = config::load(&self.config);
        match attempt.outcome {
            Ok(loaded) => Ok((loaded, attempt.files)),
            Err(faults) => Err(CommandError::of_faults(&faults)),
        }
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
