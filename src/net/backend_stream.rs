//! A connection to a backend, over TCP or a Unix socket, with or without TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::buffers::ReadSize;
use super::descriptors::Descriptor;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(crate) struct BackendStream {
    stream: Box<dyn Stream>,
    pub(crate) read_size: ReadSize,
    /// The stream owns its descriptor permit, so that it is still counted once it has become a WebSocket.
    _descriptor: Descriptor,
}

impl BackendStream {
    pub(crate) fn new(stream: Box<dyn Stream>, descriptor: Descriptor) -> Self {
        Self {
            stream,
            read_size: ReadSize::default(),
            _descriptor: descriptor,
        }
    }
}

/// A backend may answer and close during an upload. hyper and h2 would give up at the failed write,
/// so the bytes are dropped instead, and the next read finds the answer or the end.
fn forgive<T>(error: io::Error, as_if: T) -> io::Result<T> {
    match error.kind() {
        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Ok(as_if),
        _ => Err(error),
    }
}

impl AsyncRead for BackendStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.read_size
            .next_read()
            .poll_read(&mut self.get_mut().stream, context, buffer)
    }
}

impl AsyncWrite for BackendStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        written.map(|outcome| outcome.or_else(|error| forgive(error, slices.iter().map(|slice| slice.len()).sum())))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(context);
        flushed.map(|outcome| outcome.or_else(|error| forgive(error, ())))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
