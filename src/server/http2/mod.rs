//! A client connection in HTTP/2. It uses h2 directly, since hyper hides its flow control.

mod backlog;
mod socket;
mod stream;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use h2::server::{Builder, Connection};
use tokio::time::timeout;

use self::backlog::Backlog;
use self::socket::Http2Socket;
use super::client_connection::ClientConnection;
use super::downstream::Downstream;
use super::timeouts::{Order, Timeouts};
use crate::exchange::{NO_FRAME_BUDGET, Piece};
use crate::net::frames::{Credits, UNLIMITED_WINDOW};

/// h2 ends the connection at a frame for a stream that it has reset and forgotten, so it must remember many.
const MOST_RESETS_REMEMBERED: usize = 1024;
/// This is more than `PacedFrames` lets in between two rounds of accepting, so h2 never ends a connection over it.
const MOST_CANCELLED_UNACCEPTED: usize = 256;

pub(super) async fn serve(downstream: Downstream, timeouts: &mut Timeouts) {
    let client = Arc::clone(&downstream.client);
    client.is_http2.store(true, Relaxed);
    let credits = Credits::new(client.limits.upload_window, !client.limits.is_upload_window_fixed);
    let backlog = Arc::new(Backlog::new(client.limits.streams_per_connection));
    let socket = Http2Socket::new(downstream, Arc::clone(&credits), Arc::clone(&backlog));
    let handshake = settings(&client).handshake(socket);
    let Ok(Ok(mut connection)) = timeout(client.limits.header_timeout, handshake).await else {
        return;
    };
    loop {
        let accept = |context: &mut Context<'_>| {
            let polled = accept_all(&mut connection, &client, &credits, context);
            if !client.is_write_blocked() {
                backlog.clear(context);
            }
            polled
        };
        tokio::select! {
            biased;
            () = poll_fn(accept) => return,
            order = timeouts.next_order() => match order {
                Order::AskToLeave => connection.graceful_shutdown(),
                Order::Close => return,
            },
        }
    }
}

fn settings(client: &ClientConnection) -> Builder {
    let narrow = |size: usize| u32::try_from(size).unwrap_or(u32::MAX);
    let mut builder = Builder::new();
    builder
        .max_header_list_size(narrow(client.largest_head()))
        .max_concurrent_streams(narrow(client.limits.streams_per_connection))
        .initial_window_size(UNLIMITED_WINDOW)
        .initial_connection_window_size(UNLIMITED_WINDOW)
        // Behind a proxy, one caller's malformed requests would end everyone's connection. `Backlog` is the bound.
        .max_local_error_reset_streams(None)
        .max_concurrent_reset_streams(MOST_RESETS_REMEMBERED)
        .max_pending_accept_reset_streams(MOST_CANCELLED_UNACCEPTED)
        .data_frame_budget(NO_FRAME_BUDGET);
    builder
}

/// Starts each request that has arrived. It is ready once the connection has ended.
fn accept_all(
    connection: &mut Connection<Http2Socket, Piece>,
    client: &Arc<ClientConnection>,
    credits: &Arc<Credits>,
    context: &mut Context<'_>,
) -> Poll<()> {
    while let Some(Ok((request, respond))) = ready!(connection.poll_accept(context)) {
        stream::begin(client, credits, request, respond);
    }
    Poll::Ready(())
}
