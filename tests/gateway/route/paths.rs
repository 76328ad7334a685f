use crate::support::*;

#[tokio::test]
async fn an_exact_route_takes_nothing_below_it_in_any_spelling() {
    let gateway = Gateway::start(&routes(&[
        "path: /, exact: true, public: true",
        "path: /healthz, exact: true, public: true",
        "path: /healthz, auth: {AUTH, roles: operator}",
        "auth: {AUTH}",
    ]))
    .await;
    for target in ["/", "//", "/?a=/b", "/healthz", "/HEALTHZ/", "//healthz//?x"] {
        assert_eq!(gateway.get(target).admitted().await.target, target);
    }
    for target in [
        "/a",
        "/healthzz",
        "/healthz/a",
        "/healthz//a",
        "/healthz/%20",
        "/healthz%20",
    ] {
        gateway.get(target).refused(401, "token_missing").await;
    }
    for target in [
        "/%68ealthz",
        "/healthz/;a",
        "/healthz;a",
        "/healthz%2F",
        "/healthz/%5C",
        "/;",
        "/healthz/.",
    ] {
        gateway.get(target).refused(400, "request_malformed").await;
    }
    gateway
        .get("/healthz/a")
        .token(&token(A))
        .refused(403, "insufficient_access")
        .await;
}

#[tokio::test]
async fn text_after_a_capture_chooses_the_route_and_is_no_part_of_the_capture() {
    let gateway = Gateway::start(&routes(&[
        "path: '/forms/{t}:submit', auth: {audiences: $AUDIENCE, tenants: '{t}'}",
        "path: '/forms/{t}:delete', auth: {AUTH, roles: admin}",
        "path: '/forms/{t}', public: true",
    ]))
    .await;
    for verb in [":submit", ":SUBMIT", "%3Asubmit", ":%C5%BFubmit", ":submit/below"] {
        let target = format!("/forms/{B}{verb}");
        gateway.get(&target).token(&token(B)).admitted().await;
        gateway
            .get(&target)
            .token(&token(A))
            .refused(401, "tenant_not_allowed")
            .await;
    }
    for target in ["/forms/:delete", "/forms/1:submit:delete"] {
        gateway
            .get(target)
            .token(&token(A))
            .refused(403, "insufficient_access")
            .await;
    }
    for target in ["/forms/1:delete;x", "/forms/1;:delete", "/forms/1:delete%2F"] {
        gateway.get(target).refused(400, "request_malformed").await;
    }
    gateway.get("/forms/1:submitted").admitted().await;
}

#[tokio::test]
async fn a_segment_can_have_text_before_and_between_its_captures() {
    let gateway = Gateway::start(&routes(&[
        "path: '/v{n}/{name}.{ext}', exact: true, rewrite: '/{ext}/{n}/{name}', public: true",
        "path: '/t/{tenant}.{ext}', auth: {audiences: $AUDIENCE, tenants: '{tenant}'}",
    ]))
    .await;
    for (sent, got) in [
        ("/v2/a.json", "/json/2/a"),
        ("/V2/a.b.c", "/c/2/a.b"),
        ("/%762/%C5%BF%20x%2Ey", "/y/2/%C5%BF%20x"),
    ] {
        assert_eq!(gateway.get(sent).admitted().await.target, got);
    }
    for sent in ["/v/a.json", "/v2/a.", "/v2/.json", "/v2/json", "/2/a.json"] {
        gateway.get(sent).refused(404, "route_not_found").await;
    }
    let as_tenant = |tenant, path| gateway.get(path).token(&token(tenant));
    as_tenant("acme", "/t/acme.csv").admitted().await;
    as_tenant("acme", "/t/globex.csv")
        .refused(401, "tenant_not_allowed")
        .await;
    // One backend takes this for the tenant acme, and another for acme.eu.
    as_tenant("acme.eu", "/t/acme.eu.csv")
        .refused(400, "request_malformed")
        .await;
}

#[tokio::test]
async fn faulty_and_hidden_paths_do_not_load() {
    let hidden = |first, second| routes(&[&format!("{first}, public: true"), &format!("{second}, auth: {{AUTH}}")]);
    assert_faults(&[
        (&routes(&["path: '/{a}{b}', public: true"]), "no text between them"),
        (&routes(&["path: '/a{b', public: true"]), "has a { with no }"),
        (&routes(&["path: '/{{a}}', public: true"]), "do not hold one name"),
        (&hidden("path: '/{a}.{b}'", "path: '/v{a}.json'"), "is hidden"),
        (&routes(&["path: '/{a}.x/{a}', public: true"]), "twice"),
        (&hidden("path: '/{a}.json'", "path: /b.JSON"), "is hidden"),
        (&hidden("path: /a", "path: /a, exact: true"), "is hidden"),
        (&hidden("path: /a/, exact: true", "path: /a, exact: true"), "is hidden"),
    ])
    .await;
}

#[tokio::test]
async fn a_public_root_that_takes_a_protected_routes_requests_is_a_warning() {
    assert_warnings(&[
        (
            &["path: /, methods: [GET], public: true", "auth: {AUTH}"],
            "exact: true",
        ),
        (
            &["hosts: a.example, public: true", "path: /api, auth: {AUTH}"],
            "later route `route-2`",
        ),
        (
            &["path: /, exact: true, methods: [GET], public: true", "auth: {AUTH}"],
            "",
        ),
        (&["methods: [OPTIONS], public: true", "auth: {AUTH}"], ""),
        (&["methods: [GET], public: true", "methods: [POST], auth: {AUTH}"], ""),
        (
            &["hosts: a.example, public: true", "hosts: b.example, auth: {AUTH}"],
            "",
        ),
        (&["path: /api, auth: {AUTH}", "public: true"], ""),
    ])
    .await;
}

#[tokio::test]
async fn a_public_options_route_takes_the_preflights_that_would_be_refused() {
    let mut entries = vec![
        "path: /own, cors: {origins: 'https://app.example'}, auth: {AUTH}",
        "methods: [GET, OPTIONS], auth: {AUTH}",
        "methods: [OPTIONS], public: true",
    ];
    let gateway = Gateway::start(&routes(&entries)).await;
    let preflight = |path, method| {
        let call = gateway.call("OPTIONS", path).header("origin", "https://app.example");
        call.header("access-control-request-method", method)
    };
    for method in ["GET", "PUT"] {
        assert_eq!(preflight("/a", method).admitted().await.method, "OPTIONS");
    }
    assert_eq!(
        (preflight("/own", "GET").send().await.status, gateway.backend.count()),
        (204, 2)
    );
    gateway.call("OPTIONS", "/a").refused(401, "token_missing").await;
    let not_options = gateway.get("/a").header("origin", "https://app.example");
    not_options
        .header("access-control-request-method", "GET")
        .refused(401, "token_missing")
        .await;

    entries[2] = "public: true";
    gateway.reconfigure(&routes(&entries)).await;
    preflight("/a", "GET").refused(401, "token_missing").await;
}

#[tokio::test]
async fn a_route_that_lets_requests_with_no_token_through_keeps_its_preflights() {
    let other = Backend::start().await;
    for mode in ["report", "optional"] {
        for methods in ["[GET, OPTIONS]", "OPTIONS"] {
            let gateway = Gateway::start(&format!(
                "upstreams: {{api: {{url: $BACKEND}}, other: {{url: 'http://127.0.0.1:{}'}}}}
routes:
- {{path: /api, upstream: api, auth: {{audiences: $AUDIENCE, tenants: $A, mode: {mode}}}}}
- {{path: '{}', methods: {methods}, upstream: other, public: true}}",
                other.port,
                if methods == "OPTIONS" { "/api" } else { "/" }
            ))
            .await;
            let preflight = gateway
                .call("OPTIONS", "/api/items")
                .header("origin", "https://app.test");
            preflight
                .header("access-control-request-method", "PUT")
                .admitted()
                .await;
        }
    }
    assert_eq!(other.count(), 0);
}
