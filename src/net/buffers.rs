//! The sizes that bound what a stalled connection holds.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

/// hyper doubles its buffer whenever a read fills it, so reads stop just short of 32 KiB.
pub(crate) const LARGEST_READ: usize = (32 << 10) - 128;
/// The size of a backend's reads once its downloads have proved to move.
pub(crate) const WIDE_READ: usize = (256 << 10) - 128;
/// The most encrypted bytes that may wait for the socket: one read's worth, and a head before it.
pub(crate) const TLS_SEND_BUFFER: usize = 34 << 10;
/// This much of a request's start may come in one read, so that a small upload reaches its backend in one write.
const FIRST_READS: usize = 96 << 10;

/// Keeps reads short, so that a stalled stream holds little.
#[derive(Default)]
pub(crate) struct ShortReads {
    /// The bytes that may still be read in pieces larger than `LARGEST_READ`.
    allowance: usize,
}

/// The size of one backend connection's reads, which its pool can raise.
#[derive(Clone, Default)]
pub(crate) struct ReadSize(Arc<AtomicBool>);

impl ReadSize {
    pub(crate) fn widen(&self) {
        self.0.store(true, Relaxed);
    }

    pub(super) fn next_read(&self) -> ShortReads {
        ShortReads {
            allowance: if self.0.load(Relaxed) { WIDE_READ } else { 0 },
        }
    }
}

impl ShortReads {
    pub(crate) fn begin_request(&mut self) {
        self.allowance = FIRST_READS;
    }

    pub(crate) fn poll_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (most, room) = (self.allowance.max(LARGEST_READ), buffer.remaining());
        let polled = if room <= most {
            Pin::new(stream).poll_read(context, buffer)
        } else {
            Pin::new(&mut stream.take(most as u64)).poll_read(context, buffer)
        };
        self.allowance = self.allowance.saturating_sub(room - buffer.remaining());
        polled
    }
}
