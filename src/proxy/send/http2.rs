//! A request to an HTTP/2 backend.

use h2::RecvStream;
use http::uri::{Authority, Scheme};
use http::{Method, Request, Response, Uri, Version, header};
use http_body::Body;

use super::{Answered, Sending};
use crate::error::{Code, Refusal};
use crate::exchange::{Arriving, Inbox, Upload};
use crate::forward::BackendHead;
use crate::proxy::framing;
use crate::proxy::http2::{SendError, Stream};
use crate::proxy::pool::Lease;
use crate::share::Party;

/// This many attempts may use a shared connection. Each later one has a connection to itself.
const SHARED_ATTEMPTS: usize = 2;
const MOST_ATTEMPTS: usize = 5;
/// nginx closes the whole connection for a field of 8 KiB as it is encoded, or a head of 32 KiB.
const LARGEST_USUAL_FIELD: usize = 7 << 10;
const LARGEST_USUAL_HEAD: usize = 20 << 10;

impl Sending<'_> {
    /// Sends the request, and repeats it if the backend left it unprocessed. An idempotent request is also repeated if
    /// its first connection is lost, provided that it was a reused one or that there is another address to try.
    pub(in crate::proxy) async fn over_http2(&mut self, head: &mut BackendHead, mut body: Upload) -> Answered {
        let request = http2_request(head, &body);
        self.may_provoke = is_unusual(&request, head);
        let party = if self.may_provoke {
            Party::unique()
        } else {
            body.exchange().caller().party()
        };
        let mut attempt = 1;
        loop {
            let (mut stream, is_reused) = self.stream_for(attempt, party).await?;
            let mut request = request.clone();
            *request.uri_mut() = self.uri(head)?;
            let copy = body.try_clone();
            body.record();
            let mut is_lost = false;
            let (is_safe, cause) = match stream.send(request, &mut body).await {
                Ok(response) => return self.receive(response, stream, head.method == Method::HEAD),
                Err(SendError::Unprocessed(cause)) => (true, cause),
                Err(SendError::ConnectionLost(cause)) => {
                    is_lost = !is_reused;
                    let may_do_better = is_reused || self.choice.has_alternatives();
                    (self.may_repeat && may_do_better && attempt == 1, cause)
                }
                Err(SendError::Other(cause)) => (false, cause),
            };
            if !is_safe || attempt == MOST_ATTEMPTS {
                return Err(self.unavailable(&cause));
            }
            match copy {
                Some(copy) => body = copy,
                None if body.rewind() => {}
                None => return Err(self.unavailable(&format!("{cause}, and the body is too large to send again"))),
            }
            if is_lost {
                self.note_failure();
            }
            self.choice.move_on();
            attempt += 1;
        }
    }

    /// Returns a stream for this attempt, and whether it is on a connection that was already open.
    async fn stream_for(&mut self, attempt: usize, party: Party) -> Result<(Stream, bool), Refusal> {
        let may_share = attempt <= SHARED_ATTEMPTS;
        if let Some(stream) = may_share.then(|| self.choice.pool().reuse_http2(party)).flatten() {
            return Ok((stream, true));
        }
        let opening = self.choice.connect(|pool| async move {
            if may_share {
                pool.open_http2(party).await
            } else {
                pool.open_unshared_http2().await
            }
        });
        Ok((Box::pin(opening).await?, false))
    }

    fn receive(&self, response: Response<RecvStream>, stream: Stream, is_head: bool) -> Answered {
        let (mut head, body) = response.into_parts();
        let framing =
            framing::mend(head.status, &mut head.headers, is_head).map_err(|cause| self.unavailable(cause))?;
        let inbox = framing
            .has_body
            .then(|| Inbox::open(body, &head.headers, stream.credits()))
            .flatten();
        Ok((
            Response::from_parts(head, inbox.map(Arriving::Http2)),
            Lease::Http2(stream),
        ))
    }

    fn uri(&self, head: &BackendHead) -> Result<Uri, Refusal> {
        let scheme = if self.choice.member().dialer.tls.is_some() {
            Scheme::HTTPS
        } else {
            Scheme::HTTP
        };
        let authority = Authority::try_from(self.host(head).as_bytes()).map_err(|_| Code::RequestMalformed)?;
        let uri = Uri::builder()
            .scheme(scheme)
            .authority(authority)
            .path_and_query(head.target.clone());
        Ok(uri.build().map_err(|_| Code::RequestMalformed)?)
    }
}

/// Builds the request, taking the headers out of `head`. The URI depends on the address, so each attempt sets it.
fn http2_request(head: &mut BackendHead, body: &Upload) -> Request<()> {
    let mut headers = std::mem::take(&mut head.headers);
    headers.remove(header::HOST);
    headers.remove(header::EXPECT);
    let usually_has_body = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    if let Some(length) = body
        .size_hint()
        .exact()
        .filter(|length| *length > 0 || usually_has_body)
    {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    let mut request = Request::new(());
    *request.version_mut() = Version::HTTP_2;
    *request.method_mut() = head.method.clone();
    *request.headers_mut() = headers;
    request
}

/// Whether a server could find the head too large. Such a request has a connection to itself while it lasts.
fn is_unusual(request: &Request<()>, head: &BackendHead) -> bool {
    let line = [
        head.method.as_str().as_bytes(),
        head.target.as_str().as_bytes(),
        head.host.as_bytes(),
    ];
    let total = |size: fn(&[u8]) -> usize| {
        let add = |sum, text| Some(sum + Some(size(text)).filter(|size| *size <= LARGEST_USUAL_FIELD)?);
        let texts = request
            .headers()
            .iter()
            .flat_map(|(name, value)| [name.as_str().as_bytes(), value.as_bytes()]);
        texts
            .chain(line)
            .try_fold(0, add)
            .filter(|sum| *sum <= LARGEST_USUAL_HEAD)
    };
    // HPACK takes at most one byte for a common character, and four for any other.
    let encoded = |text: &[u8]| {
        let is_common = |byte: &&u8| byte.is_ascii_alphanumeric() || b" %&,-./:;=_".contains(byte);
        4 * text.len() - 3 * text.iter().filter(is_common).count()
    };
    total(|text| 4 * text.len()).or_else(|| total(encoded)).is_none()
}
