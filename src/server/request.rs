//! One request on a connection: hands it to the pipeline, and keeps the connection's state in step.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use http::Response;
use http::header::DATE;
use http::request::Parts;

use super::client_connection::ClientConnection;
use super::keep_alive::KeepAlive;
use super::workarounds::date;
use crate::error::{Code, Refusal};
use crate::exchange::{Arriving, Exchange, Upload, lack_of_room};
use crate::ext_authz;
use crate::proxy::Download;

pub(super) async fn handle(
    client: &ClientConnection,
    exchange: &Arc<Exchange>,
    head: &mut Parts,
    body: Option<Arriving>,
) -> Response<Download> {
    let snapshot = client.gateway.snapshot();
    let pipeline = client.pipeline(&snapshot);
    let keep_alive = KeepAlive::of(head, body.as_ref().map_or(Some(0), Arriving::unread));
    let has_body = body.is_some();
    let body = Upload::new(
        body,
        Arc::clone(exchange),
        &snapshot.config.reserved,
        keep_alive.discards_unread_body(),
    );

    let (mut response, is_refused) = match (snapshot.config.listener.dialect, overload(client, exchange)) {
        // The future is boxed, so that its size is not added to every other request's.
        (Some(dialect), overload) => Box::pin(ext_authz::answer(dialect, &pipeline, head, body, overload)).await,
        (None, Some(refusal)) => (Download::respond(pipeline.refuse(head, &refusal), exchange), true),
        (None, None) => match pipeline.handle(head, body, exchange).await {
            Ok(response) => (response, false),
            Err(stopped) => (Download::respond(*stopped.response, exchange), stopped.is_refusal),
        },
    };
    // A request with a body must not yield: hyper would read past the body meanwhile, and would drop the
    // refusal if the client had half-closed.
    if is_refused && !has_body {
        give_way().await;
    }

    exchange.note_answered();
    response.headers_mut().entry(DATE).or_insert_with(date::now);
    let is_last = client.is_over_limit || client.gateway.is_draining() || exchange.has_huge_head();
    keep_alive.mark(&mut response, is_refused, exchange, is_last);
    response
}

fn overload(client: &ClientConnection, exchange: &Exchange) -> Option<Refusal> {
    if client.is_over_limit {
        let reason = "The open connections exceed limits.connections, or the limit on open files";
        return Some(Code::Overloaded.because(reason));
    }
    (!exchange.has_room()).then(lack_of_room)
}

/// Yields to the tasks that are ready. In a flood, refusals are then written in bursts, and each burst wakes the client
/// only once. Unlike tokio's `yield_now`, this waits for no new I/O events.
pub(super) async fn give_way() {
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
