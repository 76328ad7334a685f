//! Serves a client connection in HTTP/1.1, from a request's first bytes until it ends or falls idle.

mod socket;
mod unblocked;

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;

use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use self::socket::Http1Socket;
use self::unblocked::WhileUnblocked;
use super::client_connection::ClientConnection;
use super::downstream::Downstream;
use super::request;
use super::timeouts::{Order, Timeouts};
use super::workarounds::serialise_last_response;
use crate::error::Refusal;
use crate::exchange::{Arriving, Demand, Paced};
use crate::forward::headers::head_in_memory;

/// Returns the socket if the connection falls idle. hyper never shrinks its buffers, so only dropping it frees them.
pub(super) async fn serve(downstream: Downstream, timeouts: &mut Timeouts) -> Option<Downstream> {
    let client = Arc::clone(&downstream.client);
    let mut connection = Builder::new()
        .max_buf_size(client.largest_head())
        .header_read_timeout(None)
        .auto_date_header(false)
        .serve_connection(
            TokioIo::new(Http1Socket::new(downstream)),
            service_fn(|request| begin(&client, request)),
        )
        .with_upgrades();
    let failure = loop {
        let order = tokio::select! {
            biased;
            ended = &mut connection => break Some(ended.err()?),
            order = timeouts.next_order_or_rest() => order,
        };
        match order {
            Some(Order::AskToLeave) => Pin::new(&mut connection).graceful_shutdown(),
            Some(Order::Close) => return None,
            None => break None,
        }
    };

    let (socket, unparsed) = connection
        .into_parts()
        .map(|parts| (parts.io.into_inner(), parts.read_buf))?;
    let Some(failure) = failure else {
        let mut downstream = socket.into_inner();
        downstream.put_back(&unparsed);
        return Some(downstream);
    };
    drop(unparsed);
    let refusal = socket.refusal_for(&failure)?;
    refuse_unreadable(socket.into_inner(), &refusal).await;
    None
}

/// Begins a request, which counts as in flight from now, though its future may be polled later.
fn begin(
    client: &Arc<ClientConnection>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<WhileUnblocked>, Infallible>> + use<> {
    client
        .linger
        .note_request(request.version(), !request.body().is_end_stream());
    let (mut head, body) = request.into_parts();
    let demand = Demand {
        is_extra: false,
        // Both sizes can be too low: the bytes counted omit the last read, and the parsed head omits whitespace.
        head_size: client.head.finish().max(head_in_memory(&head)),
    };
    let exchange = client.begin(demand, &head.headers);
    let client = Arc::clone(client);
    // The head is passed by reference, since each nested future that took it by value would grow by its size.
    async move {
        let response = request::handle(&client, &exchange, &mut head, Arriving::from_http1(body)).await;
        Ok(response.map(|body| WhileUnblocked {
            body: Paced::new(body),
            client,
        }))
    }
}

async fn refuse_unreadable(mut downstream: Downstream, refusal: &Refusal) {
    let client = Arc::clone(&downstream.client);
    client.head.finish();
    client.linger.note_unreadable_request();
    let answer = serialise_last_response(client.refuse_unreadable(refusal));
    let _ = timeout(client.limits.header_timeout, async {
        downstream.write_all(&answer).await?;
        downstream.shutdown().await
    })
    .await;
}
