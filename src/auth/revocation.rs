//! Checks a caller against the revocations of the file and of the store.

use super::{AuthContext, AuthState, Check, Principal, Trace};
use crate::error::{Refusal, TokenPosition};
use crate::revocation::{Facts, Revoked};

impl AuthState {
    /// The facts are gathered only if anything is revoked.
    pub(crate) fn check_revocations<'a, F: std::borrow::Borrow<Facts<'a>>>(
        &self,
        of_file: &Revoked,
        facts: impl FnOnce() -> F,
    ) -> Result<(), Refusal> {
        let shared = self.shared_revocations.load();
        if of_file.is_empty() && shared.is_none() {
            return Ok(());
        }
        let facts = facts();
        let mut lists = [of_file].into_iter().chain(shared.as_deref());
        lists.try_for_each(|list| list.check(facts.borrow()))
    }
}

impl AuthContext<'_, '_> {
    pub(super) fn check_revocations(
        &self,
        position: TokenPosition,
        caller: &Principal<'_>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        trace.enter(Some(position), Check::Revocation);
        self.auth_state.check_revocations(self.revoked, || caller.facts())
    }
}
