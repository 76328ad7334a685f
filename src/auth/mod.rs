//! Authenticating a request and checking its route's rules. `pass.rs` has the order of the checks.

mod assertion;
mod binding;
mod blame;
mod body;
mod context;
mod credentials;
mod given;
mod identity_headers;
mod inspector;
mod linked;
mod opaque;
mod parameters;
mod pass;
mod policy;
mod principal;
mod revocation;
pub(crate) mod rules;
mod same_principal;
mod session;
mod tenant_entry;
mod token;
mod trace;
mod trust;
mod witness;

pub(crate) use assertion::{ASSERTION, Assertion, Signer};
pub(crate) use binding::{Binding, BindingMode, Nonces};
pub(crate) use blame::blame;
pub(crate) use body::{BodySource, BodyState, GivenBody, ShownBody, body_too_large};
pub(crate) use context::{AuthContext, AuthState, Throttle};
pub(crate) use credentials::{
    API_KEY, AUXILIARY, ApiKey, ApiKeys, CredentialRules, Credentials, DPOP, HmacCredential, HmacKeys, MOST_AUXILIARY,
    Primary, Sources, remove_cookies, remove_session_cookies,
};
pub(crate) use given::{given_key, given_token};
pub(crate) use identity_headers::{ClaimHeaders, IDENTITY_HEADERS, add_identity_headers};
pub(crate) use linked::{BodyPath, Linked};
pub(crate) use parameters::{MOST_PAIRS_READ, is_untyped_post};
pub(crate) use pass::Pass;
pub(crate) use policy::{Access, Audience, Mode, Policy, TenantRule};
pub(crate) use principal::{Application, Identity, Principal};
pub(crate) use same_principal::{client, describe as describe_principal, is_email};
pub(crate) use session::{Resumed, SessionToken, SignIn};
pub(crate) use tenant_entry::check_suspension;
pub(crate) use trace::{Check, SeenToken, Trace};
pub(crate) use trust::{OwnerTable, Owners, TokenCache, Trust};
