//! A JSON object parsed once into a compact form, since thousands of them stay in the cache.

mod names;
mod no_repeats;
mod read;
mod withheld;

use std::ops::Range;

/// Values nested deeper are not indexed, since each level is one more pass over its text.
const DEEPEST_INDEXED: usize = 8;

/// The members of a token's payload or header.
#[derive(Debug)]
pub(crate) struct Claims {
    /// The JSON, followed by the decoded form of each string that had escapes.
    text: Box<str>,
    json_length: usize,
    /// The members of nested values come first. The top-level members begin at index `top`.
    members: Box<[Member]>,
    top: u32,
    items: Box<[Span]>,
    /// A copy of each `Known` claim's value. A cached token is rarely in the CPU cache, so each pointer costs time.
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
    Cid "cid" Nonce "nonce" AuthTime "auth_time" Amr "amr" Tfp "tfp" Sid "sid"
}

#[derive(Clone, Copy, Debug)]
struct Span(u32, u32);

#[derive(Clone, Copy, Debug)]
struct Member {
    name: Span,
    value: Value,
}

#[derive(Clone, Copy, Debug)]
struct Value {
    /// For a string, this is a range of `text`. For anything else, it is a range of `items`. For an object or a mixed
    /// list, the item just after that range is the range of its children in `members`.
    span: Span,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    String,
    Strings,
    MixedList,
    Object,
    Other,
}

/// One member's value.
#[derive(Clone, Copy)]
pub(crate) struct Claim<'a> {
    claims: &'a Claims,
    value: Value,
}

impl Claims {
    /// Touches the claims that the decision will read, so that the CPU's cache misses overlap.
    pub(crate) fn prefetch(&self) {
        let bytes = self.text.as_bytes();
        let ends = self
            .known
            .iter()
            .flatten()
            .map(|value| value.span)
            .chain(self.items.last().copied());
        let at = |place: u32| bytes.get(place as usize).copied().unwrap_or_default();
        std::hint::black_box(ends.fold(0, |sum, span| sum ^ at(span.0) ^ at(span.1)));
    }

    pub(crate) fn known(&self, name: Known) -> Option<Claim<'_>> {
        Some(Claim {
            claims: self,
            value: self.known[name as usize]?,
        })
    }

    fn children(&self, value: Value) -> &[Member] {
        if !matches!(value.kind, Kind::Object | Kind::MixedList) {
            return &[];
        }
        let places = self.items.get(value.span.range().end);
        places
            .and_then(|places| self.members.get(places.range()))
            .unwrap_or_default()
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

    pub(crate) fn as_number(self) -> Option<f64> {
        self.values()
            .next()
            .filter(|_| self.value.kind == Kind::Other)?
            .parse()
            .ok()
    }

    pub(crate) fn is_null(self) -> bool {
        self.value.kind == Kind::Other && self.value.span.range().is_empty()
    }

    /// The names of an object's members, except those whose value is false or null.
    pub(crate) fn granted_names(self) -> impl Iterator<Item = &'a str> {
        let claims = self.claims;
        let members = if self.value.kind == Kind::Object {
            claims.children(self.value)
        } else {
            &[]
        };
        let is_granted = move |member: &&Member| {
            let claim = Claim {
                claims,
                value: member.value,
            };
            member.value.kind != Kind::Other || claim.values().any(|value| value != "false")
        };
        members
            .iter()
            .filter(is_granted)
            .map(|member| member.name.of(&claims.text))
    }

    pub(crate) fn is_list(self) -> bool {
        matches!(self.value.kind, Kind::Strings | Kind::MixedList)
    }

    pub(crate) fn is_string_or_strings(self) -> bool {
        matches!(self.value.kind, Kind::String | Kind::Strings)
    }

    /// Yields the value, or each item of a list. Strings are decoded, nulls are skipped, and the rest is JSON text.
    pub(crate) fn values(self) -> impl Iterator<Item = &'a str> + Clone {
        let text = self.as_str();
        let items = self
            .claims
            .items
            .get(self.value.span.range())
            .filter(|_| text.is_none())
            .unwrap_or_default();
        text.into_iter()
            .chain(items.iter().map(|item| item.of(&self.claims.text)))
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
