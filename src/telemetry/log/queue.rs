//! Lines on their way to standard error. A blocked pipe stalls nothing: lines are then dropped, and counted.

use std::cell::Cell;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::share::{Caller, Ledger};
use crate::telemetry::metrics;

/// The most bytes that wait. As many again may be on their way out.
const MEMORY: usize = 2 << 20;
/// This much waits with no look at whose it is, so that a log that keeps up needs no ledger.
const UNLISTED: usize = MEMORY / 4;
const KEPT_FOR_ANYONE: usize = 1 << 20;
const KEPT_FOR_EACH: usize = 64 << 10;
const MOST_KEPT: usize = 16 << 20;
const LARGEST_WRITE: usize = 64 << 10;
/// Lines gather for this long, so that a busy log costs few wake-ups and writes.
const BATCH_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_FLUSH: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    first: Vec::new(),
    size_of_first: 0,
    later: Ledger::new(),
    kept: Ledger::new(),
    is_failing: false,
    pushed: 0,
    handled: 0,
});
static HAS_LINES: Condvar = Condvar::new();
static HAS_WRITTEN: Condvar = Condvar::new();

thread_local! {
    static CALLER: Cell<(Caller, bool)> = const { Cell::new((Caller::GATEWAY, false)) };
}

struct Queue {
    first: Vec<String>,
    size_of_first: usize,
    /// The lines that came after `first` was full. Their tickets give their order.
    later: Ledger<String>,
    /// Like `later`, for lines that are never dropped. Their requests were admitted only while there was room.
    kept: Ledger<String>,
    /// The last write lost lines, as on a full disk.
    is_failing: bool,
    pushed: u64,
    /// How many of the pushed lines have been written or dropped.
    handled: u64,
}

/// While it lives, this thread's lines come from one caller's share of the queue.
pub(crate) struct Charged(());

pub(crate) fn charge_to(caller: Caller, must_be_kept: bool) -> Charged {
    CALLER.set((caller, must_be_kept));
    Charged(())
}

impl Drop for Charged {
    fn drop(&mut self) {
        CALLER.set((Caller::GATEWAY, false));
    }
}

/// Whether a line that must be kept may still be promised. Once many wait, only a tenant with few of them is told yes.
pub(crate) fn has_room_for(caller: Caller) -> bool {
    let queue = QUEUE.lock();
    let has_a_small_share = || queue.kept.held_by(caller.party()) < KEPT_FOR_EACH && queue.kept.held() < MOST_KEPT;
    !queue.is_failing && (queue.kept.held() < KEPT_FOR_ANYONE || has_a_small_share())
}

pub(super) fn push(line: String) {
    let mut queue = QUEUE.lock();
    queue.pushed += 1;
    HAS_LINES.notify_one();
    if queue.size_of_first < UNLISTED {
        queue.size_of_first += line.capacity();
        return queue.first.push(line);
    }
    let ((caller, must_be_kept), ticket) = (CALLER.get(), queue.pushed);
    if must_be_kept {
        return queue.kept.insert(caller, ticket, line.capacity(), line);
    }
    queue.later.insert(caller, ticket, line.capacity(), line);
    while queue.later.held() > MEMORY - UNLISTED
        && let Some((caller, ticket)) = queue.later.greediest(caller)
    {
        queue.later.remove(caller, ticket);
        metrics().dropped_logs.inc();
    }
}

/// Waits briefly for queued lines to be written.
pub(crate) fn flush() {
    let mut queue = QUEUE.lock();
    let pushed = queue.pushed;
    HAS_WRITTEN.wait_while_for(&mut queue, |queue| queue.handled < pushed, LONGEST_FLUSH);
}

pub(super) fn write_for_ever() {
    let mut output = Output::default();
    loop {
        let (mut lines, mut later, mut kept) = (Vec::new(), Ledger::new(), Ledger::new());
        let pushed = {
            let mut queue = QUEUE.lock();
            HAS_LINES.wait_while(&mut queue, |queue| queue.handled == queue.pushed);
            std::mem::swap(&mut lines, &mut queue.first);
            std::mem::swap(&mut later, &mut queue.later);
            std::mem::swap(&mut kept, &mut queue.kept);
            queue.size_of_first = 0;
            queue.pushed
        };
        let mut by_ticket = Vec::new();
        later.drain(|ticket, line| by_ticket.push((ticket, line)));
        kept.drain(|ticket, line| by_ticket.push((ticket, line)));
        by_ticket.sort_unstable_by_key(|(ticket, _)| *ticket);
        for line in lines.into_iter().chain(by_ticket.into_iter().map(|(_, line)| line)) {
            output.add(&line);
        }
        output.write();
        QUEUE.lock().handled = pushed;
        HAS_WRITTEN.notify_all();
        std::thread::sleep(BATCH_PAUSE);
    }
}

#[derive(Default)]
struct Output {
    bytes: Vec<u8>,
    /// A write failed in the middle of a line, which must be ended before the next one begins.
    is_within_a_line: bool,
}

impl Output {
    fn add(&mut self, line: &str) {
        if self.bytes.len() + line.len() > LARGEST_WRITE {
            self.write();
        }
        self.bytes.extend_from_slice(line.as_bytes());
    }

    fn write(&mut self) {
        let mut stream = std::io::stderr().lock();
        self.is_within_a_line = self.is_within_a_line && stream.write_all(b"\n").is_err();
        let mut rest = &self.bytes[..];
        while !rest.is_empty() && !self.is_within_a_line {
            match stream.write(rest) {
                Ok(length) if length > 0 => rest = rest.get(length..).unwrap_or_default(),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                _ => break,
            }
        }
        let written = &self.bytes[..self.bytes.len() - rest.len()];
        self.is_within_a_line |= written.last().is_some_and(|last| *last != b'\n');
        metrics()
            .dropped_logs
            .inc_by(memchr::memchr_iter(b'\n', rest).count() as u64);
        QUEUE.lock().is_failing = !rest.is_empty();
        self.bytes.clear();
    }
}
