//! What an operator who has no token can learn.

use crate::support::*;

#[tokio::test]
async fn a_tenants_page_has_its_counts_and_its_last_ten_refusals() {
    let gateway = site_with_customers().await.start(CUSTOMERS).await;
    gateway.as_customer("acme").admitted().await;
    let expired = customer_token("acme", json!({"exp": now() - 600, "sub": "someone"}));
    for _ in 0..11 {
        gateway
            .get("/t/acme")
            .token(&expired)
            .refused(401, "token_expired")
            .await;
    }
    let last = gateway.get("/t/acme").refused(401, "token_missing").await;

    let page = gateway.admin_json("/tenants/ACME").await;
    assert_eq!(page["state"], "serving");
    assert_eq!(
        page["counts"],
        json!({"ok": 1, "token_expired": 11, "token_missing": 1})
    );
    assert_eq!(page["refusals"].as_array().unwrap().len(), 10);
    assert_eq!(page["refusals"][0]["request_id"], last.header("x-request-id"));
    assert!(!page.to_string().contains("someone"));
    assert_eq!(gateway.admin_json("/tenants/globex").await["counts"], json!({"ok": 0}));

    let admin = format!("http://127.0.0.1:{}", gateway.admin_port);
    let ask = |id| run(gateway.command(&["status", "--admin", &admin, "--tenant", id]));
    assert_has(ask("acme").await.text, "token_expired: The token expired at");
    assert_eq!(
        (ask("nobody").await.code, gateway.admin_status("/tenants/nobody").await),
        (1, 404)
    );
}

#[tokio::test]
async fn each_digest_is_equal_on_replicas_and_follows_its_own_files() {
    let site = site_with_customers().await;
    let (gateway, replica) = (site.start(CUSTOMERS).await, site.launch(site.command(&["serve"])).await);
    let mut before = gateway.admin_json("/status").await;
    assert_eq!(before, replica.admin_json("/status").await);
    for (part, file, text) in [
        ("tenants", "tenants/acme.yaml", customer("acme", "suspended: true")),
        ("revocations", "revoked.yaml", "tokens: [a]\n".into()),
        (
            "config",
            "config.yaml",
            site.config(&format!("{CUSTOMERS}log: {{access: all}}")),
        ),
    ] {
        gateway.replace(file, text).await;
        let after = gateway.admin_json("/status").await;
        assert_ne!(after[part], before[part]);
        before[part] = after[part].clone();
        assert_eq!(after, before);
    }
    gateway
        .after("error", || {
            gateway.write("tenants/globex.yaml", "globex: {hots: a.test}\n")
        })
        .await;
    assert_eq!(gateway.admin_json("/status").await["faults"][0]["tenant"], "globex");
    let ran = run(gateway.command(&["status", "--admin", &format!("127.0.0.1:{}", gateway.admin_port)])).await;
    assert_has(ran.text, "tenant globex: tenants/globex.yaml:1");
}
