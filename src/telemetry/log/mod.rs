//! Log lines, as JSON or text, written to standard error by a thread of their own.

mod queue;

use std::fmt::{self, Write as _};
use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, Ordering};

use schemars::JsonSchema;
use serde::Deserialize;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, span};

pub(crate) use self::queue::{charge_to, flush, has_room_for};
use crate::redact::escape_controls;

/// The log thread's name. `tenantgate drain` finds a gateway of any version by it, so it must not change.
pub(crate) const THREAD: &str = "tenantgate:log";

static AS_TEXT: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    Json,
    Text,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AccessLog {
    All,
    #[default]
    Denied,
    None,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum WhenFull {
    #[default]
    Drop,
    Refuse,
}

/// A field that is a list or an object. The logger takes all bytes for JSON, and writes them as they are.
pub(crate) fn json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_else(|_| "null".into())
}

/// Starts the log thread and installs the logger. Lines less severe than `level` are left out.
pub(crate) fn start(level: Level) -> std::io::Result<()> {
    std::thread::Builder::new()
        .name(THREAD.into())
        .spawn(queue::write_for_ever)?;
    set_format(None);
    tracing::subscriber::set_global_default(Logger(level)).map_err(std::io::Error::other)
}

pub(crate) fn set_format(format: Option<Format>) {
    AS_TEXT.store(
        format.map_or_else(|| std::io::stderr().is_terminal(), |format| format == Format::Text),
        Ordering::Relaxed,
    );
}

/// A subscriber of our own, since tracing-subscriber cannot change its format on a reload without a lock on every line.
struct Logger(Level);

impl tracing::Subscriber for Logger {
    /// Only the gateway's own events are logged, since a library's could hold a request's headers.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && metadata.target().starts_with("tenantgate") && *metadata.level() <= self.0
    }

    fn max_level_hint(&self) -> Option<tracing::level_filters::LevelFilter> {
        Some(self.0.into())
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = Line {
            text: String::with_capacity(384),
            as_text: AS_TEXT.load(Ordering::Relaxed),
        };
        let (time, level) = (jiff::Timestamp::now(), event.metadata().level().as_str());
        let _ = if line.as_text {
            write!(line.text, "{time:.3} {level:5}")
        } else {
            write!(line.text, r#"{{"time":"{time:.3}","level":"{level}""#)
        };
        event.record(&mut line);
        line.text.push_str(if line.as_text { "\n" } else { "}\n" });
        queue::push(escape_controls(line.text).into_owned());
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

struct Line {
    text: String,
    as_text: bool,
}

impl Line {
    fn name(&mut self, field: &Field) {
        self.text.extend(if self.as_text {
            [" ", field.name(), "="]
        } else {
            [",\"", field.name(), "\":"]
        });
    }

    fn bare(&mut self, field: &Field, value: impl fmt::Display) {
        self.name(field);
        let _ = write!(self.text, "{value}");
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        if self.as_text && field.name() == "message" {
            return self.text.extend([" ", value]);
        }
        self.name(field);
        if value.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\') {
            self.text.push_str(&serde_json::to_string(value).unwrap_or_default());
        } else if self.as_text && !value.is_empty() && !value.contains(' ') {
            self.text.push_str(value);
        } else {
            self.text.extend(["\"", value, "\""]);
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_bytes(&mut self, field: &Field, json: &[u8]) {
        self.bare(field, String::from_utf8_lossy(json));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.bare(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.bare(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.bare(field, value);
    }
}
