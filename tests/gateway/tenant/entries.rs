//! What an entry says of its tenant's callers.

use crate::support::*;

#[tokio::test]
async fn a_tenants_issuer_signs_for_that_tenant_alone() {
    let gateway = site_with_customers().await.start(CUSTOMERS).await;
    let posing = customer_token("acme", json!({"tid": "globex"}));
    let seen = gateway.get("/t/acme").token(&posing).admitted().await;
    assert_eq!(seen.header("x-tenantgate-tenant"), Some("acme"));
    for path in ["/t/globex", &format!("/t/{A}")] {
        gateway
            .get(path)
            .token(&posing)
            .refused(401, "tenant_not_allowed")
            .await;
    }
    // The shared issuer still speaks for a tenant that has no issuer of its own.
    gateway.get(&format!("/t/{A}")).token(&token(A)).admitted().await;
    gateway
        .get("/t/acme")
        .token(&token("acme"))
        .refused(401, "tenant_not_allowed")
        .await;
    gateway
        .get("/t/acme")
        .token(&posing)
        .auxiliary(&[customer_token("globex", json!({}))])
        .refused(401, "principal_mismatch")
        .await;
}

#[tokio::test]
async fn a_tenant_is_added_suspended_and_removed_by_its_own_file() {
    let gateway = site_with_customers().await.start(CUSTOMERS).await;
    gateway.as_customer("initech").refused(401, "issuer_not_allowed").await;
    gateway.replace("tenants/initech.yaml", customer("initech", "")).await;
    gateway.as_customer("initech").admitted().await;
    gateway
        .replace("tenants/initech.yaml", customer("initech", "suspended: true"))
        .await;
    gateway.as_customer("initech").refused(403, "tenant_suspended").await;
    gateway
        .after("ok", || {
            std::fs::remove_file(gateway.path("tenants/initech.yaml")).unwrap()
        })
        .await;
    gateway.as_customer("initech").refused(401, "issuer_not_allowed").await;
    gateway.as_customer("acme").admitted().await;
}

#[tokio::test]
async fn an_entry_gives_its_tenant_hosts_a_backend_a_quota_and_attributes() {
    let (site, own) = (site_with_customers().await, Backend::start().await);
    let keys = "hosts: acme.test, upstreams: {api: own}, rate_limits: {calls: {rate: 2/h}}, attributes: {plan: gold}";
    site.write("tenants/acme.yaml", customer("acme", keys));
    let auth = "tenant_issuers: true, audiences: $AUDIENCE";
    let routes = routes(&[
        &format!("path: /gold, auth: {{{auth}, tenants: '{{known}}', allow_if: 'attributes.plan == \"gold\"'}}"),
        &format!("rate_limits: calls, auth: {{{auth}, tenants: '{{host}}'}}"),
    ]);
    let sections = format!(
        "tenants: {{dir: tenants}}\nrate_limits: {{calls: {{rate: 100/s, by: tenant}}}}\n\
         upstreams: {{api: {{url: $BACKEND}}, own: {{url: 'http://127.0.0.1:{}'}}}}\n{routes}",
        own.port
    );
    let gateway = site.start(&sections).await;
    let [acme, globex] = ["acme", "globex"].map(|id| customer_token(id, json!({})));
    gateway
        .get("/gold")
        .token(&globex)
        .refused(403, "insufficient_access")
        .await;
    gateway
        .with_token(&globex)
        .host("acme.test")
        .refused(401, "tenant_not_allowed")
        .await;
    assert_eq!(gateway.get("/gold").token(&acme).send().await.status, 200);
    for status in [200, 200, 429] {
        assert_eq!(
            gateway.with_token(&acme).host("ACME.test:443").send().await.status,
            status
        );
    }
    assert_eq!((own.count(), gateway.backend.count()), (3, 0));
}

#[tokio::test]
async fn suspension_and_addresses_bind_auxiliary_tokens_of_a_shared_issuer() {
    let site = site_with_customers().await;
    site.write(
        "tenants/shared.yaml",
        format!("{B}: {{suspended: true}}\n{C}: {{addresses: 192.0.2.0/24}}\n{D}: {{addresses: 127.0.0.1}}\n"),
    );
    let gateway = site.start("tenants: {dir: tenants}").await;
    let with = |tenant| gateway.with_token(&token(A)).auxiliary(&[token(tenant)]);
    with(B).refused(403, "tenant_suspended").await;
    with(C)
        .header("x-forwarded-for", "192.0.2.1")
        .refused(403, "address_not_allowed")
        .await;
    with(D).admitted().await;
}

#[tokio::test]
async fn an_issuer_maps_its_own_audience_and_roles_to_the_routes() {
    let site = site_with_customers().await;
    let keys = format!("keys_file: keys.json, audience_aliases: {{'{AUDIENCE}': theirs}}, role_map: {{Boss: admin}}");
    site.write(
        "tenants/acme.yaml",
        customer("acme", "").replace("keys_file: keys.json", &keys),
    );
    let gateway = site.start(CUSTOMERS).await;
    let call = |id, changes| gateway.get(&format!("/t/{id}")).token(&customer_token(id, changes));
    let seen = call("acme", json!({"aud": "theirs", "roles": ["Boss", "root"]}))
        .admitted()
        .await;
    assert_eq!(seen.header("x-tenantgate-roles"), Some("admin"));
    call("globex", json!({"aud": "theirs"}))
        .refused(401, "audience_not_allowed")
        .await;
}

#[tokio::test]
async fn a_customers_url_is_called_only_in_an_allowed_network() {
    let (site, issuer) = (site_with_customers().await, Backend::start().await);
    issuer.always(200, key_set(&[OTHER_KEY.jwk()]));
    let source = format!("jwks_uri: 'http://localhost:{}/keys'", issuer.port);
    site.write(
        "tenants/acme.yaml",
        customer("acme", "").replace("keys_file: keys.json", &source),
    );
    let gateway = site.start(CUSTOMERS).await;
    gateway.as_customer("acme").refused(503, "keys_unavailable").await;
    assert_has(
        gateway.admin_json("/tenants/acme").await["keys"][0]["last_error"].to_string(),
        "allow_networks",
    );
    assert_eq!((issuer.count(), gateway.admin_status("/readyz").await), (0, 200));

    gateway
        .reconfigure(&CUSTOMERS.replace("dir: tenants", "dir: tenants, allow_networks: 127.0.0.1"))
        .await;
    assert_eq!(issuer.count(), 0);
    gateway.as_customer("acme").admitted().await;
}

#[tokio::test]
async fn init_prints_an_entry_that_admits_its_sample() {
    let gateway = site_with_customers().await.start(CUSTOMERS).await;
    let sample = customer_token("initech", json!({"iss": "initech-login"}));
    gateway.write("token.txt", &sample);
    let ran = run(gateway.command(&["init", "--token", "token.txt", "--tenant", "initech"])).await;
    assert_has(&ran.text, "keys_file: initech-keys.json");
    gateway.write("tenants/initech-keys.json", key_set(&[OTHER_KEY.jwk()]));
    gateway.replace("tenants/initech.yaml", &ran.text).await;
    gateway.get("/t/initech").token(&sample).admitted().await;
}
