//! Whether a connection can take another request after this one.

use http::request::Parts;
use http::{HeaderValue, Response, StatusCode, Version, header};
use http_body::Body;

use crate::exchange::Exchange;

/// To keep an HTTP/1.1 connection, a refused body of up to this size is read and dropped.
const LARGEST_DISCARDED: u64 = 256 << 10;

/// The facts that decide keep-alive, saved before forwarding takes the request's headers away.
pub(super) struct KeepAlive {
    version: Version,
    has_short_body: bool,
}

impl KeepAlive {
    pub(super) fn of(head: &Parts, body_length: Option<u64>) -> Self {
        let has_short_body = match body_length {
            Some(0) => true,
            // A client that expects `100 Continue` may never send its body.
            Some(size) => size <= LARGEST_DISCARDED && !head.headers.contains_key(header::EXPECT),
            None => false,
        };
        Self {
            version: head.version,
            has_short_body,
        }
    }

    /// Whether what is left unread of the body is worth reading and dropping.
    pub(super) fn discards_unread_body(&self) -> bool {
        self.has_short_body || self.version == Version::HTTP_2
    }

    /// Adds `Connection: close` if the connection must end with this response.
    pub(super) fn mark(
        &self,
        response: &mut Response<impl Body>,
        is_refused: bool,
        exchange: &Exchange,
        is_leaving: bool,
    ) {
        if self.version == Version::HTTP_2 || response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return;
        }
        // A backend that answers early may never ask for the rest of the body.
        let leaves_body_unread = !self.has_short_body && (is_refused || !exchange.has_upload_ended());
        let ends_body_by_closing = self.version == Version::HTTP_10 && response.body().size_hint().exact().is_none();
        if is_leaving || leaves_body_unread || ends_body_by_closing {
            response
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
    }
}
