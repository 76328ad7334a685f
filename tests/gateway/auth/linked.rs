//! Owners, and the resources that a request links to.

use crate::support::*;

const ROUTE: &str = "routes:
- path: /subscriptions/{id}
  upstream: api
  errors: arm
  auth: {audiences: $AUDIENCE, owner: '{id}', linked: {body: 'properties.nics[*].id', query: source, headers: x-source-id}}
";
const FOREIGN: &str = "linked_tenant_unauthorized";
const INVALID: &str = "linked_resource_invalid";

async fn start(more: &str) -> Gateway {
    let site = Site::new().await;
    site.write("owners.yaml", format!("theirs: {B}\nshared: [{C}, {A}]\n"));
    site.start(&format!(
        "owners: {{Mine: $A}}\nowners_file: owners.yaml\n{ROUTE}{more}"
    ))
    .await
}

fn put<'a>(gateway: &'a Gateway, query: &str) -> Call<'a> {
    gateway
        .call("PUT", &format!("/subscriptions/mine/vm{query}"))
        .token(&token(A))
}

fn naming(id: impl Into<Value>) -> String {
    json!({"properties": {"nics": [{"id": "/subscriptions/mine/nic"}, {"id": id.into()}]}}).to_string()
}

#[tokio::test]
async fn the_primary_must_be_from_an_owner_and_a_move_is_a_reload() {
    let gateway = start("").await;
    for path in ["//subscriptions/MINE/vm", "/subscriptions/shared"] {
        gateway.get(path).token(&token(A)).admitted().await;
    }
    let theirs = || gateway.get("/subscriptions/theirs");
    let reply = theirs()
        .token(&token(A))
        .auxiliary(&[token(B)])
        .refused(401, "tenant_not_allowed")
        .await;
    assert_has(
        reply.header("www-authenticate"),
        &format!("authorization_uri=\"https://login.example.com/{B}\""),
    );
    gateway
        .get("/subscriptions/unknown")
        .refused(401, "token_missing")
        .await;
    gateway
        .get("/subscriptions/unknown")
        .token(&token(A))
        .refused(404, "owner_unknown")
        .await;
    gateway
        .get("/subscriptions/mine%2F..%2Ftheirs")
        .token(&token(A))
        .refused(400, "request_malformed")
        .await;

    gateway.replace("owners.yaml", format!("theirs: {A}\n")).await;
    theirs().token(&token(A)).admitted().await;
    theirs().token(&token(B)).refused(401, "tenant_not_allowed").await;
}

#[tokio::test]
async fn a_foreign_resource_needs_a_token_from_its_tenant() {
    let gateway = start("").await;
    let id = "/subscriptions/theirs/nic";
    let calls = || {
        [
            put(&gateway, "").json(naming(id)),
            put(&gateway, &format!("?source={id}")),
            put(&gateway, "").header("x-source-id", id),
        ]
    };
    for call in calls() {
        assert_eq!(
            call.auxiliary(&[token(C)]).refused(403, FOREIGN).await.json()["error"]["code"],
            "LinkedAuthorizationFailed"
        );
    }
    for call in calls() {
        call.auxiliary(&[token(C), token(B)]).admitted().await;
    }
    put(&gateway, "")
        .json(naming("/subscriptions/unknown"))
        .auxiliary(&[token(B)])
        .refused(403, FOREIGN)
        .await;
    for body in [
        format!("\u{feff} {}", naming("/subscriptions/SHARED")),
        naming(Value::Null),
        r#"{"other": [1e2, "x"]}"#.into(),
        String::new(),
    ] {
        assert_eq!(put(&gateway, "").json(&body).admitted().await.body, body);
    }
}

#[tokio::test]
async fn no_spelling_that_a_backend_would_read_gets_past() {
    let gateway = start("").await;
    let foreign = naming("/subscriptions/theirs");
    let respelt = [
        foreign.replace("properties", "PROPERTIES").replace("\"id\"", "\"Id\""),
        foreign.replace("nics", r"\u006eics").replace('/', r"\/"),
        foreign.replace("properties", "propertie\u{17f}"),
        foreign.replacen('{', r#"{"properties": null,"#, 1),
        foreign.replace("}]", r#", "id": "/subscriptions/mine"}]"#),
        naming("//SUBSCRIPTIONS/%74heirs"),
    ];
    for body in respelt {
        put(&gateway, "").json(body).refused(403, FOREIGN).await;
    }
    let unreadable = [
        naming("/subscriptions/mine/../theirs"),
        naming("/subscriptions/mine/%2e%2e/theirs"),
        naming("/subscriptions/mine%2Fx"),
        naming("/other/theirs"),
        naming(7),
        naming(json!(["/subscriptions/theirs"])),
        json!({"properties": {"nics": {"id": "/subscriptions/theirs"}}}).to_string(),
        format!("{{}}{foreign}"),
        format!("/* */{foreign}"),
        format!("{{\"a\":{}{}}}", "[".repeat(64), "]".repeat(64)),
        foreign.chars().flat_map(|letter| [letter, '\0']).collect(),
    ];
    for body in unreadable {
        put(&gateway, "").json(body).refused(400, INVALID).await;
    }
    put(&gateway, "")
        .json("{}")
        .header("content-encoding", "gzip")
        .refused(400, INVALID)
        .await;
    for kind in [
        "application/x-www-form-urlencoded",
        "application/xml",
        "application/json; charset=utf-7",
    ] {
        put(&gateway, "")
            .header("content-type", kind)
            .body(whole("{}"))
            .refused(400, INVALID)
            .await;
    }
    for query in [
        "?source=/subscriptions/mine&SOURCE=/subscriptions/theirs",
        "?%73ource=%2Fsubscriptions%2Ftheirs",
        "?a;source=/subscriptions/theirs",
        "?source[]=/subscriptions/theirs",
    ] {
        put(&gateway, query).refused(403, FOREIGN).await;
    }
    put(&gateway, "")
        .header("x_source_id", "/subscriptions/theirs")
        .refused(403, FOREIGN)
        .await;
    put(&gateway, "")
        .header("x-source-id", "/subscriptions/mine/a, /subscriptions/theirs")
        .refused(403, FOREIGN)
        .await;
}

#[tokio::test]
async fn each_bare_id_of_a_list_is_checked() {
    let gateway = Gateway::start(&format!(
        "owners: {{mine: $A}}\n{}",
        route_with("linked: {query: source, resource: '/{id}'}")
    ))
    .await;
    gateway.get("/?source=mine/x,mine").token(&token(A)).admitted().await;
    gateway
        .get("/?source=mine/x,theirs")
        .token(&token(A))
        .refused(403, FOREIGN)
        .await;
}

#[tokio::test]
async fn a_linked_header_cannot_arrive_as_a_trailer() {
    let gateway = start("").await;
    let head = format!(
        "PUT /subscriptions/mine HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {}\r\nconnection: close\r\n",
        token(A)
    );
    let rest = "transfer-encoding: chunked\r\ntrailer: x-source-id, x-sum\r\n\r\n2\r\n{}\r\n0\r\nx-source-id: /subscriptions/theirs\r\nx-sum: 1\r\n\r\n";
    assert_has(gateway.raw(&(head + rest)).await, "200 OK");
    assert_eq!(gateway.backend.last().trailers.keys().collect::<Vec<_>>(), ["x-sum"]);
}

#[tokio::test]
async fn bodies_are_read_only_after_the_tokens_pass_and_within_the_limits() {
    let gateway = start("limits: {inspected_body: 1000, buffered_total: 1500}").await;
    let (_never_fed, body) = fed_body();
    gateway
        .call("PUT", "/subscriptions/mine")
        .body(body)
        .http2(true)
        .refused(401, "token_missing")
        .await;
    put(&gateway, "").json(" ".repeat(1000)).admitted().await;
    put(&gateway, "")
        .json(" ".repeat(1001))
        .refused(413, "body_too_large")
        .await;
    let (feeder, body) = fed_body();
    feed(&feeder, " ".repeat(1001)).await;
    put(&gateway, "")
        .body(body)
        .http2(true)
        .refused(413, "body_too_large")
        .await;

    let (feeder, body) = fed_body();
    feed(&feeder, " ".repeat(1000)).await;
    let second = async {
        eventually("the first body is held", async || {
            put(&gateway, "").json(" ".repeat(1000)).send().await.status == 503
        })
        .await;
        put(&gateway, "")
            .json(" ".repeat(1000))
            .refused(503, "overloaded")
            .await;
        drop(feeder);
    };
    let first = put(&gateway, "").body(body).open();
    let (first, ()) = tokio::join!(first, async {
        sleep(Duration::from_millis(500)).await;
        second.await
    });
    assert_eq!(first.status(), 200);
    put(&gateway, "").json(" ".repeat(1000)).admitted().await;
}
