//! The dialect `envoy-grpc`: one unary method, on the gateway's own HTTP/2 server.

mod read;
mod request;
mod response;

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, Version, header};
use prost::Message;

pub(super) use self::read::as_shown;
use self::read::{PREFIX, declared_length, read};
use self::response::CheckResponse;
use super::original::malformed;
use crate::auth::BodyState;
use crate::dialect::Dialect;
use crate::error::{Code, Refusal};
use crate::exchange::{Buffer, BufferError, BufferLimits, Upload};
use crate::net::peer::Peer;
use crate::pipeline::{Pipeline, Stopped};
use crate::proxy::Download;
use crate::share::Holding;
use crate::snapshot::Limits;

const CHECK: &str = "/envoy.service.auth.v3.Authorization/Check";
/// A call may have this much room for certificates and metadata, which the decision skips.
const OTHER_FIELDS: usize = 256 << 10;

/// A faulty call gets a denial and not a gRPC error, which Envoy can be set to take for an admission.
pub(super) async fn answer(
    pipeline: &Pipeline<'_>,
    call: &mut Parts,
    mut body: Upload,
    overload: Option<Refusal>,
) -> (Response<Download>, bool) {
    let exchange = Arc::clone(body.exchange());
    if (call.version, &call.method, call.uri.path()) != (Version::HTTP_2, &Method::POST, CHECK) {
        let refusal = malformed(&format!(
            "is not a gRPC call of {CHECK}, which the dialect envoy-grpc needs"
        ));
        return (Download::respond(pipeline.refuse(call, &refusal), &exchange), true);
    }
    let message = match overload {
        Some(refusal) => Err(refusal),
        None => receive(&mut body, &pipeline.snapshot.config.limits).await,
    };
    let verdict = match message.and_then(|(message, holding)| Ok((read(&message, pipeline.peer)?, holding))) {
        Ok(((original, mut body), mut holding)) => {
            let trusted_proxies = &pipeline.snapshot.config.listener.trusted_proxies;
            let caller = || original.peer.unchecked_caller(&original.head.headers, trusted_proxies);
            exchange.suspect(caller);
            holding.iter_mut().for_each(|holding| holding.move_to(caller));
            // Envoy asks once it holds `max_request_bytes`, and calls the body partial only if it holds more.
            let is_at_the_limit = |bytes: &Bytes| bytes.len() == pipeline.snapshot.config.limits.buffers.each;
            if body.as_ref().is_ok_and(is_at_the_limit) && !original.head.headers.contains_key(header::CONTENT_LENGTH) {
                body = Err((
                    BodyState::Withheld,
                    "The body fills the limit, so Envoy may have sent only a part of it",
                ));
            }
            original.judge(Dialect::EnvoyGrpc, pipeline, body, &exchange).await
        }
        Err(refusal) => Err(Stopped::refusing(pipeline.refuse(call, &refusal))),
    };
    let mut reply = Download::respond(Response::new(framed(&verdict.into())), &exchange);
    reply
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", HeaderValue::from_static("0"));
    reply.body_mut().end_with(trailers);
    (reply, false)
}

async fn receive(upload: &mut Upload, limits: &Limits) -> Result<(Bytes, Option<Holding>), Refusal> {
    let each = limits.buffers.each + limits.headers + OTHER_FIELDS;
    let exchange = Arc::clone(upload.exchange());
    let whole = async {
        let declared = upload.peek().await.and_then(|start| declared_length(&start));
        let (mut buffer, total) = (Buffer::default(), limits.buffers.total.max(each));
        let read = async {
            let size = declared.map_or(0, |length| length.saturating_add(PREFIX));
            if size > each {
                return Err(BufferError::TooLarge);
            }
            buffer.reserve(size, true, BufferLimits { each, total }, &exchange)?;
            buffer.fill(upload, BufferLimits { each, total }, &exchange).await
        };
        read.await
            .map_err(|error| error.refusal(limits.buffers.each, &exchange))?;
        Ok(buffer.into_parts())
    };
    let in_time = pin!(tokio::time::timeout(limits.header_timeout, whole));
    exchange
        .unless_evicted(in_time)
        .await?
        .map_err(|_| Code::RequestTimeout)?
}

fn framed(response: &CheckResponse) -> Bytes {
    let length = response.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX + length);
    bytes.push(0);
    bytes.extend(u32::try_from(length).unwrap_or(u32::MAX).to_be_bytes());
    response.encode_raw(&mut bytes);
    bytes.into()
}

/// The head and any whole body that a call's bytes ask about, for fuzzing.
pub(crate) fn read_call(call: &Bytes) -> Option<(Parts, Option<Bytes>)> {
    let (original, body) = read(call, &Peer::local(false)).ok()?;
    Some((original.head, body.ok()))
}
