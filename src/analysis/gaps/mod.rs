//! Compares two routes for the same requests. No gap is a proof that the new one admits no caller whom the old refused,
//! while the tenants' entries, owners and revocations stay as they are.

mod credentials;
mod grants;
mod guards;
mod rules;
mod sign_in;
mod tenants;

use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;

pub(super) use self::credentials::issuer_gaps;
pub(super) use self::grants::{Grant, least_grants};
pub(super) use self::guards::Guards;
use super::spot::{Spot, Term};
use super::{Claims, words};
use crate::auth::{Access, Mode, Policy};
use crate::route::PathPattern;
use crate::snapshot::Route;
use crate::tenant::Directory;
use crate::text::Digest;

/// A route, and what its captures hold in the requests that are compared.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub(super) route: &'a Route,
    pub(super) path: &'a PathPattern,
    pub(super) terms: &'a [Term],
    pub(super) tenants: &'a Directory,
}

/// A side that has `auth`.
#[derive(Clone, Copy)]
struct Guarded<'a> {
    side: Side<'a>,
    policy: &'a Policy,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Aspect {
    Openness,
    Credentials,
    Tenants,
    Permissions,
    Rule(&'static str),
    /// The same callers may get in, but otherwise or to something else.
    Delivery,
}

/// One way in which the new side may admit more.
#[derive(Clone)]
pub(super) struct Gap {
    pub(super) aspect: Aspect,
    pub(super) was: String,
    pub(super) now: String,
    /// It is `None` where no example could show the difference, so that it stays undecided.
    pub(super) lead: Option<Box<Lead>>,
}

/// What an example must have to show a gap. In all else it has the least that the new side asks for.
#[derive(Clone, Default)]
pub(super) struct Lead {
    pub(super) iss: Option<String>,
    pub(super) audience: Option<String>,
    pub(super) tenant: Option<String>,
    pub(super) grant: Option<Grant>,
    /// A role as its issuer names it.
    pub(super) unmapped_role: Option<String>,
    pub(super) claims: Claims,
    pub(super) auxiliaries: Option<usize>,
    pub(super) auxiliary_tenant: Option<String>,
    pub(super) key: Option<Digest>,
    pub(super) owned_id: Option<String>,
    pub(super) address: Option<IpAddr>,
    pub(super) host: Option<String>,
    pub(super) spot: Option<Spot>,
}

/// Remembers the comparisons of what many routes share, by its address in memory.
#[derive(Default)]
pub(super) struct Comparer {
    issuers: HashMap<(usize, usize, bool), Rc<[Gap]>>,
    keys: HashMap<(usize, usize, bool), Rc<[Digest]>>,
}

impl Gap {
    pub(super) fn new(aspect: Aspect, was: impl Into<String>, now: impl Into<String>, lead: Lead) -> Self {
        Self {
            lead: Some(lead.into()),
            ..Self::undecided(aspect, was, now)
        }
    }

    pub(super) fn undecided(aspect: Aspect, was: impl Into<String>, now: impl Into<String>) -> Self {
        Self {
            aspect,
            was: was.into(),
            now: now.into(),
            lead: None,
        }
    }
}

pub(super) fn admits_everyone(access: &Access) -> bool {
    access.is_public() || access.is_reporting()
}

impl Comparer {
    /// `old` is `None` where there was no route.
    pub(super) fn gaps(&mut self, new: Side<'_>, old: Option<Side<'_>>) -> Vec<Gap> {
        let (now, was) = (&new.route.access, old.map(|own| &own.route.access));
        if !new.route.can_admit() || was.is_some_and(admits_everyone) {
            return Vec::new();
        }
        let guarded = |side| {
            Some(Guarded {
                side,
                policy: Side::policy(side)?,
            })
        };
        let is_optional = |own: &Guarded<'_>| own.policy.mode == Mode::Optional;
        match (
            guarded(new).filter(|_| !admits_everyone(now)),
            old.filter(|own| own.route.can_admit()).and_then(guarded),
        ) {
            (Some(new), Some(old)) if !is_optional(&new) || is_optional(&old) => {
                let mut gaps = self.credential_gaps(new, old);
                gaps.extend(tenants::gaps(new, old));
                gaps.extend(grants::gap(new.policy, old.policy));
                gaps.extend(rules::gaps(new, old));
                gaps
            }
            (guarded, _) => {
                let now = match guarded.filter(|own| !is_optional(own)) {
                    Some(_) => words::who(now, new.path).join("; "),
                    None => words::openness(Some(now)),
                };
                let was = old.map_or_else(
                    || words::openness(None),
                    |own| words::who(&own.route.access, own.path).join("; "),
                );
                vec![Gap::new(Aspect::Openness, was, now, Lead::default())]
            }
        }
    }
}

impl<'a> Side<'a> {
    fn policy(self) -> Option<&'a Policy> {
        self.route.access.policy()
    }
}

fn address_of<T>(value: &T) -> usize {
    std::ptr::from_ref(value).addr()
}
