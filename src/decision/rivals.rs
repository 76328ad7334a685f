//! The other routes that a backend could take a request's path for. The request must meet their rules too.

use crate::auth::{AuthContext, BodySource, Pass, Policy, Trace};
use crate::error::{Code, Refusal};
use crate::limit::RouteLimit;
use crate::route::Target;
use crate::snapshot::{CompiledConfig, Route};

pub(super) async fn check(
    config: &CompiledConfig,
    context: &AuthContext<'_, '_>,
    own: &Route,
    pass: &Pass<'_>,
    body: &mut impl BodySource,
) -> Result<(), Refusal> {
    let Target {
        route: place,
        captures,
        rivals,
        ..
    } = context.target;
    if let Some(identity) = pass.identity() {
        context.check_throttle(&identity.primary)?;
    }
    // A rewrite keeps the path's fixed text from the backend, and checks the path that it makes. That check lets the
    // path lie anywhere below the rewrite. An empty segment, or an exact route's capture decoded twice, can leave it.
    let is_exact = config.table.matchers().get(*place).is_some_and(|own| own.is_exact);
    let may_leave = context.target.may_fall_out || (is_exact && captures.iter().any(|text| text.contains('%')));
    let all_matter = own.rewrite.is_none() || may_leave;
    // The operations of one document have their route's name, and its rewrite.
    let is_own = |rival: &Target| {
        config
            .routes
            .get(rival.route)
            .is_some_and(|route| route.name == own.name)
    };
    for target in rivals.iter().filter(|rival| all_matter || is_own(rival)) {
        let route = config.routes.get(target.route).ok_or(Code::RouteNotFound)?;
        let access = route.access_for(target);
        let can_differ = |policy: &Policy| target.route != *place || policy.reads_captures();
        let context = AuthContext {
            target,
            is_dry_run: true,
            throttle: None,
            ..*context
        };
        let other = if access.is_closed() || (access.policy().is_some_and(can_differ) && !access.is_reporting()) {
            Some(context.check(access, body, &mut Trace::default()).await)
        } else {
            None
        };
        let is_charged = |limit: &RouteLimit| own.rate_limits.iter().any(|own| own.limit.name == limit.limit.name);
        let fault = match other {
            Some(Err(refusal)) if refusal.code.entry().status.is_server_error() => return Err(refusal),
            Some(Err(refusal)) => format!("refuses it with {}", refusal.code.name()),
            Some(Ok(other)) if !other.names_the_caller_of(pass) => "would name another caller".into(),
            _ if pass.identity().is_some() || route.rate_limits.iter().all(is_charged) => continue,
            _ => "has other rate limits".into(),
        };
        let reason = "Some backends take this path for another route's. Send it without needless escapes, \
            empty segments or spaces at a segment's end, in the API's own letter case, and with no capture that can be \
            divided in two ways";
        let cause = format!("it can be read as a path of route {}, which {fault}", route.name);
        return Err(Code::RequestMalformed.because(reason).caused_by(cause));
    }
    Ok(())
}
