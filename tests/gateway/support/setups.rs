//! Configs and gateways that several subjects begin with.

use super::*;

/// A list of routes to the one backend, in which `AUTH` stands for the usual rules.
pub(crate) fn routes(entries: &[&str]) -> String {
    let route = |entry: &&str| {
        let entry = entry.replace("AUTH", "audiences: $AUDIENCE, tenants: $A");
        format!("- {{upstream: api, {entry}}}\n")
    };
    format!("routes:\n{}", entries.iter().map(route).collect::<String>())
}

/// A public route to a backend with these settings.
pub(crate) async fn in_front_of(upstream: &str, limits: &str) -> Gateway {
    Gateway::start(&format!(
        "limits: {{{limits}}}\nupstreams: {{api: {{{upstream}}}}}\n{PUBLIC}"
    ))
    .await
}

pub(crate) async fn in_front_of_port(port: u16, settings: &str) -> Gateway {
    in_front_of(&format!("url: 'http://127.0.0.1:{port}', {settings}"), "").await
}

pub(crate) async fn with_descriptors(limit: usize) -> Gateway {
    let site = Site::new().await;
    site.configure(PUBLIC);
    let mut limited = command("sh");
    let script = format!(r#"ulimit -n {limit} && exec "$0" serve --config "$1""#);
    limited.args(["-c", &script, BINARY]).arg(site.path("config.yaml"));
    site.launch(limited).await
}

pub(crate) const CUSTOMERS: &str = "tenants: {dir: tenants}
revoked_file: revoked.yaml
routes:
- {path: '/t/{tenant}', upstream: api, auth: {tenant_issuers: true, issuers: test, audiences: $AUDIENCE, tenants: '{tenant}'}}
";

/// The entry of a customer whose own issuer signs with `OTHER_KEY`.
pub(crate) fn customer(id: &str, more: &str) -> String {
    format!("{id}: {{issuer: {{iss: 'https://{id}.example', keys_file: keys.json}}, {more}}}\n")
}

pub(crate) fn customer_token(id: &str, changes: Value) -> String {
    let own = json!({"iss": format!("https://{id}.example"), "sub": "1001", "oid": null, "tid": null});
    OTHER_KEY.sign(&claims(id, changed(own, changes)))
}

/// The files of the customers `acme` and `globex`.
pub(crate) async fn site_with_customers() -> Site {
    let site = Site::new().await;
    site.write("tenants/keys.json", key_set(&[OTHER_KEY.jwk()]));
    site.write("tenants/acme.yaml", customer("acme", ""));
    site.write("tenants/globex.yaml", customer("globex", ""));
    site.write("revoked.yaml", "callers: []\n");
    site
}

impl Gateway {
    pub(crate) fn as_customer(&self, id: &str) -> Call<'_> {
        self.get(&format!("/t/{id}")).token(&customer_token(id, json!({})))
    }

    pub(crate) async fn admin_json(&self, path: &str) -> Value {
        plain(self.admin_port, "GET", path, "").await.json()
    }
}

/// Starts `tenantgate demo` in the folder `demo`, and reads its `clients.json`.
pub(crate) async fn start_demo() -> (Gateway, Value) {
    let site = Site::new().await;
    let mut command = site.command(&[
        "demo",
        "--dir",
        "demo",
        "--port",
        "0",
        "--admin-port",
        "0",
        "--issuer-port",
        "0",
    ]);
    command.stdout(std::process::Stdio::null());
    let gateway = site.launch(command).await;
    (gateway, serde_json::from_str(&site.read("demo/clients.json")).unwrap())
}
