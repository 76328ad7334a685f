//! `tenantgate status`.

use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use url::Url;

use super::common::{CommandError, print};
use crate::config::ADMIN_ADDRESS;
use crate::net::runtime;
use crate::outbound;

pub(super) const EXAMPLES: &str = "\
It asks one replica's admin port, and needs no token. Exits with 1 if it gets no answer.

Examples:
  tenantgate status                 which config is in force, and what is wrong with the files
  tenantgate status --tenant acme   why this customer is refused";

const PATIENCE: Duration = Duration::from_secs(10);
const LARGEST_ANSWER: usize = 64 << 20;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The gateway's admin port
    #[arg(long, value_name = "URL", default_value_t = format!("http://{ADMIN_ADDRESS}"))]
    admin: String,
    /// Show one tenant
    #[arg(long, value_name = "ID")]
    tenant: Option<String>,
}

pub(super) fn run(Arguments { admin, tenant }: &Arguments) -> Result<(), CommandError> {
    let scheme = if admin.contains("://") { "" } else { "http://" };
    let path = match tenant {
        Some(id) => format!("tenants/{}", utf8_percent_encode(id, NON_ALPHANUMERIC)),
        None => "status".into(),
    };
    let url = Url::parse(&format!("{scheme}{}/{path}", admin.trim_end_matches('/')))
        .map_err(|_| "--admin is not a URL such as http://127.0.0.1:9464")?;
    let answer = runtime::run_to_end(fetch(&url))??;
    let lines = if tenant.is_some() {
        of_tenant(&answer)
    } else {
        of_gateway(&answer)
    };
    print(lines.join("\n") + "\n")
}

async fn fetch(url: &Url) -> Result<Value, String> {
    let remedy = "remedy: give the address of `admin` in the config with --admin";
    let failed = |error| format!("{}\n  {remedy}", outbound::failed(url, error));
    let client = outbound::client(url, &[])
        .no_proxy()
        .timeout(PATIENCE)
        .build()
        .map_err(failed)?;
    let mut response = client.get(url.clone()).send().await.map_err(failed)?;
    let body = outbound::read_body(url, &mut response, LARGEST_ANSWER).await?;
    let answer = serde_json::from_slice::<Value>(&body).ok();
    match answer.filter(|own| own["state"].is_string() || own["faults"].is_array()) {
        Some(answer) => Ok(answer),
        None if body.starts_with(b"no tenant") => Err(
            "no tenant of that id has an entry\n  remedy: `tenantgate status` lists the files that did not load".into(),
        ),
        None => Err(format!(
            "{} answered {}, and not as a gateway's admin port does\n  {remedy}",
            outbound::shown(url),
            response.status()
        )),
    }
}

fn of_gateway(status: &Value) -> Vec<String> {
    let mut lines = Vec::from(["config", "tenants", "revocations"].map(|name| row(name, &text(&status[name]))));
    let faults = items(&status["faults"]);
    lines.push(row("faults", &count(faults)));
    for fault in faults {
        let tenant = fault["tenant"].as_str().map(|id| format!("tenant {id}: "));
        let [place, cause, remedy] = ["place", "cause", "remedy"].map(|name| text(&fault[name]));
        lines.push(format!(
            "  {}{place}: {cause}\n    remedy: {remedy}",
            tenant.unwrap_or_default()
        ));
    }
    lines
}

fn of_tenant(tenant: &Value) -> Vec<String> {
    let outcome = match (tenant["fault"].is_null(), tenant["is_admitted"] == true) {
        (true, _) => "",
        (false, true) => ", and its last good version serves",
        (false, false) => ", and its callers are refused",
    };
    let mut lines = vec![
        row("tenant", &text(&tenant["id"])),
        row("state", &(text(&tenant["state"]) + outcome)),
    ];
    lines.extend(
        tenant["fault"]
            .is_string()
            .then(|| row("fault", &text(&tenant["fault"]))),
    );
    for keys in items(&tenant["keys"]) {
        let age = match (keys["source"].as_str(), keys["age_seconds"].as_u64()) {
            (_, Some(age)) => format!("fetched {} ago", humantime::format_duration(Duration::from_secs(age))),
            (Some("url"), None) => "not fetched".into(),
            (Some("file"), None) => "from a file".into(),
            _ => "none, since the issuer is asked about each token".into(),
        };
        lines.push(row("keys", &format!("{}: {age}", text(&keys["iss"]))));
        let error = keys["last_error"].is_string().then(|| text(&keys["last_error"]));
        lines.extend(error.map(|error| row("", &format!("the last call to it failed: {error}"))));
    }
    let counts = tenant["counts"].as_object().into_iter().flatten();
    lines.push(row(
        "requests",
        &Vec::from_iter(counts.map(|(code, count)| format!("{count} {code}"))).join(", "),
    ));
    let refusals = items(&tenant["refusals"]);
    lines.push(row(
        "refusals",
        if refusals.is_empty() { "none" } else { "from the newest" },
    ));
    for refusal in refusals {
        let [time, code, reason, id] = ["time", "code", "reason", "request_id"].map(|name| text(&refusal[name]));
        lines.push(format!("  {time}  {code}: {reason}  (request {id})"));
    }
    lines
}

fn row(label: &str, value: &str) -> String {
    format!("{label:13}{value}")
}

fn count(items: &[Value]) -> String {
    if items.is_empty() {
        "none".into()
    } else {
        items.len().to_string()
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A customer's server can choose some of the words, so none of them may act on the terminal.
fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().replace(char::is_control, " ")
}
