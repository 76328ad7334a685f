//! The request that a proxy's auth request describes, and the pipeline's verdict on it.

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, header};

use crate::auth::{GivenBody, ShownBody};
use crate::dialect::Dialect;
use crate::error::{Code, Refusal};
use crate::exchange::Exchange;
use crate::forward::Admission;
use crate::net::peer::Peer;
use crate::pipeline::{Pipeline, Stopped};

/// Proxies pass these letters on, but our parser refuses them. Encoded, they mean the same to the decision.
const SENT_RAW: [(char, &str); 4] = [('"', "%22"), ('<', "%3C"), ('>', "%3E"), ('`', "%60")];

pub(super) struct OriginalRequest {
    pub(super) head: Parts,
    pub(super) peer: Peer,
}

/// The orders for the proxy with headers for the client, or the gateway's own response for the client.
pub(super) type Ruling = Result<(Admission, HeaderMap), Stopped>;

impl OriginalRequest {
    /// Moves `headers` into the request, unless it fails.
    pub(super) fn new(
        method: &[u8],
        host: &[u8],
        target: &[u8],
        headers: &mut HeaderMap,
        peer: Peer,
    ) -> Result<Self, Refusal> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = Method::from_bytes(method).map_err(|_| malformed("has no valid method"))?;
        // Our parser would drop a fragment, which the backend would still get.
        if !target.starts_with(b"/") || target.contains(&b'#') {
            return Err(malformed("has a target that is not a path, or has a #"));
        }
        // A backend may read such bytes as Latin-1, in which 0x85 and 0xA0 are spaces that end the target.
        let text = str::from_utf8(target).map_err(|_| malformed("has a target that is not UTF-8"))?;
        let encode = |text: String, (letter, escape): (char, &str)| text.replace(letter, escape);
        let encoded = || PathAndQuery::try_from(SENT_RAW.into_iter().fold(text.into(), encode));
        let target = PathAndQuery::try_from(target).or_else(|_| encoded());
        head.uri = target
            .map_err(|_| malformed("has a target with a space or control character"))?
            .into();
        let host = HeaderValue::from_bytes(host).map_err(|_| malformed("has no valid host"))?;
        headers
            .try_insert(header::HOST, host)
            .map_err(|_| Code::HeadersTooLarge)?;
        head.headers = std::mem::take(headers);
        Ok(Self { head, peer })
    }

    pub(super) async fn judge(
        mut self,
        dialect: Dialect,
        pipeline: &Pipeline<'_>,
        body: ShownBody,
        exchange: &Exchange,
    ) -> Ruling {
        let limit = pipeline.snapshot.config.limits.buffers.each;
        let pipeline = Pipeline {
            peer: &self.peer,
            ..*pipeline
        };
        pipeline
            .authorize(dialect, &mut self.head, GivenBody { body, limit }, exchange)
            .await
    }
}

/// Whether the scheme is a secure one.
pub(super) fn read_scheme(scheme: &[u8]) -> Result<bool, Refusal> {
    match &scheme.to_ascii_lowercase()[..] {
        b"https" | b"wss" => Ok(true),
        b"http" | b"ws" => Ok(false),
        _ => Err(malformed("has a scheme other than http and https")),
    }
}

pub(super) fn malformed(fault: &str) -> Refusal {
    Code::RequestMalformed.because(format!("The proxy's question {fault}"))
}
