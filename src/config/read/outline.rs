//! A YAML document with the line of each key.

use std::fmt;
use std::path::Path;

use serde::Deserialize;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Number, Value};
use serde_saphyr::Spanned;

use super::fault::Fault;

/// A document's keys and their lines, for faults that are found after parsing.
#[derive(Default)]
pub(crate) struct Outline {
    children: Vec<(String, u64, Self)>,
    /// A scalar's value. A mapping or list has an empty one of its kind.
    content: Value,
}

impl Outline {
    /// Returns the line of `at`, or of its nearest ancestor that exists.
    pub(crate) fn line(&self, steps: &[String]) -> Option<u64> {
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
        line
    }

    /// Splits a mapping into documents of one key each, or returns `None` for anything else.
    pub(crate) fn into_entries(self) -> Option<impl Iterator<Item = (String, Self)>> {
        let alone = |child: (String, u64, Self)| {
            let (key, content) = (child.0.clone(), Value::Object(Default::default()));
            (
                key,
                Self {
                    children: vec![child],
                    content,
                },
            )
        };
        self.content.is_object().then(|| self.children.into_iter().map(alone))
    }

    /// The document's value. If a mapping repeats a key, this fails with that key and its line.
    pub(crate) fn to_json(&self) -> Result<Value, (String, u64)> {
        let mut value = self.content.clone();
        for (key, line, child) in &self.children {
            match &mut value {
                Value::Array(items) => items.push(child.to_json()?),
                Value::Object(members) if !members.contains_key(key) => {
                    _ = members.insert(key.clone(), child.to_json()?)
                }
                _ => return Err((key.clone(), *line)),
            }
        }
        Ok(value)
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
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! leaves {
    ($($method:ident($value:ty))*) => {
        $(fn $method<E>(self, value: $value) -> Result<Self, E> { Ok(Self { content: value.into(), ..self }) })*
    };
}

impl<'de> Visitor<'de> for Outline {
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
        Ok(Self { content, ..self })
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        self.content = Value::Array(Vec::new());
        while let Some(item) = list.next_element::<Spanned<Self>>()? {
            self.children
                .push((self.children.len().to_string(), item.referenced.line(), item.value));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        self.content = Value::Object(Default::default());
        while let Some((key, value)) = map.next_entry::<Spanned<String>, Self>()? {
            self.children
                .push((key.value.trim().into(), key.referenced.line(), value));
        }
        Ok(self)
    }
}
