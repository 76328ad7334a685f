//! `revoked_file`.

use std::sync::Arc;

use serde::Deserialize;

use super::loader::{Document, Loader, TABLE_FILE};
use crate::config::Fault;
use crate::config::read::source::Ending;
use crate::config::read::value::{List, Map, Moment, Text, present};
use crate::config::read::yaml::{self, Scale};
use crate::revocation::{Field, Revoked, Selector};
use crate::text::{quote, sha256};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RevokedFile {
    #[serde(default)]
    tokens: List,
    #[serde(default)]
    subjects: Map<Moment>,
    callers: Option<Vec<Caller>>,
}

/// An id with no value is a fault, since without it the entry would cover more callers than its author meant.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallerEntry {
    #[serde(default, deserialize_with = "present")]
    iss: Option<Text>,
    #[serde(default, deserialize_with = "present")]
    tenant: Option<Text>,
    #[serde(default, deserialize_with = "present")]
    subject: Option<Text>,
    #[serde(default, deserialize_with = "present")]
    client: Option<Text>,
    #[serde(default, deserialize_with = "present")]
    token: Option<Text>,
    #[serde(default, deserialize_with = "present")]
    session: Option<Text>,
    #[serde(default, deserialize_with = "present")]
    before: Option<Moment>,
}

#[derive(Deserialize)]
#[serde(try_from = "CallerEntry")]
struct Caller(Selector);

impl TryFrom<CallerEntry> for Caller {
    type Error = &'static str;

    fn try_from(entry: CallerEntry) -> Result<Self, Self::Error> {
        let id = |text: Option<Text>| text.map(|text| text.0);
        let selector = Selector {
            iss: id(entry.iss),
            tenant: id(entry.tenant),
            subject: id(entry.subject),
            client: id(entry.client),
            token: id(entry.token),
            session: id(entry.session),
            before_ms: entry.before.map(|time| (time.0 * 1000.0).round() as i64),
        };
        if selector.ids().is_empty() {
            return Err("an entry of `callers` needs one or more of iss, tenant, subject, client, token and session");
        }
        Ok(Self(selector))
    }
}

pub(super) fn compile(loader: &mut Loader<'_>, name: Option<&str>) -> Option<(Arc<Revoked>, Option<Ending>)> {
    let Some(name) = name else {
        return Some((Arc::default(), None));
    };
    let document = loader.read(&loader.top.join("revoked_file"), name, TABLE_FILE)?;
    let earlier = loader
        .registry
        .sources()
        .filter(|own| own.revoked_file.as_deref() == Some(name));
    let ending = loader.accept(document.check_whole(earlier.and_then(|own| own.revoked_ending.as_ref())))?;
    let file: RevokedFile = loader.accept(yaml::parse(&document.path, &document.text, Scale::Table))?;
    loader.accept(check_token_ids(&document, &file.tokens))?;
    let callers = file.callers.iter().flatten().map(|caller| &caller.0);
    let mut ids = (file.tokens.0.iter().map(|id| id.as_str()))
        .chain(file.subjects.0.iter().map(|(id, _)| id.as_str()))
        .chain(callers.clone().flat_map(Selector::ids).map(|(_, id)| id));
    if let Some(id) = ids.find(|id| Selector::is_no_id(id)) {
        let cause = format!(
            "{} is a pattern or a whole token, and revokes only an id that is just that text",
            quote(id)
        );
        let remedy = "list each jti or uti in `tokens`, and each subject in `subjects`";
        loader.warnings.push(document.fault(cause, remedy));
    }
    let mut list = Revoked::default();
    for id in &file.tokens.0 {
        list.add(&[(Field::Token, id)], None);
    }
    for (id, before) in &file.subjects.0 {
        list.add_subject(id, before.0);
    }
    callers.for_each(|selector| selector.add_to(&mut list));
    list.digest = sha256(document.text.as_bytes());
    Some((Arc::new(list), Some(ending)))
}

fn check_token_ids(document: &Document, tokens: &List) -> Result<(), Fault> {
    let Some(ids) = tokens.0.iter().find(|id| id.contains([',', ' '])) else {
        return Ok(());
    };
    let line = (1..)
        .zip(document.text.lines())
        .find(|(_, line)| ids.split([',', ' ']).next().is_some_and(|first| line.contains(first)));
    Err(Fault::new(
        &document.path,
        line.map(|(number, _)| number),
        format!("{} is not one token id, so it would revoke nothing", quote(ids)),
        "write a list: tokens: [a, b]",
    ))
}
