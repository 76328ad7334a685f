//! `tenantgate routes`.

use serde::Serialize;

use super::common::{CommandError, ConfigFile, load_for_analysis, print};
use crate::analysis;
use crate::auth::Access;
use crate::route::Matcher;
use crate::snapshot::Route;

pub(super) const EXAMPLES: &str = "\
The first row that matches a request takes it. No key, secret or network is needed.

Example:
  tenantgate routes --config gateway.yaml --format markdown > ROUTES.md";

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// How to print the rows
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Markdown,
    Json,
}

/// An empty list of hosts or methods stands for all.
#[derive(Serialize)]
struct Row<'a> {
    route: &'a str,
    operation: Option<&'a str>,
    methods: &'a [String],
    hosts: Vec<String>,
    path: &'a str,
    exact: bool,
    who: String,
    upstreams: Vec<&'a str>,
    rewrite: Option<&'a str>,
}

const HEADINGS: [&str; 7] = [
    "Route",
    "Operation",
    "Methods",
    "Hosts",
    "Path",
    "Backend",
    "Who may call",
];

pub(super) fn run(Arguments { file, format }: &Arguments) -> Result<(), CommandError> {
    let loaded = load_for_analysis(&file.config)?;
    let config = &loaded.snapshot.config;
    let all = config.routes.iter().zip(config.table.matchers());
    let (closed, listed): (Vec<_>, Vec<_>) = all.partition(|(route, _)| matches!(route.access, Access::Unlisted));
    let rows: Vec<_> = listed.into_iter().map(Row::of).collect();
    let note = |(route, _): &(&Route, _)| {
        format!(
            "\nAny other request under {} is a 404, by route {}.\n",
            route.path, route.name
        )
    };
    let notes: String = closed.iter().map(note).collect();
    print(match format {
        Format::Json => serde_json::to_string_pretty(&rows)? + "\n",
        Format::Text => text(&cells(&rows)) + &notes,
        Format::Markdown => markdown(&cells(&rows)) + &notes,
    })
}

impl<'a> Row<'a> {
    fn of((route, matcher): (&'a Route, &'a Matcher)) -> Self {
        let who = analysis::who(&route.access, &matcher.path).join("; ");
        Self {
            route: &route.name,
            operation: route.operation.as_deref(),
            methods: &matcher.methods,
            hosts: matcher.hosts.iter().map(ToString::to_string).collect(),
            path: &route.path,
            exact: matcher.is_exact,
            who: if route.can_admit() || route.access.is_closed() {
                who
            } else {
                "no one: the route can check none of its schemes".into()
            },
            upstreams: route
                .upstreams()
                .into_iter()
                .map(|own| own.settings().name.as_str())
                .collect(),
            rewrite: route.rewrite.as_ref().map(|own| own.destination.text.as_str()),
        }
    }
}

/// The headings and the rows, less the columns that no row fills.
fn cells(rows: &[Row<'_>]) -> Vec<Vec<String>> {
    let has_hosts = rows.iter().any(|row| !row.hosts.is_empty());
    let or_any = |items: &[String]| {
        if items.is_empty() {
            "any".into()
        } else {
            items.join(", ")
        }
    };
    let row = |own: &Row<'_>| {
        [
            own.route.into(),
            own.operation.unwrap_or_default().into(),
            or_any(own.methods),
            if has_hosts { or_any(&own.hosts) } else { String::new() },
            format!("{}{}", own.path, if own.exact { "" } else { " and below" }),
            own.rewrite
                .iter()
                .fold(own.upstreams.join(", "), |names, path| format!("{names} at {path}")),
            own.who.clone(),
        ]
    };
    let rows: Vec<_> = rows.iter().map(row).collect();
    let columns: Vec<_> = (0..HEADINGS.len())
        .filter(|own| rows.is_empty() || rows.iter().any(|row| !row[*own].is_empty()))
        .collect();
    let kept = |row: [String; 7]| columns.iter().map(|own| row[*own].clone()).collect();
    [HEADINGS.map(String::from)].into_iter().chain(rows).map(kept).collect()
}

fn text(rows: &[Vec<String>]) -> String {
    const WIDEST: usize = 60;
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|own| own.chars().count().min(WIDEST))
            .max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let padded: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        format!("{}\n", padded.trim_end())
    };
    rows.iter().map(line).collect()
}

fn markdown(rows: &[Vec<String>]) -> String {
    let escape = |cell: &String| {
        let escaped = |letter: char| {
            [
                "\\|*`<[".contains(letter).then_some('\\'),
                Some(if letter == '\n' { ' ' } else { letter }),
            ]
        };
        cell.chars().flat_map(escaped).flatten().collect::<String>()
    };
    let mut lines: Vec<_> = rows
        .iter()
        .map(|row| format!("| {} |\n", Vec::from_iter(row.iter().map(escape)).join(" | ")))
        .collect();
    lines.splice(
        1..1,
        rows.first()
            .map(|headings| format!("|{}\n", "---|".repeat(headings.len()))),
    );
    lines.concat()
}
