//! Where an issuer puts its claims, and which quirks of format it is allowed.

use std::collections::BTreeSet;

use std::borrow::Cow;

use crate::error::{Code, Refusal};
use crate::jose::{Claim, Claims, Jws, Known};
use crate::text::quote;

/// An empty list or `None` stands for the usual claim, which is found without a search.
pub(crate) struct TokenShape {
    pub(crate) subject_claims: Vec<String>,
    pub(crate) audience_claim: Option<String>,
    pub(crate) roles_claims: Vec<String>,
    /// From each role that a token may have to those that it stands for. With it, no other role counts.
    pub(crate) role_map: Option<Box<foldhash::HashMap<String, Vec<String>>>>,
    pub(crate) scopes_claims: Vec<String>,
    pub(crate) media_type: Option<Cow<'static, str>>,
    pub(crate) tolerates_padding: bool,
    pub(crate) tolerates_zero_times: bool,
}

pub(crate) static USUAL_SHAPE: TokenShape = TokenShape {
    subject_claims: Vec::new(),
    audience_claim: None,
    roles_claims: Vec::new(),
    role_map: None,
    scopes_claims: Vec::new(),
    media_type: None,
    tolerates_padding: false,
    tolerates_zero_times: false,
};

/// A way in which a token does not have its issuer's shape.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Misfit {
    Padding,
    ZeroTime,
    MediaType,
    NoSubject,
    BorrowedSubject,
    NoAudience,
}

impl TokenShape {
    pub(crate) fn audiences<'a>(&self, claims: &'a Claims) -> impl Iterator<Item = &'a str> + use<'a> {
        self.audience(claims).into_iter().flat_map(Claim::values)
    }

    fn audience<'a>(&self, claims: &'a Claims) -> Option<Claim<'a>> {
        let claim = match &self.audience_claim {
            Some(name) => claims.named(name),
            None => claims.known(Known::Aud),
        };
        claim.filter(|claim| claim.is_string_or_strings())
    }

    pub(crate) fn scopes<'a>(&'a self, claims: &'a Claims) -> impl Iterator<Item = &'a str> {
        let usual = claims.known(Known::Scp).or_else(|| claims.known(Known::Scope));
        named_or_usual(&self.scopes_claims, usual, claims)
            .filter(|claim| claim.is_string_or_strings())
            .flat_map(Claim::values)
            .flat_map(|words| words.split(' '))
            .filter(|scope| !scope.is_empty())
    }

    pub(crate) fn roles<'a>(&'a self, claims: &'a Claims) -> impl Iterator<Item = &'a str> {
        let listed = named_or_usual(&self.roles_claims, claims.known(Known::Roles), claims)
            .filter(|claim| claim.is_string_or_strings())
            .flat_map(Claim::values);
        let members = named_or_usual(&self.roles_claims, None, claims).flat_map(Claim::granted_names);
        let mut own = listed.chain(members).filter(|role| !role.is_empty());
        let mut mapped = Vec::new();
        if let Some(map) = &self.role_map {
            // A repeated name is mapped once, or a token could multiply the map's size.
            let names: BTreeSet<_> = own.by_ref().collect();
            let roles = names.into_iter().filter_map(|name| map.get(name));
            mapped.extend(roles.flatten().map(String::as_str));
            mapped.sort_unstable();
            mapped.dedup();
        }
        own.chain(mapped)
    }

    /// Fails with the cause if `roles` may lack some, since a claim that holds them is withheld.
    pub(crate) fn check_roles_are_whole(&self, claims: &Claims) -> Result<(), String> {
        check_none_withheld(&self.roles_claims, &["roles"], claims)
    }

    pub(crate) fn check_scopes_are_whole(&self, claims: &Claims) -> Result<(), String> {
        check_none_withheld(&self.scopes_claims, &["scp", "scope"], claims)
    }

    pub(crate) fn check(&self, token: &Jws) -> Result<(), Refusal> {
        match self.misfits(token).next() {
            Some(misfit) => Err(self.refuse(misfit, token)),
            None => Ok(()),
        }
    }

    /// The one check that still applies to a JWT whose claims come from its issuer's answer.
    pub(crate) fn check_media_type(&self, token: &Jws) -> Result<(), Refusal> {
        match self.misfits(token).find(|misfit| *misfit == Misfit::MediaType) {
            Some(misfit) => Err(self.refuse(misfit, token)),
            None => Ok(()),
        }
    }

    pub(crate) fn misfits(&self, token: &Jws) -> impl Iterator<Item = Misfit> + use<> {
        let claims = &token.claims;
        let tests = [
            (Misfit::Padding, token.is_padded && !self.tolerates_padding),
            (
                Misfit::MediaType,
                token.algorithm.is_some() && self.media_type.as_ref().is_some_and(|own| *own != token.media_type),
            ),
            (Misfit::NoSubject, self.subject(claims).is_none()),
            (Misfit::BorrowedSubject, self.has_borrowed_subject(claims)),
            (Misfit::NoAudience, self.audience(claims).is_none()),
            (Misfit::ZeroTime, token.has_zero_time && !self.tolerates_zero_times),
        ];
        tests.into_iter().filter_map(|(misfit, holds)| holds.then_some(misfit))
    }

    #[cold]
    fn refuse(&self, misfit: Misfit, token: &Jws) -> Refusal {
        let (fault, key) = match misfit {
            Misfit::Padding => ("has base64 padding (=) after a segment".into(), "tolerate"),
            Misfit::ZeroTime => {
                let is_nbf = token.not_before.is_none() && token.claims.named("nbf").is_some();
                (
                    format!("has an {} of 0", if is_nbf { "nbf" } else { "iat" }),
                    "tolerate",
                )
            }
            Misfit::MediaType => {
                let own = self.media_type.as_deref().unwrap_or_default();
                (
                    format!("has the typ {}, not {}", quote(&token.media_type), quote(own)),
                    "typ",
                )
            }
            Misfit::NoSubject => {
                let fault = match self.subject_claim(&token.claims) {
                    Some((name, _)) => format!("has a {name} that is not a string"),
                    None if self.subject_claims.is_empty() => "has no sub string".into(),
                    None => format!("has no {} string", self.subject_claims.join(" or ")),
                };
                (fault, "subject_claim")
            }
            Misfit::BorrowedSubject => (
                "has a subject that is spelt like one from another claim".into(),
                "subject_claim",
            ),
            Misfit::NoAudience => {
                let name = self.audience_claim.as_deref().unwrap_or("aud");
                (
                    format!("has no {name} that is a string or a list of strings"),
                    "audience_claim",
                )
            }
        };
        Code::TokenMalformed
            .because(format!("The token {fault}"))
            .caused_by(format_args!("the issuer's `{key}` governs this"))
    }
}

fn named_or_usual<'a>(
    names: &'a [String],
    usual: Option<Claim<'a>>,
    claims: &'a Claims,
) -> impl Iterator<Item = Claim<'a>> {
    let usual = if names.is_empty() { usual } else { None };
    usual
        .into_iter()
        .chain(names.iter().filter_map(|name| claims.named(name)))
}

fn check_none_withheld(names: &[String], usual: &[&str], claims: &Claims) -> Result<(), String> {
    let usual = usual.iter().copied().filter(|_| names.is_empty());
    let mut names = names.iter().map(String::as_str).chain(usual);
    names.try_for_each(|name| claims.check_not_withheld(name))
}
