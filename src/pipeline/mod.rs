//! The one way of a request, whichever listener it came by. It knows a peer and a request, never a socket.

mod context;
mod deliver;
mod line;
mod record;
mod routed;
mod shares;
mod streams;

use std::pin::pin;

use http::request::Parts;
use http::{HeaderMap, Response};

pub(crate) use context::{Pipeline, Services};
pub(crate) use record::NO_ROUTE;
pub(crate) use routed::Stopped;

use self::record::Recorder;
use self::routed::Routed;
use crate::auth::{BodySource, GivenBody, Pass};
use crate::decision::{Allowed, Verdict};
use crate::dialect::Dialect;
use crate::exchange::{Exchange, Inspected, Upload};
use crate::forward::Admission;
use crate::proxy::Download;

impl<'a> Pipeline<'a> {
    /// Takes a request through the proxy, and returns the backend's response.
    pub(crate) async fn handle(
        &self,
        head: &mut Parts,
        mut body: Upload,
        exchange: &Exchange,
    ) -> Result<Response<Download>, Stopped> {
        let mut record = self.begin_record(head, exchange.last_progress());
        let mut inspected = Inspected {
            upload: &mut body,
            limits: self.snapshot.config.limits.buffers,
        };
        let (request, pass) = self
            .evaluate_and_limit(head, &mut inspected, exchange, &mut record)
            .await?;
        let delivered = exchange
            .unless_evicted(pin!(self.deliver(&request.matched, head, body, &pass, &record)))
            .await;
        match delivered.map_err(shares::after_sending).flatten() {
            Ok(response) => Ok(request.answer(response, &mut record)),
            Err(refusal) => Err(request.refuse_caller(refusal, &pass, &mut record)),
        }
    }

    /// Takes a request through the decision service. Returns the orders for its proxy, and headers for the client.
    pub(crate) async fn authorize(
        &self,
        dialect: Dialect,
        head: &mut Parts,
        mut body: GivenBody,
        exchange: &Exchange,
    ) -> Result<(Admission, HeaderMap), Stopped> {
        let mut record = self.begin_record(head, exchange.last_progress());
        let (request, pass) = self.evaluate_and_limit(head, &mut body, exchange, &mut record).await?;
        match self
            .evaluator()
            .admission(dialect, head, &request.matched, &pass, body.state())
        {
            Ok(admission) => Ok((
                admission,
                request.answer(Response::new(()), &mut record).into_parts().0.headers,
            )),
            Err(refusal) => Err(request.refuse_caller(refusal, &pass, &mut record)),
        }
    }

    async fn evaluate_and_limit(
        &self,
        head: &mut Parts,
        body: &mut impl BodySource,
        exchange: &Exchange,
        record: &mut Recorder<'a>,
    ) -> Result<(Routed<'a>, Pass<'a>), Stopped> {
        let evaluator = self.evaluator();
        let verdict = self.evaluate_in_turn(&evaluator, head, body, exchange, record).await;
        let routed = |matched| Routed::new(self.snapshot, matched, head);
        let (mut request, Allowed { mut pass, rewritten }) = match verdict {
            Verdict::Allow(matched, allowed) => (routed(matched), allowed),
            Verdict::Refuse(Some(matched), refusal) => return Err(routed(matched).refuse(&refusal, record)),
            Verdict::Refuse(None, refusal) => return Err(Stopped::refusing(record.refuse_unrouted(&refusal))),
            Verdict::Respond(matched, response) => {
                let response = match matched {
                    Some(matched) => routed(matched).answer(*response, record),
                    None => record.answer(record.without_body_for_head(*response)),
                };
                return Err(Stopped {
                    response: response.into(),
                    is_refusal: false,
                });
            }
        };
        request.keep_cookies_of(&pass);
        let mut checked = request.limit(&evaluator, &self.services.buckets, head, &mut pass).await;
        let route = request.matched.route;
        if let (Ok(()), Some(credential)) = (&checked, &route.forwarding.credential) {
            let asked = (&*head, route.access.policy(), &pass);
            // This future is boxed, so that other requests do not carry its size.
            let headers = {
                let mut headers = Box::pin(credential.headers(&self.services.credentials, asked, record.caller));
                exchange.unless_evicted(headers.as_mut()).await
            };
            match headers.flatten() {
                Ok(headers) => pass.set_credential(headers),
                Err(refusal) if route.access.is_reporting() && refusal.code.entry().status.is_client_error() => {
                    pass.waive(refusal)
                }
                Err(refusal) => checked = Err(refusal),
            }
        }
        if let Err(refusal) = checked {
            return Err(match evaluator.turn_away(head, &request.matched, refusal).await {
                Ok(redirect) => Stopped {
                    response: request.answer(*redirect, record).into(),
                    is_refusal: false,
                },
                Err(refusal) => request.refuse_caller(refusal, &pass, record),
            });
        }
        request.admit(&pass, record);
        if let Some(target) = rewritten {
            head.uri = *target;
        }
        Ok((request, pass))
    }
}
