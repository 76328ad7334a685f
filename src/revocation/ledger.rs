//! The revocations that replicas share, as the store holds them. Any two copies merge to the same result.

use std::collections::BTreeMap;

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

/// The latest word on one selector. Its times are the store's, in milliseconds. Of two orders, the greater counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) given_ms: u64,
    /// An undone revocation is remembered, so that no older copy brings it back.
    pub(crate) is_in_force: bool,
    pub(crate) until_ms: u64,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Ledger(pub(super) BTreeMap<Selector, Order>);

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

impl Ledger {
    pub(super) fn parse(json: &str) -> Option<Self> {
        let pairs: Vec<(Selector, Order)> = serde_json::from_str(json).ok()?;
        Some(Self(pairs.into_iter().collect()))
    }

    pub(super) fn to_json(&self) -> String {
        serde_json::to_string(&Vec::from_iter(&self.0)).unwrap_or_default()
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (selector, order) in &other.0 {
            let own = self.0.entry(selector.clone()).or_insert(*order);
            *own = (*own).max(*order);
        }
    }

    /// Returns whether any order had run out.
    pub(super) fn forget_ended(&mut self, now_ms: u64) -> bool {
        self.0.extract_if(.., |_, order| order.until_ms <= now_ms).count() > 0
    }

    pub(crate) fn in_force(&self) -> impl Iterator<Item = (&Selector, &Order)> {
        self.0.iter().filter(|(_, order)| order.is_in_force)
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
