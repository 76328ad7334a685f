//! The command line. Each command has a file of its own.

mod check;
mod common;
mod demo;
mod diff;
mod drain;
mod explain;
pub(crate) mod init;
mod key;
mod revoke;
mod routes;
mod serve;
mod status;
mod subject;
mod test;
mod token_text;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::common::{CommandError, ConfigFile, print};
use crate::config::{self};
use crate::redact::escape_controls;
use crate::telemetry::log;

const EXAMPLES: &str = "\
Examples:
  tenantgate demo                          try it, with a test issuer and backend
  tenantgate init --token token.txt --upstream http://127.0.0.1:8080 > gateway.yaml
                                           write a config that admits a sample token
  tenantgate check --config gateway.yaml   find the faults in a config
  tenantgate serve --config gateway.yaml   run the gateway
  tenantgate explain --config gateway.yaml --token token.txt https://api.example.com/items
                                           see why a request is admitted or refused";

/// A reverse-proxy auth gateway for primary and cross-tenant auxiliary bearer tokens.
#[derive(Parser)]
#[command(name = "tenantgate", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    #[command(
        after_help = "Changed files reload by themselves, or on SIGHUP. SIGTERM drains.\nSIGUSR1 asks clients to leave, and serves on.\n\nExample:\n  tenantgate serve --config gateway.yaml"
    )]
    Serve(ConfigFile),
    /// Ask a running gateway to send its clients elsewhere
    #[command(after_help = drain::EXAMPLES)]
    Drain(drain::Arguments),
    /// Load all that `serve` would, without listening or fetching
    #[command(
        after_help = "Exits with 0, or with 1 after printing each fault.\n\nExample:\n  tenantgate check --config gateway.yaml"
    )]
    Check(check::Arguments),
    /// Run one request through the decision, and show each check
    #[command(after_help = explain::EXAMPLES)]
    Explain(explain::Arguments),
    /// Check which callers a config admits to which requests, with no keys
    #[command(after_help = test::EXAMPLES)]
    Test(test::Arguments),
    /// Show what one config admits that another does not
    #[command(after_help = diff::EXAMPLES)]
    Diff(diff::Arguments),
    /// Print who may call each route and operation
    #[command(after_help = routes::EXAMPLES)]
    Routes(routes::Arguments),
    /// Print a config, or a tenant's entry, that admits a sample token
    #[command(after_help = init::EXAMPLES)]
    Init(init::Arguments),
    /// Make API keys
    #[command(subcommand, after_help = key::EXAMPLES)]
    Key(key::Command),
    /// Revoke a caller on every replica, through the store
    #[command(after_help = revoke::EXAMPLES)]
    Revoke(revoke::Arguments),
    /// Show what a running gateway has loaded, or why a tenant is refused
    #[command(after_help = status::EXAMPLES)]
    Status(status::Arguments),
    /// Run the gateway, a test issuer and an echo backend on loopback
    #[command(after_help = "Example:\n  tenantgate demo --dir ./demo --port 9443")]
    Demo(demo::Arguments),
    /// Print the config's JSON Schema
    #[command(after_help = "Example:\n  tenantgate schema > tenantgate.schema.json")]
    Schema,
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(tenantgate completions bash)")]
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let command = Cli::parse().command;
    // These commands use 1 for an answer.
    let has_verdict = matches!(command, Command::Explain(_) | Command::Test(_) | Command::Diff(_));
    let on_failure = ExitCode::from(if has_verdict { 2 } else { 1 });
    let succeeded = |()| ExitCode::SUCCESS;
    let outcome = match command {
        Command::Serve(file) => serve::run(&file).map(succeeded),
        Command::Drain(arguments) => drain::run(&arguments).map(succeeded),
        Command::Check(arguments) => check::run(&arguments).map(succeeded),
        Command::Explain(arguments) => explain::run(&arguments),
        Command::Test(arguments) => test::run(&arguments),
        Command::Diff(arguments) => diff::run(&arguments),
        Command::Routes(arguments) => routes::run(&arguments).map(succeeded),
        Command::Init(arguments) => init::run(&arguments).map(succeeded),
        Command::Key(command) => key::run(&command).map(succeeded),
        Command::Revoke(arguments) => revoke::run(&arguments).map(succeeded),
        Command::Status(arguments) => status::run(&arguments).map(succeeded),
        Command::Demo(arguments) => demo::run(&arguments).map(succeeded),
        Command::Schema => print(config::schema()).map(succeeded),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tenantgate", &mut script);
            print(script).map(succeeded)
        }
    };
    log::flush();
    outcome.unwrap_or_else(|CommandError(message)| {
        let _ = writeln!(std::io::stderr(), "{}", escape_controls(message));
        on_failure
    })
}
