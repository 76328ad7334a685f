//! A route's `linked`: every resource that a request names must be in a tenant that it has a token for.

mod anywhere;
mod body;
mod kind;

use std::sync::Arc;

use http::HeaderMap;
use http::request::Parts;

pub(crate) use body::BodyPath;

use self::anywhere::FixedPart;
use self::body::{Place, invalid, scan};
use self::kind::BodyKind;
use super::parameters::{FormError, ParameterName, ends_its_name_later, is_declared_form, pairs, scan_form};
use super::rules::RuleInput;
use super::{AuthContext, BodySource, Identity, Owners, Trace};
use crate::error::{Code, Refusal};
use crate::issuer::same_tenant;
use crate::route::{PathPattern, read_path};
use crate::text::{fold_name, quote, quote_all};

pub(crate) struct Linked {
    body: Vec<BodyPath>,
    query: Vec<ParameterName>,
    headers: Vec<String>,
    /// The pattern of a resource id. It has exactly one capture.
    pub(crate) resource: PathPattern,
    anywhere: Option<FixedPart>,
}

type Visit<'a> = &'a mut dyn FnMut(&str) -> Result<(), Refusal>;

impl Linked {
    pub(crate) fn new(
        body: Vec<BodyPath>,
        query: &[String],
        headers: &[String],
        resource: PathPattern,
        is_anywhere: bool,
    ) -> Self {
        Self {
            body,
            query: query.iter().map(|name| ParameterName::new(name)).collect(),
            headers: headers.iter().map(|name| fold_name(name)).collect(),
            anywhere: is_anywhere.then(|| FixedPart(resource.fixed_part().map(str::to_owned).collect())),
            resource,
        }
    }

    /// Whether this rule looks wherever `other` does, and reads an id as that does.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let has_parameter = |theirs: &ParameterName| self.query.iter().any(|own| own.text == theirs.text);
        self.resource.segments() == other.resource.segments()
            && (self.anywhere.is_some() || other.anywhere.is_none())
            && other.body.iter().all(|path| self.body.contains(path))
            && other.headers.iter().all(|name| self.headers.contains(name))
            && other.query.iter().all(has_parameter)
    }

    pub(super) fn inputs(&self) -> Vec<RuleInput> {
        let optional = [
            (!self.body.is_empty(), RuleInput::Body { key: "linked.body" }),
            (self.anywhere.is_some(), RuleInput::Body { key: "linked.anywhere" }),
            (
                !self.headers.is_empty(),
                RuleInput::AllHeaders { key: "linked.headers" },
            ),
            (!self.query.is_empty(), RuleInput::Form),
        ];
        let mut inputs = vec![RuleInput::Query, RuleInput::Owners];
        inputs.extend(
            optional
                .into_iter()
                .filter_map(|(is_read, input)| is_read.then_some(input)),
        );
        inputs.extend(self.headers.iter().cloned().map(RuleInput::Header));
        inputs
    }

    pub(super) async fn check(
        self: &Arc<Self>,
        context: &AuthContext<'_, '_>,
        identity: &Identity<'_>,
        body: &mut impl BodySource,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let (request, owners) = (context.request, &context.trust.owners);
        if trace.is_on() {
            let found = self.describe(request, &body.read_whole().await.unwrap_or_default(), owners);
            let tenants = quote_all(identity.principals().filter_map(|own| own.tenant()));
            trace.note(|| (found, format!("owners among {tenants}")));
        }
        let tenants = identity.principals().filter_map(|own| own.tenant());
        let (tenants, owners): (Vec<_>, _) = (tenants.map(str::to_owned).collect(), Arc::clone(owners));
        let mut check_owner = move |key: &str| {
            let has_token = |owner: &str| tenants.iter().any(|tenant| same_tenant(tenant, owner));
            // The message is the same for an unknown resource, so it does not reveal which exist.
            if owners.of(key).is_some_and(|mut owners| owners.any(has_token)) {
                return Ok(());
            }
            Err(Code::LinkedTenantUnauthorized.because(format!(
                "The request links to a resource in {} but has no token from a tenant that manages it",
                quote(key)
            )))
        };
        self.scan_head(request, &mut check_owner)?;
        let rule = Arc::clone(self);
        if self.reads_body(&request.headers) {
            let kind = BodyKind::of(&request.headers);
            let scan = move |bytes: &[u8]| rule.scan_body(kind, bytes, &mut check_owner);
            context.inspector(&identity.primary, body)?.search(scan).await??;
        } else if !self.query.is_empty() {
            let body = &mut context.inspector(&identity.primary, body)?;
            let scanned = scan_form(request, body, move |field| rule.is_listed(field.name)).await;
            scanned.map_err(|error| match error {
                FormError::Unread(refusal) => refusal,
                FormError::Unwanted(_) | FormError::Ambiguous(_) => {
                    invalid("The body has no Content-Type, and could be read as a form that names a linked resource")
                }
            })?;
        }
        Ok(())
    }

    /// Lists the first few resources with their owners. The check itself reports whatever cannot be read.
    fn describe(&self, request: &Parts, body: &[u8], owners: &Owners) -> String {
        let mut found = Vec::new();
        let mut note = |key: &str| {
            let owners = owners.of(key).map_or_else(|| "an unknown tenant".into(), quote_all);
            let text = format!("{} of {owners}", quote(key));
            if found.len() < 8 && !found.contains(&text) {
                found.push(text);
            }
            Ok(())
        };
        let _ = self
            .scan_head(request, &mut note)
            .and_then(|()| self.scan_body(BodyKind::of(&request.headers), body, &mut note));
        if found.is_empty() {
            "no readable id".into()
        } else {
            found.join("; ")
        }
    }

    fn is_listed(&self, parameter: &str) -> bool {
        self.query.iter().any(|name| name.is_filled_by(parameter))
    }

    /// Calls `visit` with the key in `owners` of each resource in the query and headers.
    pub(crate) fn scan_head(&self, request: &Parts, visit: Visit<'_>) -> Result<(), Refusal> {
        let query = request
            .uri
            .query()
            .filter(|_| !self.query.is_empty() || self.anywhere.is_some())
            .unwrap_or_default();
        for pair in pairs(query.as_bytes()) {
            let (name, value) = (&*pair.name, &*pair.value);
            if self.is_listed(name) {
                if ends_its_name_later(&pair) {
                    return Err(invalid(
                        "A linked resource id holds ]=, where some backends end its name",
                    ));
                }
                self.scan_list(value, visit)?;
            } else {
                let items = value.split(',').filter(|_| value.contains(','));
                let after_brackets = value.split_once("]=").map(|(_, rest)| rest);
                [name, value]
                    .into_iter()
                    .chain(items)
                    .chain(after_brackets)
                    .try_for_each(|text| self.scan_text(text, visit))?;
            }
        }
        for (name, value) in request.headers.iter().filter(|_| !self.headers.is_empty()) {
            if self.headers.contains(&fold_name(name.as_str())) {
                self.scan_list(
                    value
                        .to_str()
                        .map_err(|_| invalid("A linked resource id in a header is not ASCII"))?,
                    visit,
                )?;
            }
        }
        Ok(())
    }

    /// Many frameworks read a form's fields as if they were in the query.
    fn reads_body(&self, headers: &HeaderMap) -> bool {
        self.anywhere.is_some() || !self.body.is_empty() || (!self.query.is_empty() && is_declared_form(headers))
    }

    fn scan_body(&self, kind: BodyKind, body: &[u8], visit: Visit<'_>) -> Result<(), Refusal> {
        if body.is_empty() {
            return Ok(());
        }
        kind.check(body)?;
        scan(body, &self.body, &mut |text, place| match place {
            Place::Listed => visit(&self.owner_key(text)?),
            Place::Other => self.scan_text(text, visit),
        })
    }

    /// Searches text in a place that the config does not list.
    fn scan_text(&self, text: &str, visit: Visit<'_>) -> Result<(), Refusal> {
        match &self.anywhere {
            Some(fixed_part) => fixed_part.find_ids(text, &mut |id| visit(&self.owner_key(id)?)),
            None => Ok(()),
        }
    }

    /// A backend may read a value whole, or as a list.
    fn scan_list(&self, value: &str, visit: Visit<'_>) -> Result<(), Refusal> {
        visit(&self.owner_key(value.split(',').next().unwrap_or_default())?)?;
        if value.contains(',') {
            // A bare word is only part of a name, unless `resource` would take it for an id.
            let may_be_an_id =
                |item: &&str| item.contains(['/', '\\', '%']) || self.owner_key(item.trim_ascii()).is_ok();
            for item in value.split(',').skip(1).filter(may_be_an_id) {
                visit(&self.owner_key(item.trim_ascii())?)?;
            }
            visit(&self.owner_key(value)?)?;
        }
        Ok(())
    }

    fn owner_key(&self, id: &str) -> Result<String, Refusal> {
        let fault =
            |fault: &str| Code::LinkedResourceInvalid.because(format!("The linked resource id {} {fault}", quote(id)));
        // URL parsers drop tabs and newlines, and end the path at `?` or `#`.
        if id.contains(|letter: char| letter.is_control() || letter == '?' || letter == '#') {
            return Err(fault("has a control character, ? or #"));
        }
        let captures = read_path(id, |segments| self.resource.captures(segments)).map_err(fault)?;
        captures
            .and_then(|mut captures| captures.pop())
            .ok_or_else(|| fault(&format!("does not match {}", self.resource.text)))
    }
}
