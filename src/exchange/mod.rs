//! A client's request while it is in flight: its body, its progress, and the memory that it may hold.

mod activity;
mod body;
mod body_error;
mod buffer;
mod growth;
mod inbox;
mod outbox;
mod pace;
mod slots;
mod upload;
mod window;

pub(crate) use activity::{Activity, Exchange};
pub(crate) use body::{Arriving, StreamedBody};
pub(crate) use body_error::{BodyError, Polled};
pub(crate) use buffer::{Buffer, BufferError, BufferLimits, Inspected, lack_of_buffers};
pub(crate) use growth::Growth;
pub(crate) use inbox::Inbox;
pub(crate) use outbox::{Outbox, Piece, Unsent};
pub(crate) use pace::Paced;
pub(crate) use slots::{Demand, lack_of_room};
pub(crate) use upload::{LARGEST_REPEATED, Upload};

/// Turns off h2's budget for small DATA frames, which ends a whole connection when too many wait or come for a
/// cancelled stream. None wait here: each `Inbox` takes them at once, and `PacedFrames` lets in only a few at a time.
pub(crate) const NO_FRAME_BUDGET: usize = usize::MAX / 2;
