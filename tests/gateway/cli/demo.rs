//! The demo, and its OAuth server. The interop tests paste its commands into a shell.

use std::collections::HashMap;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::CertificateDer;

use crate::support::*;

const VERIFIER: &str = "a-verifier-of-the-least-length-that-is-allowed";

struct Demo {
    gateway: Gateway,
    clients: Value,
}

impl Demo {
    async fn start() -> Self {
        let (gateway, clients) = start_demo().await;
        Self { gateway, clients }
    }

    /// Later members of `parameters` replace the usual ones.
    async fn ask(&self, method: &str, path: &str, parameters: Value) -> Reply {
        let pairs = parameters
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, value)| (name, value.as_str().unwrap()));
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs)
            .finish();
        let port = self.clients["authority"]
            .as_str()
            .unwrap()
            .rsplit(':')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        if method == "GET" {
            plain(port, method, &format!("{path}?{form}"), "").await
        } else {
            plain(port, method, path, &form).await
        }
    }

    async fn as_app(&self, path: &str, changes: Value) -> Reply {
        let usual = json!({"grant_type": "client_credentials", "client_id": CLIENT, "client_secret": self.clients["client_secret"], "scope": format!("{AUDIENCE}/.default")});
        self.ask("POST", path, changed(usual, changes)).await
    }

    async fn authorize(&self, tenant: &str, changes: Value) -> Reply {
        let usual = json!({
            "client_id": self.clients["public_client_id"], "redirect_uri": "http://localhost:1/back", "response_type": "code", "state": "s 1",
            "scope": format!("openid {AUDIENCE}/Data.Read"), "code_challenge": base64url(digest(&SHA256, VERIFIER.as_bytes())), "code_challenge_method": "S256",
        });
        self.ask(
            "GET",
            &format!("/{tenant}/oauth2/v2.0/authorize"),
            changed(usual, changes),
        )
        .await
    }

    async fn redeem(&self, tenant: &str, code: &str, verifier: &str) -> Reply {
        let form = json!({
            "grant_type": "authorization_code", "client_id": self.clients["public_client_id"], "redirect_uri": "http://localhost:1/back",
            "code": code, "code_verifier": verifier,
        });
        self.ask("POST", &format!("/{tenant}/oauth2/v2.0/token"), form).await
    }

    async fn status_for(&self, primary: &str, auxiliary: &[String]) -> u16 {
        let root = CertificateDer::from(pem::parse(self.gateway.read("demo/ca.pem")).unwrap().into_contents());
        let mut connection = Connection::over(
            connect_tls(self.gateway.port, &root, "h2", rustls::ALL_VERSIONS).await,
            true,
        )
        .await;
        self.gateway
            .with_token(primary)
            .auxiliary(auxiliary)
            .send_on(&mut connection)
            .await
            .status
    }
}

fn redirected(reply: &Reply) -> HashMap<String, String> {
    assert_eq!(reply.status, 302);
    let query: HashMap<_, _> = url::Url::parse(reply.header("location"))
        .unwrap()
        .query_pairs()
        .into_owned()
        .collect();
    assert_eq!(query["state"], "s 1");
    query
}

fn access_token(reply: Reply) -> String {
    reply.json()["access_token"]
        .as_str()
        .unwrap_or_else(|| panic!("{reply:?}"))
        .into()
}

#[tokio::test]
async fn v1_v2_and_encrypted_tokens_pass_through_a_rotation_and_an_edit() {
    let demo = Demo::start().await;
    let v1 = access_token(
        demo.as_app("/contoso/oauth2/token", json!({"scope": null, "resource": AUDIENCE}))
            .await,
    );
    assert_has(
        String::from_utf8(URL_SAFE_NO_PAD.decode(v1.split('.').nth(1).unwrap()).unwrap()).unwrap(),
        r#""ver":"1.0""#,
    );
    let encrypted = access_token(demo.as_app(&format!("/{B}/token"), json!({"encrypt": "true"})).await);
    assert_eq!(
        (
            encrypted.split('.').count(),
            demo.status_for(&v1, std::slice::from_ref(&encrypted)).await
        ),
        (5, 200)
    );

    demo.ask("POST", "/rotate", json!({"retire": "true"})).await;
    let rotated = access_token(demo.as_app("/contoso/oauth2/v2.0/token", json!({})).await);
    assert_eq!(
        [demo.status_for(&rotated, &[]).await, demo.status_for(&v1, &[]).await],
        [200, 401]
    );
    demo.gateway
        .replace("demo/config.yaml", demo.gateway.read("demo/config.yaml").replace(A, B))
        .await;
    assert_eq!(demo.status_for(&rotated, &[]).await, 401);
}

#[tokio::test]
async fn a_guest_signs_in_with_pkce_and_each_code_works_once() {
    let demo = Demo::start().await;
    let sign_in = async |tenant, user| {
        let code = redirected(&demo.authorize(tenant, json!({"login_hint": user})).await)
            .remove("code")
            .unwrap();
        let token = access_token(demo.redeem(tenant, &code, VERIFIER).await);
        assert_eq!(
            demo.redeem(tenant, &code, VERIFIER).await.json()["error"],
            "invalid_grant"
        );
        token
    };
    let home = sign_in("contoso", "alice").await;
    assert_eq!(demo.status_for(&home, &[sign_in("fabrikam", "alice").await]).await, 200);
    assert_eq!(demo.status_for(&home, &[sign_in("fabrikam", "bob").await]).await, 401);
    let code = redirected(&demo.authorize("contoso", json!({})).await)
        .remove("code")
        .unwrap();
    assert_eq!(
        demo.redeem("contoso", &code, "another").await.json()["error"],
        "invalid_grant"
    );
}

#[tokio::test]
async fn authorize_errors_redirect_but_never_to_an_unregistered_address() {
    let demo = Demo::start().await;
    let cases = [
        ("invalid_request", json!({"code_challenge": null})),
        ("unauthorized_client", json!({"client_id": CLIENT})),
        ("access_denied", json!({"login_hint": "bob"})),
        ("unsupported_response_type", json!({"response_type": "token"})),
        ("invalid_resource", json!({"scope": "https://unknown.test/read"})),
        ("server_error", json!({"provoke": "server_error"})),
        ("temporarily_unavailable", json!({"provoke": "temporarily_unavailable"})),
    ];
    for (error, changes) in cases {
        let query = redirected(&demo.authorize("contoso", changes).await);
        assert!(
            query["error"] == error && query.contains_key("error_description") && !query.contains_key("code"),
            "{query:?}"
        );
        assert_has(include_str!("../../../docs/demo.md"), &format!("| `{error}`"));
    }
    let page = demo
        .authorize("contoso", json!({"redirect_uri": "https://elsewhere.test/"}))
        .await;
    assert_eq!(
        (page.status, page.header("location"), page.header("content-type")),
        (400, "", "text/html; charset=utf-8")
    );
}

#[tokio::test]
async fn token_errors_have_their_status_and_the_oauth_body() {
    let demo = Demo::start().await;
    demo.ask(
        "POST",
        "/provoke",
        json!({"endpoint": "token", "error": "interaction_required"}),
    )
    .await;
    let cases = [
        (400, "interaction_required", json!({})),
        (400, "invalid_request", json!({"scope": null})),
        (400, "invalid_grant", json!({"provoke": "invalid_grant"})),
        (
            400,
            "unauthorized_client",
            json!({"client_id": demo.clients["public_client_id"], "client_secret": null}),
        ),
        (401, "invalid_client", json!({"client_secret": "wrong"})),
        (400, "unsupported_grant_type", json!({"grant_type": "password"})),
        (
            400,
            "invalid_resource",
            json!({"scope": "https://unknown.test/.default"}),
        ),
        (
            403,
            "invalid_resource",
            json!({"scope": "https://forbidden.example.com/.default"}),
        ),
        (
            500,
            "temporarily_unavailable",
            json!({"provoke": "temporarily_unavailable"}),
        ),
    ];
    for (status, error, changes) in cases {
        let reply = demo.as_app("/contoso/oauth2/v2.0/token", changes).await;
        assert_eq!((reply.status, &reply.json()["error"]), (status, &json!(error)));
        let members = [
            "error",
            "error_description",
            "error_codes",
            "timestamp",
            "trace_id",
            "correlation_id",
        ];
        assert_eq!(reply.json().as_object().unwrap().keys().collect::<Vec<_>>(), members);
        assert_has(include_str!("../../../docs/demo.md"), &format!("| `{error}`"));
    }
}

#[tokio::test]
async fn it_does_not_write_into_a_folder_that_holds_other_files() {
    let site = Site::new().await;
    site.configure("");
    let ran = run(site.command(&[
        "demo",
        "--dir",
        ".",
        "--port",
        "0",
        "--admin-port",
        "0",
        "--issuer-port",
        "0",
    ]))
    .await;
    assert_eq!((ran.code, site.read("config.yaml")), (1, site.config("")));
}
