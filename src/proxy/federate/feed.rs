//! One provider's items from a position on, read far enough ahead to fill a page.

use std::collections::VecDeque;

use bytes::Bytes;
use http::StatusCode;
use http::uri::PathAndQuery;

use super::Provider;
use super::ask::{Asking, Failure, Reply};
use super::cursor::{Position, mark};
use super::json::Collection;
use super::order::SortValue;
use super::query::Query;

/// A provider may send an empty page with a link to the next, but not for ever.
const MOST_FRUITLESS_PAGES: usize = 16;

pub(super) struct Feed<'a> {
    pub(super) provider: &'a Provider,
    /// None is empty.
    pages: VecDeque<Page>,
    /// Where to go on after the last of `pages`.
    end: Position,
    /// The reply that ended the reading, if it was not a page.
    last_reply: Option<Reply>,
    /// The other members of its first page.
    pub(super) others: Option<Vec<(String, Bytes)>>,
    /// It sent a next link.
    pub(super) is_split: bool,
}

struct Page {
    position: Position,
    items: VecDeque<Item>,
}

pub(super) struct Item {
    pub(super) values: Vec<SortValue>,
    json: Bytes,
}

impl<'a> Feed<'a> {
    /// Stops at `wanted` items, at the limit on one body, or at the first reply that is not a page.
    pub(super) async fn read(
        asking: &Asking<'_>,
        provider: &'a Provider,
        query: &Query,
        position: Position,
        step: usize,
        wanted: usize,
    ) -> Self {
        let mut feed =
            Self { provider, pages: VecDeque::new(), end: position, last_reply: None, others: None, is_split: false };
        let (mut count, mut size, mut fruitless) = (0, 0, 0);
        while !feed.end.done
            && count < wanted
            && (size < asking.call.limits.each || count == 0)
            && feed.last_reply.is_none()
        {
            let target = feed.end.link.clone().unwrap_or_else(|| query.for_provider(step, feed.end.window as usize));
            let outcome = match target.parse::<PathAndQuery>() {
                _ if fruitless == MOST_FRUITLESS_PAGES => Err("it sends only empty pages"),
                Err(_) => Err("the request's target is too long"),
                Ok(target) => {
                    let reply = asking.ask(provider, target.clone()).await;
                    let Reply::Found(response) = &reply else {
                        feed.last_reply = Some(reply);
                        break;
                    };
                    let Some(collection) = Collection::parse(response.body()) else {
                        feed.last_reply = Some(reply);
                        break;
                    };
                    size += response.body().len();
                    feed.add_page(asking, query, collection, &target, step)
                }
            };
            match outcome {
                Ok(0) => fruitless += 1,
                Ok(added) => (count, fruitless) = (count + added, 0),
                Err(cause) => {
                    feed.last_reply = Some(Reply::Failed(asking.fail(provider, StatusCode::BAD_GATEWAY, cause)))
                }
            }
        }
        feed
    }

    /// Returns how many items are new.
    fn add_page(
        &mut self,
        asking: &Asking<'_>,
        query: &Query,
        collection: Collection,
        target: &PathAndQuery,
        step: usize,
    ) -> Result<usize, &'static str> {
        let Collection { items, next_link, others } = collection;
        self.others.get_or_insert(others);
        self.is_split |= next_link.is_some();
        let mut position = self.end.clone();
        let first = items.first().map(|item| mark(item));
        let is_window_start = position.before == 0;
        if is_window_start && position.window > 0 && position.first == first {
            // It ignores `$skip`, and has sent the last window again.
            self.end = Position { done: true, ..Position::default() };
            return Ok(0);
        }

        let mut items: Vec<_> =
            items.into_iter().map(|json| Item { values: query.order.values(&json), json }).collect();
        items.sort_by(|one, other| query.order.compare(&one.values, &other.values));
        let seen = position.before.saturating_add(items.len() as u32);
        let is_last = |item: &Item| Some(mark(&item.json)) == position.last;
        if position.given > 0 && !items.get(position.given as usize - 1).is_some_and(is_last) {
            position.given = items.iter().position(is_last).map_or(position.given, |place| place as u32 + 1);
        }
        let items: VecDeque<_> = items.into_iter().skip(position.given as usize).collect();
        let added = items.len();

        let first = if is_window_start { first.or(position.first) } else { position.first };
        let followed = next_link.map(|link| asking.call.scope.follow(&link, target).filter(|next| next != target));
        self.end = match &followed {
            Some(Some(link)) => Position {
                window: position.window,
                first,
                link: Some(link.to_string()),
                before: seen,
                ..Position::default()
            },
            // `$top` may have cut the window short.
            None if step > 0 && seen as usize == step => {
                Position { window: position.window.saturating_add(seen), first, ..Position::default() }
            }
            _ => Position { done: true, ..Position::default() },
        };
        if added > 0 {
            self.pages.push_back(Page { position, items });
        }
        match followed {
            Some(None) => Err("its next link leaves this route, is too long, or repeats the page"),
            _ => Ok(added),
        }
    }

    pub(super) fn is_collection(&self) -> bool {
        self.others.is_some()
    }

    pub(super) fn has_content(&self) -> bool {
        self.is_collection() || matches!(&self.last_reply, Some(Reply::Found(response)) if !response.body().is_empty())
    }

    /// For a request that turned out to name an entity. A collection is then no answer to it.
    pub(super) fn into_reply(self) -> Reply {
        self.last_reply.unwrap_or_else(|| Reply::NotFound(http::Response::default()))
    }

    /// Reads the last reply as a member of a collection: the end of the items, or a failure.
    pub(super) fn settle_failure(&mut self, asking: &Asking<'_>) -> Option<Failure> {
        let cause = match self.last_reply.take()? {
            Reply::Failed(failure) => return Some(failure),
            Reply::Found(response) if !response.body().is_empty() => {
                "it sent an entity where a collection was expected"
            }
            Reply::NotFound(_) if self.end.link.is_some() => "its own next link was not found",
            Reply::Found(_) | Reply::NotFound(_) => {
                self.end = Position { done: true, ..Position::default() };
                return None;
            }
        };
        Some(asking.fail(self.provider, StatusCode::BAD_GATEWAY, cause))
    }

    pub(super) fn peek(&self) -> Option<&Item> {
        self.pages.front()?.items.front()
    }

    pub(super) fn take(&mut self) -> Option<Bytes> {
        let page = self.pages.front_mut()?;
        let item = page.items.pop_front()?.json;
        (page.position.given, page.position.last) = (page.position.given.saturating_add(1), Some(mark(&item)));
        if page.items.is_empty() {
            self.pages.pop_front();
        }
        Some(item)
    }

    pub(super) fn position(&self) -> Position {
        self.pages.front().map_or(&self.end, |page| &page.position).clone()
    }
}
