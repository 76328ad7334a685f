//! Which of an upstream's addresses gets a request.

mod health;
mod member;
mod members;
mod outlier;

use std::borrow::Cow;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

pub(super) use self::member::Member;
use self::members::Members;
use super::pool::Pool;
use super::{Server, UpstreamSettings};
use crate::error::{Refusal, chain};

/// The connect timeout while other addresses are untried. It is short, to leave time for them.
const CONNECT_WITH_ALTERNATIVES: Duration = Duration::from_secs(2);
/// While no address works, requests have the names looked up again at most this often.
const BETWEEN_URGENT_LOOKUPS: Duration = Duration::from_millis(250);

pub(super) struct Balancer {
    pub(super) members: Arc<Members>,
    /// The upstream's only member, if its `url` is one literal address and so there is nothing to choose.
    lone: Option<Arc<Member>>,
    watching: Once,
}

/// The address that a request is trying.
pub(super) struct Choice<'a> {
    members: &'a Members,
    /// The member is owned if it was picked, and then counts this request as waiting. The `lone` one is borrowed.
    member: Cow<'a, Arc<Member>>,
    tried: Vec<Arc<Member>>,
    worker: usize,
    /// When the gateway itself gives up on the answer, if that is before the upstream's timeout.
    pub(super) gives_up: Option<Instant>,
}

impl Balancer {
    pub(super) fn new(settings: UpstreamSettings, workers: usize, earlier: Option<&Self>) -> Self {
        let earlier = earlier.map(|earlier| &*earlier.members);
        let members = Arc::new(Members::new(settings, workers.max(1), earlier));
        let is_lone = members.settings.servers.len() == 1;
        Self {
            lone: members.current.load().first().filter(|_| is_lone).cloned(),
            members,
            watching: Once::new(),
        }
    }

    pub(super) fn start_watching(&self, runtime: &Handle) {
        self.watching.call_once(|| health::start(&self.members, runtime));
    }

    /// Returns the number of healthy addresses, and the number of all addresses.
    pub(super) fn count_addresses(&self) -> (usize, usize) {
        let all = self.members.current.load();
        (all.iter().filter(|member| member.takes_requests()).count(), all.len())
    }

    pub(super) async fn choose(&self, worker: usize) -> Result<Choice<'_>, Refusal> {
        let members = &*self.members;
        let member = match &self.lone {
            Some(member) => Cow::Borrowed(member),
            None => {
                self.watching
                    .call_once(|| health::start(&self.members, &Handle::current()));
                let picked = match members.pick(&[]) {
                    None => Box::pin(members.pick_after_lookup(&[])).await,
                    picked => picked,
                };
                Cow::Owned(picked.ok_or_else(|| members.settings.unavailable(&members.why_none()))?)
            }
        };
        Ok(Choice {
            members,
            member,
            tried: Vec::new(),
            worker,
            gives_up: None,
        })
    }
}

impl Members {
    /// Picks the less busy of two random healthy addresses. If none is healthy any will do: the checks may be wrong.
    fn pick(&self, tried: &[Arc<Member>]) -> Option<Arc<Member>> {
        let all = self.current.load();
        let untried = || {
            all.iter()
                .filter(|member| !tried.iter().any(|other| Arc::ptr_eq(member, other)))
        };
        let mut candidates: Vec<_> = untried().filter(|member| member.takes_requests()).collect();
        if candidates.is_empty() {
            candidates.extend(untried().filter(|member| member.is_healthy()));
        }
        if candidates.is_empty() {
            candidates.extend(untried());
        }
        let mut draw = || Some(candidates.swap_remove(fastrand::choice(0..candidates.len())?));
        let first = draw()?;
        // An address that fails quickly is never busy, so that is no reason to prefer it.
        let is_better = |other: &&Arc<Member>| {
            other.waiting.load(Relaxed) < first.waiting.load(Relaxed) && !other.record.has_failed_lately()
        };
        let picked = draw().filter(is_better).unwrap_or(first);
        picked.waiting.fetch_add(1, Relaxed);
        Some(Arc::clone(picked))
    }

    /// Lets an address leave, unless more than half of them would then be away.
    fn eject(&self, member: &Member) {
        let (_alone, all) = (self.ejecting.lock(), self.current.load());
        let away = all.iter().filter(|other| other.record.is_away()).count();
        if !member.record.is_away() && (away + 1) * 2 <= all.len() {
            let (upstream, address) = (&self.settings.name, &member.dialer.destination);
            let seconds = member.record.leave().as_secs();
            tracing::warn!(upstream, %address, seconds, "a backend leaves after five failures in a row");
        }
    }

    async fn pick_after_lookup(&self, tried: &[Arc<Member>]) -> Option<Arc<Member>> {
        if self.has_names() {
            let _ = tokio::time::timeout(self.settings.timeout, self.look_up(BETWEEN_URGENT_LOOKUPS)).await;
        }
        self.pick(tried)
    }
}

impl<'a> Choice<'a> {
    pub(super) fn member(&self) -> &Member {
        &self.member
    }

    pub(super) fn server(&self) -> &Server {
        &self.settings().servers[self.member.server]
    }

    pub(super) fn pool(&self) -> &Arc<Pool> {
        self.member.pool(self.worker)
    }

    pub(super) fn settings(&self) -> &'a UpstreamSettings {
        &self.members.settings
    }

    pub(super) fn has_alternatives(&self) -> bool {
        matches!(self.member, Cow::Owned(_)) && self.members.current.load().len() > self.tried.len() + 1
    }

    /// Notes how the address answered. A failure is a 5xx, a timeout or a broken connection.
    pub(super) fn note_answer(&self, has_failed: bool) {
        if let Cow::Owned(member) = &self.member
            && member.record.note(has_failed)
            && self.settings().ejects_outliers
        {
            self.members.eject(member);
        }
    }

    /// Moves to an address that this request has not tried, if there is one.
    pub(super) fn move_on(&mut self) -> bool {
        self.tried.push(Arc::clone(&self.member));
        let next = self.members.pick(&self.tried);
        self.switch_to(next)
    }

    /// Tries one address after another until one connects. That is always safe, since nothing has been sent yet.
    pub(super) async fn connect<T, F>(&mut self, open: impl Fn(Arc<Pool>) -> F) -> Result<T, Refusal>
    where
        F: Future<Output = io::Result<T>>,
    {
        let settings = self.settings();
        loop {
            let opening = open(Arc::clone(self.pool()));
            let opened = if self.has_alternatives() {
                let patience = CONNECT_WITH_ALTERNATIVES.min(settings.timeout / 2);
                tokio::time::timeout(patience, opening)
                    .await
                    .unwrap_or_else(|late| Err(late.into()))
            } else {
                opening.await
            };
            let cause = match opened {
                Ok(connection) => {
                    if settings.health.is_none() {
                        self.member.note(&settings.name, Ok(()));
                    }
                    return Ok(connection);
                }
                Err(error) => chain(&error),
            };
            self.member.note(&settings.name, Err(&cause));
            if !self.move_on() && !self.switch_to(self.members.pick_after_lookup(&self.tried).await) {
                return Err(settings.unavailable(&cause));
            }
        }
    }

    fn switch_to(&mut self, next: Option<Arc<Member>>) -> bool {
        let Some(next) = next else { return false };
        self.stop_waiting();
        self.member = Cow::Owned(next);
        true
    }

    fn stop_waiting(&self) {
        if let Cow::Owned(member) = &self.member {
            member.waiting.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Choice<'_> {
    fn drop(&mut self) {
        if self.gives_up.is_some_and(|at| at <= Instant::now()) {
            self.note_answer(true);
        }
        self.stop_waiting();
    }
}
