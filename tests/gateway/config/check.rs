//! `check`: faults with their lines and remedies, unsafe configs, and the examples.

use std::path::Path;

use crate::support::*;

#[tokio::test]
async fn a_fault_gives_its_file_line_cause_and_remedy() {
    assert_faults(&[
        (
            "routes:\n- upstream: api\n  auth:\n    audiances: a",
            "config.yaml:4: unknown key `audiances`\n  remedy: did you mean `audiences`?",
        ),
        (
            "routes:\n- public: true\n  upstream: apj",
            "config.yaml:3: `apj` is not in `upstreams`\n  remedy: did you mean `api`?",
        ),
        (
            "log: {access: all}\nlog: {access: none}",
            "config.yaml:2: the key `log` is repeated",
        ),
        ("log: {access: deny}", "did you mean `denied`?"),
        ("limits:\n  idle_timeout: 75", "config.yaml:2: `75` is not a duration"),
        ("listen: {address: '127.0.0.1:0'}", "has no `tls`"),
        ("owners_file: absent.yaml", "config.yaml:1: cannot read absent.yaml"),
        ("routes: [{upstream: api}]", "neither `auth` nor `public`"),
        (&route_with("linked: {query: 'a, b'}"), "is not one name"),
        (&route_with("linked: {headers: 'x-a:'}"), "is not one name"),
        (&route_with("roles: []"), "`roles` is an empty list"),
        (&route_with("auxiliary: {max: 4}"), "max <= 3"),
        (&route_with("owner: '{subscription}'"), "is not a capture"),
        (
            "issuers: {test: {iss: $ISS, jwks_uri: 'http://keys.test/'}}",
            "allow_http",
        ),
        (
            "issuers: {test: {iss: $ISS, keys_file: keys.json, algorithms: HS256}}",
            "go with secret_file",
        ),
    ])
    .await;
}

#[tokio::test]
async fn unsafe_configs_are_errors() {
    let beside = |entry: &str| {
        format!(
            "issuers: {{a: {{iss: $ISS, keys_file: keys.json}}, b: {{keys_file: keys.json, {entry}}}}}\n{}",
            route_with("issuers: [a, b]")
        )
    };
    assert_faults(&[
        ("routes: [{upstream: api, auth: {tenants: $A}}]", "no audience"),
        ("routes: [{upstream: api, auth: {tenants: $A, audiences: 'https://{host}'}}]", "without `hosts`"),
        ("routes: [{upstream: api, auth: {audiences: a}}]", "neither `tenants` nor `owner`"),
        (&beside("iss: 'https://sts.example.com/$B/', tenants: $B"), "can match the same iss"),
        (&beside("iss: other"), "could claim the tenants"),
        ("issuers: {test: {iss: $ISS, keys_file: keys.json, principal_claim: employee}}", "needs listed `tenants`"),
        ("routes:\n- {path: '/a/{b}', upstream: api, public: true}\n- {path: /A/b/c, hosts: a, upstream: api, public: true}", "config.yaml:3: route `route-2` is hidden"),
    ])
    .await;
}

#[tokio::test]
async fn all_faults_are_reported_together_and_serve_reports_them_too() {
    let site = Site::new().await;
    let checked = site
        .check("routes: [{path: /a, upstream: absent, public: true}, {upstream: api}]")
        .await;
    assert_eq!(checked.text.matches("error: ").count(), 2);
    let served = run(site.command(&["serve"])).await;
    assert_eq!((served.code, served.text), (1, checked.text));
}

#[tokio::test]
async fn check_warns_of_a_wildcard_audience_and_neither_listens_nor_fetches() {
    let site = Site::new().await;
    let address = format!("'127.0.0.1:{}'", site.backend.port);
    let sections = format!(
        "admin: {{address: {address}}}\nissuers: {{test: {{iss: $ISS, jwks_uri: $BACKEND}}}}\nowners: {{a.test: $A}}\n"
    );
    let route = |rule| {
        format!("{sections}routes: [{{hosts: '*.test', upstream: api, auth: {{audiences: '{{host}}', {rule}}}}}]")
    };
    let (warned, quiet) = (
        site.check(&route("tenants: $A")).await,
        site.check(&route("owner: '{host}'")).await,
    );
    assert_eq!((warned.code, quiet.code, site.backend.count()), (0, 0, 0));
    assert!(warned.text.contains("warning: ") && !quiet.text.contains("warning: "));
    assert_has(run(site.command(&["serve"])).await.text, "change admin.address");
}

#[tokio::test]
async fn every_example_loads_and_names_the_schema() {
    let (site, examples) = (Site::new().await, Path::new(env!("CARGO_MANIFEST_DIR")).join("config"));
    site.write("tls/cert.pem", site.read("cert.pem"));
    site.write("tls/key.pem", site.read("key.pem"));
    site.write(
        "secrets/hmac-keys.yaml",
        format!("id: {{secret: {}, host: a}}\n", base64url([1; 32])),
    );
    let files = |folder: &Path| {
        std::fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect::<Vec<_>>()
    };
    for data in files(&examples.join("data")) {
        site.write(
            &format!("data/{}", data.file_name().unwrap().display()),
            std::fs::read(data).unwrap(),
        );
    }
    let configs: Vec<_> = files(&examples)
        .into_iter()
        .filter(|path| path.extension().is_some_and(|kind| kind == "yaml"))
        .collect();
    assert!(configs.len() >= 5);
    for path in configs {
        let text = std::fs::read_to_string(&path).unwrap();
        assert!(
            text.starts_with("# yaml-language-server: $schema=tenantgate.schema.json\n"),
            "{path:?}"
        );
        site.write("config.yaml", text);
        let ran = run(site.command(&["check"])).await;
        assert!(ran.code == 0 && !ran.text.contains("warning"), "{path:?}: {}", ran.text);
    }
}

#[tokio::test]
async fn issuers_that_admit_more_than_they_seem_to_are_warnings_which_strict_fails() {
    let two = |own: &str, rule: &str| {
        format!(
"issuers: {{a: {{iss: $ISS, keys_file: keys.json}}, b: {{iss: 'https://partner.test/{{tenantid}}/', keys_file: keys.json, {own}}}}}
owners: {{s1: $A}}
routes: [{{upstream: api, auth: {{issuers: [a, b], audiences: x, {rule}}}}}]"
)
    };
    let public = |iss: &str, rule: &str| {
        format!(
            "issuers: {{a: {{iss: '{iss}', keys_file: keys.json}}}}
routes: [{{upstream: api, auth: {{audiences: x, {rule}}}}}]"
        )
    };
    let beside = |first: &str, second: &str| {
        format!(
            "issuers: {{a: {{{first}}}, b: {{{second}}}}}
routes: [{{upstream: api, auth: {{issuers: [a, b], audiences: x, tenants: $A}}}}]"
        )
    };
    let partner = "iss: 'https://partner.test/{tenantid}/', keys_file: keys.json";
    let realms = "iss: 'https://id.test/{tenantid}', jwks_uri: 'https://id.test/{tenantid}/certs'";
    let entra = "iss: 'https://sts.windows.net/{tenantid}/', keys_file: keys.json";
    let listed = |entry: &str| format!("{entry}, tenants: $A");
    let site = Site::new().await;
    for (config, warning) in [
        (beside(partner, entra), "in issuers.a.tenants"),
        (beside(partner, &listed(entra)), "can sign for those of `b`"),
        (beside(realms, &listed(partner)), "can sign for those of `b`"),
        (beside(&listed(partner), entra), ""),
        (
            public("https://gitlab.com", "claims: {ref: main, ref_protected: true}"),
            "anyone's token can meet",
        ),
        (
            public("accounts.google.com", "claims: {email_verified: true}"),
            "anyone's token can meet",
        ),
        (public("https://gitlab.com", "claims: {ref: main, project_id: 7}"), ""),
        (two("", "owner: s1"), "can sign for the other's tenants"),
        (two("tenants: '*'", "tenants: $A"), "can sign for the other's tenants"),
        (two("tenants: $B", "owner: s1"), ""),
        (two("", "tenants: '*'"), ""),
        (
            public("https://token.actions.githubusercontent.com", ""),
            "any audience",
        ),
        (public("https://gitlab.com", "tenants: '*'"), "any audience"),
        (public("accounts.google.com", "scopes: read"), "any audience"),
        (public("https://gitlab.com", "claims: {namespace_id: 7}"), ""),
        (public("https://accounts.google.com", "tenants: example.com"), ""),
        (public("https://gitlab.example.com", ""), ""),
    ] {
        assert_eq!(site.check(&config).await.code, 0, "{config}");
        let ran = run(site.command(&["check", "--strict"])).await;
        assert_eq!(ran.code, i32::from(!warning.is_empty()), "{config}\n{}", ran.text);
        assert_has(ran.text, warning);
    }
}

#[tokio::test]
async fn top_level_keys_that_begin_with_x_hold_anchors() {
    let shared = "x-nothing:\nx-auth: &auth {audiences: $AUDIENCE, tenants: $A}\n";
    let gateway = Gateway::start(&format!(
        "{shared}routes: [{{upstream: api, auth: {{<<: *auth, roles: r}}}}]"
    ))
    .await;
    gateway
        .with_token(&token_with(A, json!({"roles": "r"})))
        .admitted()
        .await;
    gateway.with_token(&token(A)).refused(403, "insufficient_access").await;
    assert_faults(&[
        ("x-a: 1\nx-b: 2\nx_c: 3", "config.yaml:3: unknown key `x_c`"),
        ("routes: [{upstream: api, public: true, x-a: 1}]", "unknown key `x-a`"),
    ])
    .await;
}
