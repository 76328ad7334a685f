//! What `/status` and `/tenants/ID` say of this replica.

use serde_json::{Value, json};

use super::gateway::Gateway;
use crate::config::Fault;
use crate::issuer::Issuer;
use crate::jose::KeySet;
use crate::tenant::Listing;
use crate::text::{sha256, short_digest};

pub(super) fn of_gateway(gateway: &Gateway, faults: &[Fault]) -> Value {
    let snapshot = gateway.snapshot();
    let shared = gateway.services.auth_state.shared_revocations.load();
    let revocations = [
        snapshot.revoked.digest,
        shared.as_ref().map(|list| list.digest).unwrap_or_default(),
    ];
    let shown = |fault: &Fault| json!({"tenant": fault.tenant, "place": fault.place(), "cause": fault.cause, "remedy": fault.remedy});
    json!({
        "config": snapshot.config.digest,
        "tenants": short_digest(&snapshot.tenants.digest),
        "revocations": short_digest(&sha256(revocations.as_flattened())),
        "faults": faults.iter().map(shown).collect::<Value>(),
    })
}

pub(super) fn of_tenant(listing: &Listing) -> Value {
    json!({
        "id": &*listing.id,
        "state": listing.state().name(),
        "is_admitted": listing.entry.is_some() && !listing.is_suspended,
        "fault": listing.fault,
        "keys": listing.issuers().map(|issuer| keys(issuer, &listing.id)).collect::<Value>(),
        "counts": listing.history.counts(),
        "refusals": listing.history.refusals(),
    })
}

fn keys(issuer: &Issuer, tenant: &str) -> Value {
    let (age, error) = issuer.tenant_keys().map(|keys| keys.state(tenant)).unwrap_or_default();
    let source = match issuer.tenant_keys() {
        Some(_) => "url",
        None if issuer.with_keys(KeySet::count).is_some_and(|count| count > 0) => "file",
        None => "none",
    };
    json!({
        "iss": issuer.patterns.first().map(|iss| &iss.text),
        "source": source,
        "age_seconds": age.map(|age| age.as_secs()),
        "last_error": error.as_deref().map(String::from).or_else(|| issuer.introspector.as_ref()?.last_error()),
    })
}
