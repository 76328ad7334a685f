//! `/.tenantgate/sign-out`: ends each session of this host, here and at its issuer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use tokio::time::timeout;
use url::Url;

use super::{Visit, with_cookies};
use crate::auth::Trace;
use crate::error::Refusal;
use crate::issuer::Client;
use crate::respond::signed_out;
use crate::session::{Ticket, Tokens, cookies};

/// A sign-out waits this long for each step at an issuer, and then goes on without it.
const PATIENCE: Duration = Duration::from_secs(2);
/// A longer ID token would make a URL that many servers refuse.
const LONGEST_HINT: usize = 6 << 10;

impl Visit<'_, '_, '_> {
    pub(super) async fn sign_out(&self) -> Result<Response<Bytes>, Refusal> {
        let (context, headers) = (self.context, &self.context.request.headers);
        context.check_origin(&[], &mut Trace::default())?;
        let mut next = None;
        for session in self.sessions.presented(headers, self.host()) {
            let ticket = &session.ticket;
            let tokens = self.sessions.resume(&session, context.now).await?;
            self.sessions.end(ticket).await?;
            let issuer = context.issuer_of_client(&ticket.client_key, ticket.tenant.as_deref());
            let Some(client) = issuer.and_then(|own| own.client.clone()) else {
                continue;
            };
            if let Some(token) = tokens.as_ref().and_then(|own| own.refresh.as_deref()) {
                let _ = timeout(
                    PATIENCE,
                    client.revoke(token, ticket.tenant.as_deref(), self.stranger()),
                )
                .await;
            }
            if next.is_none() {
                let tokens = tokens.as_deref().or(session.tokens.as_deref());
                next = timeout(PATIENCE, self.end_session_url(&client, ticket, tokens))
                    .await
                    .ok()
                    .flatten();
            }
        }
        let lines = cookies::clear_sessions(headers, &[]);
        match next {
            Some(url) => self.redirect(url.as_str(), lines),
            None => Ok(with_cookies(signed_out(), lines)),
        }
    }

    /// It has no `post_logout_redirect_uri`, since an issuer refuses the whole request for one that is not registered.
    async fn end_session_url(&self, client: &Arc<Client>, ticket: &Ticket, tokens: Option<&Tokens>) -> Option<Url> {
        let endpoints = client.endpoints(ticket.tenant.as_deref(), self.stranger()).await.ok()?;
        let mut url = endpoints.url("end_session_endpoint").ok()?;
        let hint = tokens.map(|own| &own.id).filter(|own| own.len() <= LONGEST_HINT);
        url.query_pairs_mut()
            .append_pair("client_id", &client.registration.id)
            .extend_pairs(hint.map(|own| ("id_token_hint", own)));
        Some(url)
    }
}
