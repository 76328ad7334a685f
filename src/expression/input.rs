//! What an expression can read.

use cel::common::types::CelOptional;

use super::types::Type;
use super::value::{self, Value};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Variable {
    Claims,
    Issuer,
    Subject,
    Tenant,
    Client,
    Scopes,
    Roles,
    AppOnly,
    Auxiliary,
    Path,
    Method,
    Host,
    Headers,
    Query,
    Attributes,
}

/// A variable, or one constant key of it, that an expression reads. Only these values are built for a request.
pub(crate) struct Input {
    /// The identifier that replaces this input in the syntax tree. `explain` shows it too.
    pub(super) name: String,
    pub(crate) variable: Variable,
    pub(crate) key: Option<String>,
    pub(super) form: Form,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Value,
    /// `has(map.key)` or `"key" in map`.
    Presence,
    /// `map.?key`.
    Optional,
}

impl Variable {
    /// The variables that each item of `auxiliary` has too.
    pub(crate) const OF_A_TOKEN: [Self; 8] = [
        Self::Claims,
        Self::Issuer,
        Self::Subject,
        Self::Tenant,
        Self::Client,
        Self::Scopes,
        Self::Roles,
        Self::AppOnly,
    ];
    pub(crate) const OF_A_REQUEST: [Self; 7] = [
        Self::Attributes,
        Self::Auxiliary,
        Self::Path,
        Self::Method,
        Self::Host,
        Self::Headers,
        Self::Query,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Claims => "claims",
            Self::Issuer => "issuer",
            Self::Subject => "subject",
            Self::Tenant => "tenant",
            Self::Client => "client",
            Self::Scopes => "scopes",
            Self::Roles => "roles",
            Self::AppOnly => "app_only",
            Self::Auxiliary => "auxiliary",
            Self::Path => "path",
            Self::Method => "method",
            Self::Host => "host",
            Self::Headers => "headers",
            Self::Query => "query",
            Self::Attributes => "attributes",
        }
    }

    pub(super) fn kind(self) -> Type {
        match self {
            Self::Claims | Self::Attributes => Type::Map(Type::Any.into()),
            Self::Issuer | Self::Subject | Self::Tenant | Self::Client | Self::Method | Self::Host => Type::Text,
            Self::Scopes | Self::Roles => Type::list_of(Type::Text),
            Self::AppOnly => Type::Bool,
            Self::Auxiliary => Type::list_of(Type::Token),
            Self::Path => Type::Map(Type::Text.into()),
            Self::Headers | Self::Query => Type::Map(Type::list_of(Type::Text).into()),
        }
    }
}

impl Input {
    pub(super) fn new(variable: Variable, key: Option<&str>, form: Form) -> Self {
        let map = variable.name();
        let name = match (key, form) {
            (None, _) => map.into(),
            (Some(key), Form::Value) => format!("{map}[{key:?}]"),
            (Some(key), Form::Presence) => format!("({key:?} in {map})"),
            (Some(key), Form::Optional) => format!("{map}[?{key:?}]"),
        };
        Self {
            name,
            variable,
            key: key.map(str::to_owned),
            form,
        }
    }

    pub(super) fn shape<'a>(&self, found: Option<Value<'a>>) -> Option<Value<'a>> {
        match self.form {
            Form::Value => found,
            Form::Presence => Some(value::boolean(found.is_some())),
            Form::Optional => Some(Box::new(found.map_or_else(CelOptional::none, CelOptional::of))),
        }
    }
}
