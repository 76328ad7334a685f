//! The `$skiptoken`: where each provider's items resume. It holds all the state, so any replica can
//! go on from it. It is not signed, so nothing in it is trusted.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::MOST_PROVIDERS;
use super::query::{LARGEST_SKIP, LARGEST_TOP};
use crate::jose::{base64url, decode_any_base64};
use crate::text::sha256;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cursor {
    /// The `$top` that providers get. It never changes, so that a page is the same when asked again.
    pub(super) step: usize,
    /// What is left of the request's `$skip`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) skip: usize,
    /// Pages in a row that had no items, since only failing providers were left.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) empty_pages: u8,
    /// By `vendor/provider`.
    pub(super) at: BTreeMap<String, Position>,
}

/// A place in a provider's items. They come in windows of `$skip` and `$top`, which the provider
/// may split into pages with next links of its own.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Position {
    /// The window's `$skip`.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) window: u32,
    /// The mark of the window's first item or, before it is known, of the last window's.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) first: Option<Mark>,
    /// The page, unless it is the window's first.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) link: Option<String>,
    /// The window's items before this page.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) before: u32,
    /// The page's items that have been given out.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) given: u32,
    /// The last of those, which finds the place again if items have been added since.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) last: Option<Mark>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) done: bool,
}

/// Recognises an item.
pub(super) type Mark = u64;

pub(super) fn mark(item: &[u8]) -> Mark {
    sha256(item).first_chunk().copied().map_or(0, u64::from_be_bytes) >> 16
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Cursor {
    pub(super) fn encode(&self) -> String {
        base64url(serde_json::to_vec(self).unwrap_or_default())
    }

    pub(super) fn decode(text: &str) -> Option<Self> {
        let cursor: Self = serde_json::from_slice(&decode_any_base64(text)?).ok()?;
        (cursor.step <= LARGEST_TOP && cursor.skip <= LARGEST_SKIP && cursor.at.len() <= MOST_PROVIDERS)
            .then_some(cursor)
    }
}
