//! The warnings of `check` about ways around a route.

use super::*;

const OWN: &str = "path: '/t/{tenant}', auth: {audiences: $AUDIENCE, tenants: '{tenant}'}";

#[tokio::test]
async fn a_way_around_is_a_warning_with_an_example_that_gets_in() {
    let with_auxiliary = "path: '/t/{tenant}', auth: {AUTH, auxiliary: {min: 1}}";
    let mount = |path: &str| format!("path: '{path}', rewrite: '/t/{{tenant}}', auth: {{AUTH}}");
    for (entries, example, needs_a_token) in [
        (
            [
                "path: '/assets/{file}', rewrite: '/{file}', public: true",
                "auth: {AUTH}",
            ],
            "GET /assets/x1",
            false,
        ),
        (
            [
                "path: /api, methods: GET, public: true",
                "path: /api/admin, auth: {AUTH}",
            ],
            "GET /api/admin",
            false,
        ),
        ([&mount("/v2/t/{tenant}"), OWN], "GET /v2/t/x2", true),
        ([&mount("/v2/{tenant}"), with_auxiliary], "GET /v2/x2", true),
        (
            [
                "path: '/v2/{me}/{tenant}', rewrite: '/t/{tenant}', auth: {audiences: $AUDIENCE, tenants: [$A, '{me}']}",
                OWN,
            ],
            "GET /v2/y1/x2",
            true,
        ),
        (
            ["methods: GET, auth: {AUTH}", "path: /admin, auth: {AUTH, roles: admin}"],
            "GET /admin",
            true,
        ),
        (
            ["path: '/{any}/docs', public: true", "path: /admin, deny: true"],
            "GET /admin/docs",
            false,
        ),
        (
            [
                "path: /docs, rewrite: /admin/docs, public: true",
                "path: /admin, auth: {AUTH}",
            ],
            "GET /docs",
            false,
        ),
        (
            ["hosts: admin.example, path: /admin, auth: {AUTH}", "public: true"],
            "GET /admin",
            false,
        ),
    ] {
        let gateway = Gateway::start(&routes(&entries)).await;
        let ran = run(gateway.command(&["check", "--strict"])).await;
        assert_eq!(ran.code, 1, "{entries:?}");
        assert_has(&ran.text, &format!(": {example} "));
        let call = gateway.get(&example[4..]);
        if needs_a_token { call.token(&token(A)) } else { call }
            .admitted()
            .await;
    }
}

#[tokio::test]
async fn an_exception_that_the_config_spells_out_is_no_warning() {
    let mounted = "path: '/v2/{id}', rewrite: '/t/{id}', auth: {audiences: $AUDIENCE, tenants: '{id}'}";
    assert_warnings(&[
        (&["path: /api/health, public: true", "path: /api, auth: {AUTH}"], ""),
        (
            &[
                "path: /api, methods: GET, auth: {AUTH}",
                "path: /api, auth: {AUTH, scopes: write}",
            ],
            "",
        ),
        (
            &[
                "path: /api/admin, methods: GET, auth: {AUTH}",
                "path: /api, methods: GET, public: true",
                "path: /api/admin, auth: {AUTH}",
            ],
            "",
        ),
        (
            &["path: /static, public: true", "path: '/{a}/orders', auth: {AUTH}"],
            "",
        ),
        (
            &["methods: GET, auth: {AUTH, roles: admin}", "path: /a, auth: {AUTH}"],
            "",
        ),
        (&[mounted, OWN], ""),
        (
            &[
                "path: /a, rewrite: /, auth: {AUTH, scopes: a}",
                "path: /b, rewrite: /, auth: {AUTH, scopes: b}",
            ],
            "",
        ),
        (
            &["hosts: a.example, public: true", "hosts: b.example, auth: {AUTH}"],
            "",
        ),
        (
            &[
                "path: /admin/docs, public: true",
                "path: /docs, rewrite: /admin/docs, public: true",
                "path: /admin, auth: {AUTH}",
            ],
            "",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_tenant_in_the_path_that_no_rule_uses_is_a_warning() {
    let site = Site::new().await;
    let issuers = "issuers: {a: {iss: a, keys_file: keys.json, tenant: acme}, b: {iss: b, keys_file: keys.json, tenants: globex}}";
    for (path, rule, is_open) in [
        ("/t/{tenant}", "issuers: [a, b]", true),
        ("/t/{id}", "issuers: [a, b]", true),
        ("/{org}", "issuers: [a, b]", true),
        ("/t/{tenant}", "issuers: [a, b], tenants: [acme, globex]", true),
        ("/t/{tenant}", "issuers: [a, b], tenants: '{tenant}'", false),
        ("/t/{tenant}", "issuers: [a, b], allow_if: path.tenant == tenant", false),
        ("/t/{tenant}", "issuers: [a, b], tenants: '*'", false),
        ("/t/{tenant}", "issuers: a", false),
        ("/orders/{id}", "issuers: [a, b]", false),
    ] {
        let ran = site
            .check(&format!(
                "{issuers}\nroutes: [{{path: '{path}', upstream: api, auth: {{audiences: x, {rule}}}}}]"
            ))
            .await;
        assert_eq!(
            (ran.code, ran.text.contains("can call every other's path")),
            (0, is_open),
            "{path} {rule}\n{}",
            ran.text
        );
    }
}
