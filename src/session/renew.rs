//! Refreshing a session's tokens: once, however many requests and replicas need them.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::shared::{self, Lease, Write};
use super::{Sessions, Ticket, Tokens};
use crate::issuer::{Failure, Issuer, LONGEST_CALL, Reply, TokenRequest};
use crate::jose::Known;
use crate::share::Caller;
use crate::store::Store;
use crate::text::unix_now;

const POLL: Duration = Duration::from_millis(40);
/// A new refresh token is offered to a failing store this many times, a second apart.
const MOST_SAVES: usize = 10;
/// A reply that could not be checked is followed by another refresh after this many seconds.
const AFTER_UNCHECKED: f64 = 2.0;

#[derive(Clone)]
pub(crate) enum Renewal {
    Done(Arc<Tokens>),
    /// The session is over, and this is why.
    Ended(String),
    /// The session goes on, and a later request tries again.
    Failed(String),
}

/// A refresh runs in a task of its own, so that a client which leaves loses no rotated token.
struct Refresh {
    sessions: Arc<Sessions>,
    issuer: Arc<Issuer>,
    ticket: Ticket,
    tokens: Arc<Tokens>,
    caller: Caller,
}

impl Sessions {
    pub(crate) async fn renew(
        self: &Arc<Self>,
        (ticket, tokens): (&Ticket, &Arc<Tokens>),
        issuer: &Arc<Issuer>,
        caller: Caller,
        patience: Duration,
    ) -> Renewal {
        if let Some((_, cause)) = self
            .memory
            .resting
            .get(&ticket.id)
            .filter(|(until, _)| unix_now() < *until)
        {
            return Renewal::Failed(cause);
        }
        let begin = |_| {
            let refresh = Refresh {
                sessions: Arc::clone(self),
                issuer: Arc::clone(issuer),
                ticket: ticket.clone(),
                tokens: Arc::clone(tokens),
                caller,
            };
            tokio::spawn(async move {
                let renewal = refresh.run().await;
                refresh.sessions.memory.flights.finish(&refresh.ticket.id, renewal);
            });
            Some(())
        };
        let renewal = async { self.memory.flights.join(&ticket.id, begin)?.wait(patience).await };
        renewal
            .await
            .unwrap_or_else(|| Renewal::Failed("the refresh has not finished".into()))
    }
}

impl Refresh {
    async fn run(&self) -> Renewal {
        let (sessions, ticket) = (&self.sessions, &self.ticket);
        // Another refresh may have finished since the request read its session.
        let newest = sessions.memory.newest(ticket, Arc::clone(&self.tokens));
        if newest.generation > self.tokens.generation {
            return Renewal::Done(newest);
        }
        let store = sessions.store.as_deref();
        if let Some(store) = store
            && let Some(of_another_replica) = self.wait_for_lease(store).await
        {
            return of_another_replica;
        }
        match self.ask().await {
            Ok(tokens) => self.keep(tokens.into()).await,
            Err(failure) if failure.refuses_the_grant() => {
                // If the store fails, the next refresh is refused again.
                let _ = sessions.end(ticket).await;
                Renewal::Ended(failure.cause)
            }
            Err(failure) => {
                let until = unix_now() + failure.pause().as_secs_f64();
                sessions
                    .memory
                    .resting
                    .insert(ticket.id.clone(), (until, failure.cause.clone()));
                if let Some(store) = store {
                    // If the store fails, the lease ends by itself.
                    let _ = shared::give_up(store, ticket, &self.tokens, failure.pause()).await;
                }
                Renewal::Failed(failure.cause)
            }
        }
    }

    /// Returns `None` once this replica holds the lease.
    async fn wait_for_lease(&self, store: &Store) -> Option<Renewal> {
        let deadline = Instant::now() + LONGEST_CALL;
        while Instant::now() < deadline {
            match shared::claim(store, &self.ticket, &self.tokens).await {
                Ok(Lease::Ours) => return None,
                Ok(Lease::Busy) => sleep(POLL).await,
                Ok(Lease::Failed) => return Some(Renewal::Failed("another replica's refresh has just failed".into())),
                Err(cause) => return Some(Renewal::Failed(format!("the store failed: {cause}"))),
            }
            match self.sessions.load(store, &self.ticket, unix_now()).await {
                Ok(Some(tokens)) if tokens.generation > self.tokens.generation => return Some(Renewal::Done(tokens)),
                Ok(None) => return Some(Renewal::Ended("another replica has ended it".into())),
                Ok(Some(_)) | Err(_) => {}
            }
        }
        Some(Renewal::Failed("another replica's refresh has not finished".into()))
    }

    async fn ask(&self) -> Result<Tokens, Failure> {
        let client = self
            .issuer
            .client
            .as_ref()
            .ok_or_else(|| "the issuer has no client".to_owned())?;
        let form = vec![
            ("grant_type", "refresh_token".into()),
            ("refresh_token", self.tokens.refresh.clone().unwrap_or_default()),
        ];
        let request = TokenRequest {
            form: &form,
            tenant: self.ticket.tenant.as_deref(),
            caller: self.caller,
            elsewhere: None,
        };
        let mut reply = client.request_token(request).await?;
        reply.refresh_token = reply.refresh_token.or_else(|| self.tokens.refresh.clone());
        Ok(Tokens {
            generation: self.tokens.generation + 1,
            ..self.read(reply).await?
        })
    }

    async fn read(&self, mut reply: Reply) -> Result<Tokens, Failure> {
        let (now, keeps_access) = (unix_now(), self.ticket.has_access_token);
        let Some(text) = reply.id_token.take() else {
            // An issuer need not send a new ID token. The old one's claims then last as long as the new access token.
            let expires = now + reply.lifetime.unwrap_or(300.0);
            return Ok(Tokens::new(reply, (self.tokens.id.clone(), expires), keeps_access, now));
        };
        let fault = match self.issuer.check_id_token(&text, self.caller, now).await {
            Ok(token) => {
                let (claims, ticket) = (&token.claims, &self.ticket);
                let found = [
                    claims.text(Known::Iss),
                    claims.text(Known::Sub),
                    self.issuer.tenant(claims),
                ];
                if found == [Some(&*ticket.iss), Some(&ticket.sub), ticket.tenant.as_deref()] {
                    return Ok(Tokens::new(
                        reply,
                        (text, token.expires.unwrap_or(now)),
                        keeps_access,
                        now,
                    ));
                }
                "it names another user".into()
            }
            // The keys may be back soon, and only the new refresh token will work then.
            Err(refusal) if refusal.code.entry().status.is_server_error() => {
                return Ok(self.tokens.with_refresh(reply.refresh_token, now + AFTER_UNCHECKED));
            }
            Err(refusal) => refusal.reason.to_string(),
        };
        let mut failure = Failure::from(format!("the refreshed ID token was refused: {fault}"));
        failure.error = Some("invalid_grant".into());
        Err(failure)
    }

    async fn keep(&self, tokens: Arc<Tokens>) -> Renewal {
        let (sessions, ticket) = (&self.sessions, &self.ticket);
        sessions.memory.keep(ticket, &tokens);
        if let Some(store) = &sessions.store {
            for _ in 0..MOST_SAVES {
                if sessions.save(store, ticket, &tokens, Write::Renewed).await.is_ok() {
                    sessions.memory.forget(&ticket.id);
                    break;
                }
                sleep(Duration::from_secs(1)).await;
            }
        }
        Renewal::Done(tokens)
    }
}
