//! What `explain` prints.

use std::fmt::Write;

use serde::Serialize;

use crate::error::Refusal;
use crate::respond::{Style, message};

#[derive(Default, Serialize)]
pub(super) struct Report {
    pub(super) admitted: bool,
    /// In report mode, the code is set although the request is admitted.
    pub(super) code: Option<&'static str>,
    pub(super) status: Option<u16>,
    pub(super) reason: String,
    pub(super) remedy: Option<&'static str>,
    pub(super) hints: Vec<String>,
    pub(super) route: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) operation: Option<String>,
    pub(super) checks: Vec<Row>,
    /// The buckets that an admitted request draws on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) rate_limits: Vec<String>,
    /// The path is set only where the route has `rewrite`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) backend_path: Option<String>,
    pub(super) backend_headers: serde_json::Map<String, serde_json::Value>,
}

#[derive(Serialize)]
pub(super) struct Row {
    /// The token is `None` for a check on the request as a whole.
    pub(super) token: Option<String>,
    pub(super) check: &'static str,
    pub(super) result: CheckResult,
    pub(super) found: Option<String>,
    pub(super) expected: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum CheckResult {
    Passed,
    Failed,
    NotReached,
}

impl Report {
    pub(super) fn admitting(reason: &str) -> Self {
        Self {
            admitted: true,
            reason: reason.into(),
            ..Self::default()
        }
    }

    pub(super) fn refusing(refusal: &Refusal, style: Style) -> Self {
        let entry = refusal.code.entry();
        Self {
            code: Some(entry.name),
            status: Some(style.status(refusal.code).as_u16()),
            reason: message(refusal),
            remedy: Some(refusal.remedy),
            ..Self::default()
        }
    }

    pub(super) fn to_text(&self, in_colour: bool) -> String {
        const RED: &str = "1;31";
        const GREEN: &str = "32";
        const FAINT: &str = "2";
        let paint = |colour: &str, text: &str| {
            if in_colour {
                format!("\x1b[{colour}m{text}\x1b[0m")
            } else {
                text.to_owned()
            }
        };
        let mut text = format!("route: {}\n", self.route.as_deref().unwrap_or("none"));
        text.extend(self.operation.iter().map(|name| format!("operation: {name}\n")));
        for group in self.checks.chunk_by(|one, next| one.token == next.token) {
            let token = group.first().and_then(|row| row.token.as_ref());
            let _ = writeln!(
                text,
                "\n{}",
                token.map_or_else(|| "request".into(), |token| format!("token: {token}"))
            );
            for row in group {
                let result = match row.result {
                    CheckResult::Passed => paint(GREEN, "passed     "),
                    CheckResult::Failed => paint(RED, "failed     "),
                    CheckResult::NotReached => paint(FAINT, "not reached"),
                };
                let values = [("found", &row.found), ("expected", &row.expected)];
                let values: Vec<_> = values
                    .iter()
                    .filter_map(|(label, value)| Some(format!("{label:9}{}", value.as_ref()?)))
                    .collect();
                let line = format!("  {result}  {:13}{}", row.check, values.join(&format!("\n{:28}", "")));
                let _ = writeln!(text, "{}", line.trim_end());
            }
        }
        let verdict = match self.status.zip(self.code) {
            None => format!("{}: {}", paint(GREEN, "admitted"), self.reason),
            Some((status, code)) if self.admitted => {
                format!(
                    "{} in report mode, which waives {status} {code}\n  {}",
                    paint(GREEN, "admitted"),
                    self.reason
                )
            }
            Some((status, code)) => format!("{}: {status} {code}\n  {}", paint(RED, "refused"), self.reason),
        };
        let _ = writeln!(text, "\n{verdict}");
        text.extend(self.hints.iter().map(|hint| format!("  hint: {hint}\n")));
        text.extend(self.remedy.iter().map(|remedy| format!("  remedy: {remedy}\n")));
        text.extend(self.rate_limits.iter().map(|limit| format!("  rate limit: {limit}\n")));
        text.extend(self.backend_path.iter().map(|path| format!("  rewritten to {path}\n")));
        text.extend(
            self.backend_headers
                .iter()
                .map(|(name, value)| format!("  {name}: {}\n", value.as_str().unwrap_or_default())),
        );
        text
    }
}
