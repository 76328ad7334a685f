//! What a refusal says of the token at fault.

use super::same_principal;
use crate::error::{Refusal, TokenPosition};
use crate::jose::Claims;
use crate::text::is_plain_id;

/// The bearer of an encrypted or opaque token is not meant to read its claims, so they go only to the log.
pub(super) fn conceal(mut refusal: Refusal, is_unreadable: bool) -> Refusal {
    if is_unreadable {
        let summary = refusal.code.entry().summary;
        refusal.cause = Some(std::mem::replace(&mut refusal.reason, summary.into()).into_owned());
    }
    refusal
}

/// Says which token failed, and whose it claims to be.
pub(crate) fn blame(mut refusal: Refusal, position: TokenPosition, claims: &Claims, tenant: Option<&str>) -> Refusal {
    let plain = |id: Option<&str>| id.filter(|id| is_plain_id(id)).map(str::to_owned);
    refusal.client = plain(same_principal::client(claims));
    refusal.tenant = plain(tenant);
    refusal.of_token(position)
}
