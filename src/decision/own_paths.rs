//! The paths below `/.tenantgate/`, which come before every route where the config has `sessions`.

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use super::{Evaluator, Verdict};
use crate::auth::BodySource;
use crate::error::{Code, Refusal};
use crate::route::{Host, Target};
use crate::sign_in;

impl<'a> Evaluator<'a> {
    pub(super) async fn answer_own_path(&self, head: &Parts, body: &mut impl BodySource) -> Verdict<'a> {
        match self.own_response(head, body).await {
            Ok(response) => Verdict::Respond(None, response.into()),
            Err(refusal) => Verdict::Refuse(None, refusal),
        }
    }

    async fn own_response(&self, head: &Parts, body: &mut impl BodySource) -> Result<Response<Bytes>, Refusal> {
        let sessions = self
            .snapshot
            .config
            .trust
            .sessions
            .as_ref()
            .ok_or(Code::RouteNotFound)?;
        // A dry run signs no one in or out.
        if self.is_dry_run {
            return Ok(Response::default());
        }
        let target = Target {
            host: Host::of(head)?,
            route: usize::MAX,
            captures: Vec::new(),
            is_preflight: false,
            may_fall_out: false,
            rivals: Vec::new(),
        };
        sign_in::answer(&self.context(head, &target), sessions, body).await
    }
}
