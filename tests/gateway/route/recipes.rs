//! The recipes, read from the pages themselves.

use crate::support::*;

const PAGES: &str = concat!(
    include_str!("../../../docs/routes.md"),
    include_str!("../../../docs/rules.md")
);

async fn serve(heading: &str) -> Gateway {
    let (_, section) = PAGES.split_once(&format!("\n## {heading}\n")).unwrap();
    let recipe = section.split_once("```yaml\n").unwrap().1.split_once("```").unwrap().0;
    let gateway = Gateway::start(&format!(
        "issuers: {{one: {{iss: '{}', keys_file: keys.json}}}}\n{recipe}",
        iss(A)
    ))
    .await;
    assert_eq!(run(gateway.command(&["check", "--strict"])).await.code, 0);
    gateway
}

#[tokio::test]
async fn a_public_health_path() {
    let gateway = serve("A public health path").await;
    gateway.get("/healthz").admitted().await;
    for call in [
        gateway.get("/healthz/secrets"),
        gateway.call("POST", "/healthz"),
        gateway.get("/"),
    ] {
        call.refused(401, "token_missing").await;
    }
}

#[tokio::test]
async fn a_single_page_app_with_a_cookie() {
    let gateway = serve("A single-page app with a cookie").await;
    let call = |method, path| {
        gateway
            .call(method, path)
            .header("cookie", &format!("__Host-session={}", token(A)))
    };
    assert_eq!(call("GET", "/app.js").admitted().await.header("cookie"), None);
    call("POST", "/api")
        .header("origin", "https://app.example.com")
        .admitted()
        .await;
    call("POST", "/api")
        .header("origin", "https://example.com")
        .refused(403, "origin_not_allowed")
        .await;
    gateway.get("/api").refused(401, "token_missing").await;
}

#[tokio::test]
async fn a_service_mounted_under_a_prefix() {
    let gateway = serve("A service mounted under a prefix").await;
    assert_eq!(
        gateway.get("/orders/7?full").token(&token(A)).admitted().await.target,
        "/7?full"
    );
    gateway.get("/orders/7").refused(401, "token_missing").await;
}

#[tokio::test]
async fn optional_sign_in() {
    let gateway = serve("Optional sign-in").await;
    gateway.get("/").admitted().await;
    gateway
        .with_token(&token_with(A, json!({"exp": 1})))
        .refused(401, "token_expired")
        .await;
}

#[tokio::test]
async fn preflights() {
    let gateway = serve("Preflights").await;
    let preflight = gateway.call("OPTIONS", "/").header("origin", "https://a.example");
    preflight
        .header("access-control-request-method", "PUT")
        .admitted()
        .await;
    gateway.call("PUT", "/").refused(401, "token_missing").await;
}

#[tokio::test]
async fn own_records() {
    let gateway = serve("Users reach only their own records, admins all").await;
    gateway.get("/users/app-1/orders").token(&token(A)).admitted().await;
    gateway
        .get("/users/bob")
        .token(&token_with(A, json!({"roles": ["admin"]})))
        .admitted()
        .await;
    gateway
        .get("/users/bob")
        .token(&token(A))
        .refused(403, "insufficient_access")
        .await;
}

#[tokio::test]
async fn a_tenant_header() {
    let gateway = serve("A tenant header must be one of the token's tenants").await;
    let call = || gateway.with_token(&token_with(A, json!({"tenants": ["red", "blue"]})));
    call().header("x-tenant", "blue").admitted().await;
    for call in [
        call(),
        call().header("x-tenant", "green"),
        call().header("x-tenant", "red").header("x-tenant", "green"),
    ] {
        call.refused(403, "insufficient_access").await;
    }
}

#[tokio::test]
async fn a_path_for_no_one() {
    let gateway = serve("A path for no one").await;
    gateway
        .get("/internal/a")
        .token(&token(A))
        .refused(403, "insufficient_access")
        .await;
    gateway.with_token(&token(A)).admitted().await;
}
