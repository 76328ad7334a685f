//! Which tenants may manage a resource.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};

use crate::text::sha256;

/// The config's `owners` and its `owners_file`. No id is in both.
#[derive(Default)]
pub(crate) struct Owners {
    pub(crate) inline: OwnerTable,
    pub(crate) file: Arc<OwnerTable>,
}

/// Maps resource ids to tenants in just two allocations, so a million ids cost about 90 MB and are freed at once.
#[derive(Default)]
pub(crate) struct OwnerTable {
    /// Maps the first half of an id's SHA-256 to the start and end of its part of `tenants`.
    by_id: HashMap<[u8; 16], (u32, u32)>,
    /// The tenants of all ids in one string. A newline follows each tenant.
    tenants: String,
    /// The ids themselves, which only `diff` needs.
    ids: Option<Vec<Box<str>>>,
}

impl Owners {
    pub(crate) fn of(&self, id: &str) -> Option<impl Iterator<Item = &str> + use<'_>> {
        let key = key(id);
        Some(
            self.inline
                .find(&key)
                .or_else(|| self.file.find(&key))?
                .split_terminator('\n'),
        )
    }

    /// The ids, if the tables keep them.
    pub(crate) fn ids(&self) -> impl Iterator<Item = &str> {
        self.inline
            .ids
            .iter()
            .chain(&self.file.ids)
            .flatten()
            .map(AsRef::as_ref)
    }

    pub(crate) fn count(&self) -> usize {
        self.inline.by_id.len() + self.file.by_id.len()
    }
}

impl OwnerTable {
    pub(crate) fn with_capacity(ids: usize, bytes: usize) -> Self {
        Self {
            by_id: HashMap::with_capacity(ids),
            tenants: String::with_capacity(bytes),
            ids: None,
        }
    }

    pub(crate) fn keeping_ids(self, keeps_ids: bool) -> Self {
        Self {
            ids: keeps_ids.then(Vec::new),
            ..self
        }
    }

    pub(crate) fn insert(&mut self, id: &str, tenants: &[String]) -> Result<(), &'static str> {
        if id.is_empty()
            || tenants
                .iter()
                .any(|tenant| tenant.is_empty() || tenant == "*" || tenant.contains([',', ' ', '\n']))
        {
            return Err("needs a list of single tenant ids");
        }
        let Entry::Vacant(entry) = self.by_id.entry(key(id)) else {
            return Err("is listed twice (ids ignore case)");
        };
        let offset = |text: &String| u32::try_from(text.len()).map_err(|_| "does not fit: there are too many owners");
        let start = offset(&self.tenants)?;
        for tenant in tenants {
            self.tenants
                .extend(tenant.chars().map(|letter| letter.to_ascii_lowercase()).chain(['\n']));
        }
        entry.insert((start, offset(&self.tenants)?));
        self.ids.iter_mut().for_each(|ids| ids.push(id.into()));
        Ok(())
    }

    pub(crate) fn contains(&self, id: &str) -> bool {
        self.by_id.contains_key(&key(id))
    }

    fn find(&self, key: &[u8; 16]) -> Option<&str> {
        let (start, end) = self.by_id.get(key)?;
        self.tenants.get(*start as usize..*end as usize)
    }
}

fn key(id: &str) -> [u8; 16] {
    let digest = sha256(id.to_ascii_lowercase().as_bytes());
    std::array::from_fn(|place| digest[place])
}
