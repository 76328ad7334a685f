//! Finds linked resource ids in a JSON body, in one pass and without building a tree.

use std::fmt;

use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};

use crate::error::{Code, Refusal};
use crate::text::fold_name;

const DEEPEST: usize = 64;

/// Where ids stand in a body, such as `properties.interfaces[*].id`.
#[derive(PartialEq)]
pub(crate) struct BodyPath(Vec<Step>);

#[derive(PartialEq)]
enum Step {
    Member(String),
    EachItem,
}

impl BodyPath {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut steps = Vec::new();
        for part in text.strip_prefix("$.").unwrap_or(text).split('.') {
            let name = part.trim_end_matches("[*]");
            if name.contains(['[', ']', '*']) || (name.is_empty() && (part.is_empty() || !steps.is_empty())) {
                return None;
            }
            steps.extend((!name.is_empty()).then(|| Step::Member(fold_name(name))));
            steps.extend(part.matches("[*]").map(|_| Step::EachItem));
        }
        Some(Self(steps))
    }
}

pub(super) enum Place {
    /// A path leads to it, through any repeat of a name.
    Listed,
    Other,
}

/// Calls `visit` with every string and member name.
pub(super) fn scan(
    body: &[u8],
    paths: &[BodyPath],
    visit: &mut dyn FnMut(&str, Place) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let unreadable = || invalid("The body is not UTF-8 JSON, so it cannot be inspected for linked resources");
    let text = str::from_utf8(body)
        .map_err(|_| unreadable())?
        .trim_start_matches('\u{feff}');
    if text.trim_ascii().is_empty() {
        return Ok(());
    }
    let mut scan = Scan { visit, refusal: None };
    let root = Value {
        scan: &mut scan,
        rests: &paths.iter().map(|path| &path.0[..]).collect::<Vec<_>>(),
        depth: 0,
    };
    let mut json = serde_json::Deserializer::from_str(text);
    let parsed = root.deserialize(&mut json).and_then(|()| json.end());
    parsed.map_err(|_| scan.refusal.unwrap_or_else(unreadable))
}

struct Scan<'v> {
    visit: &'v mut dyn FnMut(&str, Place) -> Result<(), Refusal>,
    /// Why the parse was stopped, which serde's error cannot carry.
    refusal: Option<Refusal>,
}

/// One JSON value, with what remains of each path that led to it.
struct Value<'s, 'v, 'p> {
    scan: &'s mut Scan<'v>,
    rests: &'s [&'p [Step]],
    depth: usize,
}

impl Value<'_, '_, '_> {
    fn stop<E: Error>(&mut self, refusal: Refusal) -> E {
        self.scan.refusal = Some(refusal);
        E::custom("stopped")
    }

    /// Lenient backends coerce types, so a value that a path cannot follow is refused, not skipped.
    fn expect<E: Error>(&mut self, fits: impl Fn(&[Step]) -> bool) -> Result<(), E> {
        if self.rests.is_empty() || self.rests.iter().any(|rest| fits(rest)) {
            Ok(())
        } else {
            Err(self.stop(invalid(
                "A linked resource id, or a value that holds one, has the wrong type",
            )))
        }
    }

    fn descend<E: Error>(&mut self) -> Result<usize, E> {
        if self.depth < DEEPEST {
            Ok(self.depth + 1)
        } else {
            Err(self.stop(invalid("The body is nested more than 64 deep")))
        }
    }
}

impl<'de> DeserializeSeed<'de> for Value<'_, '_, '_> {
    type Value = ();

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! never_an_id {
    ($($method:ident($value:ty))*) => {
        $(fn $method<E: Error>(mut self, _: $value) -> Result<(), E> { self.expect(|_| false) })*
    };
}

impl<'de> Visitor<'de> for Value<'_, '_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    never_an_id!(visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64));

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_str<E: Error>(mut self, id: &str) -> Result<(), E> {
        self.expect(<[Step]>::is_empty)?;
        let place = if self.rests.is_empty() {
            Place::Other
        } else {
            Place::Listed
        };
        (self.scan.visit)(id, place).map_err(|refusal| self.stop(refusal))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        self.expect(|rest| matches!(rest, [Step::EachItem, ..]))?;
        let depth = self.descend()?;
        let follow = self.rests.iter().filter_map(|rest| match rest {
            [Step::EachItem, rest @ ..] => Some(rest),
            _ => None,
        });
        let rests: Vec<_> = follow.collect();
        while list
            .next_element_seed(Value {
                scan: self.scan,
                rests: &rests,
                depth,
            })?
            .is_some()
        {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        self.expect(|rest| matches!(rest, [Step::Member(_), ..]))?;
        let depth = self.descend()?;
        while let Some(name) = map.next_key::<String>()? {
            (self.scan.visit)(&name, Place::Other).map_err(|refusal| self.stop::<A::Error>(refusal))?;
            let name = if self.rests.is_empty() { name } else { fold_name(&name) };
            let follow = self.rests.iter().filter_map(|rest| match rest {
                [Step::Member(own), rest @ ..] if *own == name => Some(rest),
                _ => None,
            });
            map.next_value_seed(Value {
                scan: self.scan,
                rests: &follow.collect::<Vec<_>>(),
                depth,
            })?;
        }
        Ok(())
    }
}

pub(super) fn invalid(reason: &'static str) -> Refusal {
    Code::LinkedResourceInvalid.because(reason)
}
