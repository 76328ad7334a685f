//! Writes the config. Claims are hostile input: all that comes out is printable ASCII, and no value
//! can become a key, a comment's end or a placeholder.

use crate::config::is_plain_text;

/// YAML would read these as something other than text.
const KEYWORDS: [&str; 12] = [
    "true", "false", "null", "yes", "no", "on", "off", "y", "n", "inf", "infinity", "nan",
];

/// One key of the config, with a value or a list.
pub(super) struct Setting {
    key: &'static str,
    /// A setting with no values is a flag, and is written as `true`.
    values: Vec<String>,
    why: Option<String>,
    is_suggested: bool,
}

#[derive(Default)]
pub(super) struct Document(String);

impl Setting {
    pub(super) fn new(key: &'static str, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            values: values.into_iter().map(|value| value.as_ref().to_owned()).collect(),
            ..Self::flag(key)
        }
    }

    pub(super) fn flag(key: &'static str) -> Self {
        Self {
            key,
            values: Vec::new(),
            why: None,
            is_suggested: false,
        }
    }

    pub(super) fn because(self, why: &str) -> Self {
        Self {
            why: Some(why.into()),
            ..self
        }
    }

    /// The setting as it stands in a tenant's entry, if it can. Its files are named for the tenant, which shares a folder.
    pub(super) fn of_tenant(mut self, id: &str) -> Option<Self> {
        let is_outside = self.values.iter().any(|value| value.starts_with('/'));
        if self.key == "tenant_claim" || (self.key.ends_with("_file") && is_outside) {
            return None;
        }
        if self.key.ends_with("_file") {
            self.values.iter_mut().for_each(|name| *name = format!("{id}-{name}"));
            self.why = self
                .why
                .map(|why| why.replace("beside the config", "beside this entry"));
        }
        self.why = self.why.map(|why| why.replace("it is yours", "it is the customer's"));
        Some(self)
    }

    /// Marks the setting to be written commented out, for the user to turn on.
    pub(super) fn suggested(self) -> Self {
        Self {
            is_suggested: true,
            ..self
        }
    }
}

impl Document {
    /// Appends `text` as it is, so anything in it that came from the token must already be escaped.
    pub(super) fn line(&mut self, text: &str) {
        self.0.extend([text, "\n"]);
    }

    pub(super) fn comment(&mut self, depth: usize, text: &str) {
        let text: String = text.chars().map(printable).collect();
        self.line(&format!("{}# {text}", "  ".repeat(depth)));
    }

    pub(super) fn settings(&mut self, depth: usize, settings: &[Setting]) -> Result<(), String> {
        for Setting {
            key,
            values,
            why,
            is_suggested,
        } in settings
        {
            if !values.iter().all(|value| is_literal(key, value)) {
                return Err(format!(
                    "the token's value for `{key}` cannot stand in a config: \
                    it has a placeholder, a wildcard, a control character, or a space at one end"
                ));
            }
            let values: Vec<String> = values.iter().map(|value| scalar(value)).collect();
            let text = match values.as_slice() {
                [] => format!("{key}: true"),
                [only] => format!("{key}: {only}"),
                several => format!("{key}: [{}]", several.join(", ")),
            };
            if let Some(why) = why {
                self.comment(depth, why);
            }
            if *is_suggested {
                self.comment(depth, &text);
            } else {
                self.line(&format!("{}{text}", "  ".repeat(depth)));
            }
        }
        Ok(())
    }

    pub(super) fn into_text(self) -> String {
        self.0
    }
}

/// Whether the config would read `value`, under `key`, as just that text.
pub(super) fn is_literal(key: &str, value: &str) -> bool {
    let placeholders: &[char] = match key {
        "iss" | "discovery" | "jwks_uri" => &['{', '}', '*'],
        "audiences" => &['{', '}'],
        _ => &[],
    };
    !value.is_empty()
        && value.trim() == value
        && !value.contains(char::is_control)
        && !value.contains(placeholders)
        && is_plain_text(key, value)
}

pub(super) fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|letter: char| letter.is_ascii_alphabetic() || letter == '/')
        && text
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || "-_./:@+".contains(letter))
        && !text.ends_with(':')
        && !KEYWORDS.contains(&text.to_ascii_lowercase().as_str());
    if is_plain {
        return text.into();
    }
    let escaped: String = text
        .replace('\\', "\\\\")
        .replace('"', "\\\"")
        .chars()
        .map(printable)
        .collect();
    format!("\"{escaped}\"")
}

fn printable(letter: char) -> String {
    match u32::from(letter) {
        0x20..=0x7e => letter.into(),
        code @ ..=0xffff => format!("\\u{code:04x}"),
        code => format!("\\U{code:08x}"),
    }
}
