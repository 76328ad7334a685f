//! `tenantgate explain`.

mod checks;
mod hints;
mod report;
mod request;
mod shape_hints;

use std::io::IsTerminal;
use std::process::ExitCode;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

pub(super) use request::Arguments;

use self::checks::Evidence;
use self::report::Report;
use super::common::{CommandError, patient_store, print};
use crate::analysis::{Received, Trial};
use crate::auth::{AuthState, GivenBody, Trace, add_identity_headers};
use crate::decision::{Allowed, Evaluator, Matched, Verdict};
use crate::jose::decode_any_base64;
use crate::limit;
use crate::net::peer::Peer;
use crate::net::runtime;
use crate::respond::Style;
use crate::revocation::Replica;
use crate::telemetry::log;
use crate::text::unix_now;

pub(super) const EXAMPLES: &str = "\
Exits with 0 if the request is admitted, 1 if it is refused, and 2 if it could not be tried.
It fetches the issuers' keys and the store's revocations, but sends nothing to the backend.

Examples:
  tenantgate explain --config gateway.yaml --token token.txt https://api.example.com/items
  az account get-access-token --resource api://items --query accessToken -o tsv |
    tenantgate explain --config gateway.yaml --token - https://api.example.com/items
  tenantgate explain --config gateway.yaml -X PUT -H @headers.txt --data @vm.json --json URL";

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode, CommandError> {
    let (loaded, _) = arguments.file.load()?;
    let (snapshot, auth_state) = (&loaded.snapshot, &AuthState::new(1));
    let Received { head, mut body, peer } = request::build(arguments)?.received_by(&snapshot.config);
    let peer = &Peer {
        certificate: request::certificate(arguments)?,
        ..peer
    };
    let evaluator = Evaluator {
        snapshot,
        peer,
        auth_state,
        buckets: None,
        now: unix_now(),
        is_dry_run: true,
    };
    // Only the log says why keys could not be fetched.
    log::start(tracing::Level::WARN)?;
    log::set_format(Some(log::Format::Text));
    let report = runtime::run_to_end(fetch_and_explain(&evaluator, &head, &mut body))?;
    log::flush();
    if arguments.json {
        print(serde_json::to_string_pretty(&report)? + "\n")?;
    } else {
        print(report.to_text(
            std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
        ))?;
    }
    Ok(if report.admitted {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Explains a request whose credentials are given, for which nothing is fetched.
pub(super) fn as_text(trial: &Trial<'_>, Received { head, mut body, peer }: Received) -> String {
    let evaluator = trial.evaluator(&peer);
    trial
        .runtime
        .block_on(explain(&evaluator, &head, &mut body, |_| {}))
        .to_text(false)
}

async fn fetch_and_explain(evaluator: &Evaluator<'_>, head: &Parts, body: &mut GivenBody) -> Report {
    let start_fetching = |Matched { route, target }: &Matched<'_>| {
        let policies = evaluator
            .snapshot
            .config
            .rival_policies(target)
            .chain(route.access.policy());
        for issuer in policies.flat_map(|policy| policy.issuers.iter()) {
            issuer.start_fetching(&tokio::runtime::Handle::current());
        }
    };
    let keys = evaluator.snapshot.tenants.keys.iter();
    keys.for_each(|keys| keys.start(&tokio::runtime::Handle::current()));
    read_shared_revocations(evaluator).await;
    explain(evaluator, head, body, start_fetching).await
}

async fn explain(
    evaluator: &Evaluator<'_>,
    head: &Parts,
    body: &mut GivenBody,
    on_route: impl FnOnce(&Matched<'_>),
) -> Report {
    let mut trace = Trace::on();
    let verdict = evaluator.evaluate(head, body, &mut trace, on_route).await;
    let (Matched { route, target }, mut report) = match &verdict {
        Verdict::Respond(None, _) => {
            return Report::admitting("the gateway serves this resource metadata itself, or this path of its sign-in");
        }
        Verdict::Refuse(None, refusal) => {
            return Report {
                hints: hints::for_no_route(refusal, &evaluator.snapshot.config),
                ..Report::refusing(refusal, Style::Oauth)
            };
        }
        Verdict::Respond(Some(matched), _) => (matched, Report::admitting("the gateway answers this preflight itself")),
        Verdict::Refuse(Some(matched), refusal) => (matched, Report::refusing(refusal, matched.route.style)),
        Verdict::Allow(matched, allowed) => (matched, allowing(evaluator, head, matched, allowed)),
    };
    (report.route, report.operation) = (Some(route.name.clone()), route.operation.clone());
    if let Some(policy) = route.access.policy() {
        let evidence = Evidence {
            decision: &evaluator.context(head, target),
            policy,
            trace: &trace,
            refusal: trace.refusal.as_ref(),
        };
        (report.checks, report.hints) = (evidence.rows(), hints::for_refusal(&evidence));
    }
    // No row shows why a request was refused before or after the route's own checks.
    if let Verdict::Refuse(_, refusal) = &verdict
        && (trace.refusal.is_none() || route.access.is_reporting())
    {
        report.hints = refusal.cause.iter().cloned().collect();
    }
    report
}

async fn read_shared_revocations(evaluator: &Evaluator<'_>) {
    let (Some(store), mut replica) = (patient_store(&evaluator.snapshot.config), Replica::default()) else {
        return;
    };
    if replica.read(&store).await.is_err() {
        tracing::warn!("what `tenantgate revoke` has revoked could not be read, so it is left out");
    }
    let list = replica.news().flatten();
    evaluator.auth_state.shared_revocations.store(list.map(Into::into));
}

fn allowing(evaluator: &Evaluator<'_>, head: &Parts, matched: &Matched<'_>, allowed: &Allowed<'_>) -> Report {
    let (Matched { route, target }, Allowed { pass, rewritten }) = (matched, allowed);
    let report = match pass.reported() {
        Some(refusal) => Report::refusing(refusal, route.style),
        None if pass.identity().is_some() => Report::admitting("every check passed"),
        None if target.is_preflight && route.cors.is_some() => {
            Report::admitting("this preflight goes to the backend, with no identity")
        }
        None if route.access.policy().is_some() => Report::admitting("it has no credentials, and they are optional"),
        None => Report::admitting("the route is public"),
    };
    let mut headers = HeaderMap::new();
    add_identity_headers(pass, &route.forwarding.claim_headers, &mut headers);
    if let Some(assertion) = &route.forwarding.claim_headers.assertion
        && let Some(signed) = headers.get_mut(&assertion.header)
    {
        // A backend would accept the signed assertion, so only its payload is printed.
        let payload = signed
            .to_str()
            .ok()
            .and_then(|jwt| decode_any_base64(jwt.split('.').nth(1)?))
            .unwrap_or_default();
        *signed = HeaderValue::from_bytes(&[&b"a JWT of "[..], &payload].concat())
            .unwrap_or(HeaderValue::from_static("a JWT"));
    }
    let shown = |(name, value): (&HeaderName, &HeaderValue)| {
        (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())
    };
    Report {
        admitted: true,
        rate_limits: limit::describe(&route.rate_limits, head, &evaluator.key_inputs(head, target, pass)),
        backend_path: rewritten.as_ref().map(|target| target.path().into()),
        backend_headers: headers.iter().map(shown).collect(),
        ..report
    }
}
