//! The kinds of value that config files hold. All ignore stray spaces.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::{MapAccessDeserializer, MapDeserializer};
use serde::de::{Error, IntoDeserializer, MapAccess, SeqAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};

use crate::rate::Rate;

/// Keeps every deadline far from overflowing the clock.
const LONGEST_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);
const LARGEST_SIZE: u64 = 16 << 30;

macro_rules! scalar {
    ($(#[$doc:meta])* $name:ident($inner:ty), $schema:tt, $parse:expr) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq)]
        pub(crate) struct $name(pub(crate) $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let parse: fn(&str) -> Result<$inner, String> = $parse;
                parse(String::deserialize(deserializer)?.trim()).map(Self).map_err(D::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }

        impl Deref for $name {
            type Target = $inner;

            fn deref(&self) -> &$inner {
                &self.0
            }
        }
    };
}

scalar!(Text(String), {"type": "string", "minLength": 1}, |text| match text {
    "" => Err("the value is empty".into()),
    _ if text.contains(char::is_control) => Err("the value holds a line break or control character".into()),
    _ => Ok(text.into()),
});

scalar!(
    /// A string, or a number or boolean taken as text.
    ClaimValue(String), {"type": ["string", "number", "boolean"]}, |text| Ok(text.into())
);

scalar!(
    /// A CEL expression, which may have several lines.
    Cel(String), {"type": ["string", "boolean"]}, |text| Ok(text.into())
);

scalar!(Time(Duration), {"type": "string", "examples": ["500ms", "10s", "1h"]}, |text| {
    let duration = humantime::parse_duration(text).ok().filter(|duration| *duration <= LONGEST_DURATION);
    duration.ok_or_else(|| format!("`{text}` is not a duration with a unit, such as 500ms, 10s or 1h, of at most a year"))
});

scalar!(Size(usize), {"type": ["string", "integer"], "examples": ["128KiB", "4MiB"]}, |text| {
    let bytes = text.parse::<bytesize::ByteSize>().ok().map(|size| size.0).filter(|bytes| *bytes <= LARGEST_SIZE);
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or_else(|| format!("`{text}` is not a size such as 128KiB or 4MiB, of at most 16GiB"))
});

scalar!(PerTime(Rate), {"type": "string", "examples": ["25/s", "100/m", "5000/h"]}, |text| {
    Rate::parse(text).ok_or_else(|| format!("`{text}` is not a rate such as 25/s, 100/m or 5000/h, from 1/h to {}/s", Rate::MOST))
});

scalar!(Address(SocketAddr), {"type": "string", "examples": ["0.0.0.0:8443", "[::]:8443"]}, |text| {
    let numeric = text.replacen("localhost:", "127.0.0.1:", 1);
    numeric.parse().map_err(|_| format!("`{text}` is not an IP address and port, such as 0.0.0.0:8443 or \"[::]:8443\""))
});

scalar!(Network(ipnet::IpNet), {"type": "string", "examples": ["10.0.0.0/8"]}, |text| {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(Into::into));
    network.map_err(|_| format!("`{text}` is not an IP address or a network such as 10.0.0.0/8"))
});

scalar!(
    /// Seconds since the epoch.
    Moment(f64), {"type": "string", "format": "date-time"}, |text| {
        let time = text.parse::<jiff::Timestamp>().map(|time| time.as_duration().as_secs_f64());
        time.map_err(|_| format!("`{text}` is not an RFC 3339 time with its zone, such as 2026-01-31T06:31:41Z"))
    }
);

/// A number, which may be in quotes, as templates often write it.
#[derive(Clone, Copy)]
pub(crate) struct Number<T>(pub(crate) T);

impl<'de, T: FromStr> Deserialize<'de> for Number<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NumberVisitor(PhantomData))
    }
}

struct NumberVisitor<T>(PhantomData<T>);

impl<'de, T: FromStr> Visitor<'de> for NumberVisitor<T> {
    type Value = Number<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a number")
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Self::Value, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Self::Value, E> {
        self.visit_str(&number.to_string())
    }

    /// Helm writes a million as `1e+06`.
    fn visit_f64<E: Error>(self, number: f64) -> Result<Self::Value, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        let through_a_float = || text.trim().parse::<f64>().ok()?.to_string().parse().ok();
        let number = text.trim().parse().ok().or_else(through_a_float);
        number
            .map(Number)
            .ok_or_else(|| E::invalid_type(Unexpected::Str(text), &self))
    }
}

impl<T: JsonSchema> JsonSchema for Number<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Number_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = T::json_schema(generator);
        let kinds = serde_json::json!([schema.get("type"), "string"]);
        schema.insert("type".into(), kinds);
        schema.insert("pattern".into(), "^[0-9][0-9.e+]*$".into());
        schema
    }
}

/// `on` or `off`. Tools that read YAML 1.1, such as Helm, turn those into `true` and `false`, so these count too.
#[derive(Clone)]
pub(crate) struct Switch(pub(crate) bool);

impl<'de> Deserialize<'de> for Switch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        match (value.as_bool(), value.as_str()) {
            (Some(is_on), _) => Ok(Self(is_on)),
            (_, Some(word @ ("on" | "off"))) => Ok(Self(word == "on")),
            _ => Err(D::Error::custom("this must be on or off")),
        }
    }
}

impl JsonSchema for Switch {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Switch".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"enum": ["on", "off", true, false]})
    }
}

/// A list, or one value standing for a list of one.
#[derive(Clone)]
pub(crate) struct List<T = Text>(pub(crate) Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl List {
    pub(crate) fn into_strings(self) -> Vec<String> {
        self.0.into_iter().map(|text| text.0).collect()
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! as_text {
    ($($method:ident($value:ty))*) => {
        $(fn $method<E: Error>(self, value: $value) -> Result<Self, E> { self.visit_str(&value.to_string()) })*
    };
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .write_str("a string or a list of strings (quote a value that begins with { or *, or looks like a number)")
    }

    as_text!(visit_bool(bool) visit_u64(u64) visit_i64(i64));

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self(vec![T::deserialize(text.into_deserializer())?]))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.push(item);
        }
        Ok(self)
    }
}

impl<T: JsonSchema> JsonSchema for List<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("List_of_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let item = generator.subschema_for::<T>();
        json_schema!({"anyOf": [item, {"type": "array", "items": item}]})
    }
}

/// A mapping with the key `file`, or that key's value alone.
#[derive(Clone)]
pub(crate) struct FileOr<T>(pub(crate) T);

struct FileVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for FileOr<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FileVisitor(PhantomData)).map(Self)
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for FileVisitor<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a file's name or a mapping")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<T, E> {
        T::deserialize(MapDeserializer::new([("file", name)].into_iter()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map))
    }
}

impl<T: JsonSchema> JsonSchema for FileOr<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("File_or_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [generator.subschema_for::<Text>(), generator.subschema_for::<T>()]})
    }
}

/// A mapping, in the file's order.
#[derive(Clone)]
pub(crate) struct Map<T>(pub(crate) Vec<(String, T)>);

impl<T> Default for Map<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Map<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (mut entries, mut names) = (Vec::new(), std::collections::HashSet::new());
        deserializer.deserialize_any(EachEntry::new(|name, value| {
            if !names.insert(name.clone()) {
                return Err(format!("`{name}` is repeated"));
            }
            entries.push((name, value));
            Ok(())
        }))?;
        Ok(Self(entries))
    }
}

impl<T: JsonSchema> JsonSchema for Map<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Map_of_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object", "additionalProperties": generator.subschema_for::<T>()})
    }
}

/// Hands on a mapping's entries one by one, so that a large one is never held twice.
pub(crate) struct EachEntry<T, F>(F, PhantomData<T>);

impl<T, F: FnMut(String, T) -> Result<(), String>> EachEntry<T, F> {
    pub(crate) fn new(take: F) -> Self {
        Self(take, PhantomData)
    }
}

impl<'de, T: Deserialize<'de>, F: FnMut(String, T) -> Result<(), String>> Visitor<'de> for EachEntry<T, F> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a mapping")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some((Text(name), value)) = map.next_entry()? {
            (self.0)(name, value).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}

/// Removes null from a schema, since an optional key may be left out but not left without a value.
pub(crate) fn forbid_null(schema: &mut Schema) {
    use serde_json::Value;
    if let Some(Value::Array(types)) = schema.get_mut("type") {
        types.retain(|kind| kind != "null");
        if let [only] = types.clone().as_slice() {
            schema.insert("type".into(), only.clone());
        }
    }
    if let Some(Value::Array(choices)) = schema.get_mut("anyOf") {
        choices.retain(|choice| choice["type"] != "null");
    }
    if schema.get("default").is_some_and(Value::is_null) {
        schema.remove("default");
    }
}

/// Reads a key that may be left out, but not left empty.
pub(crate) fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    let value = Option::deserialize(deserializer)?;
    value.map(Some).ok_or_else(|| D::Error::custom("this key has no value"))
}

/// A mapping, `true` for one with no keys, or `false` for none.
#[derive(Clone)]
pub(crate) struct OnOr<T>(pub(crate) Option<T>);

struct OnVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OnOr<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(OnVisitor(PhantomData)).map(Self)
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for OnVisitor<T> {
    type Value = Option<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("true or a mapping")
    }

    fn visit_bool<E: Error>(self, is_on: bool) -> Result<Option<T>, E> {
        let with_no_keys = || T::deserialize(MapDeserializer::new(std::iter::empty::<(&str, &str)>()));
        is_on.then(with_no_keys).transpose()
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Option<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(Some)
    }
}

impl<T: JsonSchema> JsonSchema for OnOr<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("On_or_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"type": "boolean"}, generator.subschema_for::<T>()]})
    }
}
