//! Who is trusted, and keeping their keys fresh.

mod app_only;
mod client;
mod discovery;
mod entry;
mod fetch;
mod index;
mod introspection;
mod key_limits;
mod pattern;
mod per_tenant;
mod remote;
mod schedule;
mod shape;
mod subject;

pub(crate) use client::{
    Authentication, Client, Failure, Form, LONGEST_CALL, Registration, Reply, TokenRequest, new_lanes,
};
pub(crate) use entry::{Issuer, Keys, Secret, Tenants};
pub(crate) use fetch::{KeySource, Location, bearer_token_in, check_url};
pub(crate) use index::Issuers;
pub(crate) use introspection::{Answer, Expected, IntrospectionSettings, Introspector, Lookup, read_answer};
pub(crate) use pattern::{IssPattern, TENANT_ID, gives_any_audience, host_and_tenant, is_entra, same_tenant};
pub(crate) use per_tenant::{
    KeyScope, KeyStore, TenantKeys, TenantSource, fill_key_url, fits_a_url, has_tenant_in_host, is_safe_template,
};
pub(crate) use remote::RemoteKeys;
pub(crate) use schedule::Schedule;
pub(crate) use shape::{Misfit, TokenShape, USUAL_SHAPE};
pub(crate) use subject::{CLIENT_CLAIMS, USER_CLAIMS, shows_a_sign_in};

/// The one `issuer` label of all tenants' own issuers, so that no metric grows with their number.
pub(crate) const CUSTOMERS_LABEL: &str = "(tenants)";
/// A connection rests for less than the 5 s after which Node closes it, since that close could cross a call.
const LONGEST_REST: std::time::Duration = std::time::Duration::from_secs(4);
