//! A record of the checks that a decision reached, for `explain`.

use std::sync::Arc;

use crate::error::{Refusal, TokenPosition};
use crate::issuer::Issuer;
use crate::jose::{Jws, SignedParts};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Check {
    Credentials,
    Origin,
    Format,
    Introspection,
    Issuer,
    Key,
    Signature,
    Time,
    SelfIssue,
    Audience,
    Tenant,
    TenantEntry,
    Revocation,
    Hmac,
    ApiKey,
    Principal,
    /// One of the route's rules, by the name in its description.
    Rule(&'static str),
}

/// A trace is off by default, and then costs one branch for each check.
#[derive(Default)]
pub(crate) struct Trace {
    on: bool,
    /// The checks that began, in order. If there is a refusal, the last one gave it.
    pub(crate) reached: Vec<(Option<TokenPosition>, Check)>,
    pub(crate) refusal: Option<Refusal>,
    pub(crate) tokens: Vec<SeenToken>,
    pub(crate) notes: Vec<Note>,
}

/// What a check compared, where only the check itself knows.
pub(crate) struct Note {
    pub(crate) step: (Option<TokenPosition>, Check),
    pub(crate) found: String,
    pub(crate) expected: String,
}

pub(crate) struct SeenToken {
    pub(crate) position: TokenPosition,
    pub(crate) token: Arc<Jws>,
    pub(crate) key_id: Option<String>,
    pub(crate) has_nonce_header: bool,
    pub(crate) fitting_secret_encoding: Option<&'static str>,
}

impl Trace {
    pub(crate) fn on() -> Self {
        Self {
            on: true,
            ..Self::default()
        }
    }

    /// A traced decision skips the cache, so that a repeated token shows every check.
    pub(super) fn is_on(&self) -> bool {
        self.on
    }

    pub(super) fn enter(&mut self, position: Option<TokenPosition>, check: Check) {
        if self.on {
            self.reached.push((position, check));
        }
    }

    pub(super) fn fail(&mut self, refusal: &Refusal) {
        if self.on {
            self.refusal = Some(refusal.clone());
        }
    }

    /// `values` gives what the last check found and expected.
    pub(super) fn note(&mut self, values: impl FnOnce() -> (String, String)) {
        if let Some(step) = self.reached.last().copied() {
            let (found, expected) = values();
            self.notes.push(Note { step, found, expected });
        }
    }

    pub(super) fn saw_answer(&mut self, position: TokenPosition, token: &Arc<Jws>) {
        if self.on {
            self.tokens.push(SeenToken {
                position,
                token: Arc::clone(token),
                key_id: None,
                has_nonce_header: false,
                fitting_secret_encoding: None,
            });
        }
    }

    pub(super) fn saw(
        &mut self,
        position: TokenPosition,
        token: &Arc<Jws>,
        parts: &SignedParts<'_>,
        issuer: Option<&Issuer>,
    ) {
        if self.on {
            self.tokens.push(SeenToken {
                position,
                token: Arc::clone(token),
                key_id: parts.key_ids().next().map(str::to_owned),
                has_nonce_header: parts.header.named("nonce").is_some(),
                fitting_secret_encoding: issuer.and_then(|issuer| issuer.fitting_secret_encoding(parts)),
            });
        }
    }
}
