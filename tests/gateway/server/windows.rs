//! The windows that the gateway gives to HTTP/2 uploads. `benches/run distance` measures what they gain.

use std::future::poll_fn;

use crate::support::http2::{connect_http2, request};
use crate::support::*;

const FIRST_WINDOW: usize = 64 << 10;
const UPLOAD: usize = 24 << 20;

/// Uploads as fast as the gateway allows, and returns the most that it ever allowed at once.
async fn widest_window(limits: &str) -> usize {
    let gateway = Gateway::start(&format!("limits: {{{limits}}}\n{PUBLIC}")).await;
    gateway.backend.always(204, "");
    let mut builder = h2::client::Builder::new();
    let handshake = builder
        .max_send_buffer_size(UPLOAD)
        .handshake(gateway.socket("h2").await);
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let (response, mut upload) = sender.send_request(request("POST", "/"), false).unwrap();
    let (mut left, mut widest) = (UPLOAD, 0);
    while left > 0 {
        upload.reserve_capacity(left);
        let room = soon(poll_fn(|context| upload.poll_capacity(context)))
            .await
            .unwrap()
            .unwrap();
        (left, widest) = (left - room, widest.max(room));
        upload.send_data(Bytes::from(vec![0; room]), left == 0).unwrap();
    }
    assert_eq!(soon(response).await.unwrap().status(), 204);
    assert_eq!(gateway.backend.seen()[0].body.len(), UPLOAD);
    widest
}

#[tokio::test]
async fn a_window_grows_for_an_upload_that_moves_but_not_beyond_the_budget() {
    let budget = 300 << 10;
    let widest = widest_window(&format!("inspected_body: 1KiB, buffered_total: {budget}")).await;
    assert!((2 * FIRST_WINDOW..FIRST_WINDOW + budget).contains(&widest), "{widest}");
}

#[tokio::test]
async fn a_window_that_the_config_sets_does_not_grow() {
    assert!(widest_window("upload_window: 64KiB").await <= FIRST_WINDOW);
}

/// The start of a connection, and of a POST on its stream 1.
fn begin_post() -> Vec<u8> {
    [PREFACE, &frame(4, 1, 0, b""), &frame(1, 4, 1, b"\x83\x87\x84\x01\x01a")].concat()
}

/// Returns the kind and payload of the next frame on stream 1.
async fn next_on_the_stream(socket: &mut (impl AsyncReadExt + Unpin)) -> (u8, Vec<u8>) {
    loop {
        let mut header = [0; 9];
        soon(socket.read_exact(&mut header)).await.unwrap();
        let mut payload = vec![0; usize::from(u16::from_be_bytes([header[1], header[2]]))];
        socket.read_exact(&mut payload).await.unwrap();
        if header[8] == 1 {
            return (header[3], payload);
        }
    }
}

#[tokio::test]
async fn padding_is_given_back_to_the_window() {
    let gateway = Gateway::start(PUBLIC).await;
    let mut socket = gateway.socket("h2").await;
    let padded = frame(0, 8, 1, &[&[200, b'a'][..], &[0; 200]].concat());
    socket.write_all(&[begin_post(), padded].concat()).await.unwrap();
    socket.flush().await.unwrap();
    assert_eq!(next_on_the_stream(&mut socket).await, (8, vec![0, 0, 0, 201]));
}

#[tokio::test]
async fn an_upload_beyond_its_window_never_reaches_the_backend_whole() {
    let gateway = Gateway::start(PUBLIC).await;
    let mut socket = gateway.socket("h2").await;
    let data = [frame(0, 0, 1, &[0; 16_000]).repeat(40), frame(0, 1, 1, b"")].concat();
    // The answer to this padding shows that the connection's own window has been raised.
    socket
        .write_all(&[begin_post(), frame(0, 8, 1, &[0])].concat())
        .await
        .unwrap();
    socket.flush().await.unwrap();
    assert_eq!(next_on_the_stream(&mut socket).await.0, 8);
    gateway.process.signal("STOP");
    let _ = tokio::time::timeout(Duration::from_secs(1), socket.write_all(&data)).await;
    gateway.process.signal("CONT");
    socket.flush().await.unwrap();
    gateway.process.logged("request_malformed").await;
    assert_eq!(gateway.backend.count(), 0);
}

#[tokio::test]
async fn a_response_that_gets_no_window_is_reset_while_its_connection_stays_busy() {
    let gateway = Gateway::start("limits: {idle_timeout: 1s}").await;
    let mut caller = connect_http2(&gateway, 0).await;
    let response = caller.send_request(request("GET", "/"), true).unwrap().0;
    let mut body = soon(response).await.unwrap().into_body();
    let keep_busy = async {
        loop {
            caller
                .send_request(request("HEAD", "/"), true)
                .unwrap()
                .0
                .await
                .unwrap();
            sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        data = soon(body.data()) => assert!(data.unwrap().unwrap_err().is_reset()),
        () = keep_busy => {}
    }
}
