//! A JSON object parsed once into a compact form, since thousands of them stay in the cache.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;
use std::ops::Range;

use serde::Deserialize;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// The members of a token's payload or header.
#[derive(Debug)]
pub(crate) struct Claims {
    /// The JSON, followed by the decoded form of each string that had escapes.
    text: Box<str>,
    json_length: usize,
    members: Box<[Member]>,
    items: Box<[Span]>,
    /// A copy of each `Known` member. A cached token is cold, so every pointer followed costs time.
    known: [Option<Value>; Known::COUNT],
}

macro_rules! known {
    ($($variant:ident $name:literal)*) => {
        /// Claims that the decision reads on every request, found without a search.
        #[derive(Clone, Copy)]
        pub(crate) enum Known { $($variant),* }

        impl Known {
            const COUNT: usize = [$($name),*].len();

            fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

known! {
    Iss "iss" Sub "sub" Aud "aud" Jti "jti" Uti "uti" Tid "tid" Oid "oid" Idp "idp" Idtyp "idtyp"
    Appid "appid" Azp "azp" ClientId "client_id" Scp "scp" Scope "scope" Roles "roles"
    Puid "puid" Altsecid "altsecid" HomeOid "home_oid"
}

#[derive(Clone, Copy, Debug)]
struct Span(u32, u32);

#[derive(Debug)]
struct Member {
    name: Span,
    raw: Span,
    value: Value,
}

#[derive(Clone, Copy, Debug)]
struct Value {
    /// For a string, its text. For anything else, its places in `items`.
    span: Span,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    String,
    Strings,
    MixedList,
    Other,
}

/// One member's value.
#[derive(Clone, Copy)]
pub(crate) struct Claim<'a> {
    claims: &'a Claims,
    value: Value,
}

impl Claims {
    /// Fails unless `json` is an object in which no member repeats, at any depth.
    pub(crate) fn parse(json: Vec<u8>) -> Option<Self> {
        let mut text = String::from_utf8(json).ok()?;
        let json_length = text.len();
        // Spans are 32 bits wide, and decoded copies at most double the text.
        u32::try_from(json_length.checked_mul(2)?).ok()?;

        let RawMembers(raw_members) = serde_json::from_str(&text).ok()?;
        let has_escapes = memchr::memchr(b'\\', text.as_bytes()).is_some();
        let mut builder = Builder { json: &text, has_escapes, decoded: String::new(), items: Vec::new() };
        let mut members = Vec::with_capacity(raw_members.len());
        for (name, value) in raw_members {
            members.push(builder.member(name, value)?);
        }
        let Builder { decoded, items, .. } = builder;
        text.push_str(&decoded);

        let mut names: Vec<&str> = members.iter().map(|member| member.name.of(&text)).collect();
        let mut known = [None; Known::COUNT];
        for (member, name) in members.iter().zip(&names) {
            if let Some(claim) = Known::named(name) {
                known[claim as usize] = Some(member.value);
            }
        }
        names.sort_unstable_by_key(|name| (name.len(), *name));
        if names.windows(2).any(|pair| pair[0] == pair[1]) {
            return None;
        }
        Some(Self { text: text.into(), json_length, members: members.into(), items: items.into(), known })
    }

    /// Reads what the decision will, so that the CPU waits for it all at once and not piece by piece.
    pub(crate) fn prefetch(&self) {
        let bytes = self.text.as_bytes();
        let ends = self.known.iter().flatten().map(|value| value.span).chain(self.items.last().copied());
        let at = |place: u32| bytes.get(place as usize).copied().unwrap_or_default();
        std::hint::black_box(ends.fold(0, |sum, span| sum ^ at(span.0) ^ at(span.1)));
    }

    pub(crate) fn known(&self, name: Known) -> Option<Claim<'_>> {
        Some(Claim { claims: self, value: self.known[name as usize]? })
    }

    pub(crate) fn named(&self, name: &str) -> Option<Claim<'_>> {
        if let Some(known) = Known::named(name) {
            return self.known(known);
        }
        Some(Claim { claims: self, value: self.member(name)?.value })
    }

    /// The value as the token spelt it.
    pub(super) fn raw(&self, name: &str) -> Option<&str> {
        Some(self.member(name)?.raw.of(&self.text))
    }

    fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name.range().len() == name.len() && member.name.of(&self.text) == name)
    }

    /// The claim, if it is a string and not empty.
    pub(crate) fn text(&self, name: Known) -> Option<&str> {
        self.known(name)?.as_text()
    }

    pub(crate) fn named_text(&self, name: &str) -> Option<&str> {
        self.named(name)?.as_text()
    }

    pub(crate) fn json(&self) -> &str {
        self.text.get(..self.json_length).unwrap_or_default()
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.text.len() + size_of_val(&*self.members) + size_of_val(&*self.items)
    }
}

impl<'a> Claim<'a> {
    pub(crate) fn as_str(self) -> Option<&'a str> {
        (self.value.kind == Kind::String).then(|| self.value.span.of(&self.claims.text))
    }

    fn as_text(self) -> Option<&'a str> {
        self.as_str().filter(|text| !text.is_empty())
    }

    pub(crate) fn is_list(self) -> bool {
        matches!(self.value.kind, Kind::Strings | Kind::MixedList)
    }

    pub(crate) fn is_string_or_strings(self) -> bool {
        matches!(self.value.kind, Kind::String | Kind::Strings)
    }

    /// The value, or each item of a list: strings decoded, anything else as JSON, nulls left out.
    pub(crate) fn values(self) -> impl Iterator<Item = &'a str> + Clone {
        let text = self.as_str();
        let items = self.claims.items.get(self.value.span.range()).filter(|_| text.is_none()).unwrap_or_default();
        text.into_iter().chain(items.iter().map(|item| item.of(&self.claims.text)))
    }
}

impl Span {
    fn new(start: usize, length: usize) -> Self {
        Self(start as u32, (start + length) as u32)
    }

    fn range(self) -> Range<usize> {
        self.0 as usize..self.1 as usize
    }

    fn of(self, text: &str) -> &str {
        text.get(self.range()).unwrap_or_default()
    }
}

struct Builder<'a> {
    json: &'a str,
    has_escapes: bool,
    decoded: String,
    items: Vec<Span>,
}

impl Builder<'_> {
    fn member(&mut self, name: &RawValue, value: &RawValue) -> Option<Member> {
        let (raw, first_item) = (value.get(), self.items.len());
        let (name, raw_span) = (self.decode(name.get())?, self.locate(raw)?);
        if raw.starts_with('"') {
            return Some(Member { name, raw: raw_span, value: Value { span: self.decode(raw)?, kind: Kind::String } });
        }
        if raw.contains('{') {
            serde_json::from_str::<NoRepeats>(raw).ok()?;
        }
        let kind = if raw.starts_with('[') {
            let list: Vec<&RawValue> = serde_json::from_str(raw).ok()?;
            for item in &list {
                self.push_item(item.get())?;
            }
            let all_strings = list.iter().all(|item| item.get().starts_with('"'));
            if all_strings { Kind::Strings } else { Kind::MixedList }
        } else {
            self.push_item(raw)?;
            Kind::Other
        };
        let span = Span::new(first_item, self.items.len() - first_item);
        Some(Member { name, raw: raw_span, value: Value { span, kind } })
    }

    fn push_item(&mut self, raw: &str) -> Option<()> {
        if raw != "null" {
            let span = self.decode(raw)?;
            self.items.push(span);
        }
        Some(())
    }

    fn decode(&mut self, raw: &str) -> Option<Span> {
        let Some(inner) = raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
            return self.locate(raw);
        };
        if !self.has_escapes || !inner.contains('\\') {
            return self.locate(inner);
        }
        let decoded: String = serde_json::from_str(raw).ok()?;
        let span = Span::new(self.json.len() + self.decoded.len(), decoded.len());
        self.decoded.push_str(&decoded);
        Some(span)
    }

    /// `part` is a slice of the JSON.
    fn locate(&self, part: &str) -> Option<Span> {
        let start = part.as_ptr().addr().checked_sub(self.json.as_ptr().addr())?;
        Some(Span::new(start, part.len()))
    }
}

struct RawMembers<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for RawMembers<'de> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(32)))
    }
}

impl<'de> Visitor<'de> for RawMembers<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Any JSON whose objects name each member once.
struct NoRepeats;

impl<'de> Deserialize<'de> for NoRepeats {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($value:ty)?))*) => {
        $(fn $method<E>(self $(, _: $value)?) -> Result<Self, E> { Ok(self) })*
    };
}

impl<'de> Visitor<'de> for NoRepeats {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    accept!(visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        while list.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self, A::Error> {
        let mut names = HashSet::new();
        while let Some((name, Self)) = map.next_entry::<Cow<'_, str>, Self>()? {
            if !names.insert(name) {
                return Err(A::Error::custom("repeated member"));
            }
        }
        Ok(self)
    }
}
