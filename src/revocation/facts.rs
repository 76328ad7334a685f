//! What a revocation can name a credential by.

use std::borrow::Cow;

use crate::issuer::TokenShape;
use crate::jose::{Claims, Known};
use crate::text::fold_case;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Field {
    Iss,
    Tenant,
    Subject,
    Client,
    Token,
    Session,
}

/// One credential's ids, each in the form that `Field::fold` gives.
pub(crate) struct Facts<'a> {
    ids: [(Field, Option<Cow<'a, str>>); 10],
    pub(super) issued: Option<f64>,
}

impl Field {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Iss => "iss",
            Self::Tenant => "tenant",
            Self::Subject => "subject",
            Self::Client => "client",
            Self::Token => "token",
            Self::Session => "session",
        }
    }

    pub(super) fn fold(self, id: &str) -> Cow<'_, str> {
        fold_case(if self == Self::Iss {
            id.trim_end_matches('/')
        } else {
            id
        })
    }
}

impl<'a> Facts<'a> {
    pub(crate) fn new(
        claims: &'a Claims,
        shape: &TokenShape,
        [tenant, client]: [Option<&'a str>; 2],
        issued: Option<f64>,
    ) -> Self {
        let folded = |field: Field, id: Option<&'a str>| (field, id.map(|id| field.fold(id)));
        let subject = |id: Option<Cow<'a, str>>| match id {
            Some(Cow::Borrowed(id)) => folded(Field::Subject, Some(id)),
            made => (Field::Subject, made.map(|id| fold_case(&id).into_owned().into())),
        };
        let ids = [
            // A key has no issuer, so its assertion's `sub` has an empty one.
            folded(Field::Iss, claims.text(Known::Iss).or(Some(""))),
            folded(Field::Tenant, tenant),
            folded(Field::Subject, claims.text(Known::Sub)),
            folded(Field::Subject, claims.text(Known::Oid)),
            subject(shape.subject(claims)),
            // If `subject_claim` finds only the client in a user's token, revoking that client revokes the token too.
            subject(shape.listed_subject(claims)),
            folded(Field::Client, client),
            folded(Field::Token, claims.text(Known::Jti)),
            folded(Field::Token, claims.text(Known::Uti)),
            folded(Field::Session, claims.text(Known::Sid)),
        ];
        Self { ids, issued }
    }

    /// Names a session by the `sid` of its sign-in, which a refreshed ID token may lack.
    pub(crate) fn of_session(mut self, sid: Option<&'a str>) -> Self {
        if let (Some(sid), [.., (Field::Session, own)]) = (sid, &mut self.ids) {
            *own = Some(Field::Session.fold(sid));
        }
        self
    }

    pub(crate) fn ids(&self, field: Field) -> impl Iterator<Item = &str> {
        let of_field = self.ids.iter().filter(move |(own, _)| *own == field);
        of_field.filter_map(|(_, id)| id.as_deref())
    }

    pub(crate) fn into_owned(self) -> Facts<'static> {
        Facts {
            ids: self.ids.map(|(field, id)| (field, id.map(|id| id.into_owned().into()))),
            issued: self.issued,
        }
    }
}
