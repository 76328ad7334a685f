//! The results of `test`, and their form as JUnit XML.

use std::fmt::Write;
use std::path::Path;

/// The results of one file of cases.
pub(super) struct Suite {
    pub(super) name: String,
    pub(super) pairs: Vec<Pair>,
    /// The suite stands for the check of `--all-routes`.
    pub(super) is_of_routes: bool,
}

pub(super) struct Pair {
    pub(super) name: String,
    /// What is wrong, and its explanation.
    pub(super) failure: Option<(String, String)>,
}

impl Suite {
    pub(super) fn of_routes(config: &Path, unused: &[String]) -> Self {
        let fault = || ("no pair was admitted on some routes".into(), unused.join("\n"));
        Self {
            name: config.display().to_string(),
            pairs: vec![Pair {
                name: "every route admits a pair".into(),
                failure: unused.first().map(|_| fault()),
            }],
            is_of_routes: true,
        }
    }

    pub(super) fn failures(&self) -> usize {
        self.pairs.iter().filter(|pair| pair.failure.is_some()).count()
    }
}

pub(super) fn to_xml(suites: &[Suite]) -> String {
    let counts = |suites: &[Suite]| {
        let tests: usize = suites.iter().map(|suite| suite.pairs.len()).sum();
        let failures: usize = suites.iter().map(Suite::failures).sum();
        format!(r#"tests="{tests}" failures="{failures}" errors="0" skipped="0""#)
    };
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {}>\n",
        counts(suites)
    );
    for suite in suites {
        let file = escape(&suite.name);
        let _ = writeln!(
            xml,
            r#"  <testsuite name="{file}" {}>"#,
            counts(std::slice::from_ref(suite))
        );
        for Pair { name, failure } in &suite.pairs {
            let _ = write!(
                xml,
                r#"    <testcase name="{}" classname="{file}" file="{file}">"#,
                escape(name)
            );
            if let Some((fault, explanation)) = failure {
                let _ = write!(
                    xml,
                    r#"<failure message="{}">{}</failure>"#,
                    escape(fault),
                    escape(explanation)
                );
            }
            xml.push_str("</testcase>\n");
        }
        xml.push_str("  </testsuite>\n");
    }
    xml + "</testsuites>\n"
}

/// XML cannot hold most control characters, even as references.
fn escape(text: &str) -> String {
    let is_forbidden =
        |letter: char| (letter.is_control() && letter != '\n') || matches!(letter, '\u{fffe}' | '\u{ffff}');
    let text = text.replace(is_forbidden, "\u{fffd}").replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
