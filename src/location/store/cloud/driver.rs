//! A runtime without threads: the callers' threads drive it while they wait.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::time::Duration;

use tokio::runtime::Runtime;

use crate::location::store::call::{Attempt, TICK};

thread_local! {
    /// Set when bytes arrive for the job that this thread waits for.
    pub static HAS_MOVED: Cell<bool> = const { Cell::new(false) };
}

pub struct Driver(Option<Runtime>);

impl Driver {
    pub fn new() -> io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        // The threads that look up names should be gone before a call returns.
        builder.enable_all().thread_keep_alive(Duration::ZERO);
        Ok(Self(Some(builder.build()?)))
    }

    pub fn wait<R>(&self, attempt: &Attempt, job: impl Future<Output = R>) -> io::Result<R> {
        let (mut job, runtime) = (pin!(job), self.0.as_ref().ok_or(ErrorKind::NotConnected)?);
        loop {
            HAS_MOVED.set(false);
            match runtime.block_on(async { tokio::time::timeout(TICK, &mut job).await }) {
                Ok(result) => return Ok(result),
                Err(_) if HAS_MOVED.get() => attempt.alive(),
                Err(_) => {}
            }
            // The check is made outside the runtime, as it runs the user's code.
            attempt.check()?;
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // A plain drop would panic within another runtime.
        if let Some(it) = self.0.take() {
            it.shutdown_background();
        }
    }
}
