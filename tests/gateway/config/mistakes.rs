//! Plausible mistakes in a config: each fails closed with a clear fault, or is warned of.

use crate::support::*;

/// Each config loads, and warns with its text or, where that is empty, not at all.
async fn assert_warned(cases: impl IntoIterator<Item = (String, &str)>) {
    let site = Site::new().await;
    site.write("revoked.yaml", "subjects: {'*@acme.test': 2999-01-01T00:00:00Z}");
    for (sections, warning) in cases {
        let ran = site.check(&format!("owners: {{a: b}}\n{sections}")).await;
        let found = (ran.code, ran.text.contains("warning"));
        assert_eq!(found, (0, !warning.is_empty()), "{sections}\n{}", ran.text);
        assert_has(&ran.text, warning);
    }
}

fn above_a_catch_all(keys: &str) -> String {
    let auth = "audiences: $AUDIENCE, tenants: $A";
    format!(
        "routes:\n- {{{keys}, upstream: api, auth: {{{auth}, roles: admin}}}}\n- {{upstream: api, auth: {{{auth}}}}}"
    )
}

#[tokio::test]
async fn another_gateways_path_gets_a_warning_with_our_spelling() {
    let cases = [
        ("/t/:tenant/users", "remedy: write {tenant}"),
        ("/t/<tenant>", "remedy: write {tenant}"),
        ("/t/<int:tenant>", "remedy: write {tenant}"),
        ("/t/[tenant]", "remedy: write {tenant}"),
        ("/t/{tenant:[0-9]+}", "remedy: write {tenant}, and test"),
        ("/t/{tenant:int}", "remedy: write {tenant}, and test"),
        ("/t/{tenant=*}", "remedy: write {tenant}, and test"),
        ("/t/{tenant?}", "remedy: write {tenant}, and test"),
        ("/projects/{name=**}", "already matches all below"),
        ("/files/{*rest}", "already matches all below"),
        ("/files/{rest:path}", "already matches all below"),
        ("/files/{proxy+}", "already matches all below"),
        ("/files/{rest...}", "already matches all below"),
        ("/files/<path:rest>", "already matches all below"),
        ("/files/[...rest]", "already matches all below"),
        ("/t/${tenant}", "remedy: write {tenant}"),
        ("/v{n:int}", "remedy: write {n}, and test"),
        ("/t/[0-9]{4}", "not a pattern"),
        ("/v{n}/{name}.{ext}", ""),
        ("/t/[0-9]+", "not a pattern"),
        ("/t/(.+)", "not a pattern"),
        ("/(admin|ops)", "not a pattern"),
        ("/admin$", "not a pattern"),
        ("/admin, /ops", "not several"),
        ("/forms/{id}:submit", ""),
        ("/v1/{project.id}/models:list", ""),
        ("/odata/Products(1)/$count", ""),
        ("/~me/a+b/c.json", ""),
    ];
    assert_warned(cases.map(|(path, warning)| (above_a_catch_all(&format!("path: '{path}'")), warning))).await;
    assert_faults(&[
        (&above_a_catch_all("path: '/t/:tenant/*'"), "remedy: write {tenant}"),
        (&above_a_catch_all("path: '^/admin'"), "does not begin with /"),
    ])
    .await;
}

#[tokio::test]
async fn a_method_host_rewrite_or_place_that_matches_nothing_gets_a_warning() {
    assert_warned([
        (above_a_catch_all("methods: ANY"), "leave `methods` out"),
        (above_a_catch_all("methods: [PUT, DELTE]"), "did you mean `DELETE`?"),
        (above_a_catch_all("methods: [propfind, PURGE]"), ""),
        (above_a_catch_all("hosts: _"), "leave `hosts` out"),
        (above_a_catch_all("path: '/a/{id}', rewrite: '/b/$1'"), "not a capture"),
        (above_a_catch_all("path: '/a/{id}', rewrite: '/b/:id'"), "write {id}"),
        (route_with("linked: {body: /properties/id}"), "join names with dots"),
        (route_with("linked: {query: '*Id'}"), "anywhere: true"),
        (route_with("linked: {headers: 'x-source-*'}"), "anywhere: true"),
        (
            route_with("linked: {query: id, resource: '/:kind/{id}'}"),
            "write {kind}",
        ),
        ("revoked_file: revoked.yaml".into(), "is a pattern or a whole token"),
        (
            route_with(r#"allow_if: 'headers["x-forwarded-org"] == [tenant]'"#),
            "removes or replaces",
        ),
        (
            route_with(r#"allow_if: 'headers["x-tenantgate-tenant"] == [tenant]'"#),
            "removes or replaces",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_wildcard_or_pattern_among_values_gets_a_warning() {
    let any_audience = "routes: [{upstream: api, auth: {audiences: '*', tenants: $A}}]";
    let cases = [
        ("claims: {email: '*@acme.test'}", "plain character"),
        ("claims: {sub: 'repo:acme/.*'}", "plain character"),
        ("roles: 'admin-*'", "plain character"),
        ("scopes: '*'", "plain character"),
        ("auxiliary: {trusted_clients: '*'}", "plain character"),
        ("claims: {sub: '^repo:acme'}", "not a pattern"),
        ("claims: {org: '{org}'}", "not a capture"),
        ("roles: '${ROLE}'", "no variables"),
        ("roles: '!guest'", "not a negation"),
        ("roles: 'reader, writer'", "not several"),
        ("claims: {'$.org.id': a}", "join nested names"),
        (
            "roles: ['cn=admins,dc=acme', 'ACME\\Staff', 'Domain Users'], claims: {email: a+b@acme.test}",
            "",
        ),
    ];
    let cases = cases.map(|(keys, warning)| (route_with(keys), warning));
    assert_warned(cases.into_iter().chain([(any_audience.into(), "plain character")])).await;
}

#[tokio::test]
async fn a_number_may_stand_in_quotes() {
    let gateway = Gateway::start(
        r#"limits: {connections: "250", proofs: 1e+06}
tracing: {endpoint: 'http://127.0.0.1:1', sample: "0.0"}
rate_limits: {own: {rate: 1/h, burst: "2"}}
routes: [{upstream: api, rate_limits: own, auth: {audiences: $AUDIENCE, tenants: $A, auxiliary: {max: "1"}}}]"#,
    )
    .await;
    let call = || gateway.with_token(&token(A));
    call()
        .auxiliary(&["a", "b"])
        .refused(400, "too_many_auxiliary_tokens")
        .await;
    call().admitted().await;
    call().admitted().await;
    call().refused(429, "rate_limited").await;
}

#[tokio::test]
async fn a_value_of_the_wrong_type_is_reported_with_its_key_and_what_that_takes() {
    let route = |keys: &str| format!("routes:\n- upstream: api\n  {keys}");
    assert_faults(&[
        (
            &route("forward:\n    assertion:\n      audience: [a, b]"),
            "config.yaml:5: `assertion.audience` takes one string",
        ),
        (
            "rate_limits: {own: {rate: 1/s, burst: many}}",
            "`own.burst` takes a whole number",
        ),
        ("limits: {connections: -1}", "`limits.connections` takes a whole number"),
        (
            "limits: {connections: 1.5}",
            "`limits.connections` takes a whole number",
        ),
        (
            "limits: {idle_timeout: [1s]}",
            "`limits.idle_timeout` takes one value such as 500ms",
        ),
        (&route("public: 'yes'"), "`routes.public` takes true or false"),
        (&route("auth: required"), "`routes.auth` takes a mapping"),
        (
            &route("auth: {roles: {a: b}}"),
            "`auth.roles` takes one string or a list",
        ),
        (
            &route("auth: {token_sources: [header]}"),
            "each item of `auth.token_sources` takes a mapping",
        ),
        (&route("errors: [arm]"), "`routes.errors` takes `oauth` or `arm`"),
        ("routes: {upstream: api}", "`routes` takes a list"),
    ])
    .await;
}
