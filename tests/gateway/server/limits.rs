//! Each limit gives a clear end to a client that exceeds it.

use http_body_util::BodyExt;
use tokio::net::TcpStream;

use crate::support::*;

async fn limited(limits: &str) -> Gateway {
    Gateway::start(&format!("limits: {{{limits}}}\n{PUBLIC}")).await
}

async fn await_dropped(gateway: &Gateway, reason: &str, count: f64) {
    eventually(reason, async || {
        gateway
            .metric(&format!("connections_dropped_total reason=\"{reason}\""))
            .await
            == count
    })
    .await;
}

#[tokio::test]
async fn a_head_that_is_too_large_is_431_with_a_code() {
    let gateway = limited("headers: 4KiB").await;
    for is_http2 in [false, true] {
        gateway
            .get("/")
            .http2(is_http2)
            .header("x-large", &"x".repeat(3900))
            .admitted()
            .await;
        gateway
            .get("/")
            .http2(is_http2)
            .header("x-large", &"x".repeat(4100))
            .refused(431, "headers_too_large")
            .await;
    }
    for headers in [format!("x-large: {}\r\n", "x".repeat(1 << 20)), "a: b\r\n".repeat(101)] {
        let answer = gateway
            .raw(&format!("GET / HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n"))
            .await;
        assert!(answer.starts_with("HTTP/1.1 431"), "{answer}");
        assert_has(answer, "x-tenantgate-error: headers_too_large");
    }
    assert_eq!(
        (
            gateway.metric("errors_total code=\"headers_too_large\"").await,
            gateway.backend.count()
        ),
        (4.0, 2)
    );
}

#[tokio::test]
async fn conflicting_lengths_never_smuggle_a_request() {
    let gateway = Gateway::start(PUBLIC).await;
    let hidden = "GET /hidden HTTP/1.1\r\nhost: localhost\r\n\r\n";
    let post = |framing: &str| format!("POST / HTTP/1.1\r\nhost: localhost\r\n{framing}\r\n\r\n0\r\n\r\n{hidden}");
    let framings = [
        "content-length: 5\r\ncontent-length: 50",
        "content-length: +5",
        "transfer-encoding: gzip",
        "transfer-encoding : chunked",
        "transfer-encoding: gzip, chunked",
    ];
    for framing in framings {
        let answer = gateway.raw(&post(framing)).await;
        assert!(
            answer.starts_with("HTTP/1.1 400") && answer.matches("HTTP/1.1 ").count() == 1,
            "{framing}\n{answer}"
        );
        assert_has(answer, "x-tenantgate-error: request_malformed");
    }
    assert_eq!(gateway.backend.count(), 0);

    // RFC 9112, 6.3: the chunks count, the length is removed, and the connection ends.
    for framing in [
        "content-length: 47\r\ntransfer-encoding: chunked",
        "transfer-encoding: chunked\r\ncontent-length: 47",
    ] {
        assert_eq!(gateway.raw(&post(framing)).await.matches("HTTP/1.1 ").count(), 1);
    }
    assert!(
        gateway
            .backend
            .seen()
            .iter()
            .all(|seen| seen.target == "/" && seen.body.is_empty() && seen.header("content-length").is_none())
    );
}

#[tokio::test]
async fn a_slow_handshake_or_head_is_cut_at_the_header_timeout() {
    let gateway = limited("header_timeout: 1s").await;
    let handshake = async { read_rest(&mut TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap()).await };
    let dribble = async |first: &str| {
        let mut socket = gateway.begin_raw(first).await;
        if !first.is_empty() {
            read_head(&mut socket).await;
        }
        socket.write_all(b"GET / HTTP/1.1\r\nx: ").await.unwrap();
        eventually("the socket closes", async || socket.write_all(b"x").await.is_err()).await;
    };
    tokio::join!(
        handshake,
        gateway.raw(""),
        dribble(""),
        dribble("HEAD / HTTP/1.1\r\nhost: localhost\r\n\r\n")
    );
    await_dropped(&gateway, "header_timeout", 4.0).await;
    assert_eq!(gateway.backend.count(), 1);
}

#[tokio::test]
async fn idle_connections_close_at_the_idle_timeout_but_slow_answers_are_awaited() {
    let gateway = limited("idle_timeout: 500ms, header_timeout: 1s").await;
    gateway.backend.answer_later(|_| async {
        sleep(Duration::from_millis(1500)).await;
        respond(200, "late")
    });
    let idle = async |is_http2| {
        let mut connection = gateway.connect(is_http2).await;
        assert_eq!(gateway.get("/").send_on(&mut connection).await.text(), "late");
        eventually("it closes", async || connection.is_closed()).await;
    };
    let pinging = async {
        let mut socket = gateway.socket("h2").await;
        socket
            .write_all(&[PREFACE, &frame(1, 5, 1, b"\x82\x87\x84\x01\x01a")].concat())
            .await
            .unwrap();
        eventually("it closes", async || {
            socket.write_all(&frame(6, 0, 0, &[0; 8])).await.is_err()
        })
        .await;
    };
    tokio::join!(idle(false), idle(true), pinging);
    await_dropped(&gateway, "idle_timeout", 3.0).await;
}

#[tokio::test]
async fn a_body_that_stalls_either_way_is_ended() {
    let gateway = limited("idle_timeout: 500ms").await;
    for is_http2 in [false, true] {
        let (feeder, body) = fed_body();
        feed(&feeder, "part").await;
        gateway
            .call("POST", "/")
            .http2(is_http2)
            .body(body)
            .refused(408, "request_timeout")
            .await;
    }
    for is_http2 in [false, true] {
        let _silent = gateway.backend.stream_next(&[]);
        assert!(
            soon(gateway.get("/").http2(is_http2).open().await.into_body().collect())
                .await
                .is_err()
        );

        let endless = gateway.backend.stream_next(&[]);
        let _unread = gateway.get("/").http2(is_http2).open().await;
        soon(async {
            while endless
                .send(Ok(http_body::Frame::data(vec![0; 1 << 16].into())))
                .await
                .is_ok()
            {}
        })
        .await;
    }
}

#[tokio::test]
async fn a_flood_of_reset_streams_costs_the_backend_next_to_nothing() {
    let gateway = Gateway::start(PUBLIC).await;
    let mut socket = gateway.socket("h2").await;
    let request_and_reset = |stream: u32| {
        [
            frame(1, 5, 2 * stream + 1, b"\x82\x87\x84\x01\x01a"),
            frame(3, 0, 2 * stream + 1, &[0, 0, 0, 8]),
        ]
        .concat()
    };
    let _ = socket
        .write_all(&[PREFACE.to_vec(), (0..2000).flat_map(request_and_reset).collect()].concat())
        .await;
    socket
        .write_all(&frame(1, 5, 4001, b"\x82\x87\x04\x05/last\x01\x01a"))
        .await
        .unwrap();
    socket.flush().await.unwrap();
    let has_the_last = async || gateway.backend.seen().iter().any(|seen| seen.target == "/last");
    eventually("the connection serves on", has_the_last).await;
    assert!(gateway.backend.count() < 100);
}

#[tokio::test]
async fn beyond_the_connection_limit_callers_get_503_and_admin_still_answers() {
    let gateway = limited("connections: 2").await;
    let mut held = vec![gateway.connect(false).await, gateway.connect(true).await];
    for is_http2 in [false, true] {
        assert_eq!(
            gateway
                .get("/")
                .http2(is_http2)
                .refused(503, "overloaded")
                .await
                .header("retry-after"),
            "3"
        );
    }
    let mut crowd = Vec::new();
    for _ in 0..100 {
        crowd.push(TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap());
    }
    eventually("some are closed at once", async || {
        gateway.metric("connections_dropped_total reason=\"limit\"").await > 0.0
    })
    .await;
    assert_eq!(gateway.admin_status("/readyz").await, 200);
    assert_eq!(gateway.get("/").send_on(&mut held[0]).await.status, 200);
    drop((held, crowd));
    eventually("they close", async || gateway.metric("open_connections").await == 0.0).await;
    gateway.get("/").admitted().await;
}
