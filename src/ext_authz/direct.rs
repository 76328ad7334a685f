//! A client's own request for a path of the sign-in, which the proxy has passed on whole.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, Response, StatusCode, header};

use crate::dialect::Dialect;
use crate::error::{Code, Refusal};
use crate::exchange::Upload;
use crate::pipeline::Pipeline;
use crate::proxy::Download;

/// The proxy sets this on such a request. It is then never read as a question, whose answer no client may see.
pub(super) const DIRECT: HeaderName = HeaderName::from_static("x-tenantgate-direct");

pub(super) async fn answer(
    dialect: Dialect,
    pipeline: &Pipeline<'_>,
    head: &mut Parts,
    body: Upload,
    overload: Option<Refusal>,
) -> (Response<Download>, bool) {
    let exchange = Arc::clone(body.exchange());
    let is_elsewhere = !pipeline.snapshot.config.has_own_path(head);
    if let Some(refusal) = overload.or_else(|| is_elsewhere.then(|| Code::RouteNotFound.into())) {
        return (Download::respond(pipeline.refuse(head, &refusal), &exchange), true);
    }
    // A client can put the header in Envoy's question, which has the client's path and always a length. Envoy takes
    // only 200 for an admission. The other proxies' questions have a fixed path.
    let may_be_a_question = dialect == Dialect::Envoy && head.headers.contains_key(header::CONTENT_LENGTH);
    match pipeline.handle(head, body, &exchange).await {
        Ok(response) => (response, false),
        Err(mut stopped) => {
            let response = &mut *stopped.response;
            if may_be_a_question && response.status() == StatusCode::OK {
                let is_empty = response.body().is_empty();
                *response.status_mut() = if is_empty {
                    StatusCode::NO_CONTENT
                } else {
                    StatusCode::NON_AUTHORITATIVE_INFORMATION
                };
            }
            (Download::respond(*stopped.response, &exchange), stopped.is_refusal)
        }
    }
}
