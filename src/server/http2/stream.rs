//! One request on an HTTP/2 connection, in a task of its own.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, DATE};
use http::{Request, Response};
use http_body::Body;

use crate::exchange::{Arriving, BodyError, Demand, Exchange, Inbox, Outbox, Piece, Unsent, lack_of_room};
use crate::forward::headers::head_in_memory;
use crate::net::frames::Credits;
use crate::proxy::Download;
use crate::server::client_connection::ClientConnection;
use crate::server::request;
use crate::server::workarounds::date;

/// A client that leaves more of its 503s unread has its streams reset, which holds no memory.
const MOST_UNREAD_REFUSALS: usize = 16;

pub(super) fn begin(
    client: &Arc<ClientConnection>,
    credits: &Arc<Credits>,
    request: Request<RecvStream>,
    mut respond: SendResponse<Piece>,
) {
    // A request that came together with its reset must cost the backend nothing.
    if respond.poll_reset(&mut Context::from_waker(Waker::noop())).is_ready() {
        return;
    }
    let (mut head, body) = request.into_parts();
    let demand = Demand {
        is_extra: !client.activity.is_idle(),
        head_size: head_in_memory(&head),
    };
    let exchange = client.begin(demand, &head.headers);
    if is_one_refusal_too_many(client, &exchange) {
        client
            .pipeline(&client.gateway.snapshot())
            .refuse(&head, &lack_of_room());
        return respond.send_reset(Reason::REFUSED_STREAM);
    }
    let body = exchange
        .has_room()
        .then(|| Inbox::open(body, &head.headers, credits).map(Arriving::Http2))
        .flatten();
    let client = Arc::clone(client);
    tokio::spawn(async move {
        let response = tokio::select! {
            biased;
            response = request::handle(&client, &exchange, &mut head, body) => response,
            _ = poll_fn(|context| respond.poll_reset(context)) => return,
        };
        drop(head);
        send(&client, response, respond, &exchange).await;
    });
}

fn is_one_refusal_too_many(client: &ClientConnection, exchange: &Exchange) -> bool {
    client.activity.turned_away() > MOST_UNREAD_REFUSALS && !exchange.has_room()
}

async fn send(
    client: &ClientConnection,
    response: Response<Download>,
    mut respond: SendResponse<Piece>,
    exchange: &Arc<Exchange>,
) {
    let (mut head, mut body) = response.into_parts();
    let length = body.size_hint().exact().filter(|length| *length > 0);
    if let Some(length) = length {
        head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    // The request must stay in flight until its head is written. If a body follows, its pieces ensure that.
    if let Some(date) = head.headers.get_mut(DATE).filter(|_| length.is_none()) {
        date::tie(date, exchange);
    }
    let has_body = !body.is_end_stream();
    let Ok(stream) = respond.send_response(Response::from_parts(head, ()), !has_body) else {
        return respond.send_reset(Reason::INTERNAL_ERROR);
    };
    if !has_body {
        return;
    }
    let mut outbox = Outbox::new(stream, Arc::clone(exchange));
    let deliver = async {
        poll_fn(|context| outbox.poll_send(&mut body, context)).await?;
        drop(body);
        // The connection's task runs first and nearly always writes it all, so that no timer is needed.
        request::give_way().await;
        if !outbox.is_written() && is_one_refusal_too_many(client, exchange) {
            return Err(Unsent::Unwanted);
        }
        poll_fn(|context| outbox.poll_written(context)).await
    };
    match exchange.unless_evicted(pin!(deliver)).await {
        Ok(Ok(())) => {}
        Ok(Err(unsent)) => unsent.count(),
        Err(refusal) => BodyError::Evicted(refusal).count(),
    }
}
