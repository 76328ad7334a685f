//! Lets each stream have a window of its own size. h2 can only give one size to all of a connection's streams.
//!
//! h2 is set to a window that never runs out. On the way to the socket, its SETTINGS get the real first size, and its
//! WINDOW_UPDATEs for streams are left out. Those that the streams' readers ask for go in their place.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::cursor::{HEADER_LENGTH, SETTINGS, WINDOW_UPDATE};
use super::{FrameCursor, PREFACE};

/// What h2 is told, for the connection and for each stream. The streams' real windows bound what a connection holds.
pub(crate) const UNLIMITED_WINDOW: u32 = 1 << 30;
const INITIAL_WINDOW_SIZE: [u8; 2] = [0, 4];
const SETTING_LENGTH: usize = 6;

/// Where the readers of one connection's streams ask for more of their bodies.
pub(crate) struct Credits {
    pub(crate) first_window: usize,
    pub(crate) may_grow: bool,
    /// The bytes by which each stream's window is still to be raised.
    unsent: Mutex<HashMap<u32, usize>>,
    connection: AtomicWaker,
}

pub(crate) struct OwnWindows<S> {
    stream: S,
    credits: Arc<Credits>,
    read: FrameCursor,
    written: FrameCursor,
    /// Frames of our own, which must be written before any more of h2's.
    own: BytesMut,
}

impl Credits {
    pub(crate) fn new(first_window: usize, may_grow: bool) -> Arc<Self> {
        Arc::new(Self {
            first_window,
            may_grow,
            unsent: Mutex::default(),
            connection: AtomicWaker::new(),
        })
    }

    pub(crate) fn give(&self, stream: u32, bytes: usize) {
        *self.unsent.lock().entry(stream).or_default() += bytes;
        self.connection.wake();
    }

    /// Drops what a stream that has ended was still to get.
    pub(crate) fn withdraw(&self, stream: u32) {
        self.unsent.lock().remove(&stream);
    }
}

impl<S> OwnWindows<S> {
    pub(crate) fn to_client(stream: S, credits: Arc<Credits>) -> Self {
        Self {
            stream,
            credits,
            read: FrameCursor::after(PREFACE.len()),
            written: FrameCursor::default(),
            own: BytesMut::new(),
        }
    }

    pub(crate) fn to_backend(stream: S, credits: Arc<Credits>) -> Self {
        let mut own = Self::to_client(stream, credits);
        std::mem::swap(&mut own.read, &mut own.written);
        own
    }

    /// Finds the first frame that must not pass as it is, by its offset and its bytes. h2 never splits such a frame.
    fn find_exception<'a>(&self, slices: &'a [IoSlice<'_>]) -> Option<(usize, &'a [u8])> {
        let (mut cursor, mut offset) = (self.written.clone(), 0);
        for slice in slices {
            let mut rest = &slice[..];
            while let Some(frame) = cursor.next_frame(&mut rest) {
                if (frame.kind == SETTINGS && frame.length > 0) || (frame.kind == WINDOW_UPDATE && frame.stream != 0) {
                    let end = slice.len() - rest.len();
                    let start = end.checked_sub(HEADER_LENGTH + frame.length)?;
                    return Some((offset + start, slice.get(start..end)?));
                }
            }
            offset += slice.len();
        }
        None
    }

    fn replace(&mut self, frame: &[u8]) {
        if frame.get(3) != Some(&SETTINGS) {
            return;
        }
        self.own.extend_from_slice(frame);
        let settings = self.own.get_mut(HEADER_LENGTH..).unwrap_or_default();
        for setting in settings.chunks_exact_mut(SETTING_LENGTH) {
            if setting.starts_with(&INITIAL_WINDOW_SIZE) {
                setting[2..].copy_from_slice(&narrow(self.credits.first_window).to_be_bytes());
            }
        }
    }
}

fn narrow(size: usize) -> u32 {
    u32::try_from(size).map_or(UNLIMITED_WINDOW, |size| size.min(UNLIMITED_WINDOW))
}

impl<S: AsyncWrite + Unpin> OwnWindows<S> {
    fn poll_write_own(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.own.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.own))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                length => self.own.advance(length),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for OwnWindows<S> {
    /// Gives padding back to its stream at once, since h2 does not tell a reader of it.
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, filled) = (self.get_mut(), buffer.filled().len());
        ready!(Pin::new(&mut this.stream).poll_read(context, buffer))?;
        let mut fresh = &buffer.filled()[filled..];
        while let Some(frame) = this.read.next_frame(&mut fresh) {
            if let Some(padding) = frame.padding().filter(|padding| *padding > 0) {
                this.credits.give(frame.stream, padding);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for OwnWindows<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(this.poll_write_own(context))?;
        let written = match this.find_exception(slices) {
            None => ready!(Pin::new(&mut this.stream).poll_write_vectored(context, slices))?,
            Some((0, frame)) => {
                this.replace(frame);
                return Poll::Ready(Ok(frame.len()));
            }
            Some((offset, _)) => {
                let before: SmallVec<[_; 2]> = first_bytes(slices, offset).map(IoSlice::new).collect();
                ready!(Pin::new(&mut this.stream).poll_write_vectored(context, &before))?
            }
        };
        for mut bytes in first_bytes(slices, written) {
            while this.written.next_frame(&mut bytes).is_some() {}
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// h2 flushes at the end of each poll, and only between whole frames and heads. So our frames go out here.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        ready!(this.poll_write_own(context))?;
        this.credits.connection.register(context.waker());
        for (stream, bytes) in this.credits.unsent.lock().drain() {
            this.own.put_slice(&[0, 0, 4, WINDOW_UPDATE, 0]);
            this.own.put_u32(stream);
            this.own.put_u32(narrow(bytes));
        }
        ready!(this.poll_write_own(context))?;
        Pin::new(&mut this.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

pub(crate) fn first_bytes<'a>(slices: &'a [IoSlice<'_>], mut length: usize) -> impl Iterator<Item = &'a [u8]> {
    slices.iter().map(move |slice| {
        let bytes = &slice[..length.min(slice.len())];
        length -= bytes.len();
        bytes
    })
}
