//! A fault stays with its tenant.

use crate::support::*;

#[tokio::test]
async fn a_faulty_entry_keeps_its_last_good_version_and_holds_back_no_other() {
    let gateway = site_with_customers().await.start(CUSTOMERS).await;
    gateway
        .after("error", || gateway.write("tenants/acme.yaml", "acme: {issuer: [\n"))
        .await;
    gateway
        .replace("tenants/globex.yaml", customer("globex", "suspended: true"))
        .await;
    gateway.as_customer("acme").admitted().await;
    gateway.as_customer("globex").refused(403, "tenant_suspended").await;
    for (state, count) in [("serving", 0.0), ("suspended", 1.0), ("faulty", 1.0)] {
        assert_eq!(gateway.metric(&format!("tenants state=\"{state}\"")).await, count);
    }
    assert_eq!(gateway.metric("config_valid").await, 1.0);
}

#[tokio::test]
async fn a_faulty_entry_at_start_never_counts_as_absent() {
    let site = site_with_customers().await;
    site.write("tenants/a.yaml", format!("{A}: {{adresses: 192.0.2.1}}\n"));
    site.write(
        "tenants/acme.yaml",
        customer("acme", "").replace("keys.json", "lost.json"),
    );
    let gateway = site.start(CUSTOMERS).await;
    gateway
        .get(&format!("/t/{A}"))
        .token(&token(A))
        .refused(401, "tenant_not_allowed")
        .await;
    gateway.as_customer("acme").refused(401, "tenant_not_allowed").await;
    gateway.as_customer("globex").admitted().await;
    gateway.replace("tenants/lost.json", key_set(&[OTHER_KEY.jwk()])).await;
    gateway.as_customer("acme").admitted().await;
}

#[tokio::test]
async fn check_names_each_fault_of_an_entry() {
    let site = site_with_customers().await;
    let issuer = |keys: &str| format!("x: {{issuer: {{{keys}}}}}");
    for (entry, part) in [
        ("ACME: {}".into(), "also has an entry"),
        (
            issuer("iss: 'https://acme.example/', keys_file: keys.json"),
            "both claim the iss",
        ),
        ("x: {hosts: a.test}\ny: {hosts: A.test}".into(), "both claim the host"),
        (
            issuer("iss: 'https://sts.example.com/x/', keys_file: keys.json"),
            "can match the iss",
        ),
        (issuer("iss: x, keys_file: ../keys.json"), "outside tenants.dir"),
        (
            issuer("iss: 'https://x.example', bearer_token_file: keys.json"),
            "cannot set `bearer_token_file`",
        ),
        (
            issuer("iss: 'https://x.example', principal_claim: email"),
            "cannot set `principal_claim`",
        ),
        (
            issuer("iss: 'https://x.example', tenant: acme"),
            "cannot sign for another tenant",
        ),
        ("x: {upstreams: {api: lost}}".into(), "is not in `upstreams`"),
    ] {
        site.write("tenants/x.yaml", entry);
        let ran = site.check(CUSTOMERS).await;
        assert_has(&ran.text, part);
        assert_has(&ran.text, "x.yaml:");
        assert_eq!(ran.code, 1);
    }
    std::fs::remove_file(site.path("tenants/x.yaml")).unwrap();
    assert_has(
        site.check(&CUSTOMERS.replace(", tenants: '{tenant}'", "")).await.text,
        "every customer could get in",
    );
}
