//! A YAML document with the line of each key.

use std::fmt;
use std::path::Path;

use serde::Deserialize;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Number, Value};
use serde_saphyr::Spanned;

use super::extensions::is_extension;
use super::fault::Fault;

/// A document's keys and their lines, for faults that are found after parsing.
#[derive(Default)]
pub(crate) struct Outline {
    children: Vec<(String, u64, Self)>,
    /// A scalar's value. A mapping or list has an empty one of its kind.
    content: Value,
    /// The number of values in it, of which a long text counts as several.
    size: usize,
}

/// The most values in a tenant's entry. The rest of a larger one is dropped as it is read.
pub(crate) const LARGEST_ENTRY: usize = 10_000;
const BYTES_IN_A_VALUE: usize = 64;

/// An outline that keeps `OWN` values, and each of whose parts keeps `PART`.
#[derive(Default)]
pub(crate) struct Pruned<const OWN: usize, const PART: usize>(pub(crate) Outline);

pub(crate) type Entries = Pruned<{ usize::MAX }, LARGEST_ENTRY>;

impl Outline {
    /// Returns the line of `at`, or of its nearest ancestor that exists.
    pub(crate) fn line(&self, steps: &[String]) -> Option<u64> {
        self.find(steps).1
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.children.iter().map(|(key, ..)| key.as_str())
    }

    /// Returns the value at `steps`, or its nearest ancestor that exists, with its line.
    pub(super) fn find(&self, steps: &[String]) -> (&Self, Option<u64>) {
        let (mut node, mut line) = (self, None);
        for step in steps {
            // A list's item is found without a search, since thousands of routes may each have a warning.
            let item = step.parse().ok().and_then(|place: usize| node.children.get(place));
            let Some((_, own_line, child)) = item.into_iter().chain(&node.children).find(|(key, ..)| key == step)
            else {
                break;
            };
            (node, line) = (child, Some(*own_line));
        }
        (node, line)
    }

    /// Splits a mapping into documents of one key each, or returns `None` for anything else.
    pub(crate) fn into_entries(self) -> Option<impl Iterator<Item = (String, Self)>> {
        let alone = |child: (String, u64, Self)| {
            let (key, content, size) = (child.0.clone(), Value::Object(Default::default()), child.2.size);
            (
                key,
                Self {
                    children: vec![child],
                    content,
                    size,
                },
            )
        };
        self.content.is_object().then(|| self.children.into_iter().map(alone))
    }

    pub(crate) fn drop_extensions(&mut self) {
        self.children.retain(|(key, ..)| !is_extension(key));
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// The document's value. Where a mapping repeats a key the last counts, and `repeated` gets the key and its line.
    pub(crate) fn to_json(&self, repeated: &mut Option<(String, u64)>) -> Value {
        let mut value = self.content.clone();
        for (key, line, child) in &self.children {
            let child = child.to_json(repeated);
            if let Value::Array(items) = &mut value {
                items.push(child);
            } else if let Value::Object(members) = &mut value
                && members.insert(key.clone(), child).is_some()
            {
                repeated.get_or_insert_with(|| (key.clone(), *line));
            }
        }
        value
    }

    /// Reports each key that has no value. It would read as if it were left out, which could drop a rule unnoticed.
    pub(crate) fn find_nulls(&self, path: &Path, faults: &mut Vec<Fault>) {
        for (key, line, child) in &self.children {
            if child.content.is_null() {
                let name = if key.parse::<usize>().is_ok() {
                    "a list item".into()
                } else {
                    format!("`{key}`")
                };
                faults.push(Fault::new(
                    path,
                    Some(*line),
                    format!("{name} has no value"),
                    "give it a value, or remove it; quote a value that begins with {",
                ));
            }
            child.find_nulls(path, faults);
        }
    }
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Pruned::<{ usize::MAX }, { usize::MAX }>::deserialize(deserializer)?.0)
    }
}

impl<'de, const OWN: usize, const PART: usize> Deserialize<'de> for Pruned<OWN, PART> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<const OWN: usize, const PART: usize> Pruned<OWN, PART> {
    fn of(content: Value) -> Self {
        Self(Outline {
            size: 1 + content.as_str().map_or(0, str::len) / BYTES_IN_A_VALUE,
            children: Vec::new(),
            content,
        })
    }

    fn add(&mut self, key: String, line: u64, child: Outline) {
        self.0.size += child.size + key.len() / BYTES_IN_A_VALUE;
        if self.0.size <= OWN {
            self.0.children.push((key, line, child));
        }
    }
}

macro_rules! leaves {
    ($($method:ident($value:ty))*) => {
        $(fn $method<E>(self, value: $value) -> Result<Self, E> { Ok(Self::of(value.into())) })*
    };
}

impl<'de, const OWN: usize, const PART: usize> Visitor<'de> for Pruned<OWN, PART> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("YAML")
    }

    leaves!(visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_str(&str));

    fn visit_i128<E: Error>(self, number: i128) -> Result<Self, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u128<E: Error>(self, number: u128) -> Result<Self, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Self, E> {
        let content = Number::from_f64(number).map_or_else(|| number.to_string().into(), Value::Number);
        Ok(Self::of(content))
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(Self::of(Value::Null))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        let mut own = Self::of(Value::Array(Vec::new()));
        while let Some(item) = list.next_element::<Spanned<Pruned<PART, PART>>>()? {
            own.add(own.0.children.len().to_string(), item.referenced.line(), item.value.0);
        }
        Ok(own)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self, A::Error> {
        let mut own = Self::of(Value::Object(Default::default()));
        while let Some((key, value)) = map.next_entry::<Spanned<String>, Pruned<PART, PART>>()? {
            own.add(key.value.trim().into(), key.referenced.line(), value.0);
        }
        Ok(own)
    }
}
