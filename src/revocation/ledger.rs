//! The revocations that replicas share, as the store holds them. Any two copies merge to the same result.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Field, Revoked};
use crate::redact::API_KEY_PREFIX;
use crate::text::sha256;

/// Whom one revocation covers. All of its ids must match.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Selector {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) iss: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) session: Option<String>,
    /// Milliseconds since the epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) before_ms: Option<i64>,
}

/// All that has been ordered for one selector. Its times are the store's, in milliseconds.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Orders {
    /// When each revocation was given, and when it ends. One that is undone stays, so that no copy brings it back.
    revocations: BTreeSet<(u64, u64)>,
    undone_ms: u64,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Ledger(pub(super) BTreeMap<Selector, Orders>);

impl Selector {
    pub(crate) fn ids(&self) -> Vec<(Field, &str)> {
        let all = [
            (Field::Iss, &self.iss),
            (Field::Tenant, &self.tenant),
            (Field::Subject, &self.subject),
            (Field::Client, &self.client),
            (Field::Token, &self.token),
            (Field::Session, &self.session),
        ];
        let named = all.into_iter().filter_map(|(field, id)| Some((field, id.as_deref()?)));
        named.collect()
    }

    /// Whether `text` is a pattern, or a whole token or API key, which someone may have taken for an id.
    pub(crate) fn is_no_id(text: &str) -> bool {
        let is_a_key = text.starts_with(API_KEY_PREFIX) && text.len() > 64;
        text.contains('*') || is_a_key || (text.starts_with("eyJ") && text.matches('.').count() >= 2)
    }

    /// Whether both cover the same credentials, however they are spelt.
    pub(super) fn means_the_same_as(&self, other: &Self) -> bool {
        let folded = |own: &Self| -> Vec<_> {
            let ids = own.ids().into_iter();
            ids.map(|(field, id)| (field, field.fold(id).into_owned())).collect()
        };
        self.before_ms == other.before_ms && folded(self) == folded(other)
    }

    /// A selector with no id would cover everyone, so it is left out.
    pub(crate) fn add_to(&self, list: &mut Revoked) {
        let ids = self.ids();
        if !ids.is_empty() {
            list.add(&ids, self.before_ms.map(|time| time as f64 / 1000.0));
        }
    }
}

impl Orders {
    /// When the last of the revocations that are in force ends.
    pub(super) fn until_ms(&self) -> Option<u64> {
        let in_force = self.revocations.iter().filter(|(given, _)| *given > self.undone_ms);
        in_force.map(|(_, until)| *until).max()
    }

    pub(super) fn revoke(&mut self, now_ms: u64, until_ms: u64) {
        self.revocations
            .insert((now_ms.max(self.undone_ms.saturating_add(1)), until_ms));
        self.drop_the_covered();
    }

    pub(super) fn undo(&mut self, now_ms: u64) {
        let last_given = self.revocations.last().map_or(0, |(given, _)| *given);
        self.undone_ms = self.undone_ms.max(now_ms).max(last_given);
    }

    /// A revocation says nothing beside a later one that lasts as long.
    fn drop_the_covered(&mut self) {
        let (all, mut longest) = (std::mem::take(&mut self.revocations), 0);
        for (given, until) in all.into_iter().rev() {
            if until > longest {
                longest = until;
                self.revocations.insert((given, until));
            }
        }
    }
}

impl Ledger {
    pub(super) fn parse(json: &str) -> Option<Self> {
        let pairs: Vec<(Selector, Orders)> = serde_json::from_str(json).ok()?;
        Some(Self(pairs.into_iter().collect()))
    }

    pub(super) fn to_json(&self) -> String {
        serde_json::to_string(&Vec::from_iter(&self.0)).unwrap_or_default()
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (selector, theirs) in &other.0 {
            let own = self.0.entry(selector.clone()).or_default();
            own.undone_ms = own.undone_ms.max(theirs.undone_ms);
            own.revocations.extend(&theirs.revocations);
            own.drop_the_covered();
        }
    }

    /// Returns whether any revocation had run out.
    pub(super) fn forget_ended(&mut self, now_ms: u64) -> bool {
        let mut ended = 0;
        self.0.retain(|_, orders| {
            ended += orders.revocations.extract_if(.., |(_, until)| *until <= now_ms).count();
            !orders.revocations.is_empty()
        });
        ended > 0
    }

    /// When nothing of the ledger need be remembered any more.
    pub(super) fn end_ms(&self) -> u64 {
        let all = self.0.values().flat_map(|orders| &orders.revocations);
        all.map(|(_, until)| *until).max().unwrap_or(0)
    }

    /// Each selector that is revoked, and until when.
    pub(crate) fn in_force(&self) -> impl Iterator<Item = (&Selector, u64)> {
        self.0
            .iter()
            .filter_map(|(selector, orders)| Some((selector, orders.until_ms()?)))
    }

    /// Returns `None` if nothing is revoked.
    pub(super) fn compile(&self) -> Option<Revoked> {
        let selectors: Vec<_> = self.in_force().map(|(selector, _)| selector).collect();
        let mut list = Revoked::default();
        selectors.iter().for_each(|selector| selector.add_to(&mut list));
        list.digest = sha256(&serde_json::to_vec(&selectors).unwrap_or_default());
        (!list.is_empty()).then_some(list)
    }
}
