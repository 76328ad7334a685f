//! What a tenant's entry says of its callers, whichever credential they bring and whichever route they call.

use super::{AuthContext, Check, Policy, Trace};
use crate::error::{Code, Refusal, TokenPosition};
use crate::issuer::Issuer;
use crate::tenant::Listing;
use crate::text::quote;

impl<'p> AuthContext<'_, 'p> {
    pub(super) fn check_tenant_entry(
        &self,
        position: TokenPosition,
        listing: Option<&Listing>,
        issuer: Option<&Issuer>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let Some(listing) = listing else {
            return Ok(());
        };
        trace.enter(Some(position), Check::TenantEntry);
        let address = || self.peer.client_address(&self.request.headers, self.trusted_proxies);
        trace.note(|| {
            let found = format!("{}, and called from {}", listing.state().name(), address());
            let networks = listing.entry.iter().flat_map(|entry| &entry.addresses);
            let networks: Vec<_> = networks.map(ToString::to_string).collect();
            let from = if networks.is_empty() {
                "anywhere".into()
            } else {
                networks.join(", ")
            };
            (found, format!("serving, and called from {from}"))
        });
        let because = |code: Code, fault: &str| code.because(format!("The tenant {} {fault}", quote(&listing.id)));
        check_suspension(listing)?;
        let entry = listing.entry.as_ref().ok_or_else(|| not_served(listing))?;
        if !entry.issuers.is_empty() && issuer.is_some_and(Issuer::has_template) {
            let refusal = because(
                Code::TenantNotAllowed,
                "has an issuer of its own, and takes no tokens from a shared one",
            );
            return Err(refusal.with_remedy("Sign in at the tenant's own issuer, or remove `issuer` from its entry."));
        }
        if !entry.allows_address(address) {
            return Err(because(
                Code::AddressNotAllowed,
                &format!("takes no calls from {}", address()),
            ));
        }
        Ok(())
    }

    /// The entry of the tenant whose path or host this is.
    pub(crate) fn expected_listing(&self, policy: &Policy) -> Option<&'p Listing> {
        let tenant = policy.expected_tenant(self.target, &self.trust.owners, self.tenants);
        self.tenants.find(tenant)
    }

    /// The one issuer that an opaque token is shown to. A customer's is shown only the primary of its own path or host.
    pub(super) fn introspecting(&self, policy: &'p Policy, position: TokenPosition) -> Option<&'p Issuer> {
        let of_the_tenant = || {
            let issuers = self.listing_to_ask(policy, position)?.issuers();
            let mut asking = issuers.filter(|issuer| issuer.introspector.is_some());
            asking.next().filter(|_| asking.next().is_none())
        };
        of_the_tenant().or(policy.introspecting.as_deref())
    }

    pub(super) fn listing_to_ask(&self, policy: &Policy, position: TokenPosition) -> Option<&'p Listing> {
        let may_ask = policy.takes_tenant_issuers && position == TokenPosition::Primary;
        may_ask.then(|| self.expected_listing(policy))?
    }
}

pub(crate) fn check_suspension(listing: &Listing) -> Result<(), Refusal> {
    if listing.is_suspended {
        return Err(Code::TenantSuspended.because(format!("The tenant {} is suspended", quote(&listing.id))));
    }
    Ok(())
}

pub(super) fn not_served(listing: &Listing) -> Refusal {
    let reason = format!(
        "The tenant {} is not served, since its entry has a fault",
        quote(&listing.id)
    );
    let refusal = Code::TenantNotAllowed
        .because(reason)
        .with_remedy("Mend the entry. `tenantgate check` names its fault.");
    refusal.caused_by(listing.fault.as_deref().unwrap_or_default())
}
