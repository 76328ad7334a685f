//! `tenantgate routes`.

use super::*;

#[tokio::test]
async fn each_route_and_operation_has_a_row_in_every_format() {
    let site = Site::new().await;
    site.write("api.yaml", "{swagger: '2.0', securityDefinitions: {o: {type: oauth2}}, paths: {/a: {put: {operationId: putA, security: [{o: [w]}]}}}}");
    site.configure(&format!(
        "{ISSUER}routes:
- {{name: open, path: /open, exact: true, methods: GET, upstream: api, public: true}}
- {{name: closed, path: /closed, deny: true}}
- {{name: api, path: '/t/{{t}}', openapi: api.yaml, upstream: api, auth: {{audiences: a, tenants: '{{t}}', allow_if: 'app_only || true'}}}}"
    ));
    let printed = async |format| run(site.command(&["routes", "--format", format])).await.text;
    let rows: Value = serde_json::from_str(&printed("json").await).unwrap();
    let who = "tokens of id for a; the tenant's own callers; a token with the scopes 'w'; allow_if app_only || true";
    assert_eq!(
        (&rows[0]["who"], &rows[1]["who"], rows.get(3)),
        (&json!("public"), &json!("no one"), None)
    );
    assert_eq!(
        rows[2],
        json!({
            "route": "api", "operation": "putA", "methods": ["PUT"], "hosts": [], "path": "/t/{t}/a", "exact": true, "who": who,
            "upstreams": ["api"], "rewrite": null,
        })
    );
    assert_has(
        printed("text").await,
        "closed             any        /closed and below           no one\n",
    );
    assert_has(
        printed("markdown").await,
        &format!(
            "| api | putA | PUT | /t/{{t}}/a | api | {} |\n",
            who.replace('|', "\\|")
        ),
    );
}
