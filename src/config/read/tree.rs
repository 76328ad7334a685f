//! One file of an OpenAPI document as untyped values, less the parts that say nothing of who may call.

use std::fmt;
use std::path::Path;
use std::rc::Rc;

use indexmap::IndexMap;
use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::fault::Fault;
use super::yaml::{self, Scale};

pub(crate) const METHODS: [&str; 8] = ["get", "put", "post", "delete", "options", "head", "patch", "trace"];
/// These keys of an operation, and of `components`, hold nearly all of a document.
const BULKY: [&str; 7] = [
    "responses",
    "requestBody",
    "requestBodies",
    "parameters",
    "callbacks",
    "schemas",
    "examples",
];
/// This bounds the memory that a file takes.
const MOST_VALUES: usize = 500_000;

pub(crate) enum Node {
    Null,
    /// A string, number or boolean.
    Text(String),
    List(Vec<Rc<Self>>),
    Map(IndexMap<String, Rc<Self>, foldhash::fast::RandomState>),
    /// The value of a key that its mapping has twice. Readers differ on which one counts.
    Repeated,
}

impl Node {
    pub(crate) fn parse(path: &Path, text: &str) -> Result<Rc<Self>, Fault> {
        let is_json = text.trim_start().starts_with('{');
        if is_json {
            let mut reader = serde_json::Deserializer::from_str(text);
            let read = Seed::top(&mut 0).deserialize(&mut reader);
            match read.and_then(|node| reader.end().map(|()| node)) {
                Ok(node) => return Ok(node),
                // YAML may begin with a brace too.
                Err(error) if error.is_syntax() && path.extension().is_some_and(|own| own != "json") => {}
                Err(error) => {
                    let line = Some(error.line() as u64);
                    return Err(Fault::new(
                        path,
                        line,
                        format!("this JSON cannot be read: {error}"),
                        "export it again",
                    ));
                }
            }
        }
        yaml::parse_into(path, text, Scale::Document, Seed::top(&mut 0))
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Rc<Self>> {
        match self {
            Self::Map(members) => members.get(key),
            Self::List(items) => items.get(key.parse::<usize>().ok()?),
            Self::Null | Self::Text(_) | Self::Repeated => None,
        }
    }

    pub(crate) fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        self.get(key)?.as_text()
    }
}

struct Seed<'a> {
    /// The key whose value this reads. It is `None` at the top of the file.
    key: Option<&'a str>,
    count: &'a mut usize,
}

impl<'a> Seed<'a> {
    fn top(count: &'a mut usize) -> Self {
        Self { key: None, count }
    }

    fn below<'b>(&'b mut self, key: &'b str) -> Seed<'b> {
        Seed {
            key: Some(key),
            count: self.count,
        }
    }

    fn skips(&self, key: &str) -> bool {
        match self.key {
            None => key == "definitions",
            Some(own) => (own == "components" || METHODS.contains(&own)) && BULKY.contains(&key),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Rc<Node>;

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<Rc<Node>, D::Error> {
        *self.count += 1;
        if *self.count > MOST_VALUES {
            return Err(serde::de::Error::custom(format!(
                "the document is too large: it has over {MOST_VALUES} values"
            )));
        }
        deserializer.deserialize_any(self).map(Rc::new)
    }
}

macro_rules! as_text {
    ($($method:ident($value:ty))*) => {
        $(fn $method<E>(self, value: $value) -> Result<Node, E> { Ok(Node::Text(value.to_string())) })*
    };
}

impl<'de> Visitor<'de> for Seed<'_> {
    type Value = Node;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON or YAML")
    }

    as_text!(visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_i128(i128) visit_u128(u128) visit_f64(f64) visit_str(&str));

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(self.below(""))? {
            items.push(item);
        }
        Ok(Node::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Node, A::Error> {
        let mut members = IndexMap::default();
        while let Some(key) = map.next_key::<Option<String>>()? {
            let key = key.unwrap_or_default();
            if self.skips(&key) {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let value = map.next_value_seed(self.below(&key))?;
            members
                .entry(key)
                .and_modify(|own| *own = Node::Repeated.into())
                .or_insert(value);
        }
        Ok(Node::Map(members))
    }
}
