use crate::support::*;

#[tokio::test]
async fn a_denied_path_is_refused_to_everyone_by_every_way() {
    let gateway = Gateway::start(
        "routes:
- {path: /internal, deny: true}
- {path: /pub, rewrite: /, upstream: api, public: true}
- {methods: OPTIONS, upstream: api, public: true}
- {upstream: api, auth: {audiences: $AUDIENCE, tenants: $A}}",
    )
    .await;
    let with_token = |path| gateway.get(path).token(&token(A));
    gateway.get("/internal").refused(403, "insufficient_access").await;
    with_token("/Internal/a").refused(403, "insufficient_access").await;
    for path in ["/pub/internal", "//host/internal", "/%2569nternal"] {
        with_token(path).refused(400, "request_malformed").await;
    }
    let preflight = gateway
        .call("OPTIONS", "/internal")
        .header("origin", "https://a.example");
    preflight
        .header("access-control-request-method", "PUT")
        .refused(403, "insufficient_access")
        .await;
    with_token("/internals").admitted().await;
    gateway.get("/pub/other").admitted().await;
}

#[tokio::test]
async fn deny_goes_with_no_key_that_admits() {
    assert_faults(&[
        ("routes: [{deny: true, public: true}]", "both `deny` and `public`"),
        ("routes: [{deny: true, auth: {audiences: a}}]", "both `deny` and `auth`"),
        ("routes: [{deny: false, upstream: api}]", "neither `auth` nor `public`"),
        (
            "routes: [{upstream: api, public: true}, {path: /a, deny: true}]",
            "is hidden",
        ),
    ])
    .await;
}
