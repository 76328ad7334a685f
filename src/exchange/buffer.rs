//! Reading a body into memory, within one limit for each body and another for all bodies together.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Body;
use http_body_util::BodyExt;

use super::{Exchange, Upload};
use crate::auth::{BodySource, BodyState, GivenBody, body_too_large};
use crate::error::{Code, Refusal};
use crate::share::{Caller, Holding, Pool};

/// The memory of the bodies that the process holds now.
static BUFFERED: Pool = Pool::new("The bodies being read together exceed limits.buffered_total");

#[derive(Clone, Copy)]
pub(crate) struct BufferLimits {
    pub(crate) each: usize,
    pub(crate) total: usize,
}

impl BufferLimits {
    /// The `total` for a small body that counts as part of its stream's own memory.
    pub(crate) const NOT_COUNTED: usize = usize::MAX;
}

#[derive(Debug, PartialEq)]
pub(crate) enum BufferError {
    TooLarge,
    OverTotal,
    Broke,
}

/// A body in memory. It counts against the limit for all bodies until the last reference to its bytes is gone.
#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    trailers: Option<HeaderMap>,
    holding: Option<Holding>,
}

/// A request body that the decision may read.
pub(crate) struct Inspected<'a> {
    pub(crate) upload: &'a mut Upload,
    pub(crate) limits: BufferLimits,
}

impl Buffer {
    /// Reads `body` to its end. On failure, the buffer keeps whatever has been read.
    pub(crate) async fn fill(
        &mut self,
        body: &mut (impl Body<Data = Bytes> + Unpin),
        limits: BufferLimits,
        exchange: &Exchange,
    ) -> Result<(), BufferError> {
        let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if declared > limits.each {
            return Err(BufferError::TooLarge);
        }
        // Room for all of it is taken first. Otherwise many bodies would each get a part, and none would finish.
        self.reserve(declared, true, limits, exchange)?;
        while let Some(frame) = body.frame().await {
            let data = match frame.map_err(|_| BufferError::Broke)?.into_data() {
                Ok(data) => data,
                Err(frame) => {
                    self.trailers = frame.into_trailers().ok();
                    continue;
                }
            };
            let needed = self.bytes.len() + data.len();
            let reserved = match needed {
                _ if needed > limits.each => Err(BufferError::TooLarge),
                _ if needed > self.bytes.capacity() => {
                    self.reserve(limits.each.min(needed * 3 / 2), false, limits, exchange)
                }
                _ => Ok(()),
            };
            self.bytes.reserve_exact(data.len());
            self.bytes.extend_from_slice(&data);
            reserved?;
        }
        Ok(())
    }

    /// Splits off what the bytes are charged to, which must then be kept for as long as they are.
    pub(crate) fn into_parts(self) -> (Bytes, Option<Holding>) {
        (self.bytes.into(), self.holding)
    }

    /// Charges a body that the gateway has made itself, until all of it has been sent.
    pub(crate) fn charge(bytes: Bytes, limits: BufferLimits, exchange: &Exchange) -> Result<Bytes, Refusal> {
        let mut holding = BUFFERED.holding();
        holding.grow(
            bytes.len().min(limits.total),
            limits.total,
            || exchange.caller(),
            &exchange.eviction,
        )?;
        let (bytes, holding) = (bytes.into(), Some(holding));
        Ok(Bytes::from_owner(Self {
            bytes,
            holding,
            trailers: None,
        }))
    }

    /// The capacity is what is charged, since that is what the body takes.
    pub(crate) fn reserve(
        &mut self,
        capacity: usize,
        is_whole: bool,
        limits: BufferLimits,
        exchange: &Exchange,
    ) -> Result<(), BufferError> {
        if capacity > 0 && limits.total != BufferLimits::NOT_COUNTED {
            let holding = self.holding.get_or_insert_with(|| BUFFERED.holding());
            holding.expect(if is_whole { 0 } else { limits.each });
            let more = capacity.saturating_sub(holding.amount());
            let grown = holding.grow(more, limits.total, || exchange.caller(), &exchange.eviction);
            grown.map_err(|_| BufferError::OverTotal)?;
        }
        self.bytes.reserve_exact(capacity.saturating_sub(self.bytes.len()));
        Ok(())
    }
}

impl BufferError {
    /// The refusal for a request body, which may have `limit` bytes.
    pub(crate) fn refusal(self, limit: usize, exchange: &Exchange) -> Refusal {
        match self {
            Self::TooLarge => body_too_large(limit),
            Self::OverTotal => lack_of_buffers(),
            Self::Broke => exchange.client_fault().unwrap_or_else(|| Code::RequestMalformed.into()),
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl BodySource for Inspected<'_> {
    fn state(&self) -> BodyState {
        if self.upload.is_end_stream() {
            BodyState::Empty
        } else {
            BodyState::Readable
        }
    }

    fn charge_to(&mut self, caller: Caller) -> Result<(), Refusal> {
        self.upload.exchange().assign(caller)
    }

    async fn read_whole(&mut self) -> Result<Bytes, Refusal> {
        let limit = self.limits.each;
        let too_large = || body_too_large(limit);
        if self.upload.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        if let Some(bytes) = self.upload.buffered_if_whole() {
            return GivenBody { body: Ok(bytes), limit }.read_whole().await;
        }
        let mut buffer = Buffer::default();
        let exchange = Arc::clone(self.upload.exchange());
        let filled = buffer.fill(self.upload, self.limits, &exchange).await;
        let trailers = buffer.trailers.take();
        let bytes = Bytes::from_owner(buffer);
        // Report mode forwards the body even when it could not be inspected.
        self.upload.put_back(bytes.clone(), trailers);
        filled.map(|()| bytes).map_err(|error| error.refusal(limit, &exchange))
    }
}

pub(crate) fn lack_of_buffers() -> Refusal {
    BUFFERED.refusal()
}
