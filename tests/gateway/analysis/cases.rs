//! `tenantgate test`.

use std::path::Path;

use super::*;

const ORDERS: &str = "routes:
- {name: read, path: '/t/{tenant}/orders', methods: GET, upstream: api, auth: {audiences: api://orders, tenants: '{tenant}', scopes: read}}
- {name: write, path: '/t/{tenant}/orders', upstream: api, auth: {audiences: api://orders, tenants: '{tenant}', scopes: write}}
- {deny: true}";

async fn with_the_pages_cases(routes: &str) -> Site {
    let site = Site::new().await;
    site.write("gateway.yaml", site.config(&format!("{ISSUER}{routes}")));
    site.write(
        "cases.yaml",
        block(include_str!("../../../docs/policy-tests.md"), "# cases.yaml"),
    );
    std::fs::remove_file(site.path("key.pem")).unwrap();
    site
}

#[tokio::test]
async fn the_pages_cases_pass_and_routes_with_no_admitted_pair_are_listed() {
    let site = with_the_pages_cases(ORDERS).await;
    let ran = run(site.command(&["test", "cases.yaml"])).await;
    let listed = "No pair was admitted on these routes of gateway.yaml:\n  write\n\n6 pairs, 0 wrong\n";
    assert_eq!((ran.code, &*ran.text), (0, listed));
    assert_eq!(run(site.command(&["test", "cases.yaml", "--all-routes"])).await.code, 1);
    let more = site.read("cases.yaml").replace("scp: read", "scp: write");
    site.write(
        "more/cases.yaml",
        more.replace("gateway.yaml", "../gateway.yaml")
            .split("admit:")
            .next()
            .unwrap()
            .to_owned()
            + "admit: {add: reader}",
    );
    assert_eq!(
        run(site.command(&["test", "cases.yaml", "more/cases.yaml", "--all-routes"]))
            .await
            .code,
        0
    );
}

#[tokio::test]
async fn a_pair_that_no_one_listed_fails_once_it_is_admitted_and_is_explained() {
    let site = with_the_pages_cases(
        &ORDERS
            .replacen("tenants: '{tenant}', ", "", 1)
            .replace("scopes: write", "roles: '<w>'"),
    )
    .await;
    let ran = run(site.command(&["test", "cases.yaml", "--junit", "report.xml"])).await;
    assert_eq!(ran.code, 1);
    for part in [
        "wrong: cases.yaml: list as outsider: must be refused, but is admitted\n    route: read",
        "add as reader: must be refused with insufficient_scope, but is refused with insufficient_access",
        "failed       permissions  found    scopes 'read'",
        "6 pairs, 2 wrong",
    ] {
        assert_has(&ran.text, part);
    }
    for part in [
        r#"<testsuites tests="6" failures="2""#,
        "&lt;w&gt;",
        r#"<testcase name="list as reader" classname="cases.yaml""#,
    ] {
        assert_has(site.read("report.xml"), part);
    }
}

#[tokio::test]
async fn a_mistake_in_the_cases_stops_the_run() {
    let site = with_the_pages_cases(ORDERS).await;
    let cases = site.read("cases.yaml");
    for (old, new, fault) in [
        (
            "list: [reader]",
            "list: [raeder]",
            "cases.yaml:11: `raeder` is not in `callers`\n  remedy: did you mean `reader`?",
        ),
        ("list: [reader]", "lsit: [reader]", "`lsit` is not in `requests`"),
        ("list: [reader]", "add: [reader]", "in both `admit` and `refuse`"),
        ("insufficient_scope", "no_scope", "is not an error code"),
        (
            "stranger: {}",
            "stranger: {api_key: k}",
            "the key `k` is in no route's api_keys_file",
        ),
        ("stranger: {}", "stranger: {claim: {}}", "unknown key `claim`"),
        ("stranger: {}", "stranger: {address: 10.0.0.0/8}", "not one IP address"),
        ("GET https://api.example.com", "GET ", "needs a scheme and host"),
        ("gateway.yaml", "absent.yaml", "cannot read absent.yaml"),
    ] {
        site.write("cases.yaml", cases.replace(old, new));
        let ran = run(site.command(&["test", "cases.yaml"])).await;
        assert_eq!(ran.code, 2, "{new}");
        assert_has(ran.text, fault);
    }
}

#[tokio::test]
async fn callers_of_every_kind_are_judged_with_no_secret_and_no_call() {
    let site = site_with_customers().await;
    site.write(
        "tenants/acme.yaml",
        "acme: {issuer: {iss: own, secret_file: absent, typ: at+jwt}, addresses: 203.0.113.0/24}",
    );
    site.write("revoked.yaml", "subjects: {earlier: 2020-01-01T00:00:00Z}");
    run(site.command(&["key", "new", "partner", "--file", "keys.yaml", "--tenant", "acme"])).await;
    site.configure(
        "listen: {tls: {cert: absent, key: absent, client_ca: absent}}
tenants: {dir: tenants}
revoked_file: revoked.yaml
signing: {iss: a, keys: absent}
store: {url: 'rediss://127.0.0.1:1', password_file: absent, ca_file: absent}
decryption_keys: [{key: absent}]
issuers: {asked: {iss: i, jwks_uri: $BACKEND, introspection: {url: $BACKEND, client_id: a, client_secret_file: absent, tokens: all}}}
routes:
- {path: /own, upstream: api, auth: {tenant_issuers: true, audiences: a, tenants: acme, api_keys_file: keys.yaml, hmac_keys_file: absent}}
- {path: /bound, upstream: api, auth: {audiences: a, dpop: required, dpop_nonce_file: absent, step_up: {max_age: 1m}}}
- upstream: api
  auth: {audiences: a, ignore_authorization: true, token_sources: [{cookie: s}]}
  forward: {assertion: {audience: b}}",
    );
    site.write(
        "cases.yaml",
        "x-user: &user {iss: i, aud: a, sub: earlier}
callers:
  own: {claims: {<<: *user, iss: own}, address: 203.0.113.7}
  elsewhere: {claims: {<<: *user, iss: own}}
  partner: {api_key: partner, address: 203.0.113.7}
  user: {claims: *user}
  bound: {claims: {<<: *user, cnf: {jkt: k}, auth_time: now}}
  revoked: {claims: {<<: *user, iat: 1500000000}}
  endless: {claims: {<<: *user, exp: null}}
requests: {own: GET https://h/own, bound: GET https://h/bound, other: GET https://h/}
admit: {own: [own, partner], bound: bound, other: [user, bound]}
refuse:
  own: {elsewhere: address_not_allowed}
  other: {revoked: token_revoked, endless: expiry_missing}",
    );
    let ran = run(site.command(&["test", "cases.yaml", "--all-routes"])).await;
    assert_eq!(
        (ran.code, &*ran.text, site.backend.count()),
        (0, "21 pairs, 0 wrong\n", 0)
    );
    assert_eq!(
        run(site.command(&["check", "--strict", "--without-secrets"]))
            .await
            .code,
        0
    );
    assert_eq!(run(site.command(&["check"])).await.code, 1);
}

#[tokio::test]
async fn a_served_gateway_takes_no_given_credential() {
    let site = Site::new().await;
    let key = run(site.command(&["key", "new", "k", "--file", "keys.yaml", "--tenant", A]))
        .await
        .text;
    let gateway = site.start(&route_with("api_keys_file: keys.yaml")).await;
    let given = format!(".{}.", base64url(claims(A, json!({})).to_string()));
    gateway.with_token(&given).refused(401, "token_malformed").await;
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, key.lines().next().unwrap().as_bytes());
    gateway
        .get("/")
        .header("x-api-key", &format!(".{}", base64url(hash)))
        .refused(401, "api_key_invalid")
        .await;
}

#[tokio::test]
async fn each_example_has_cases_that_cover_its_routes() {
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
    let names = examples
        .read_dir()
        .unwrap()
        .map(|own| own.unwrap().file_name().into_string().unwrap());
    let files: Vec<_> = names
        .filter(|own| own.ends_with(".yaml"))
        .map(|own| examples.join("cases").join(own))
        .collect();
    let mut test = command(BINARY);
    test.args(["test", "--all-routes"]).args(&files);
    let ran = run(test).await;
    assert!(ran.code == 0 && files.len() >= 7, "{}", ran.text);
}
