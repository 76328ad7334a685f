//! Parses YAML within limits on size and depth, and reports faults with a line and a remedy.

use std::marker::PhantomData;
use std::path::Path;

use serde::Deserialize;
use serde::de::{DeserializeOwned, DeserializeSeed};
use serde_json::Value;
use serde_path_to_error::Track;
use serde_saphyr::{DuplicateKeyPolicy, Error, MergeKeyPolicy};

use super::fault::Fault;
use super::wrong_type;
use crate::text::suggest;

const DEEPEST: usize = 32;
const MOST_REPLAYED_EVENTS: usize = 500_000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scale {
    Config,
    /// A data file that may have millions of entries. Repeated keys are left to the caller, and `<<` is refused, so
    /// that the parser need not remember every key.
    Table,
    /// An OpenAPI document, which is larger and deeper than a config. Repeated keys are left to the caller.
    Document,
}

pub(crate) fn parse<T: DeserializeOwned>(path: &Path, text: &str, scale: Scale) -> Result<T, Fault> {
    parse_into(path, text, scale, PhantomData)
}

/// As `parse`, but a value of the wrong type is reported with its key, and with what `schema` says that the key takes.
pub(crate) fn parse_with_schema<T: DeserializeOwned>(
    path: &Path,
    text: &str,
    schema: fn() -> Value,
) -> Result<T, Fault> {
    let mut track = Track::new();
    read(path, text, Scale::Config, Tracked(&mut track, PhantomData)).map_err(
        |(fault, is_of_a_type)| match is_of_a_type
            .then(|| wrong_type::describe(&track.path(), &schema()))
            .flatten()
        {
            Some((cause, remedy)) => Fault::new(path, fault.line, cause, remedy),
            None => fault,
        },
    )
}

/// Reads a `T`, and notes the keys that lead to its error.
struct Tracked<'a, T>(&'a mut Track, PhantomData<T>);

impl<'de, T: Deserialize<'de>> DeserializeSeed<'de> for Tracked<'_, T> {
    type Value = T;

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        T::deserialize(serde_path_to_error::Deserializer::new(deserializer, self.0))
    }
}

pub(crate) fn parse_into<'de, S: DeserializeSeed<'de>>(
    path: &Path,
    text: &'de str,
    scale: Scale,
    seed: S,
) -> Result<S::Value, Fault> {
    read(path, text, scale, seed).map_err(|(fault, _)| fault)
}

/// Parses `text`. On failure, the flag beside the fault says whether a value had the wrong type.
fn read<'de, S: DeserializeSeed<'de>>(
    path: &Path,
    text: &'de str,
    scale: Scale,
    seed: S,
) -> Result<S::Value, (Fault, bool)> {
    let is_content = |line: &str| !line.is_empty() && !line.starts_with('#') && line != "---" && line != "...";
    if !text.lines().map(str::trim).any(is_content) {
        // An empty file is refused, since it may have been truncated by a writer that has not finished.
        let remedy = "write its content, or {} if it is meant to have no entries";
        return Err((Fault::new(path, Some(1), "the file is empty", remedy), false));
    }
    let mut options = serde_saphyr::options! {
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        allow_numeric_underscores: false,
        reject_unsupported_tags: true,
        with_snippet: false,
    };
    options.alias_limits.max_total_replayed_events = MOST_REPLAYED_EVENTS;
    let budget = options.budget.get_or_insert_default();
    budget.max_depth = DEEPEST;
    // A thousand routes may share one anchor.
    budget.enforce_alias_anchor_ratio = false;
    if scale == Scale::Document {
        (budget.max_events, budget.max_nodes) = (usize::MAX, usize::MAX);
        budget.max_depth = 2 * DEEPEST;
        options.duplicate_keys = DuplicateKeyPolicy::PassThrough;
    }
    if scale == Scale::Table {
        (budget.max_events, budget.max_nodes, budget.max_aliases) = (usize::MAX, usize::MAX, usize::MAX);
        budget.max_total_scalar_bytes = text.len() + (64 << 20);
        options.alias_limits.max_total_replayed_events = MOST_REPLAYED_EVENTS + text.len();
        options.duplicate_keys = DuplicateKeyPolicy::PassThrough;
        options.merge_keys = MergeKeyPolicy::Error;
    }
    serde_saphyr::with_deserializer_from_str_with_options(text, options, |yaml| seed.deserialize(yaml)).map_err(
        |error| {
            let fault = explain(path, &error);
            // A no-break space at the fault is the likely cause. It is invisible, and comes with text from web pages.
            let nearby = (1..)
                .zip(text.lines())
                .take_while(|(number, _)| Some(*number) <= fault.line);
            match nearby
                .filter(|(number, line)| Some(number + 1) >= fault.line && line.contains('\u{a0}'))
                .last()
            {
                Some((number, _)) => {
                    let cause = "the line has a no-break space (U+00A0)";
                    (
                        Fault::new(path, Some(number), cause, "replace it with a plain space"),
                        false,
                    )
                }
                None => (fault, is_of_a_type(error.original_error())),
            }
        },
    )
}

/// Whether a value had the wrong type. Syntax errors cannot occur here, as the config's `Outline` was parsed first.
fn is_of_a_type(error: &Error) -> bool {
    !matches!(
        error,
        Error::SerdeUnknownField { .. }
            | Error::SerdeUnknownVariant { .. }
            | Error::SerdeMissingField { .. }
            | Error::DuplicateMappingKey { .. }
            | Error::Message { .. }
    )
}

fn explain(path: &Path, error: &Error) -> Fault {
    let line = Some(error.location().map_or(1, |location| location.line().max(1)));
    let (cause, remedy) = match error.original_error() {
        Error::SerdeUnknownField { field, expected, .. } => (
            format!("unknown key `{field}`"),
            suggest(field, expected.iter().copied()),
        ),
        Error::SerdeUnknownVariant { variant, expected, .. } => (
            format!("unknown value `{variant}`"),
            suggest(variant, expected.iter().copied()),
        ),
        Error::SerdeMissingField { field, .. } => (format!("`{field}` is missing"), format!("add `{field}`")),
        Error::DuplicateMappingKey { key, .. } => (
            format!("the key `{}` is repeated", key.as_deref().unwrap_or_default()),
            "keep one of them".into(),
        ),
        Error::MultipleDocuments { .. } => (
            "the file holds several YAML documents".into(),
            "remove the second `---`".into(),
        ),
        Error::Message { msg, .. } => (msg.clone(), "correct the value".into()),
        Error::Budget { .. } | Error::AliasReplayLimitExceeded { .. } => (
            "the file is nested too deeply, or expands to too much".into(),
            "use less nesting, and fewer entries and aliases".into(),
        ),
        other => {
            let text = other.render_with_formatter(&serde_saphyr::UserMessageFormatter);
            if text.contains("unit value") {
                return Fault::new(
                    path,
                    line,
                    "a key has no value",
                    "give it a value or remove it; write [] or {} for none",
                );
            }
            let remedy = "check the value's type and the indentation (spaces only), and quote values that begin with * or {; put a whole rule in single quotes";
            (
                text.split(" at line ").next().unwrap_or_default().to_owned(),
                remedy.into(),
            )
        }
    };
    Fault::new(path, line, cause, remedy)
}
