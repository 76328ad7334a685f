//! Backends and the machine misbehave, and the gateway tells the truth about it.

use http_body_util::BodyExt;
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

async fn with_raw_backend() -> (Gateway, TcpListener) {
    let (listener, port) = raw_listener().await;
    (
        Gateway::start(&format!(
            "upstreams: {{api: {{url: 'http://127.0.0.1:{port}'}}}}\n{PUBLIC}"
        ))
        .await,
        listener,
    )
}

#[tokio::test]
async fn a_backend_that_is_down_is_502_and_one_that_is_slow_is_504() {
    let (_socket, port) = closed_port();
    let gateway = Gateway::start(&format!(
        "upstreams: {{api: {{url: 'http://127.0.0.1:{port}'}}}}\n{PUBLIC}"
    ))
    .await;
    let reply = gateway.get("/").refused(502, "upstream_unavailable").await;
    assert_eq!(reply.json()["error"], "server_error");
    assert_has(
        gateway.process.logged("upstream_unavailable").await["cause"]
            .as_str()
            .unwrap(),
        "refused",
    );

    gateway
        .reconfigure(&format!(
            "upstreams: {{api: {{url: $BACKEND, timeout: 300ms}}}}\n{PUBLIC}"
        ))
        .await;
    gateway.backend.hang();
    let reply = gateway.get("/").send().await;
    assert_eq!(
        (
            reply.status,
            reply.header("x-tenantgate-error"),
            gateway.backend.count()
        ),
        (504, "upstream_timeout", 1)
    );
}

#[tokio::test]
async fn an_answer_that_is_not_http_or_switches_unasked_is_502() {
    let (gateway, listener) = with_raw_backend().await;
    let answers = [
        "",
        "nonsense\r\n\r\n",
        "HTTP/1.1 200 OK\r\ncontent-le",
        "HTTP/1.1 101 Switching\r\nupgrade: h2c\r\nconnection: upgrade\r\n\r\n",
    ];
    for answer in answers {
        let backend = async {
            accept_head(&listener)
                .await
                .0
                .write_all(answer.as_bytes())
                .await
                .unwrap()
        };
        tokio::join!(gateway.get("/").refused(502, "upstream_unavailable"), backend);
    }
}

#[tokio::test]
async fn a_body_that_is_cut_never_looks_whole() {
    let (gateway, listener) = with_raw_backend().await;
    let begin = async |framing: &str| {
        let (mut backend, _) = accept_head(&listener).await;
        backend
            .write_all(format!("HTTP/1.1 200 OK\r\n{framing}part\r\n").as_bytes())
            .await
            .unwrap();
        backend
    };
    let chunked = "transfer-encoding: chunked\r\n\r\n4\r\n";
    for (is_http2, framing) in [
        (false, chunked),
        (true, chunked),
        (false, "content-length: 99\r\n\r\n"),
        (true, "content-length: 99\r\n\r\n"),
    ] {
        let (response, backend) = tokio::join!(gateway.get("/").http2(is_http2).open(), begin(framing));
        drop(backend);
        assert!(soon(response.into_body().collect()).await.is_err());
    }
    let mut old_client = gateway.begin_raw("GET / HTTP/1.0\r\n\r\n").await;
    let backend = begin(chunked).await;
    read_head(&mut old_client).await;
    drop(backend);
    assert!(soon(old_client.read_to_end(&mut Vec::new())).await.is_err());
    assert_eq!(gateway.metric("broken_responses_total").await, 5.0);
}

#[tokio::test]
async fn an_upload_that_is_cut_never_looks_whole_to_the_backend() {
    let (gateway, listener) = with_raw_backend().await;
    for is_http2 in [false, true] {
        let (feeder, body) = fed_body();
        feed(&feeder, "part").await;
        let backend = async {
            let (mut backend, _) = accept_head(&listener).await;
            feeder.send(Err(std::io::Error::other("cut"))).await.unwrap();
            read_rest(&mut backend).await
        };
        let mut connection = gateway.connect(is_http2).await;
        let (_, received) = tokio::join!(gateway.call("POST", "/").body(body).open_on(&mut connection), backend);
        assert!(!received.contains("0\r\n\r\n"), "{received:?}");
    }
}

#[tokio::test]
async fn a_backends_early_answer_to_an_upload_arrives() {
    let (gateway, listener) = with_raw_backend().await;
    for _ in 0..10 {
        let backend = async {
            accept_head(&listener)
                .await
                .0
                .write_all(b"HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n")
                .await
                .unwrap()
        };
        let (reply, ()) = tokio::join!(
            gateway
                .call("POST", "/")
                .http2(true)
                .body(whole(vec![0; 5 << 20]))
                .send(),
            backend
        );
        assert_eq!(reply.status, 413);
    }
}

#[tokio::test]
async fn a_refused_upload_keeps_its_connection_or_says_that_it_closes() {
    let gateway = Gateway::start("").await;
    let mut connection = gateway.connect(false).await;
    for _ in 0..5 {
        let reply = gateway
            .call("POST", "/")
            .body(whole(vec![0; 100_000]))
            .send_on(&mut connection)
            .await;
        assert_eq!((reply.status, reply.header("connection")), (401, ""));
    }
    let answer = gateway
        .raw("POST / HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9000000\r\n\r\n")
        .await;
    assert!(
        answer.contains("connection: close") && gateway.backend.count() == 0,
        "{answer}"
    );
}

#[tokio::test]
async fn a_refused_upload_is_answered_though_its_client_has_stopped_sending() {
    let gateway = Gateway::start("").await;
    for _ in 0..10 {
        let head = "POST / HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked\r\n\r\n";
        let mut socket = gateway.socket("http/1.1").await;
        // Queued together, so that the request and its end arrive in one read.
        let session = socket.get_mut().1;
        std::io::Write::write_all(&mut session.writer(), format!("{head}1\r\nx\r\n0\r\n\r\n").as_bytes()).unwrap();
        socket.shutdown().await.unwrap();
        assert_has(&read_head(&mut socket).await, "401");
    }
    assert_eq!(gateway.backend.count(), 0);
}

#[tokio::test]
async fn an_http2_backend_connection_that_times_out_is_not_used_again() {
    let (listener, port) = raw_listener().await;
    let gateway = Gateway::start(&format!(
        "upstreams: {{api: {{url: 'http://127.0.0.1:{port}', protocol: http2, timeout: 300ms}}}}\n{PUBLIC}"
    ))
    .await;
    let (mut connection, mut silent) = (gateway.connect(false).await, Vec::new());
    for _ in 0..2 {
        assert_eq!(gateway.get("/").send_on(&mut connection).await.status, 504);
        silent.push(soon(listener.accept()).await.unwrap());
    }
}

#[tokio::test]
async fn backend_connections_leave_descriptors_for_admin_and_reloads() {
    let gateway = with_descriptors(256).await;
    gateway.backend.hang();
    let Connection::Http2(sender) = gateway.connect(true).await else {
        unreachable!()
    };
    let calls =
        (0..150).map(|_| Box::pin(async { gateway.get("/").send_on(&mut Connection::Http2(sender.clone())).await }));
    let (first, _, _waiting) = futures_util::future::select_all(calls).await;
    assert_eq!((first.status, gateway.admin_status("/healthz").await), (503, 200));
    gateway.reconfigure("").await;
}

#[tokio::test]
async fn when_a_kept_connection_closes_only_an_idempotent_request_is_sent_again() {
    let (gateway, listener) = with_raw_backend().await;
    let mut connection = gateway.connect(false).await;
    let answer = async |body: &str| {
        let (mut backend, head) = accept_head(&listener).await;
        let mut received = vec![0; body.len()];
        backend.read_exact(&mut received).await.unwrap();
        assert_eq!(received, body.as_bytes());
        backend.write_all(OK).await.unwrap();
        (backend, head)
    };
    let close_at_next_request = async |mut kept: TcpStream| read_head(&mut kept).await;
    let (_, (mut kept, _)) = tokio::join!(gateway.get("/").send_on(&mut connection), answer(""));
    for (method, body) in [("GET", ""), ("PUT", "data")] {
        let backend = async {
            let first_head = close_at_next_request(kept).await;
            let (backend, second_head) = answer(body).await;
            assert_eq!(first_head, second_head);
            backend
        };
        let call = gateway
            .call(method, "/a?b")
            .header("x-list", "a: b")
            .header("x-list", "")
            .body(whole(body));
        let reply;
        (reply, kept) = tokio::join!(call.send_on(&mut connection), backend);
        assert_eq!(reply.status, 200);
    }
    let (reply, _) = tokio::join!(
        gateway.call("POST", "/").send_on(&mut connection),
        close_at_next_request(kept)
    );
    assert_eq!(reply.status, 502);
    assert!(
        tokio::time::timeout(Duration::from_millis(200), listener.accept())
            .await
            .is_err()
    );
}

#[tokio::test]
async fn running_out_of_file_descriptors_is_survived_and_a_reload_that_it_spoilt_is_repeated() {
    let gateway = with_descriptors(64).await;
    let mut held = Vec::new();
    for _ in 0..100 {
        held.push(TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap());
    }
    gateway.process.logged("cannot accept").await;
    gateway.configure("");
    gateway.process.logged("config not reloaded").await;
    drop(held);
    gateway.process.logged("config reloaded").await;
    eventually("the connections close", async || {
        gateway.metric("open_connections").await == 0.0
    })
    .await;
    gateway.get("/").refused(401, "token_missing").await;
    // A busy loop would count many thousands.
    assert!(
        (1.0..1000.0).contains(
            &gateway
                .metric("connections_dropped_total reason=\"accept_error\"")
                .await
        )
    );
}

#[tokio::test]
#[expect(clippy::await_holding_lock, reason = "the lock is what blocks the pipe")]
async fn a_blocked_log_pipe_drops_lines_and_stalls_no_request() {
    let gateway = Gateway::start("").await;
    let (_blocked, mut connection) = (gateway.process.block_log(), gateway.connect(false).await);
    for _ in 0..8000 {
        assert_eq!(gateway.get("/").send_on(&mut connection).await.status, 401);
    }
    assert!(gateway.metric("log_lines_dropped_total").await > 0.0);
    gateway.with_token(&token(A)).admitted().await;
}
