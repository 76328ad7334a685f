//! What a request's line says of its caller.

use crate::support::*;

#[tokio::test]
async fn a_genuine_token_names_its_caller_refused_or_not() {
    let route = "path: '/t/{tenant}', auth: {audiences: $AUDIENCE, tenants: '{tenant}', scopes: read}";
    let gateway = Gateway::start(&format!(
        "log: {{access: all, claims: [groups, lost]}}\n{}",
        routes(&[route])
    ))
    .await;
    let config = gateway.admin_json("/status").await["config"].clone();
    for (id, tenant, scope, status, others) in [
        ("id-1", A, "read", 200, json!([B])),
        ("id-2", A, "write", 403, json!([B])),
        ("id-3", C, "read", 401, json!([])),
    ] {
        let token = token_with(
            A,
            json!({"jti": id, "roles": ["r"], "idtyp": "app", "scp": scope, "groups": ["x", "y"]}),
        );
        let call = gateway.get(&format!("/t/{tenant}")).token(&token);
        assert_eq!(
            call.auxiliary(&[token_with(B, json!({"idtyp": "app"}))])
                .send()
                .await
                .status,
            status
        );
        let line = gateway.process.logged(id).await;
        let fields = json!({
            "issuer": iss(A), "subject": "app-1", "client": CLIENT, "tenant": A, "token_id": id, "config": config,
            "auxiliary_tenants": others, "captures": {"tenant": tenant}, "claims": {"groups": ["x", "y"]},
        });
        assert_eq!(changed(line.clone(), fields), line);
    }
}

#[tokio::test]
async fn a_forged_token_is_logged_with_what_it_claims_and_no_subject() {
    let gateway = Gateway::start("log: {claims: sub}").await;
    gateway
        .with_token(&OTHER_KEY.sign(&claims(A, json!({"jti": "j"}))))
        .refused(401, "key_not_found")
        .await;
    let line = gateway.process.logged("key_not_found").await;
    let fields = json!({"issuer": iss(A), "client": CLIENT, "tenant": A, "key_id": "key-2"});
    assert_eq!(changed(line.clone(), fields), line);
    assert_eq!(["subject", "token_id", "claims"].map(|name| line.get(name)), [None; 3]);
}
