mod cases;
mod diff;
mod diff_keys;
mod routes;
mod ways_around;

use crate::support::*;

const ISSUER: &str = "issuers: {id: {iss: 'https://id.example.com'}}\n";

/// Writes both configs, and returns the exit code of `diff` with its JSON.
async fn compare(site: &Site, old: &str, new: &str) -> (i32, Value) {
    site.write("old.yaml", site.config(old));
    site.write("new.yaml", site.config(new));
    let ran = run(site.command(&["diff", "old.yaml", "new.yaml", "--json"])).await;
    (
        ran.code,
        serde_json::from_str(&ran.text).unwrap_or_else(|_| panic!("{old}\n{new}\n{}", ran.text)),
    )
}

/// The text of a page's block that begins with `start`.
fn block<'a>(page: &'a str, start: &str) -> &'a str {
    let rest = &page[page.find(start).unwrap()..];
    rest.split_once("```").unwrap().0
}
