//! Finds where HTTP/2 frames end in a stream of bytes (RFC 9113, 4.1).

pub(super) const HEADER_LENGTH: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
pub(super) const SETTINGS: u8 = 4;
pub(super) const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const PADDED: u8 = 8;
const PROTOCOL_ERROR: u8 = 1;

#[derive(Clone, Default)]
pub(crate) struct FrameCursor {
    header: [u8; HEADER_LENGTH],
    first_byte: u8,
    /// Bytes of the current frame that have passed, its header included.
    passed: usize,
    /// Bytes still to come before the first frame.
    preface: usize,
}

pub(crate) struct Frame {
    pub(super) kind: u8,
    flags: u8,
    pub(super) stream: u32,
    first_byte: u8,
    last_byte: u8,
    pub(super) length: usize,
}

impl FrameCursor {
    pub(super) fn after(preface: usize) -> Self {
        Self {
            preface,
            ..Self::default()
        }
    }

    /// Consumes `bytes` up to the end of the next frame, and returns that frame, or `None` if the bytes ran out first.
    pub(crate) fn next_frame(&mut self, bytes: &mut &[u8]) -> Option<Frame> {
        self.preface -= take(bytes, self.preface).len();
        if let Some(missing) = self.header.get_mut(self.passed..) {
            let found = take(bytes, missing.len());
            missing[..found.len()].copy_from_slice(found);
            self.passed += found.len();
        }
        let [high, middle, low, kind, flags, stream @ ..] = self.header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        let missing = length - self.passed.checked_sub(HEADER_LENGTH)?;
        let payload = take(bytes, missing);
        if let Some(first) = payload.first().filter(|_| missing == length) {
            self.first_byte = *first;
        }
        if payload.len() < missing {
            self.passed += payload.len();
            return None;
        }
        self.passed = 0;
        Some(Frame {
            kind,
            flags,
            stream: u32::from_be_bytes(stream) & (u32::MAX >> 1),
            first_byte: self.first_byte,
            last_byte: payload.last().copied().unwrap_or_default(),
            length,
        })
    }
}

fn take<'a>(bytes: &mut &'a [u8], most: usize) -> &'a [u8] {
    let (taken, rest) = bytes.split_at(most.min(bytes.len()));
    *bytes = rest;
    taken
}

impl Frame {
    /// The bytes by which the padding of a DATA frame has used up the window of a stream that goes on.
    pub(super) fn padding(&self) -> Option<usize> {
        let is_padded = self.kind == DATA && self.flags & (PADDED | END_STREAM) == PADDED && self.stream != 0;
        is_padded.then(|| self.length.min(usize::from(self.first_byte) + 1))
    }

    pub(crate) fn is_a_reset(&self) -> bool {
        self.kind == RST_STREAM
    }

    pub(crate) fn is_part_of_a_message(&self) -> bool {
        matches!(self.kind, DATA | HEADERS)
    }

    pub(super) fn is_part_of_a_head(&self) -> bool {
        matches!(self.kind, HEADERS | CONTINUATION)
    }

    pub(super) fn leaves_a_head_unfinished(&self) -> bool {
        self.is_part_of_a_head() && self.flags & END_HEADERS == 0
    }

    /// Whether this is RST_STREAM with PROTOCOL_ERROR. It reads one byte of the code, so it suits only our own frames.
    pub(crate) fn resets_a_malformed_stream(&self) -> bool {
        self.kind == RST_STREAM && self.last_byte == PROTOCOL_ERROR
    }
}
