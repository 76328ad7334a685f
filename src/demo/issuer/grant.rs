//! The grant from which a token's claims are made.

use crate::demo::world::{Tenant, User};

pub(super) const LIFETIME_SECONDS: i64 = 3600;

#[derive(Clone)]
pub(in crate::demo) struct Grant {
    pub(in crate::demo) tenant: &'static Tenant,
    pub(in crate::demo) client: &'static str,
    /// `None` for an app-only token.
    pub(in crate::demo) user: Option<&'static User>,
    pub(in crate::demo) resource: String,
    pub(in crate::demo) scopes: Vec<String>,
    /// The token's life in seconds. A negative one makes a token that has already expired.
    pub(in crate::demo) lifetime: i64,
    pub(in crate::demo) is_v2: bool,
    pub(in crate::demo) is_encrypted: bool,
    pub(in crate::demo) wants_id_token: bool,
    pub(in crate::demo) wants_refresh_token: bool,
}

impl Grant {
    pub(in crate::demo) fn new(tenant: &'static Tenant, client: &'static str, resource: &str) -> Self {
        Self {
            tenant,
            client,
            user: None,
            resource: resource.into(),
            scopes: Vec::new(),
            lifetime: LIFETIME_SECONDS,
            is_v2: true,
            is_encrypted: false,
            wants_id_token: false,
            wants_refresh_token: false,
        }
    }
}
