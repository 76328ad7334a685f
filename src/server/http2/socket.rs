//! A client's socket as h2 gets it. It bounds unfinished heads, and records what h2 refuses by itself.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::backlog::Backlog;
use crate::error::Code;
use crate::net::frames::{Credits, FrameCursor, OwnWindows, PacedFrames, first_bytes};
use crate::server::client_connection::ClientConnection;
use crate::server::downstream::Downstream;
use crate::server::head_budget::eviction;

const MALFORMED: &str = "The request is not valid HTTP/2, and its stream was reset. Most often its target has a \
    character that must be percent-encoded, such as a double quote (%22), or its Content-Length is wrong";

pub(super) struct Http2Socket {
    frames: PacedFrames<OwnWindows<Downstream>>,
    backlog: Arc<Backlog>,
    client: Arc<ClientConnection>,
    written: FrameCursor,
}

impl Http2Socket {
    pub(super) fn new(downstream: Downstream, credits: Arc<Credits>, backlog: Arc<Backlog>) -> Self {
        let client = Arc::clone(&downstream.client);
        Self {
            frames: PacedFrames::from_client(OwnWindows::to_client(downstream, credits), client.largest_head()),
            backlog,
            client,
            written: FrameCursor::default(),
        }
    }

    fn note_written(&mut self, slices: &[IoSlice<'_>], length: usize, context: &Context<'_>) {
        for mut bytes in first_bytes(slices, length) {
            while let Some(frame) = self.written.next_frame(&mut bytes) {
                self.backlog.note_written(&frame, context);
                if frame.resets_a_malformed_stream() {
                    self.client
                        .refuse_unreadable(&Code::RequestMalformed.because(MALFORMED));
                }
            }
        }
    }
}

impl AsyncRead for Http2Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self {
            frames,
            client,
            backlog,
            ..
        } = self.get_mut();
        if backlog.is_full() {
            return Poll::Pending;
        }
        let polled = Pin::new(&mut *frames).poll_read(context, buffer);
        backlog.note_read(frames.collect_streams());
        if frames.unfinished_head() < client.head.size() {
            client.head.finish();
        }
        let refusal = if frames.unfinished_head() > client.largest_head() {
            Code::HeadersTooLarge.into()
        } else if !client.hold_head(frames.unfinished_head(), context) {
            eviction()
        } else {
            return polled;
        };
        client.head.finish();
        client.refuse_unreadable(&refusal);
        Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()))
    }
}

impl AsyncWrite for Http2Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length = ready!(Pin::new(&mut self.frames).poll_write_vectored(context, slices))?;
        self.note_written(slices, length, context);
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.frames).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.frames).poll_shutdown(context)
    }
}
