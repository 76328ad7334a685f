//! A request to an HTTP/1.1 backend.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body::Body;
use hyper::body::Incoming;
use tokio::sync::Notify;

use super::{Answered, Sending};
use crate::auth::BodySource;
use crate::error::{Refusal, chain};
use crate::exchange::{Arriving, BufferLimits, Inspected, LARGEST_REPEATED, Paced, Upload};
use crate::forward::BackendHead;
use crate::proxy::framing;
use crate::proxy::pool::{Http1Lease, Lease};

/// How long to wait for the backend's `100 Continue`. Clients themselves wait about as long.
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

impl Sending<'_> {
    /// Sends the request, and sends it once more in two cases only: it was never written, or it is idempotent and the
    /// connection broke. The second needs a pooled connection, which a backend may close just as it is reused, or
    /// another address to try.
    pub(in crate::proxy) async fn over_http1(&mut self, head: &mut BackendHead, mut body: Upload) -> Answered {
        let is_small = body
            .size_hint()
            .exact()
            .is_some_and(|size| size <= LARGEST_REPEATED as u64);
        if self.may_repeat && is_small && !body.is_end_stream() && !head.expects_continue {
            let limits = BufferLimits {
                each: LARGEST_REPEATED,
                total: BufferLimits::NOT_COUNTED,
            };
            Box::pin(
                Inspected {
                    upload: &mut body,
                    limits,
                }
                .read_whole(),
            )
            .await?;
        }
        let spare_body = self.may_repeat.then(|| body.try_clone()).flatten();
        // An idempotent request that cannot be copied takes a new connection, since a pooled one may be closing.
        let may_reuse = !self.may_repeat || spare_body.is_some();
        let kept = may_reuse.then(|| self.choice.pool().reuse_http1()).flatten();
        let is_reused = kept.is_some();
        let may_need_spare = is_reused || self.choice.has_alternatives();
        let mut lease = match kept {
            Some(lease) => lease,
            None => self.new_connection().await?,
        };
        let spare = spare_body
            .filter(|_| may_need_spare)
            .map(|body| (head.headers.clone(), body));
        let sent = lease.sender().try_send_request(self.http1_request(head, body));
        let request = match sent.await {
            Ok(response) => return self.mend(response, lease, head.method == Method::HEAD),
            Err(mut failure) => match (failure.take_message(), spare) {
                (Some(unwritten), _) => unwritten,
                (None, Some((headers, body))) if !failure.error().is_parse() => {
                    head.headers = headers;
                    self.http1_request(head, body)
                }
                (None, _) => return Err(self.unavailable(&chain(failure.error()))),
            },
        };
        drop(lease);
        // A backend may close a kept connection at any time, but not a new one.
        if !is_reused {
            self.note_failure();
        }
        self.send_again(head, request).await
    }

    /// Opens a connection. The future is boxed, so that its size is not added to requests on a pooled connection.
    fn new_connection(&mut self) -> Pin<Box<impl Future<Output = Result<Http1Lease, Refusal>>>> {
        Box::pin(self.choice.connect(|pool| async move { pool.open_http1().await }))
    }

    /// Sends the request on a new connection, and to another address if there is one, since this one may be dying.
    fn send_again(
        &mut self,
        head: &BackendHead,
        mut request: Request<Paced<Upload>>,
    ) -> Pin<Box<impl Future<Output = Answered>>> {
        Box::pin(async move {
            self.choice.move_on();
            let mut lease = self.new_connection().await?;
            request.headers_mut().insert(header::HOST, self.host(head).clone());
            let response = lease.sender().send_request(request).await;
            self.mend(
                response.map_err(|error| self.unavailable(&chain(&error)))?,
                lease,
                head.method == Method::HEAD,
            )
        })
    }

    fn mend(&self, mut response: Response<Incoming>, mut lease: Http1Lease, is_head: bool) -> Answered {
        let framing = framing::mend(response.status(), response.headers_mut(), is_head)
            .map_err(|cause| self.unavailable(cause))?;
        if framing.is_in_doubt {
            lease.forbid_reuse();
        }
        let response = response.map(|body| Arriving::from_http1(body).filter(|_| framing.has_body));
        Ok((response, Lease::Http1(lease)))
    }

    /// Builds the request for hyper. It takes the headers out of `head`.
    fn http1_request(&self, head: &mut BackendHead, body: Upload) -> Request<Paced<Upload>> {
        let mut headers = std::mem::take(&mut head.headers);
        headers.insert(header::HOST, self.host(head).clone());
        let mut request = Request::new(Paced::new(body));
        if !request.body().is_end_stream() {
            // Ask for chunks, or hyper would drop a GET's body of unknown length, and trailers after a known length.
            if request.body().size_hint().exact().is_none() || headers.contains_key(header::TRAILER) {
                headers.remove(header::CONTENT_LENGTH);
                headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            if head.expects_continue && request.body().body.buffered_if_whole().is_none() {
                await_continue(&mut request);
            }
        }
        *request.uri_mut() = head.target.clone().into();
        *request.method_mut() = head.method.clone();
        *request.headers_mut() = headers;
        request
    }
}

/// Holds the body until the backend's `100 Continue`, since the first read of the body sends the client its own.
fn await_continue(request: &mut Request<Paced<Upload>>) {
    let continued = Arc::new(Notify::new());
    let signal = Arc::clone(&continued);
    hyper::ext::on_informational(request, move |response| {
        if response.status() == StatusCode::CONTINUE {
            signal.notify_one();
        }
    });
    request.body_mut().body.hold_until(async move {
        let _ = tokio::time::timeout(CONTINUE_WAIT, continued.notified()).await;
    });
}
