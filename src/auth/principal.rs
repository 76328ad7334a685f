//! Who is calling, whichever credential proved it. Rules, limits and identity headers read only this.

use std::borrow::Cow;
use std::sync::Arc;

use super::credentials::KEY_SUBJECT;
use super::same_principal;
use crate::issuer::{Issuer, TokenShape, USUAL_SHAPE};
use crate::jose::{Claims, Jws, Known};
use crate::revocation::Facts;
use crate::share::{Caller, Party};
use crate::tenant::Listing;

pub(crate) struct Identity<'p> {
    pub(crate) primary: Principal<'p>,
    pub(crate) auxiliary: Vec<Principal<'p>>,
    /// The primary's tenant, if that has an entry.
    pub(crate) listing: Option<&'p Listing>,
}

pub(crate) enum Principal<'p> {
    /// An issuer vouches for the caller, in a token or an introspection answer.
    Issued(Arc<Jws>, &'p Issuer),
    /// The operator has declared the caller, for a credential that carries no claims, such as an API key.
    Declared(&'p Application),
}

/// An application that the operator's files declare.
pub(crate) struct Application {
    id: String,
    tenant: Option<String>,
    expires: Option<f64>,
    /// Its roles, and what `claims` and `forward` find. The names are Entra's, so that one rule serves tokens too.
    claims: Claims,
}

impl Application {
    pub(crate) fn new(id: &str, tenant: Option<&str>, roles: &[String], scopes: &[String]) -> Option<Self> {
        let mut claims = serde_json::json!({"sub": id, "idtyp": "app", "roles": roles});
        if let Some(tenant) = tenant {
            claims["tid"] = tenant.into();
        }
        if !scopes.is_empty() {
            claims["scope"] = scopes.join(" ").into();
        }
        Some(Self {
            id: id.into(),
            tenant: tenant.map(str::to_owned),
            expires: None,
            claims: Claims::parse(claims.to_string().into_bytes())?,
        })
    }

    pub(super) fn until(self, expires: Option<f64>) -> Self {
        Self { expires, ..self }
    }
}

impl<'p> Identity<'p> {
    pub(crate) fn principals(&self) -> impl Iterator<Item = &Principal<'p>> {
        std::iter::once(&self.primary).chain(&self.auxiliary)
    }

    /// When the first of the tokens stops being accepted.
    pub(crate) fn expires(&self) -> Option<f64> {
        let expiry = |own: &Principal<'_>| Some(own.expires()? + own.issuer().map_or(0.0, |issuer| issuer.clock_skew));
        self.principals().filter_map(expiry).reduce(f64::min)
    }
}

impl Principal<'_> {
    pub(crate) fn claims(&self) -> &Claims {
        match self {
            Self::Issued(token, _) => &token.claims,
            Self::Declared(application) => &application.claims,
        }
    }

    pub(crate) fn issuer(&self) -> Option<&Issuer> {
        match self {
            Self::Issued(_, issuer) => Some(issuer),
            Self::Declared(_) => None,
        }
    }

    pub(crate) fn expires(&self) -> Option<f64> {
        match self {
            Self::Issued(token, _) => token.expires,
            Self::Declared(application) => application.expires,
        }
    }

    pub(crate) fn facts(&self) -> Facts<'_> {
        let issued = match self {
            Self::Issued(token, _) => token.issued,
            Self::Declared(_) => None,
        };
        self.facts_at(issued)
    }

    pub(super) fn facts_at(&self, issued: Option<f64>) -> Facts<'_> {
        Facts::new(self.claims(), self.shape(), [self.tenant(), self.client()], issued)
    }

    pub(crate) fn is_an_api_key(&self) -> bool {
        matches!(self, Self::Declared(application) if application.id.starts_with(KEY_SUBJECT))
    }

    pub(super) fn shape(&self) -> &TokenShape {
        self.issuer().map_or(&USUAL_SHAPE, |issuer| &issuer.shape)
    }

    pub(crate) fn subject(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Issued(token, issuer) => issuer.shape.subject(&token.claims),
            Self::Declared(application) => Some(application.id.as_str().into()),
        }
    }

    pub(crate) fn tenant(&self) -> Option<&str> {
        match self {
            Self::Issued(token, issuer) => issuer.tenant(&token.claims),
            Self::Declared(application) => application.tenant.as_deref(),
        }
    }

    /// Whose share this principal's requests come from. Its connections count as one, so it never evicts itself.
    pub(crate) fn caller(&self) -> Caller {
        // A tenant's own issuers and its keys have one share together.
        let issuer = self.issuer().filter(|issuer| !issuer.is_a_customers);
        let party = Party::tenant(issuer.map_or("", |issuer| &issuer.name), self.tenant());
        party.caller(self.claims().text(Known::Sub), 0)
    }

    pub(crate) fn client(&self) -> Option<&str> {
        same_principal::client(self.claims())
    }

    pub(crate) fn scopes(&self) -> impl Iterator<Item = &str> {
        self.shape().scopes(self.claims())
    }

    pub(crate) fn roles(&self) -> impl Iterator<Item = &str> {
        self.shape().roles(self.claims())
    }

    pub(crate) fn is_app_only(&self) -> bool {
        match self {
            Self::Issued(token, issuer) => !token.is_of_a_session && issuer.is_app_only(&token.claims),
            Self::Declared(_) => true,
        }
    }
}
