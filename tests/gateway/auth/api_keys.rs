//! API keys, and `tenantgate key new`.

use std::collections::HashSet;

use futures_util::future::join_all;

use crate::support::*;

const ROUTES: [&str; 3] = [
    "path: '/t/{tenant}', auth: {api_keys_file: api-keys.yaml, tenants: '{tenant}', scopes: read}",
    "path: /both, auth: {api_keys_file: api-keys.yaml, AUTH}",
    "path: /tokens, auth: {AUTH}",
];

async fn new_key(site: &Site, name: &str, flags: &[&str]) -> String {
    let mut command = site.command(&["key", "new", name, "--file", "api-keys.yaml"]);
    command.args(flags);
    let ran = run(command).await;
    assert_eq!((ran.code, ran.text.lines().count()), (0, 1), "{}", ran.text);
    ran.text.trim().into()
}

#[tokio::test]
async fn a_key_gives_an_identity_and_never_reaches_the_backend_or_the_log() {
    let site = Site::new().await;
    let key = new_key(
        &site,
        "p-1",
        &["--tenant", "acme", "--scopes", "read,write", "--roles", "Partner"],
    )
    .await;
    let gateway = site.start(&format!("log: {{access: all}}\n{}", routes(&ROUTES))).await;
    let path = format!("/t/acme/{key}");
    for call in [
        gateway.get(&path).header("x-api-key", &key),
        gateway.get("/t/acme").token(&key),
    ] {
        let seen = call.header("x_api_key", "unchecked").admitted().await;
        let identity =
            ["subject", "tenant", "scopes", "roles"].map(|name| seen.header(&format!("x-tenantgate-{name}")));
        assert_eq!(identity, ["key:p-1", "acme", "read write", "Partner"].map(Some));
        assert_eq!(
            ["x-api-key", "x_api_key", "authorization"].map(|name| seen.header(name)),
            [None; 3]
        );
    }
    assert_eq!(gateway.process.logged("key:p-1").await["path"], "/t/acme/...");
    assert!(!(gateway.process.log() + &site.read("api-keys.yaml")).contains(&key[3..]));
}

#[tokio::test]
async fn a_key_meets_every_rule_and_is_never_one_of_two_credentials() {
    let site = site_with_customers().await;
    let key = new_key(&site, "p-1", &["--tenant", A]).await;
    let gateway = site
        .start(&format!(
            "tenants: {{dir: tenants}}\nrevoked_file: revoked.yaml\n{}",
            routes(&ROUTES)
        ))
        .await;
    let at = |path: &str| gateway.get(path).header("x-api-key", &key);
    at("/both").admitted().await;
    gateway.get("/both").token(&token(A)).admitted().await;
    at("/both").token(&token(A)).refused(400, "request_malformed").await;
    at("/both")
        .header("x-api-key", &key)
        .refused(400, "request_malformed")
        .await;
    at("/both")
        .auxiliary(&[token(A)])
        .refused(401, "principal_mismatch")
        .await;
    at("/t/acme").refused(401, "tenant_not_allowed").await;
    at(&format!("/t/{A}")).refused(403, "insufficient_scope").await;
    at("/tokens").refused(401, "token_missing").await;
    gateway.get("/tokens").token(&key).refused(401, "token_malformed").await;
    gateway
        .get(&format!("/t/{A}"))
        .token(&token(A))
        .refused(401, "issuer_not_allowed")
        .await;
    assert_has(
        gateway
            .get("/both")
            .token(&key[..70])
            .refused(401, "api_key_invalid")
            .await
            .text(),
        "checksum",
    );

    gateway
        .replace("revoked.yaml", "callers: [{subject: 'key:p-1'}]\n")
        .await;
    at("/both").refused(401, "token_revoked").await;
    gateway
        .replace("tenants/a.yaml", format!("{A}: {{suspended: true}}\n"))
        .await;
    at("/both").refused(403, "tenant_suspended").await;
    gateway.replace("api-keys.yaml", "{}\n").await;
    at("/both").refused(401, "api_key_invalid").await;
}

#[tokio::test]
async fn a_key_of_another_system_works_by_its_hash_until_it_expires() {
    let site = Site::new().await;
    let hash = "BA7816BF8F01CFEA414140DE5DAE2223B00361A396177A9CB410FF61F20015AD";
    let entry = |year| format!("old: {{sha256: {hash}, tenant: {A}, expires: {year}-01-01T00:00:00Z}}\n");
    site.write("api-keys.yaml", entry(2999));
    let gateway = site.start(&routes(&ROUTES)).await;
    gateway.get("/both").header("x-api-key", "abc").admitted().await;
    gateway.replace("api-keys.yaml", entry(2020)).await;
    let reply = gateway
        .get("/both")
        .header("x-api-key", "abc")
        .refused(401, "api_key_invalid")
        .await;
    assert_has(reply.text(), "expired at 2020");
}

#[tokio::test]
async fn key_new_keeps_what_the_file_had_and_loses_no_key_to_another_command() {
    let site = Site::new().await;
    site.write("api-keys.yaml", "# Our partners.\r\n{}\r\n...\r\n");
    let names: Vec<_> = (0..8).map(|number| number.to_string()).collect();
    let keys = join_all(
        names
            .iter()
            .map(async |name| new_key(&site, name, &["--tenant", A, "--expires", "90d"]).await),
    )
    .await;
    assert_eq!(keys.iter().collect::<HashSet<_>>().len(), 8);
    let text = site.read("api-keys.yaml");
    assert!(
        text.starts_with("# Our partners.\n") && text.ends_with("\n...\n"),
        "{text}"
    );

    let again = run(site.command(&["key", "new", "3", "--file", "api-keys.yaml"])).await;
    assert_eq!(
        (again.code, again.text.contains("tg_"), site.read("api-keys.yaml")),
        (1, false, text)
    );
    let gateway = site.start(&routes(&ROUTES)).await;
    for key in keys {
        gateway.get("/both").token(&key).admitted().await;
    }
}

#[tokio::test]
async fn a_faulty_file_of_keys_is_named_and_shows_no_key() {
    let site = Site::new().await;
    let (key, hash) = (new_key(&site, "a", &[]).await, "ab".repeat(32));
    for (text, part) in [
        (format!("a: {{sha256: {key}}}"), "not the key"),
        (format!("a: {key}"), "api-keys.yaml:1"),
        (
            format!("a: {{sha256: {hash}}}\nb: {{sha256: {hash}}}"),
            "has the sha256 of 'a'",
        ),
        (format!("a: {{sha256: {hash}, expires: }}"), "has no value"),
        (format!("a: {{sha256: {hash}, scopes: read write}}"), "as a list"),
    ] {
        site.write("api-keys.yaml", text);
        let ran = site.check(&routes(&ROUTES)).await;
        assert_has(&ran.text, part);
        assert_eq!((ran.code, ran.text.contains(&key[3..])), (1, false));
    }
}
