//! One admitted request, asked of several providers at once.

mod ask;
mod bulk;
mod combine;
mod cursor;
mod feed;
mod json;
mod order;
mod paging;
mod query;
mod scope;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::request::Parts;
use http::{Method, Response};

pub(crate) use order::Order;
pub(crate) use query::Query;
pub(crate) use scope::Scope;

use self::ask::Asking;
use super::{BufferLimits, Inspected, Outbound, Upload, Upstream};
use crate::auth::BodySource;
use crate::error::Refusal;
use crate::route::PathPattern;

/// Each has a place in a next link, which must stay short enough for clients.
pub(crate) const MOST_PROVIDERS: usize = 32;

/// A route's compiled `federate`.
pub(crate) struct Federation {
    pub(crate) route: String,
    pub(crate) path: PathPattern,
    pub(crate) providers: Vec<Provider>,
    pub(crate) timeout: Duration,
    pub(crate) order: Order,
    pub(crate) bulk: bool,
}

pub(crate) struct Provider {
    pub(crate) vendor: String,
    pub(crate) name: String,
    pub(crate) upstream: Arc<Upstream>,
}

pub(crate) struct Call<'a> {
    pub(crate) head: Outbound,
    pub(crate) worker: usize,
    pub(crate) limits: BufferLimits,
    pub(crate) scope: Scope<'a>,
}

impl Federation {
    pub(crate) async fn answer(&self, call: Call<'_>, mut upload: Upload) -> Result<Response<Bytes>, Refusal> {
        let body = Inspected { upload: &mut upload, limits: call.limits }.read_whole().await?;
        let asking = Asking::new(self, call, body, Arc::clone(upload.exchange()));
        match asking.call.head.method {
            Method::GET => paging::read(&asking).await,
            ref method if self.is_bulk(method) => bulk::write(&asking).await,
            _ => {
                let replies = join_all(
                    self.providers.iter().map(|provider| asking.ask(provider, asking.call.head.target.clone())),
                );
                Ok(combine::unpaged(self, replies.await))
            }
        }
    }

    /// What `answer` would refuse before it asked any provider, for `explain`.
    pub(crate) fn check(&self, request: &Parts, body: &Bytes) -> Result<(), Refusal> {
        match (&request.method, request.uri.path_and_query()) {
            (&Method::GET | &Method::HEAD, Some(target)) => Query::parse(target, &self.order).map(drop),
            (method, _) if self.is_bulk(method) => bulk::count_items(body).map(drop),
            _ => Ok(()),
        }
    }

    fn is_bulk(&self, method: &Method) -> bool {
        self.bulk && matches!(*method, Method::POST | Method::PUT | Method::PATCH | Method::DELETE)
    }
}

impl Provider {
    fn label(&self) -> String {
        format!("{}/{}", self.vendor, self.name)
    }
}
