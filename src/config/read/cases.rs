//! A file of cases for `tenantgate test`.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::extensions::Extensible;
use super::fault::Fault;
use super::outline::Outline;
use super::place::At;
use super::source::read_bytes;
use super::value::{ClaimValue, List, Map, Text, present};
use super::yaml::{self, Scale};
use crate::analysis::{Caller, Claims, Request};
use crate::error::Code;
use crate::text::{decode_text, suggest};

const LARGEST_FILE: u64 = 4 << 20;
const MOST_PAIRS: usize = 1_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CasesFile {
    config: Option<Text>,
    callers: Map<CallerEntry>,
    requests: Map<RequestForms>,
    #[serde(default)]
    admit: Map<List>,
    #[serde(default)]
    refuse: Map<Map<Text>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallerEntry {
    #[serde(default, deserialize_with = "present")]
    claims: Option<Claims>,
    #[serde(default)]
    auxiliary: Vec<Claims>,
    #[serde(default, deserialize_with = "present")]
    api_key: Option<Text>,
    #[serde(default, deserialize_with = "present")]
    address: Option<Text>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RequestEntry {
    method: Option<Text>,
    url: String,
    #[serde(default)]
    headers: Map<List<ClaimValue>>,
    body: Option<String>,
}

/// A request's entry, or its method and URL on one line.
#[derive(Default)]
struct RequestForms(RequestEntry);

pub(crate) struct Cases {
    pub(crate) config: Option<PathBuf>,
    /// An API key has only its name so far.
    pub(crate) callers: Vec<(String, Caller)>,
    pub(crate) requests: Vec<(String, Request)>,
    /// Likely mistakes, each of which makes pairs be refused, and so pass.
    pub(crate) warnings: Vec<Fault>,
    /// The pairs that are listed, by the places of their request and caller.
    expected: HashMap<(usize, usize), Expected>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Expected {
    Admitted,
    Refused(Option<Code>),
}

impl Cases {
    pub(crate) fn read(path: &Path) -> Result<Self, Fault> {
        let unread = |error| Fault::new(path, None, format!("cannot read the cases: {error}"), "check the path");
        let not_text = |line| Fault::new(path, Some(line), "this is not UTF-8 or UTF-16 text", "save it as UTF-8");
        let text = decode_text(read_bytes(path, LARGEST_FILE).map_err(unread)?).map_err(not_text)?;
        let top = At::top_of(path, yaml::parse::<Outline>(path, &text, Scale::Config)?);
        let Extensible::<CasesFile>(file) = yaml::parse(path, &text, Scale::Config)?;
        if !(1..=MOST_PAIRS).contains(&(file.callers.0.len() * file.requests.0.len())) {
            let cause = "the file has no pair of a caller and a request, or over a million";
            return Err(top.fault(cause, "list at least one of each in `callers` and `requests`"));
        }
        let mut cases = Self {
            config: file.config.map(|name| top.resolve(&name)),
            callers: each(&top.join("callers"), file.callers, caller)?,
            requests: each(&top.join("requests"), file.requests, request)?,
            warnings: Vec::new(),
            expected: HashMap::new(),
        };
        cases.warnings = cases.doubts(&top);
        for (request, callers) in file.admit.0 {
            let at = top.join("admit").join(&request);
            let callers = callers.0.into_iter().map(|name| (name.0, Expected::Admitted));
            cases.expect(&at, callers.collect())?;
        }
        for (request, callers) in file.refuse.0 {
            let at = top.join("refuse").join(&request);
            cases.expect(&at, each(&at, callers, code)?)?;
        }
        Ok(cases)
    }

    /// Each pair that `admit` does not list must be refused.
    pub(crate) fn expected(&self, request: usize, caller: usize) -> Expected {
        self.expected
            .get(&(request, caller))
            .copied()
            .unwrap_or(Expected::Refused(None))
    }

    fn doubts(&self, top: &At) -> Vec<Fault> {
        let mut doubts = Vec::new();
        for (name, Caller { claims, auxiliary, .. }) in &self.callers {
            let at = top.join("callers").join(name);
            for claims in claims.iter().chain(auxiliary) {
                let empty = claims
                    .iter()
                    .filter(|(name, value)| value.is_null() && !["exp", "iat"].contains(&name.as_str()));
                let remedy = "put a space after each colon, and write several values as [a, b]";
                doubts.extend(empty.map(|(claim, _)| {
                    at.fault(
                        format!("the claim `{claim}` of `{name}` has no value, and is left out"),
                        remedy,
                    )
                }));
                doubts.extend((!claims.contains_key("iss")).then(|| {
                    at.fault(
                        format!("a token of `{name}` has no iss, so every route refuses it"),
                        "add iss",
                    )
                }));
            }
        }
        for (name, request) in &self.requests {
            let doubt = crate::config::compile::doubt_of_method(request.head.method.as_str());
            doubts.extend(doubt.map(|own| {
                top.join("requests")
                    .join(name)
                    .fault(format!("`{}` {}", own.text, own.fault), own.remedy)
            }));
        }
        doubts
    }

    fn expect(&mut self, at: &At, callers: Vec<(String, Expected)>) -> Result<(), Fault> {
        let request = place(at, "requests", &self.requests, at.key())?;
        for (name, expected) in callers {
            let pair = (request, place(at, "callers", &self.callers, &name)?);
            if self
                .expected
                .insert(pair, expected)
                .is_some_and(|other| other != expected)
            {
                return Err(at.fault(
                    format!("`{name}` is in both `admit` and `refuse` for `{}`", at.key()),
                    "keep one of them",
                ));
            }
        }
        Ok(())
    }
}

fn place<T>(at: &At, section: &str, all: &[(String, T)], name: &str) -> Result<usize, Fault> {
    let names = || all.iter().map(|(own, _)| own.as_str());
    let unknown = || at.fault(format!("`{name}` is not in `{section}`"), suggest(name, names()));
    names().position(|own| own == name).ok_or_else(unknown)
}

fn each<E, T>(at: &At, entries: Map<E>, read: fn(&At, E) -> Result<T, Fault>) -> Result<Vec<(String, T)>, Fault> {
    let named = |(name, entry): (String, E)| read(&at.join(&name), entry).map(|own| (name, own));
    entries.0.into_iter().map(named).collect()
}

fn code(at: &At, name: Text) -> Result<Expected, Fault> {
    let code = Code::ALL.iter().find(|own| own.name() == *name);
    let unknown = || {
        at.fault(
            format!("`{}` is not an error code", *name),
            suggest(&name, Code::ALL.iter().map(|own| own.name())),
        )
    };
    Ok(Expected::Refused(Some(*code.ok_or_else(unknown)?)))
}

fn caller(at: &At, entry: CallerEntry) -> Result<Caller, Fault> {
    let address = entry.address.map(|own| own.parse::<IpAddr>()).transpose();
    Ok(Caller {
        claims: entry.claims,
        auxiliary: entry.auxiliary,
        api_key: entry.api_key.map(|name| (name.0, Vec::new())),
        address: address.map_err(|_| {
            at.join("address")
                .fault("`address` is not one IP address", "write one such as 203.0.113.7")
        })?,
    })
}

fn request(at: &At, RequestForms(entry): RequestForms) -> Result<Request, Fault> {
    let fault = |cause: &str| {
        let remedy = "write METHOD URL, or {method: PUT, url: URL, headers: {NAME: VALUE}, body: TEXT}";
        at.fault(format!("in the request `{}`, {cause}", at.key()), remedy)
    };
    let usual = if entry.body.is_some() {
        Method::POST
    } else {
        Method::GET
    };
    let method = entry.method.map_or(Ok(usual), |own| own.to_ascii_uppercase().parse());
    let mut headers = HeaderMap::new();
    for (name, values) in entry.headers.0 {
        for value in values.0 {
            if value
                .split_whitespace()
                .any(|word| word.starts_with("eyJ") && word.contains('.'))
            {
                return Err(at.fault(
                    format!("the header `{name}` holds a token, which a test has no key for"),
                    "give its claims in a caller's `claims`",
                ));
            }
            let line = name.parse::<HeaderName>().ok().zip(HeaderValue::try_from(value.0).ok());
            let added = line.and_then(|(name, value)| headers.try_append(name, value).ok());
            added.ok_or_else(|| fault(&format!("the header `{name}` cannot be sent")))?;
        }
    }
    let method = method.map_err(|_| fault("the method cannot be read"))?;
    Request::new(method, entry.url.trim(), headers, entry.body.map(Into::into)).map_err(|cause| fault(&cause))
}

impl<'de> Deserialize<'de> for RequestForms {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for RequestForms {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("METHOD URL, or a mapping")
    }

    fn visit_str<E: Error>(self, line: &str) -> Result<Self, E> {
        let (method, url) = line.trim().split_once([' ', '\t']).unwrap_or(("GET", line));
        Ok(Self(RequestEntry {
            method: Some(Text(method.into())),
            url: url.into(),
            ..self.0
        }))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        RequestEntry::deserialize(MapAccessDeserializer::new(map)).map(Self)
    }
}
