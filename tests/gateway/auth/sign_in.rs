//! Browser sign-in and on-behalf-of, against the demo's issuer. `tests/interop` has real providers and browsers.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::CertificateDer;
use url::{Position, Url};

use crate::support::*;

/// The demo, and one browser's cookies for it.
struct Browser {
    gateway: Gateway,
    cookies: BTreeMap<String, String>,
    issuer_port: u16,
    /// How often the browser has been at `/authorize`.
    visits: usize,
}

impl Browser {
    async fn start() -> Self {
        let (gateway, clients) = start_demo().await;
        Self {
            gateway,
            cookies: BTreeMap::new(),
            issuer_port: Url::parse(clients["authority"].as_str().unwrap())
                .unwrap()
                .port()
                .unwrap(),
            visits: 0,
        }
    }

    async fn send(&mut self, method: &str, target: &str, headers: &[(&str, &str)]) -> Reply {
        let root = CertificateDer::from(pem::parse(self.gateway.read("demo/ca.pem")).unwrap().into_contents());
        let stream = connect_tls(self.gateway.port, &root, "h2", rustls::ALL_VERSIONS).await;
        let cookies = Vec::from_iter(self.cookies.iter().map(|(name, value)| format!("{name}={value}"))).join("; ");
        let call = self
            .gateway
            .call(method, target)
            .host("localhost")
            .header("cookie", &cookies);
        let call = headers.iter().fold(call, |call, (name, value)| {
            if *name == "host" {
                call.host(value)
            } else {
                call.header(name, value)
            }
        });
        let reply = call.send_on(&mut Connection::over(stream, true).await).await;
        for line in reply
            .headers
            .get_all("set-cookie")
            .iter()
            .map(|line| line.to_str().unwrap())
        {
            assert_has(line, "; Secure; HttpOnly; SameSite=Lax");
            match line.split(';').next().unwrap().split_once('=').unwrap() {
                (name, "") => self.cookies.remove(name),
                (name, value) => self.cookies.insert(name.into(), value.into()),
            };
        }
        reply
    }

    /// Goes to where a redirect leads, and no further.
    async fn follow(&mut self, reply: &Reply) -> Reply {
        let url = Url::parse(reply.header("location")).unwrap();
        if url.port() == Some(self.issuer_port) {
            self.visits += 1;
            return plain(self.issuer_port, "GET", &url[Position::BeforePath..], "").await;
        }
        assert_eq!(url.host_str(), Some("localhost"));
        self.send("GET", &url[Position::BeforePath..], NAVIGATION).await
    }

    async fn open(&mut self, target: &str) -> Reply {
        let mut reply = self.send("GET", target, NAVIGATION).await;
        for _ in 0..20 {
            if reply.status != 302 {
                return reply;
            }
            reply = self.follow(&reply).await;
        }
        panic!("a redirect loop");
    }
}

const NAVIGATION: &[(&str, &str)] = &[("sec-fetch-mode", "navigate")];

/// The demo's backend repeats what it saw, so a refusal's own body shows that the backend was not asked.
fn assert_refused(reply: &Reply, status: u16, code: &str) {
    assert_eq!((reply.status, reply.header("x-tenantgate-error")), (status, code));
    assert!(!reply.text().contains("\"headers\""));
}

#[tokio::test]
async fn a_flow_ends_only_in_its_own_browser_and_returns_to_its_own_host() {
    let mut browser = Browser::start().await;
    let script = browser
        .send("GET", "/app", &[("sec-fetch-mode", "cors"), ("accept", "text/html")])
        .await;
    assert_refused(&script, 401, "token_missing");
    assert!(browser.cookies.is_empty());

    let begun = browser.send("GET", "/app/a?b=https://evil.example", NAVIGATION).await;
    let answered = browser.follow(&begun).await;
    let own = std::mem::take(&mut browser.cookies);
    assert_refused(&browser.follow(&answered).await, 401, "sign_in_failed");
    browser.cookies = own;
    let ended = browser.follow(&answered).await;
    assert_eq!(
        ended.header("location"),
        "https://localhost/app/a?b=https://evil.example"
    );
    assert_refused(&browser.follow(&answered).await, 401, "sign_in_failed");
}

#[tokio::test]
async fn a_session_counts_only_whole_on_its_host_and_until_it_is_ended() {
    let mut browser = Browser::start().await;
    browser.cookies.insert("theme".into(), "dark".into());
    let seen = browser.open("/app").await.json();
    assert_eq!(seen["headers"]["cookie"], "theme=dark");
    assert!(seen["headers"]["x-tenantgate-subject"].is_string() && seen["headers"]["authorization"].is_null());
    assert_eq!(
        browser.send("GET", "/public", &[]).await.json()["headers"]["cookie"],
        "theme=dark"
    );
    let me = browser.send("GET", "/.tenantgate/me", &[]).await.json();
    assert_eq!(me["preferred_username"], "alice@contoso.example");

    let token = format!("Bearer {}", browser.gateway.read("demo/alice-contoso.jwt"));
    let foreign = [("origin", "https://evil.example")];
    for (method, target, headers, status, code) in [
        ("GET", "/hello", &[][..], 401, "token_missing"),
        ("GET", "/app", &[("host", "other.localhost")], 401, "token_missing"),
        (
            "GET",
            "/app",
            &[("authorization", token.as_str())],
            401,
            "audience_not_allowed",
        ),
        ("POST", "/app", &foreign, 403, "origin_not_allowed"),
        ("POST", "/.tenantgate/sign-out", &foreign, 403, "origin_not_allowed"),
    ] {
        assert_refused(&browser.send(method, target, headers).await, status, code);
    }

    let (name, value) = browser.cookies.first_key_value().unwrap();
    let cookie = format!("cookie: {name}={value}");
    let explain = [
        "explain",
        "--config",
        "demo/config.yaml",
        "-H",
        &cookie,
        "https://localhost/app",
    ];
    let report = run(browser.gateway.command(&explain)).await.text;
    assert!(
        report.contains("admitted") && !report.contains("not reached"),
        "{report}"
    );

    let copy = browser.cookies.clone();
    browser.cookies.values_mut().for_each(|value| value.push('A'));
    assert_refused(&browser.send("GET", "/app", &[]).await, 401, "token_missing");
    browser.cookies = copy.clone();
    assert_has(
        browser.send("POST", "/.tenantgate/sign-out", &[]).await.text(),
        "You are signed out",
    );
    assert_eq!(Vec::from_iter(browser.cookies.keys()), ["theme"]);
    browser.cookies = copy;
    assert_refused(&browser.send("GET", "/app", &[]).await, 401, "token_missing");
}

#[tokio::test]
async fn each_error_of_the_issuer_gets_its_documented_action() {
    let mut browser = Browser::start().await;
    // Each row has how often the error is given, and then the last status and the number of visits to /authorize.
    let rows = [
        (
            "authorize",
            "invalid_request unauthorized_client access_denied unsupported_response_type invalid_resource",
            1,
            401,
            1,
        ),
        ("authorize", "server_error temporarily_unavailable", 1, 200, 2),
        ("authorize", "server_error", 3, 401, 3),
        (
            "token",
            "invalid_request unauthorized_client invalid_client unsupported_grant_type invalid_resource",
            1,
            401,
            1,
        ),
        ("token", "temporarily_unavailable", 2, 200, 1),
        ("token", "temporarily_unavailable", 3, 401, 1),
        ("token", "invalid_grant interaction_required", 1, 200, 2),
        ("token", "invalid_grant interaction_required", 3, 401, 3),
    ];
    for (endpoint, errors, times, status, visits) in rows {
        for error in errors.split(' ') {
            let order = format!("/provoke?endpoint={endpoint}&error={error}&times={times}");
            assert_eq!(plain(browser.issuer_port, "POST", &order, "").await.status, 200);
            (browser.visits, browser.cookies) = Default::default();
            let reply = browser.open("/app").await;
            assert_eq!((reply.status, browser.visits), (status, visits), "{order}");
            if status == 401 {
                assert_refused(&reply, 401, "sign_in_failed");
                assert_has(reply.text(), "<h1>Sign-in failed</h1>");
                let line = browser.gateway.process.logged(reply.header("x-request-id")).await;
                let cause = line["cause"].as_str().unwrap();
                assert_has(cause, error);
                assert!(endpoint == "authorize" || (cause.contains("trace_id") && cause.contains("correlation_id")));
            }
        }
    }
}

#[tokio::test]
async fn on_behalf_of_exchanges_each_token_at_its_own_tenant() {
    let mut browser = Browser::start().await;
    let names = ["alice-contoso", "alice-fabrikam", "contoso"];
    let [home, guest, daemon] =
        names.map(|name| format!("Bearer {}", browser.gateway.read(&format!("demo/{name}.jwt"))));
    let claims = |line: &str| -> Value {
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(line.split('.').nth(1).unwrap()).unwrap()).unwrap()
    };
    let sent = [("authorization", home.as_str()), (AUXILIARY, &guest)];
    let seen = browser.send("GET", "/reports", &sent).await.json();
    for (name, own) in sent {
        let given = claims(seen["headers"][name].as_str().unwrap());
        assert_eq!(given["aud"], "https://reports.localhost");
        assert_eq!(
            [&given["tid"], &given["oid"]],
            [&claims(own)["tid"], &claims(own)["oid"]]
        );
    }
    let again = browser.send("GET", "/reports", &sent).await.json();
    assert_eq!(again["headers"]["authorization"], seen["headers"]["authorization"]);
    assert_refused(
        &browser.send("GET", "/reports", &[("authorization", &daemon)]).await,
        401,
        "token_inactive",
    );
}
