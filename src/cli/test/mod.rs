//! `tenantgate test`.

mod junit;

use std::collections::HashSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use indexmap::IndexMap;

use self::junit::{Pair, Suite};
use super::common::{CommandError, load, print, warn};
use super::explain;
use crate::analysis::{Caller, Outcome, Request, Trial};
use crate::config::{Cases, Expected, Secrets};
use crate::snapshot::CompiledConfig;
use crate::text::counted;

pub(super) const EXAMPLES: &str = "\
Each pair of a caller and a request that `admit` does not list must be refused. No key, secret or network is needed.
Exits with 0, with 1 after explaining each wrong pair, or with 2 if it could not run.

A file of cases:
  config: gateway.yaml
  callers:
    reader: {claims: {iss: \"https://id.example.com\", aud: api://orders, sub: u1, scp: read}}
    stranger: {}
  requests:
    list: GET https://api.example.com/orders
  admit:
    list: [reader]

Example:
  tenantgate test cases.yaml --all-routes --junit report.xml";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Files of callers, requests and the pairs that must be admitted
    #[arg(required = true, value_hint = clap::ValueHint::FilePath)]
    cases: Vec<PathBuf>,
    /// The YAML config [default: each file's `config`, or else TENANTGATE_CONFIG]
    #[arg(short, long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    config: Option<PathBuf>,
    /// Also write the results there, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Fail if there is a route on which no pair was admitted
    #[arg(long)]
    all_routes: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode, CommandError> {
    let (mut suites, mut text) = (Vec::new(), String::new());
    for (path, files) in by_config(arguments)?.into_values() {
        let (loaded, _) = load(&path, Secrets::Skipped)?;
        // A faulty tenant's callers are all refused, so most of their pairs would pass for no good reason.
        if !loaded.tenant_faults().is_empty() {
            return Err(CommandError::of_faults(loaded.tenant_faults()));
        }
        let (trial, mut used) = (Trial::new(&loaded.snapshot)?, HashSet::new());
        for (file, mut cases) in files {
            find_keys(&mut cases, file, &loaded.snapshot.config)?;
            let suite = run_cases(&trial, file, &cases, &mut used);
            for Pair { name, failure } in &suite.pairs {
                text.extend(
                    failure
                        .iter()
                        .map(|(fault, why)| format!("wrong: {}: {name}: {fault}\n{why}\n", suite.name)),
                );
            }
            suites.push(suite);
        }
        let unused = unused_routes(&loaded.snapshot.config, &used);
        if !unused.is_empty() {
            let _ = writeln!(
                text,
                "No pair was admitted on these routes of {}:\n  {}\n",
                path.display(),
                unused.join("\n  ")
            );
        }
        suites.extend(arguments.all_routes.then(|| Suite::of_routes(&path, &unused)));
    }
    let of_cases = || suites.iter().filter(|suite| !suite.is_of_routes);
    let pairs = counted(of_cases().map(|suite| suite.pairs.len()).sum(), "pair");
    let wrong: usize = of_cases().map(Suite::failures).sum();
    let lacks_routes = suites.iter().any(|suite| suite.is_of_routes && suite.failures() > 0);
    let lack = if lacks_routes {
        "; --all-routes needs an admitted pair on every route"
    } else {
        ""
    };
    print(format!("{text}{pairs}, {wrong} wrong{lack}\n"))?;
    if let Some(path) = &arguments.junit {
        std::fs::write(path, junit::to_xml(&suites))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(ExitCode::from(u8::from(wrong > 0 || lacks_routes)))
}

type Files<'a> = Vec<(&'a Path, Cases)>;

/// Files that name one config, in whatever spelling, cover its routes together.
fn by_config(
    arguments: &Arguments,
) -> Result<IndexMap<PathBuf, (PathBuf, Files<'_>), foldhash::fast::RandomState>, CommandError> {
    let mut groups = IndexMap::<_, (_, Files<'_>), _>::default();
    for file in &arguments.cases {
        let cases = Cases::read(file)?;
        warn(&cases.warnings);
        let named = arguments.config.clone().or(cases.config.clone());
        let path = named.or_else(|| std::env::var_os("TENANTGATE_CONFIG").map(Into::into));
        let path = path.ok_or_else(|| format!("{} names no `config`, and --config is not given", file.display()))?;
        let group = groups.entry(path.canonicalize().unwrap_or_else(|_| path.clone()));
        group.or_insert((path, Vec::new())).1.push((file, cases));
    }
    Ok(groups)
}

/// A mistyped name must stop the run, or each of its pairs would be refused and pass.
fn find_keys(cases: &mut Cases, file: &Path, config: &CompiledConfig) -> Result<(), String> {
    let tables = config.api_key_tables();
    for (name, hashes) in cases
        .callers
        .iter_mut()
        .filter_map(|(_, caller)| caller.api_key.as_mut())
    {
        let keys = tables.iter().flat_map(|table| &table.0);
        hashes.extend(
            keys.filter(|(_, key)| key.name.eq_ignore_ascii_case(name))
                .map(|(hash, _)| *hash),
        );
        if hashes.is_empty() {
            return Err(format!(
                "{}: the key `{name}` is in no route's api_keys_file",
                file.display()
            ));
        }
    }
    Ok(())
}

fn run_cases(trial: &Trial<'_>, file: &Path, cases: &Cases, used: &mut HashSet<usize>) -> Suite {
    let mut pairs = Vec::new();
    for (row, (request_name, request)) in cases.requests.iter().enumerate() {
        for (column, (caller_name, caller)) in cases.callers.iter().enumerate() {
            let Outcome { route, refusal } = trial.run(request, caller);
            used.extend(route.filter(|_| refusal.is_none()));
            let fault = match (cases.expected(row, column), refusal) {
                (Expected::Admitted, None) | (Expected::Refused(None), Some(_)) => None,
                (Expected::Refused(Some(code)), Some(found)) if code == found => None,
                (Expected::Admitted, Some(found)) => {
                    Some(format!("must be admitted, but is refused with {}", found.name()))
                }
                (Expected::Refused(_), None) => Some("must be refused, but is admitted".into()),
                (Expected::Refused(Some(code)), Some(found)) => Some(format!(
                    "must be refused with {}, but is refused with {}",
                    code.name(),
                    found.name()
                )),
            };
            pairs.push(Pair {
                name: format!("{request_name} as {caller_name}"),
                failure: fault.map(|fault| (fault, explanation(trial, request, caller))),
            });
        }
    }
    Suite {
        name: file.display().to_string(),
        pairs,
        is_of_routes: false,
    }
}

fn explanation(trial: &Trial<'_>, request: &Request, caller: &Caller) -> String {
    let text = explain::as_text(trial, trial.send(request, caller));
    let indented = |line: &str| format!("{}\n", format!("    {line}").trim_end());
    text.lines().map(indented).collect()
}

/// A route that admits no one by design is not among them.
fn unused_routes(config: &CompiledConfig, used: &HashSet<usize>) -> Vec<String> {
    let (matchers, mut covered) = (config.table.matchers(), HashSet::new());
    // Of two operations that take the same requests, only the first can be reached.
    let requests = |place: usize| {
        Some((
            &config.routes.get(place)?.name,
            &matchers.get(place)?.methods,
            matchers.get(place)?.path.segments(),
        ))
    };
    covered.extend(used.iter().map(|place| requests(*place)));
    let routes = config.routes.iter().enumerate();
    let unused = routes.filter(|(place, route)| route.can_admit() && !covered.contains(&requests(*place)));
    unused.map(|(_, route)| route.to_string()).collect()
}
