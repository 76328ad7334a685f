//! The `Date` header, which h2 does not add. hyper's stays ahead after the clock has been set back.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::HeaderValue;

use crate::exchange::Exchange;

pub(in crate::server) fn now() -> HeaderValue {
    thread_local! {
        static LAST: RefCell<(u64, HeaderValue)> = const { RefCell::new((u64::MAX, HeaderValue::from_static(""))) };
    }
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|(last_second, date)| {
        if *last_second != second
            && let Ok(fresh) = httpdate::fmt_http_date(now).try_into()
        {
            (*last_second, *date) = (second, fresh);
        }
        date.clone()
    })
}

/// Keeps a request in flight until its response's head has been written. h2 does not say when that is, but
/// it then drops the header's value.
pub(in crate::server) fn tie(date: &mut HeaderValue, exchange: &Arc<Exchange>) {
    let owner = Tied {
        date: date.clone(),
        _exchange: Arc::clone(exchange),
    };
    if let Ok(tied) = HeaderValue::from_maybe_shared(Bytes::from_owner(owner)) {
        *date = tied;
        // A sensitive value stays out of the HPACK table, which would otherwise keep the request in flight.
        date.set_sensitive(true);
    }
}

struct Tied {
    date: HeaderValue,
    _exchange: Arc<Exchange>,
}

impl AsRef<[u8]> for Tied {
    fn as_ref(&self) -> &[u8] {
        self.date.as_bytes()
    }
}
