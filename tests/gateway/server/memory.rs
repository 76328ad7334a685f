//! The limits that bound memory. `benches/run memory` measures what they add up to.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::support::http2::{connect_http2, read_body, request};
use crate::support::*;

const EVICTED: &str = "connections_dropped_total reason=\"unfinished_heads\"";
/// Long enough for a connection to give up its buffers.
const A_REST: Duration = Duration::from_millis(1500);

async fn limited(limits: &str) -> Gateway {
    Gateway::start(&format!("limits: {{{limits}}}\n{PUBLIC}")).await
}

fn unfinished_head(kibibytes: usize) -> String {
    format!("GET / HTTP/1.1\r\nhost: a\r\nx: {}", "a".repeat(kibibytes << 10))
}

#[tokio::test]
async fn unfinished_heads_share_one_budget_and_the_oldest_gives_way() {
    let gateway = limited("unfinished_heads: 128KiB, header_timeout: 60s").await;
    // The second follows a refused body, which the gateway is still dropping when the head begins.
    let refused = "POST /../ HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\n";
    let mut heads = vec![gateway.begin_raw(&unfinished_head(100)).await];
    let mut second = gateway.begin_raw(refused).await;
    assert_has(read_head(&mut second).await, "400");
    let rest = format!("ab{}", unfinished_head(120));
    second.write_all(rest.as_bytes()).await.unwrap();
    second.flush().await.unwrap();
    heads.push(second);
    eventually("one is given up", async || gateway.metric(EVICTED).await == 1.0).await;

    gateway.get("/").header("x", &"a".repeat(120 << 10)).admitted().await;
    for mut head in heads {
        let answer = read_rest(&mut head).await;
        assert_has(&answer, "HTTP/1.1 503");
        assert_has(&answer, "limits.unfinished_heads");
    }
    assert_eq!((gateway.metric(EVICTED).await, gateway.backend.count()), (2.0, 1));
}

#[tokio::test]
async fn unfinished_http2_heads_share_that_budget() {
    let gateway = limited("unfinished_heads: 128KiB, header_timeout: 60s").await;
    let mut socket = gateway.socket("h2").await;
    let head = [
        frame(1, 1, 1, b"\x82\x87\x84\x01\x01a"),
        frame(9, 0, 1, &[0x90; 16_000]).repeat(10),
    ]
    .concat();
    let _ = socket.write_all(&[PREFACE, &head].concat()).await;
    read_rest(&mut socket).await;
    gateway.process.logged("limits.unfinished_heads").await;
    assert_eq!((gateway.metric(EVICTED).await, gateway.backend.count()), (1.0, 0));
    gateway
        .get("/")
        .header("x", &"a".repeat(120 << 10))
        .http2(true)
        .admitted()
        .await;
}

#[tokio::test]
async fn one_connection_can_take_every_stream_until_another_needs_some() {
    let gateway = limited("streams: 20").await;
    gateway.backend.answer_later(async |seen| {
        if seen.target == "/held" {
            std::future::pending::<()>().await;
        }
        respond(200, "ok")
    });
    let mut greedy = connect_http2(&gateway, 65_535).await;
    let mut send = || greedy.send_request(request("GET", "/held"), true).unwrap().0;
    let mut held: Vec<_> = (0..21).map(|_| send()).collect();
    let refused = soon(send()).await.unwrap();
    assert_eq!(refused.status(), 503);
    assert_has(
        String::from_utf8(read_body(refused.into_body()).await).unwrap(),
        "limits.streams",
    );
    eventually("the others arrive", async || gateway.backend.count() == 21).await;

    let mut other = connect_http2(&gateway, 65_535).await;
    let _first = other.send_request(request("GET", "/held"), true).unwrap();
    let (second, _) = other.send_request(request("GET", "/"), true).unwrap();
    assert_eq!(soon(second).await.unwrap().status(), 200);
    let newest = soon(held.pop().unwrap()).await.unwrap();
    assert_eq!(newest.status(), 503);
    assert!(newest.headers().contains_key("retry-after"));

    drop(held);
    eventually("the slots are free again", async || {
        let statuses = [(); 10].map(|()| greedy.send_request(request("GET", "/"), true).unwrap().0);
        let statuses = futures_util::future::join_all(statuses).await;
        statuses.iter().all(|status| status.as_ref().unwrap().status() == 200)
    })
    .await;
}

#[tokio::test]
async fn refusals_that_are_never_read_turn_into_resets() {
    let gateway = limited("streams: 1").await;
    gateway.backend.hang();
    let mut caller = connect_http2(&gateway, 0).await;
    let mut responses: Vec<_> = (0..40)
        .map(|_| caller.send_request(request("GET", "/"), true).unwrap().0)
        .collect();
    let bodies = responses
        .drain(2..)
        .map(async |response| response.await?.into_body().data().await.transpose());
    let resets: Vec<_> = soon(bodies.collect::<FuturesUnordered<_>>().take(22).collect()).await;
    assert!(resets.iter().all(|body| body.as_ref().is_err_and(h2::Error::is_reset)));
    eventually("all are counted", async || {
        gateway.metric("errors_total code=\"overloaded\"").await == 38.0
    })
    .await;
    eventually("only two arrive", async || gateway.backend.count() == 2).await;
}

#[tokio::test]
async fn a_large_head_takes_slots_and_its_connection_is_not_kept() {
    let gateway = limited("streams: 4").await;
    let large = || gateway.get("/").header("x", &"a".repeat(120 << 10));
    assert_eq!(large().send().await.header("connection"), "close");
    let _feeder = gateway.backend.stream_next(&[]);
    let _held = large().open().await;
    for is_http2 in [false, true] {
        large().http2(is_http2).refused(503, "overloaded").await;
    }
}

#[tokio::test]
async fn a_large_head_counts_even_where_uploads_have_made_room_to_read_it_at_once() {
    let gateway = Gateway::start(PUBLIC).await;
    let (mut connection, filler) = (gateway.connect(false).await, "a".repeat(80 << 10));
    for _ in 0..5 {
        let reply = gateway.call("POST", "/").json(&filler).send_on(&mut connection).await;
        assert_eq!((reply.status, reply.header("connection")), (200, ""));
    }
    let reply = gateway.get("/").header("x", &filler).send_on(&mut connection).await;
    assert_eq!(reply.header("connection"), "close");
}

#[tokio::test]
async fn a_connection_serves_on_after_a_rest_even_with_half_a_request_sent_before_it() {
    let gateway = Gateway::start(PUBLIC).await;
    gateway.backend.always(204, "");
    let get = |path: &str| format!("GET /{path} HTTP/1.1\r\nhost: a\r\n\r\n");
    let second = get("second");
    let (begun, rest) = second.split_at(9);
    let mut socket = gateway.begin_raw(&format!("{}{begun}", get("first"))).await;
    for next in [rest, &get("third"), "\0\r\n\r\n"] {
        assert_has(read_head(&mut socket).await, "HTTP/1.1 204");
        tokio::time::sleep(A_REST).await;
        socket.write_all(next.as_bytes()).await.unwrap();
    }
    assert_has(read_rest(&mut socket).await, "x-tenantgate-error: request_malformed");
    let targets: Vec<_> = gateway.backend.seen().into_iter().map(|seen| seen.target).collect();
    assert_eq!(targets, ["/first", "/second", "/third"]);
}

#[tokio::test]
async fn a_body_that_comes_after_a_long_pause_is_never_read_as_a_request() {
    let gateway = Gateway::start(PUBLIC).await;
    let smuggled = "GET /smuggled HTTP/1.1\r\nhost: a\r\n\r\n";
    let post = format!(
        "POST /../ HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n",
        smuggled.len()
    );
    let mut socket = gateway.begin_raw(&post).await;
    assert_has(read_head(&mut socket).await, "400");
    tokio::time::sleep(Duration::from_secs(2) + A_REST).await;
    let _ = socket.write_all(smuggled.as_bytes()).await;
    assert!(!read_rest(&mut socket).await.contains("HTTP/1.1"));
    assert_eq!(gateway.backend.count(), 0);
}

#[tokio::test]
async fn the_admin_port_takes_only_short_requests() {
    let gateway = Gateway::start(PUBLIC).await;
    let body = "a".repeat(17 << 10);
    assert_eq!(plain(gateway.admin_port, "POST", "/healthz", &body).await.status, 413);
}
