//! A stream of pieces, worked on by all cores and written in order.
//!
//! Each worker takes the piece that has arrived and prepares its output. It writes that once the
//! worker of the piece before has passed it the baton.

use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use crate::process::failure::{Code, Failure, Result};

/// A worker with more output than this waits for its turn, so large values do not pile up.
pub const OUTPUT_BYTES: usize = 4 << 20;

/// A piece's place in the order.
pub struct Turn<B> {
    baton: Option<B>,
    coming: Receiver<B>,
}

impl<B> Turn<B> {
    /// Waits for all earlier pieces. It fails if one of them has, and nobody hears of that failure.
    pub fn wait(&mut self) -> Result<&mut B> {
        self.baton = self.baton.take().or_else(|| self.coming.recv().ok());
        (self.baton.as_mut()).ok_or_else(|| Failure::new(Code::Other, ""))
    }
}

/// Runs `work` on each piece, and returns the baton after the last or the earliest failure.
///
/// Each worker has a clone of `work`, which may keep buffers.
pub fn run<P, B: Send + 'static>(
    pieces: impl Iterator<Item = P> + Send + 'static,
    baton: B,
    mut work: impl FnMut(P, &mut Turn<B>) -> Result + Clone + Send + 'static,
) -> Result<B> {
    let (first, coming) = mpsc::channel();
    let _ = first.send(baton);
    let queue = Arc::new(Mutex::new(Some((pieces, coming))));
    // The worker that meets the end or the first failure returns the outcome.
    let mut take_part = move || loop {
        let mut queue = queue.lock().unwrap_or_else(PoisonError::into_inner);
        let (mut pieces, coming) = queue.take()?;
        let Some(piece) = pieces.next() else {
            drop(queue);
            return coming.recv().ok().map(Ok);
        };
        let (pass_on, next) = mpsc::channel();
        *queue = Some((pieces, next));
        drop(queue);

        let baton = None;
        let mut turn = Turn { baton, coming };
        let outcome = work(piece, &mut turn);
        turn.wait().ok()?;
        match outcome {
            Ok(()) => pass_on.send(turn.baton?).ok()?,
            Err(failure) => return Some(Err(failure)),
        }
    };
    // The threads are not scoped: after a failure, we must not wait for a stalled input.
    let (report, reports) = mpsc::channel();
    let mut worker = move || {
        if let Some(outcome) = take_part() {
            let _ = report.send(outcome);
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let workers = (0..cores).map_while(|_| thread::Builder::new().spawn(worker.clone()).ok());
    if workers.count() == 0 {
        worker();
    }
    drop(worker);
    reports.recv().expect("a worker reports unless it panics")
}

/// The items of `next`, up to and including its first error.
pub fn until_error<T, E>(
    mut next: impl FnMut() -> std::result::Result<Option<T>, E>,
) -> impl Iterator<Item = std::result::Result<T, E>> {
    let mut failed = false;
    std::iter::from_fn(move || {
        let item = (!failed).then(&mut next)?.transpose()?;
        failed = item.is_err();
        Some(item)
    })
}
