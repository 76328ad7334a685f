//! `tenantgate diff`.

use super::*;

#[tokio::test]
async fn the_pages_change_prints_what_the_page_shows() {
    let site = Site::new().await;
    let config = |tenants: &str| {
        let auth = format!("{{audiences: api://orders, tenants: '{tenants}'}}");
        site.config(&format!(
            "{ISSUER}routes: [{{name: orders, path: '/t/{{tenant}}/orders', upstream: api, auth: {auth}}}]"
        ))
    };
    site.write("old/gateway.yaml", config("{tenant}"));
    site.write("gateway.yaml", config("*"));
    let ran = run(site.command(&["diff", "old/gateway.yaml", "gateway.yaml"])).await;
    assert_eq!(
        (ran.code, &*ran.text),
        (1, block(include_str!("../../../docs/diff.md"), "Newly admitted:"))
    );
    let back = run(site.command(&["diff", "gateway.yaml", "old/gateway.yaml"])).await;
    assert_eq!(back.code, 0);
    assert_has(
        back.text,
        "Newly refused:\n  GET /t/{tenant}/orders: was any tenant's callers, now the tenant's own callers",
    );
    assert_eq!(
        run(site.command(&["diff", "absent.yaml", "gateway.yaml"])).await.code,
        2
    );
}

#[tokio::test]
async fn each_example_is_refused_by_the_old_gateway_and_admitted_by_the_new() {
    let (orders, rest) = ("path: /orders, auth: {AUTH, scopes: r}", "public: true");
    let mount = "path: /pub, rewrite: /, public: true";
    let changes: [(&[&str], &[&str]); 7] = [
        (&[orders, rest], &["path: /order, auth: {AUTH, scopes: r}", rest]),
        (
            &[orders, rest],
            &["path: /orders, exact: true, auth: {AUTH, scopes: r}", rest],
        ),
        (
            &[orders, rest],
            &["path: /orders, hosts: '*.example', auth: {AUTH, scopes: r}", rest],
        ),
        (&[orders], &["path: /orders, auth: {AUTH, scopes_any_of: [r, s]}"]),
        (&[orders, mount], &[mount]),
        (
            &["path: '/{a}.json', deny: true", "path: '/v{n}', auth: {AUTH}"],
            &["path: '/v{n}', auth: {AUTH}"],
        ),
        (&["auth: {AUTH, mode: optional}"], &[rest]),
    ];
    for (old, new) in changes {
        let (old, new) = (routes(old), routes(new));
        let gateway = Gateway::start(&old).await;
        let (code, found) = compare(&gateway, &old, &new).await;
        assert_eq!((code, &found["undecided"]), (1, &json!([])), "{new}");
        let example = &found["widened"][0];
        let url: http::Uri = example["url"].as_str().unwrap().parse().unwrap();
        let send = || {
            let call = gateway
                .call(example["method"].as_str().unwrap(), url.path())
                .host(url.host().unwrap());
            if example["claims"].is_null() {
                call
            } else {
                call.token(&KEY.sign(&example["claims"]))
            }
        };
        assert_eq!(
            send().send().await.header("x-tenantgate-error"),
            example["code"],
            "{example}"
        );
        assert_eq!(gateway.backend.count(), 0);
        gateway.reconfigure(&new).await;
        send().admitted().await;
    }
}

#[tokio::test]
async fn harmless_edits_give_0_and_list_nothing() {
    let site = Site::new().await;
    site.write("moved.json", site.read("keys.json"));
    let old = "routes:
- {name: a, path: '/a/{t}', rewrite: '/{t}', upstream: api, auth: {audiences: x, tenants: '{t}', scopes: [r, w]}}
- {name: b, path: /b, methods: [GET, PUT], upstream: api, auth: {audiences: x, tenants: $A, allow_if: app_only}}";
    let new = "limits: {idle_timeout: 5s}
issuers: {renamed: {iss: [$ISS], keys_file: moved.json, refresh: 2h}}
upstreams: {other: {url: $BACKEND, timeout: 1s}}
rate_limits: {all: {rate: 1/s}}
x-auth: &auth {audiences: [x], tenants: $A, allow_if: app_only}
routes:
- {path: /B/, methods: PUT, upstream: other, auth: *auth, errors: arm}
- {path: /b, methods: GET, upstream: other, auth: *auth, rate_limits: all}
- {path: '/a/{id}', rewrite: '/{id}', upstream: other, auth: {audiences: x, tenants: '{id}', scopes: w, scopes_any_of: r}}";
    for (old, new) in [(old, new), (new, old)] {
        assert_eq!(
            compare(&site, old, new).await,
            (0, json!({"widened": [], "narrowed": [], "undecided": []}))
        );
    }
}

#[tokio::test]
async fn a_changed_rule_or_key_is_undecided() {
    let site = Site::new().await;
    site.write("other.json", key_set(&[OTHER_KEY.jwk()]));
    let rule = route_with("allow_if: claims.level > 3");
    for (new, summary) in [
        (
            rule.replace('3', "4"),
            "was allow_if claims.level > 3, now allow_if claims.level > 4",
        ),
        (
            format!("issuers: {{test: {{iss: $ISS, keys_file: other.json}}}}\n{rule}"),
            "`keys_file`",
        ),
        (
            format!("listen: {{$LISTEN, trusted_proxies: 10.0.0.0/8}}\n{rule}"),
            "`listen.trusted_proxies`",
        ),
    ] {
        let (code, found) = compare(&site, &rule, &new).await;
        assert_eq!((code, &found["widened"]), (1, &json!([])));
        assert_has(found["undecided"][0]["summary"].as_str().unwrap(), summary);
    }
}
