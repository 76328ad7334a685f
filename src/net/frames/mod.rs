//! Follows HTTP/2 frame boundaries, which h2 does not report. h2 still parses every frame.

mod cursor;
mod paced;
mod windows;

pub(crate) use cursor::{Frame, FrameCursor};
pub(crate) use paced::PacedFrames;
pub(crate) use windows::{Credits, OwnWindows, UNLIMITED_WINDOW, first_bytes};

/// What a client sends before its first frame (RFC 9113, 3.4).
pub(crate) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
