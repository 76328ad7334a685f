//! Lets frames reach h2 a few at a time, and heads only whole.
//!
//! h2 reads for as long as its socket has bytes, and queues all that it finds before any stream's task can run.
//! Its queues never shrink, and a tiny frame or a compressed header takes a hundred times its size there.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::JoinHandle;

use super::{FrameCursor, PREFACE};

const FRAMES_IN_A_TURN: usize = 64;
/// This much of a head counts as one more frame.
const HEAD_BYTES_IN_A_FRAME: usize = 512;

pub(crate) struct PacedFrames<S> {
    stream: S,
    scan: Scan,
    /// Bytes that have been read but not yet given to h2. It is usually empty.
    held: BytesMut,
    largest_head: usize,
    /// An empty task that is awaited between turns. Once it has run, so have the tasks that the last turn woke.
    pause: Option<JoinHandle<()>>,
}

/// How far the held bytes have been looked at.
#[derive(Default)]
struct Scan {
    cursor: FrameCursor,
    scanned: usize,
    /// How many of the scanned bytes may be given to h2.
    cleared: usize,
    is_within_a_head: bool,
    frames_this_turn: usize,
    /// The streams of the frames that have come, if they are noted.
    streams: Option<Vec<u32>>,
}

impl Scan {
    fn proceed(&mut self, bytes: &[u8]) {
        let mut rest = bytes.get(self.scanned..).unwrap_or_default();
        while !rest.is_empty() && !self.has_ended_its_turn() {
            if let Some(frame) = self.cursor.next_frame(&mut rest) {
                self.is_within_a_head = frame.leaves_a_head_unfinished();
                let head_bytes = if frame.is_part_of_a_head() { frame.length } else { 0 };
                self.streams.iter_mut().for_each(|streams| streams.push(frame.stream));
                self.frames_this_turn += 1 + head_bytes / HEAD_BYTES_IN_A_FRAME;
            }
            self.scanned = bytes.len() - rest.len();
            if !self.is_within_a_head {
                self.cleared = self.scanned;
            }
        }
    }

    fn has_ended_its_turn(&self) -> bool {
        self.frames_this_turn >= FRAMES_IN_A_TURN && !self.is_within_a_head
    }

    fn forget(&mut self, given: usize) {
        self.scanned -= given;
        self.cleared -= given;
    }
}

impl<S> PacedFrames<S> {
    pub(crate) fn new(stream: S, largest_head: usize) -> Self {
        Self {
            stream,
            scan: Scan::default(),
            held: BytesMut::new(),
            largest_head,
            pause: None,
        }
    }

    pub(crate) fn from_client(stream: S, largest_head: usize) -> Self {
        let mut frames = Self::new(stream, largest_head);
        (frames.scan.cursor, frames.scan.streams) = (FrameCursor::after(PREFACE.len()), Some(Vec::new()));
        frames
    }

    /// The bytes held of a head that has not ended.
    pub(crate) fn unfinished_head(&self) -> usize {
        self.scan.scanned - self.scan.cleared
    }

    /// The streams of a client's frames that have come since the last call.
    pub(crate) fn collect_streams(&mut self) -> impl Iterator<Item = u32> {
        self.scan.streams.iter_mut().flat_map(|streams| streams.drain(..))
    }

    fn give_held(&mut self, buffer: &mut ReadBuf<'_>) {
        let length = self.scan.cleared.min(buffer.remaining());
        buffer.put_slice(&self.held[..length]);
        self.held.advance(length);
        self.scan.forget(length);
        if self.held.is_empty() {
            self.held = BytesMut::new();
        }
    }

    fn poll_next_turn(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if self.scan.has_ended_its_turn() {
            let pause = self.pause.get_or_insert_with(|| tokio::spawn(async {}));
            let _ = ready!(Pin::new(pause).poll(context));
            (self.pause, self.scan.frames_this_turn) = (None, 0);
        }
        Poll::Ready(())
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for PacedFrames<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.scan.cleared == 0 {
            ready!(this.poll_next_turn(context));
            if this.scan.scanned < this.held.len() {
                this.scan.proceed(&this.held);
                continue;
            }
            if this.unfinished_head() > this.largest_head {
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::FileTooLarge, "a head is too large")));
            }
            let filled = buffer.filled().len();
            ready!(Pin::new(&mut this.stream).poll_read(context, buffer))?;
            let fresh = &buffer.filled()[filled..];
            if this.held.is_empty() {
                this.scan.proceed(fresh);
            }
            if fresh.len() == this.scan.cleared {
                this.scan.forget(fresh.len());
                return Poll::Ready(Ok(()));
            }
            this.held.extend_from_slice(fresh);
            buffer.set_filled(filled);
        }
        this.give_held(buffer);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for PacedFrames<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
