//! A route's `allow_if`: the values that its expression sees of a request.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use http::request::Parts;
use http::{HeaderMap, header};

use super::RuleInput;
use crate::auth::inspector::Inspector;
use crate::auth::parameters::{Field, FormError, ParameterName, check_one_reading, is_dropped, scan_form};
use crate::auth::{AuthContext, BodySource, BodyState, Identity, Principal, Sources, Trace};
use crate::error::{Code, Refusal};
use crate::expression::value::{self, Value};
use crate::expression::{Bound, Expression, Found, Input, Variable};
use crate::jose::Known;
use crate::route::Target;
use crate::text::quote;

pub(crate) struct AllowIf {
    pub(crate) expression: Expression,
    pub(crate) capture_names: Vec<String>,
    /// The headers and parameters that the rule looks for. A backend must find in them just what the rule did.
    pub(crate) headers: Vec<String>,
    pub(crate) parameters: Vec<ParameterName>,
}

impl AllowIf {
    pub(crate) fn new(expression: Expression, capture_names: Vec<String>) -> Self {
        let (headers, parameters) = (
            expression.keys_of(Variable::Headers),
            expression.keys_of(Variable::Query),
        );
        Self {
            headers: headers.into_iter().map(str::to_owned).collect(),
            parameters: parameters.into_iter().map(ParameterName::new).collect(),
            expression,
            capture_names,
        }
    }

    pub(in crate::auth) fn check(
        &self,
        decision: &AuthContext<'_, '_>,
        identity: &Identity<'_>,
        sources: &Sources,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let bound = self.bind(decision.request, decision.target, identity);
        let outcome = self.check_spellings(decision.request).and_then(|()| bound.evaluate());
        trace.note(|| {
            let mut found = bound.describe(|input| may_hold_a_credential(input, sources));
            found.extend(outcome.clone().err());
            (
                found.join("; "),
                self.expression.text.split_whitespace().collect::<Vec<_>>().join(" "),
            )
        });
        outcome.map_err(refusal)
    }

    /// Whether the rule would hold for this caller on another request to the same route.
    pub(crate) fn allows(&self, request: &Parts, target: &Target, identity: &Identity<'_>) -> bool {
        self.check_spellings(request).is_ok() && self.bind(request, target, identity).evaluate().is_ok()
    }

    pub(crate) fn inputs(&self) -> Vec<RuleInput> {
        let read = self
            .expression
            .inputs()
            .iter()
            .filter_map(|input| match input.variable {
                Variable::Path => Some(RuleInput::Captures),
                Variable::Query => Some(RuleInput::Query),
                Variable::Headers => Some(RuleInput::AllHeaders { key: "allow_if" }),
                _ => None,
            });
        let form = self.parameters.first().map(|_| RuleInput::Form);
        read.chain(form)
            .chain(self.headers.iter().cloned().map(RuleInput::Header))
            .collect()
    }

    pub(super) fn could_meet_a_form(&self, body: &impl BodySource) -> bool {
        !self.parameters.is_empty() && body.state() != BodyState::Empty
    }

    /// A form may repeat what the query says of the rule's parameters, but add nothing to it.
    pub(in crate::auth) async fn check_form(
        &self,
        request: &Parts,
        body: &mut Inspector<'_, impl BodySource>,
    ) -> Result<(), Refusal> {
        let is_named = |(name, _): &Pair<'_>| self.parameters.iter().any(|own| own.text == *name);
        let owned = |(name, value): Pair<'_>| (name.into_owned(), value.into_owned());
        let checked: BTreeSet<_> = query_pairs(request).filter(is_named).map(owned).collect();
        let parameters = self.parameters.clone();
        let is_unwanted = move |Field { name, value }: Field<'_>| {
            parameters.iter().any(|own| own.is_changed_by_field(name))
                && !value.is_some_and(|value| checked.contains(&(name.into(), value.into())))
        };
        scan_form(request, body, is_unwanted)
            .await
            .map_err(|error| match error {
                FormError::Unread(refusal) => refusal,
                FormError::Ambiguous(fault) => refusal(format!("the form {fault}, so it could hide a parameter")),
                FormError::Unwanted(name) => refusal(format!(
                    "the form has the field {}, which some backends take for the query's",
                    quote(&name)
                )),
            })
    }

    pub(crate) fn check_spellings(&self, request: &Parts) -> Result<(), String> {
        let query = request.uri.query().unwrap_or_default();
        self.headers
            .iter()
            .try_for_each(|name| check_header(&request.headers, name))?;
        self.parameters
            .iter()
            .try_for_each(|name| check_one_reading(query, name))
    }

    fn bind<'a>(&'a self, request: &'a Parts, target: &'a Target, identity: &'a Identity<'_>) -> Bound<'a> {
        self.expression
            .bind(|variable, key| self.find(variable, key, request, target, identity))
    }

    fn find<'a>(
        &'a self,
        variable: Variable,
        key: Option<&str>,
        request: &'a Parts,
        target: &'a Target,
        identity: &'a Identity<'_>,
    ) -> Found<'a> {
        let mut captures = self.capture_names.iter().map(String::as_str).zip(&target.captures);
        Ok(match (variable, key) {
            (Variable::Path, Some(key)) => captures
                .find(|(name, _)| *name == key)
                .map(|(_, text)| value::text(text)),
            (Variable::Path, None) => Some(value::map(captures.map(|(name, text)| (name, value::text(text))))),
            // Routes ignore a method's case, since some backends do.
            (Variable::Method, _) => Some(value::text(request.method.as_str().to_ascii_uppercase())),
            (Variable::Host, _) => Some(value::text(target.host.name())),
            (Variable::Headers, Some(name)) => values_of(name, header_lines(request, target)),
            (Variable::Headers, None) => Some(grouped(header_lines(request, target))),
            (Variable::Query, Some(name)) => values_of(name, query_pairs(request)),
            (Variable::Query, None) => Some(grouped(query_pairs(request))),
            (Variable::Attributes, _) => {
                let entry = identity.listing.and_then(|listing| listing.entry.as_ref());
                match entry.and_then(|entry| entry.attributes.as_ref()) {
                    Some(attributes) => value::claims(attributes, key)?,
                    None => key.is_none().then(|| grouped(std::iter::empty())),
                }
            }
            (Variable::Auxiliary, _) => {
                let tokens: Result<Vec<_>, _> =
                    identity.auxiliary.iter().map(|caller| self.auxiliary(caller)).collect();
                Some(value::list(tokens?))
            }
            (Variable::Claims, None) => {
                let claims = identity.primary.claims();
                claims.withheld().try_for_each(|name| claims.check_not_withheld(name))?;
                value::claims(claims, None)?
            }
            _ => of_token(variable, key, &identity.primary)?,
        })
    }

    fn auxiliary<'a>(&self, caller: &'a Principal<'_>) -> Result<Value<'a>, String> {
        let (claims, mut members) = (caller.claims(), Vec::new());
        let mut wanted = claims.withheld().filter(|name| self.expression.mentions(name));
        wanted.try_for_each(|name| claims.check_not_withheld(name))?;
        for variable in Variable::OF_A_TOKEN {
            let is_mentioned = self.expression.mentions(variable.name());
            if variable != Variable::Claims || is_mentioned {
                let found = of_token(variable, None, caller)
                    .or_else(|cause| if is_mentioned { Err(cause) } else { Ok(None) })?;
                members.extend(found.map(|value| (variable.name(), value)));
            }
        }
        Ok(value::map(members))
    }
}

fn of_token<'a>(variable: Variable, key: Option<&str>, caller: &'a Principal<'_>) -> Found<'a> {
    Ok(Some(match variable {
        Variable::Issuer => value::text_or_null(caller.claims().text(Known::Iss)),
        Variable::Subject => value::text_or_null(caller.subject()),
        Variable::Tenant => value::text_or_null(caller.tenant()),
        Variable::Client => value::text_or_null(caller.client()),
        Variable::Scopes => {
            caller.shape().check_scopes_are_whole(caller.claims())?;
            value::list(caller.scopes().map(value::text))
        }
        Variable::Roles => {
            caller.shape().check_roles_are_whole(caller.claims())?;
            value::list(caller.roles().map(value::text))
        }
        Variable::AppOnly => value::boolean(caller.is_app_only()),
        _ => return value::claims(caller.claims(), key),
    }))
}

fn refusal(cause: String) -> Refusal {
    Code::InsufficientAccess
        .because("The route's rule does not allow this request")
        .caused_by(format_args!("allow_if: {cause}"))
}

fn may_hold_a_credential(input: &Input, sources: &Sources) -> bool {
    match (input.variable, input.key.as_deref()) {
        (Variable::Headers, Some(name)) => {
            let words = ["authorization", "cookie", "dpop", "key", "secret", "token", "password"];
            words.iter().any(|word| name.contains(word)) || sources.headers.iter().any(|own| own == name)
        }
        (Variable::Headers, None) => true,
        (Variable::Query, Some(name)) => sources.parameters.iter().any(|own| own.eq_ignore_ascii_case(name)),
        (Variable::Query, None) => !sources.parameters.is_empty(),
        _ => false,
    }
}

type Pair<'a> = (Cow<'a, str>, Cow<'a, str>);

/// The headers as a backend gets them. Over HTTP/2 a value may have spaces around it, and Host comes separately.
fn header_lines<'a>(request: &'a Parts, target: &'a Target) -> impl Iterator<Item = Pair<'a>> {
    let sent = request.headers.iter().filter(|(name, _)| *name != header::HOST);
    let lines = sent.map(|(name, line)| (name.as_str(), line));
    lines
        .chain([("host", &target.host.value)])
        .map(|(name, line)| (name.into(), String::from_utf8_lossy(line.as_bytes().trim_ascii())))
}

fn query_pairs(request: &Parts) -> impl Iterator<Item = Pair<'_>> {
    form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
}

/// Fails with the cause unless every backend finds the same lines under `name`.
fn check_header(headers: &HeaderMap, name: &str) -> Result<(), String> {
    if name != "upgrade" && is_dropped(headers, name) {
        return Err(format!("Connection names {name}, so the backend would not get it"));
    }
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
    let is_alias = |other: &str| {
        other.len() == name.len() && other != name && other.bytes().map(plain).eq(name.bytes().map(plain))
    };
    if let Some(alias) = headers.keys().find(|other| is_alias(other.as_str())) {
        let alias = quote(alias.as_str());
        return Err(format!("the request has {alias}, which some backends read as {name}"));
    }
    if headers
        .get_all(name)
        .iter()
        .any(|line| str::from_utf8(line.as_bytes()).is_err())
    {
        return Err(format!("{name} is not UTF-8, so backends differ on its value"));
    }
    Ok(())
}

fn values_of<'a>(name: &str, pairs: impl Iterator<Item = Pair<'a>>) -> Option<Value<'a>> {
    let values: Vec<_> = pairs
        .filter(|(own, _)| own == name)
        .map(|(_, text)| value::text(text))
        .collect();
    (!values.is_empty()).then(|| value::list(values))
}

fn grouped<'a>(pairs: impl Iterator<Item = Pair<'a>>) -> Value<'a> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (name, text) in pairs {
        groups.entry(name).or_default().push(value::text(text));
    }
    value::map(
        groups
            .into_iter()
            .map(|(name, values)| (name.into_owned(), value::list(values))),
    )
}
