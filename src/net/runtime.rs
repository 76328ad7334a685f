//! The runtimes that sockets are polled on.

use std::io;

use tokio::runtime::{Handle, Runtime};

/// Runs `work` on this thread, and does not wait for a name look-up that is still under way.
pub(crate) fn run_to_end<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = runtime()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    Ok(outcome)
}

/// Each thread has a runtime of its own, so a request never moves between cores.
pub(crate) fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(32)
        .event_interval(255)
        .build()
}

/// Starts a thread that runs whatever is spawned on the handle.
pub(crate) fn spawn_runtime(name: String) -> io::Result<Handle> {
    let runtime = runtime()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name(name)
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

/// Starts a thread that ends with its work. If the thread cannot start, that is logged and the gateway serves on.
pub(crate) fn spawn_until_done<F: Future>(name: &str, work: impl FnOnce() -> F + Send + 'static) {
    let thread = std::thread::Builder::new().name(name.into());
    if let Err(error) = runtime().and_then(|runtime| thread.spawn(move || drop(runtime.block_on(work())))) {
        tracing::error!(name, cause = %error, "cannot start a thread");
    }
}
