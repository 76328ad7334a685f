use futures_util::future::join_all;

use crate::support::*;

/// The endpoint takes a token for its own answer's changes, in hex, so that each test can say what it wants.
pub(super) fn opaque(changes: Value) -> String {
    changes.to_string().bytes().map(|byte| format!("{byte:02x}")).collect()
}

fn answer_to(seen: &Seen) -> http::Response<Body> {
    let (_, token) = form_urlencoded::parse(&seen.body)
        .find(|(name, _)| name == "token")
        .unwrap();
    let bytes: Vec<_> = token
        .as_bytes()
        .chunks(2)
        .filter_map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok())
        .collect();
    let usual = claims(A, json!({"active": true, "token_type": "Bearer", "iss": null}));
    let answer = serde_json::from_slice(&bytes)
        .ok()
        .filter(Value::is_object)
        .map_or(json!({"active": false}), |changes| changed(usual, changes));
    respond(200, answer.to_string())
}

async fn start(introspection: &str, routes: &str) -> (Gateway, Backend) {
    start_with("", introspection, routes).await
}

pub(super) async fn start_with(entry: &str, introspection: &str, routes: &str) -> (Gateway, Backend) {
    let (site, endpoint) = (Site::new().await, Backend::start().await);
    endpoint.answer(|seen| answer_to(&seen));
    site.write("secret", "s+%x\n");
    let introspection = format!(
        "client_id: 'gate:1', client_secret_file: secret, url: 'http://127.0.0.1:{}/ask', {introspection}",
        endpoint.port
    );
    let issuers = format!(
        "issuers: {{test: {{iss: '{}', keys_file: keys.json, {entry} introspection: {{{introspection}}}}}}}",
        iss(A)
    );
    (site.start(&format!("{issuers}\n{routes}")).await, endpoint)
}

#[tokio::test]
async fn an_answer_gives_the_claims_of_primary_and_auxiliary_tokens_and_is_cached_as_a_fact() {
    let routes = "routes:
- {path: /admin, upstream: api, auth: {audiences: $AUDIENCE, scopes: admin}}
- {upstream: api, auth: {audiences: $AUDIENCE}}";
    let (gateway, endpoint) = start("", routes).await;
    let (primary, auxiliary) = (opaque(json!({"scope": "read"})), opaque(json!({"tid": B})));
    for reply in
        join_all((0..20).map(|_| gateway.with_token(&primary).auxiliary(&[&auxiliary, &token(A)]).send())).await
    {
        assert_eq!(reply.status, 200);
    }
    let seen = gateway.backend.last();
    assert_eq!(seen.header("x-tenantgate-issuer"), Some(&*iss(A)));
    assert_eq!(
        seen.header("x-tenantgate-auxiliary-tenants"),
        Some(&*format!("{B},{A}"))
    );
    gateway
        .get("/admin")
        .token(&primary)
        .refused(403, "insufficient_scope")
        .await;
    gateway.with_token(&format!("{}x", token(A))).send().await;
    assert_eq!(endpoint.count(), 2);
    assert_eq!(
        endpoint.last().header("authorization"),
        Some("Basic Z2F0ZSUzQTE6cyUyQiUyNXg=")
    );
    assert_eq!(gateway.metric("introspection_calls_total result=\"active\"").await, 2.0);
    assert_has(
        explain(&gateway, &primary, &[]).await.text,
        "passed       introspect   found    active",
    );
}

#[tokio::test]
async fn every_check_applies_to_an_answer_and_only_access_tokens_are_active() {
    let (gateway, endpoint) = start("", "").await;
    let cases = [
        (json!({"active": false}), "token_inactive"),
        (json!({"active": "true"}), "token_inactive"),
        (json!({"token_type": "refresh_token"}), "token_inactive"),
        (json!({"token_use": "id"}), "token_inactive"),
        (json!({"typ": "Offline"}), "token_inactive"),
        (json!({"token_type": "device_code"}), "token_inactive"),
        (json!({"token_type": "code"}), "token_inactive"),
        (json!({"typ": "Logout"}), "token_inactive"),
        (json!({"token_usage": "refresh_token"}), "token_inactive"),
        (json!({"token_usage": "authorization_code"}), "token_inactive"),
        (json!({"token_type": null, "aud": []}), "token_inactive"),
        (
            json!({"token_type": "urn:ietf:params:oauth:token-type:id_token"}),
            "token_inactive",
        ),
        (json!({"token_type": null, "aud": null}), "token_inactive"),
        (json!({"aud": null}), "token_malformed"),
        (json!({"sub": null}), "token_malformed"),
        (json!({"exp": null}), "expiry_missing"),
        (json!({"exp": 5}), "token_expired"),
        (json!({"iss": "other"}), "issuer_not_allowed"),
        (json!({"aud": "other"}), "audience_not_allowed"),
        (json!({"tid": B}), "tenant_not_allowed"),
    ];
    for (changes, code) in &cases {
        for _ in 0..2 {
            gateway.with_token(&opaque(changes.clone())).refused(401, code).await;
        }
    }
    let reply = gateway
        .with_token(&token(A))
        .auxiliary(&["v2.local.unknown"])
        .refused(401, "token_inactive")
        .await;
    assert_eq!(reply.header("x-tenantgate-error-token"), "1");
    gateway.with_token("two words").refused(401, "token_malformed").await;
    assert!(endpoint.count() < 2 * cases.len());
}

#[tokio::test]
async fn a_revoked_token_is_refused_once_its_answer_is_stale() {
    let (gateway, endpoint) = start("cache: 300ms", "").await;
    let token = opaque(json!({}));
    gateway.with_token(&token).admitted().await;
    endpoint.always(200, r#"{"active": false}"#);
    sleep(Duration::from_millis(300)).await;
    gateway.with_token(&token).refused(401, "token_inactive").await;
}

#[tokio::test]
async fn a_failing_endpoint_gives_503_and_delays_no_jwt() {
    let (gateway, endpoint) = start("", "").await;
    for (status, body) in [
        (401, "{}"),
        (500, ""),
        (302, ""),
        (200, "<html>"),
        (200, "{}"),
        (200, r#"{"active":false,"active":true}"#),
    ] {
        endpoint.always(status, body);
        gateway.with_token("a").refused(503, "introspection_unavailable").await;
    }
    gateway.process.logged("check client_id and client_secret_file").await;

    endpoint.hang();
    let before = endpoint.count();
    let flood = join_all((0..40).map(|number| gateway.with_token(&format!("t{number}")).send()));
    let meanwhile = async {
        eventually("calls hang", async || endpoint.count() > before).await;
        assert_eq!(gateway.with_token(&token(A)).send().await.status, 200);
    };
    let (replies, ()) = tokio::join!(flood, meanwhile);
    assert!(
        replies
            .iter()
            .all(|reply| reply.header("x-tenantgate-error") == "introspection_unavailable")
    );
    assert_eq!(
        (gateway.admin_status("/readyz").await, gateway.backend.count()),
        (200, 1)
    );
}

#[tokio::test]
async fn a_flood_of_invented_tokens_is_shed_while_a_known_one_is_asked_about_again() {
    let (gateway, _endpoint) = start("cache: 1ms", "").await;
    let known = opaque(json!({}));
    gateway.with_token(&known).admitted().await;
    let mut senders = Vec::new();
    while senders.len() < 5
        && let Connection::Http2(sender) = gateway.connect(true).await
    {
        senders.push(sender);
    }
    let mut numbers = 0..;
    eventually("calls are shed", async || {
        let call = async |number: usize| {
            gateway
                .with_token(&format!("x{number}"))
                .send_on(&mut Connection::Http2(senders[number % senders.len()].clone()))
                .await
        };
        join_all(numbers.by_ref().take(1000).map(call))
            .await
            .iter()
            .any(|reply| reply.status == 503)
    })
    .await;
    gateway.with_token(&known).admitted().await;
}

#[tokio::test]
async fn the_endpoint_is_discovered_and_an_issuer_needs_no_keys() {
    let (site, issuer) = (Site::new().await, Backend::start().await);
    let base = format!("http://127.0.0.1:{}", issuer.port);
    let document = json!({"issuer": base, "introspection_endpoint": format!("{base}/ask")}).to_string();
    issuer.answer(move |seen| {
        if seen.target == "/ask" {
            answer_to(&seen)
        } else {
            respond(200, document.clone())
        }
    });
    site.write("secret", "s");
    let gateway = site
        .start(&format!(
            "issuers: {{test: {{iss: '{base}', introspection: {{client_id: a, client_secret_file: secret}}}}}}"
        ))
        .await;
    gateway.with_token(&opaque(json!({}))).admitted().await;
    gateway
        .with_token(&token_with(A, json!({"iss": base})))
        .refused(401, "key_not_found")
        .await;
    assert_eq!(gateway.admin_status("/readyz").await, 200);
}

#[tokio::test]
async fn a_token_is_never_shown_to_a_stranger_or_in_the_clear() {
    let entry = |iss, url| {
        format!("{{iss: {iss}, introspection: {{client_id: a, client_secret_file: keys.json, url: '{url}'}}}}")
    };
    let two = format!(
        "issuers: {{a: {}, b: {}}}\n{}",
        entry("a", "https://a.example"),
        entry("b", "https://b.example"),
        route_with("issuers: [a, b]")
    );
    assert_faults(&[
        (&two, "both introspect"),
        (
            &format!("issuers: {{a: {}}}", entry("a", "http://a.example")),
            "is not https",
        ),
        (
            &format!("issuers: {{a: {}}}", entry("a", "https://a.example/{tenantid}")),
            "names no tenant",
        ),
    ])
    .await;
}
