//! Whose bucket a request draws on.

use std::borrow::Cow;

use http::HeaderMap;
use ipnet::IpNet;

use super::{Part, RouteLimit};
use crate::auth::Principal;
use crate::jose::Known;
use crate::net::peer::{Peer, client_network};
use crate::tenant::Tenant;
use crate::text::{fold_case, quote};

/// The parts of a request that a bucket's key is made from.
pub(crate) struct KeyInputs<'a> {
    pub(crate) caller: Option<&'a Principal<'a>>,
    /// The entry of the caller's tenant.
    pub(crate) tenant: Option<&'a Tenant>,
    /// Whether report mode has waived a refusal.
    pub(crate) is_reported: bool,
    pub(crate) captures: &'a [String],
    pub(crate) peer: &'a Peer,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) trusted_proxies: &'a [IpNet],
}

impl KeyInputs<'_> {
    /// Builds the bucket's key. It is the same on every replica, and different for any two lists of values.
    pub(super) fn key(&self, own: &RouteLimit) -> Vec<u8> {
        let mut key = Vec::with_capacity(160);
        let mut add = |text: &str| {
            key.extend(text.as_bytes());
            // This byte is a safe separator, since no UTF-8 text holds it.
            key.push(0xff);
        };
        add(&own.limit.name);
        self.visit(own, |label, value| {
            add(label);
            add(value);
        });
        key
    }

    pub(super) fn describe(&self, own: &RouteLimit) -> String {
        let mut values = Vec::new();
        self.visit(own, |label, value| values.push(format!("{label} {}", quote(value))));
        if values.is_empty() {
            return "one bucket for all".into();
        }
        format!("the bucket of {}", values.join(", "))
    }

    fn visit(&self, own: &RouteLimit, mut take: impl FnMut(&str, &str)) {
        // Report mode lets a forged token through, which must not spend a quota that real callers share.
        let mut counts_by_address = self.is_reported;
        for part in &own.by {
            match (part, self.caller) {
                (Part::Capture(name, place), _) => {
                    take(name, &fold_case(self.captures.get(*place).map_or("", String::as_str)));
                }
                (Part::Address, _) | (_, None) => counts_by_address = true,
                // A tenant with an entry has one quota, whichever of its issuers or keys a caller uses.
                (Part::Tenant, Some(caller)) if self.tenant.is_some() => take("tenant", &lower_case(caller.tenant())),
                (_, Some(caller)) => visit_identity(part, caller, &mut take),
            }
        }
        if counts_by_address {
            let address = self.peer.client_address(self.headers, self.trusted_proxies);
            take("address", &client_network(address).to_string());
        }
    }
}

fn visit_identity(part: &Part, caller: &Principal<'_>, take: &mut impl FnMut(&str, &str)) {
    let (claims, issuer) = (caller.claims(), caller.issuer());
    // A key is its own client. Another file may give its name to another tenant's key.
    if *part != Part::Tenant && caller.is_an_api_key() {
        take("tenant", &lower_case(caller.tenant()));
        return take("subject", &caller.subject().unwrap_or_default());
    }
    if *part == Part::Subject {
        take("iss", claims.text(Known::Iss).unwrap_or_default());
        return take("subject", &caller.subject().unwrap_or_default());
    }
    take("issuer", issuer.map_or("", |issuer| &issuer.name));
    // Whoever owns a tenant's keys can sign any client id, and so could spend another tenant's quota.
    if *part == Part::Tenant || issuer.is_some_and(|issuer| issuer.has_tenants_keys()) {
        take("tenant", &lower_case(caller.tenant()));
    }
    if *part == Part::Client {
        take("client", &lower_case(caller.client()));
    }
}

fn lower_case(id: Option<&str>) -> Cow<'_, str> {
    let id = id.unwrap_or_default();
    if id.bytes().any(|byte| byte.is_ascii_uppercase()) {
        id.to_ascii_lowercase().into()
    } else {
        id.into()
    }
}
