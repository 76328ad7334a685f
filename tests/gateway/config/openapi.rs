use crate::support::*;

const DOCUMENT: &str = "openapi: 3.1.0
servers: [{url: 'https://{host}/{base}', variables: {host: {default: a.example}, base: {default: v1}}}]
x-read: &read {security: [{oauth: [read]}]}
components:
  securitySchemes:
    oauth: {type: oauth2}
    key: {$ref: 'parts/schemes.yaml#/key'}
    basic: {type: http, scheme: basic}
  schemas: {remote: {$ref: 'https://a.example/never'}}
paths:
  /users/{id}:
    get: {<<: *read, operationId: getUser}
    put: {<<: *read, security: [{oauth: [read, write]}, {oauth: [admin]}, {key: []}]}
  /users/me: {get: {security: []}}
  /plain: {get: {}}
  /optional: {get: {security: [{}, {oauth: [read]}]}}
  /basic: {get: {security: [{basic: []}, {oauth: [], key: []}]}}
  /files/{name}.{ext}: {$ref: parts/file.yaml}
  /items: {get: *read}
  /items/: {get: {security: [{oauth: [write]}]}}
";

async fn site() -> (Site, String) {
    let site = Site::new().await;
    site.write("api.yaml", DOCUMENT);
    site.write("parts/schemes.yaml", "key: {type: apiKey, in: header, name: X-API-Key}");
    site.write("parts/file.yaml", "get: {$ref: '../api.yaml#/x-read'}");
    let key = run(site.command(&[
        "key",
        "new",
        "k",
        "--file",
        "keys.yaml",
        "--tenant",
        A,
        "--scopes",
        "read",
    ]))
    .await;
    (site, key.text.lines().next().unwrap().into())
}

fn mounted(openapi: &str, more: &str) -> String {
    routes(&[
        &format!("name: api, openapi: {openapi}, {more} auth: {{AUTH, api_keys_file: keys.yaml}}"),
        "public: true",
    ])
}

fn with_scopes<'a>(gateway: &'a Gateway, method: &'a str, path: &str, scopes: &str) -> Call<'a> {
    gateway.call(method, path).token(&token_with(A, json!({"scp": scopes})))
}

#[tokio::test]
async fn each_operation_needs_its_own_security_and_all_else_is_not_found() {
    let (site, key) = site().await;
    let gateway = site.start(&mounted("api.yaml", "")).await;
    for (method, path, enough, too_few) in [
        ("GET", "/v1/users/7", "read", "write"),
        ("HEAD", "/v1/users/7/", "read", ""),
        ("PUT", "/v1/users/7", "write read", "write"),
        ("PUT", "/v1/users/7", "admin", "read"),
        ("GET", "/v1/files/a.csv", "read", ""),
        ("GET", "/v1/optional", "read", ""),
        ("GET", "/v1/items/", "read write", "write"),
        ("GET", "/v1/items", "read write", "read"),
    ] {
        with_scopes(&gateway, method, path, enough).admitted().await;
        with_scopes(&gateway, method, path, too_few)
            .refused(403, "insufficient_scope")
            .await;
        gateway.call(method, path).refused(401, "token_missing").await;
    }
    for path in ["/v1/plain", "/v1/users/me"] {
        with_scopes(&gateway, "GET", path, "").admitted().await;
        gateway.get(path).refused(401, "token_missing").await;
    }
    gateway
        .call("PUT", "/v1/users/7")
        .header("x-api-key", &key)
        .admitted()
        .await;
    gateway
        .get("/v1/users/7")
        .header("x-api-key", &key)
        .refused(403, "insufficient_access")
        .await;
    with_scopes(&gateway, "GET", "/v1/basic", "read")
        .refused(403, "insufficient_access")
        .await;
    for (method, path) in [
        ("GET", "/v1"),
        ("DELETE", "/v1/users/7"),
        ("GET", "/v1/users/7/x"),
        ("GET", "/v1/files/a"),
    ] {
        with_scopes(&gateway, method, path, "read")
            .refused(404, "route_not_found")
            .await;
    }
    gateway.get("/v2").admitted().await;

    let refused = with_scopes(&gateway, "GET", "/v1/users/7", "").send().await;
    assert_has(refused.header("www-authenticate"), "scope=\"read\"");
    assert_eq!(gateway.process.logged("getUser").await["route"], "api");
    assert_eq!(
        gateway
            .metric("requests_total code=\"route_not_found\",route=\"api\"")
            .await,
        4.0
    );
    gateway.replace("parts/file.yaml", "put: {}").await;
    with_scopes(&gateway, "GET", "/v1/files/a.csv", "read")
        .refused(404, "route_not_found")
        .await;
}

#[tokio::test]
async fn allow_public_opens_just_what_the_document_spells() {
    let settings = "{file: api.yaml, allow_public: true, scope_lists: any}";
    let gateway = site()
        .await
        .0
        .start(&mounted(settings, "path: /api, rewrite: /in,"))
        .await;
    assert_eq!(gateway.get("/api/users/me").admitted().await.target, "/in/users/me");
    gateway.get("/api/optional").admitted().await;
    gateway
        .get("/api/optional")
        .token("wrong")
        .refused(401, "token_malformed")
        .await;
    gateway.get("/api/plain").refused(401, "token_missing").await;
    with_scopes(&gateway, "PUT", "/api/users/7", "write").admitted().await;
    // A backend that heeds case or matches before it decodes takes these for a user's id.
    for path in ["/api/users/ME", "/API/users/Me", "/api/users/%6de"] {
        gateway.get(path).refused(400, "request_malformed").await;
    }
}

#[tokio::test]
async fn what_cannot_be_honoured_is_a_warning_that_names_the_operation() {
    let (site, _) = site().await;
    let ran = site.check(&mounted("api.yaml", "")).await;
    for part in [
        "the scheme `basic`, so that admits no one to: GET /basic\n",
        "`oauth` and `key` together admit no one to: GET /basic\n",
        "`allow_public` is not set, so they are refused at: GET /users/me, GET /optional\n",
        "must meet that of all: GET /items, GET /items/\n",
        "is valid: 2 routes, 1 issuer, 1 upstream, 0 owners, 9 operations",
    ] {
        assert_has(&ran.text, part);
    }
    let gateway = site.start(&routes(&["openapi: api.yaml, public: true"])).await;
    gateway.get("/v1/users/7").refused(403, "insufficient_access").await;
    gateway.get("/v1/plain").admitted().await;
}

#[tokio::test]
async fn a_scheme_of_cloud_endpoints_takes_only_its_own_issuer() {
    let site = Site::new().await;
    site.write(
        "api.json",
        json!({
            "swagger": "2.0",
            "securityDefinitions": {"a": {"type": "oauth2", "x-google-issuer": "a", "x-google-audiences": "x"}, "b": {"type": "oauth2", "x-google-issuer": "b"}},
            "paths": {"/": {"get": {"security": [{"a": []}, {"b": []}]}, "post": {"security": [{"a": []}]}}},
        })
        .to_string(),
    );
    let issuers = "issuers: {a: {iss: a, keys_file: keys.json}, b: {iss: b, keys_file: keys.json}}\n";
    let gateway = site
        .start(&(issuers.to_owned() + &routes(&["openapi: api.json, auth: {issuers: [a, b], audiences: [x, y]}"])))
        .await;
    assert_eq!(run(gateway.command(&["check", "--strict"])).await.code, 0);
    let call = |method, iss, aud| {
        gateway
            .call(method, "/")
            .token(&token_with(A, json!({"iss": iss, "aud": aud})))
    };
    call("GET", "b", "y").admitted().await;
    call("POST", "a", "x").admitted().await;
    call("POST", "a", "y").refused(403, "insufficient_access").await;
    call("POST", "b", "x").refused(403, "insufficient_access").await;
}

#[tokio::test]
async fn a_faulty_document_does_not_load_and_nothing_is_fetched() {
    let site = Site::new().await;
    let with_paths = |paths: &str| format!("openapi: 3.0.3\npaths: {{{paths}}}");
    let url = format!("http://127.0.0.1:{}/a.yaml", site.backend.port);
    let laughs = (1..30).fold("a0: &a0 [x, x]\n".to_owned(), |all, n| {
        format!("{all}a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)
    });
    let many = Vec::from_iter((0..10_001).map(|n| format!(r#""/{n}": {{"get": {{}}}}"#))).join(",");
    for (document, fault) in [
        (
            with_paths(&format!("/a: {{$ref: '{url}'}}")),
            "is a URL, and nothing is fetched",
        ),
        (
            with_paths("/a: {$ref: ../config.yaml}"),
            "outside the document's folder",
        ),
        (
            with_paths("/a: {$ref: '#/paths/~1b'}, /b: {$ref: '#/paths/~1a'}"),
            "part of a cycle",
        ),
        (with_paths("/a: {$ref: '#/none'}"), "leads to nothing"),
        (
            with_paths("/a: {get: {security: [{o: []}]}}"),
            "the `security` of GET /a names `o`, which is not a scheme",
        ),
        (
            with_paths("/a: {get: {security: [], security: []}}"),
            "the `security` of GET /a is written twice",
        ),
        (with_paths("/a: {get: {security: }}"), "is not a list"),
        (with_paths("/a: {security: [], get: {}}"), "where OpenAPI ignores it"),
        (with_paths("'/a/*': {get: {}}"), "the path of the operation GET /a/*"),
        (
            with_paths("/a: {get: {operationId: x}}"),
            "is not a capture of the path /a, at the operation GET /a (x)",
        ),
        (with_paths(""), "has no operation"),
        ("openapi: 4.0.0".into(), "only 2.0 to 3.1"),
        ("a: b".into(), "not an OpenAPI document"),
        (laughs, "expands to too much"),
        (format!(r#"{{"swagger": "2.0", "paths": {{{many}}}}}"#), "too large"),
        (" ".repeat(17 << 20), "larger than 16 MiB"),
    ] {
        site.write("docs/api.yaml", document);
        let ran = site
            .check(&routes(&[
                "openapi: docs/api.yaml, auth: {audiences: a, tenants: '{t}'}",
            ]))
            .await;
        assert_eq!((ran.code, site.backend.count()), (1, 0), "{fault}");
        assert_has(ran.text, fault);
    }
}
