//! The decision service, which Envoy calls ext_authz. It reads another proxy's auth request as the client's request
//! that it describes, and writes the verdict in that proxy's dialect. It holds no rule of its own.

mod direct;
pub(crate) mod grpc;
mod original;
mod plain;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Response, header};

pub(crate) use self::plain::relayable;
use crate::auth::ShownBody;
use crate::dialect::Dialect;
use crate::error::Refusal;
use crate::exchange::Upload;
use crate::pipeline::Pipeline;
use crate::proxy::Download;
use crate::snapshot::CompiledConfig;

/// Returns the reply, and whether it refuses. `overload` is the server's own refusal, if it has one.
pub(crate) async fn answer(
    dialect: Dialect,
    pipeline: &Pipeline<'_>,
    auth_request: &mut Parts,
    body: Upload,
    overload: Option<Refusal>,
) -> (Response<Download>, bool) {
    if dialect == Dialect::EnvoyGrpc {
        Box::pin(grpc::answer(pipeline, auth_request, body, overload)).await
    } else if auth_request.headers.contains_key(direct::DIRECT) {
        Box::pin(direct::answer(dialect, pipeline, auth_request, body, overload)).await
    } else {
        plain::answer(dialect, pipeline, auth_request, body, overload).await
    }
}

/// What the proxy would show of this request's body, if it has the config that `deploy/ingress` ships.
pub(crate) fn as_shown_by(dialect: Dialect, config: &CompiledConfig, head: &Parts, body: Bytes) -> ShownBody {
    let mut headers = head.headers.clone();
    let length = headers.get(header::CONTENT_LENGTH).map(HeaderValue::as_bytes);
    let length = match dialect {
        Dialect::EnvoyGrpc => return grpc::as_shown(config, &head.method, headers, body),
        Dialect::Traefik => return plain::unseen_body(&headers),
        Dialect::Nginx => length.unwrap_or(if body.is_empty() { b"0" } else { b"chunked" }),
        Dialect::Caddy | Dialect::Envoy => length.unwrap_or_default(),
    };
    if let Ok(line) = HeaderValue::from_bytes(&[b"length=", length].concat()) {
        headers.insert(plain::ORIGINAL_BODY, line);
    }
    plain::unseen_body(&headers)
}
