//! `tenantgate check`.

use super::common::{CommandError, ConfigFile, load, print, warn};
use crate::config::Secrets;
use crate::text::counted;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// Fail on a warning too
    #[arg(long)]
    strict: bool,
    /// Skip the files of keys, secrets and certificates, as a pull request's check must
    #[arg(long)]
    without_secrets: bool,
}

pub(super) fn run(
    Arguments {
        file,
        strict,
        without_secrets,
    }: &Arguments,
) -> Result<(), CommandError> {
    let (loaded, _) = load(
        &file.config,
        if *without_secrets {
            Secrets::Skipped
        } else {
            Secrets::Read
        },
    )?;
    let rules = &loaded.snapshot.config;
    let warnings = [&loaded.warnings, loaded.tenant_warnings()].concat();
    warn(&warnings);
    if !loaded.tenant_faults().is_empty() {
        return Err(CommandError::of_faults(loaded.tenant_faults()));
    }
    if *strict && !warnings.is_empty() {
        return Err(format!("{} has warnings, and --strict allows none", file.config.display()).into());
    }
    let operations = rules.routes.iter().filter(|route| route.operation.is_some()).count();
    let counts = [
        (rules.routes.len() - operations, "route"),
        (rules.trust.issuers.len(), "issuer"),
        (rules.upstreams.len(), "upstream"),
        (rules.trust.owners.count(), "owner"),
    ];
    let rarer = [
        (loaded.snapshot.tenants.listings().len(), "tenant"),
        (operations, "operation"),
    ];
    let rarer = rarer.into_iter().filter(|(count, _)| *count > 0);
    let phrase = |(count, noun)| counted(count, noun);
    let counts: Vec<_> = counts.into_iter().chain(rarer).map(phrase).collect();
    print(format!("{} is valid: {}\n", file.config.display(), counts.join(", ")))
}
