//! A stream of pieces, worked on by all cores and written in order.
//!
//! Each worker takes the piece that has arrived and prepares its output. It writes that once the
//! worker of the piece before has passed it the baton.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::{mem, thread};

use hidx::parts::pool;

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
pub fn run<P: Send + 'static, B: Send>(
    pieces: impl Iterator<Item = P> + Send + 'static,
    baton: B,
    mut work: impl FnMut(P, &mut Turn<B>) -> Result + Clone + Send,
) -> Result<B> {
    let (first, mut last) = mpsc::channel();
    let _ = first.send(baton);
    let failed = AtomicBool::new(false);
    let jobs = read_ahead(pieces, || failed.load(Relaxed)).map(|piece| {
        let (pass_on, next) = mpsc::channel();
        (piece, mem::replace(&mut last, next), pass_on)
    });
    let take_turn = move |(piece, coming, pass_on): (P, _, Sender<B>)| {
        let baton = None;
        let mut turn = Turn { baton, coming };
        let outcome = work(piece, &mut turn);
        turn.wait()?;
        outcome.map(|()| drop(turn.baton.map(|baton| pass_on.send(baton))))
    };
    let cores = pool::cores(0);
    pool::run(cores, cores, jobs, take_turn, |outcome| {
        let outcome = outcome.transpose().map(|_| true);
        outcome.inspect_err(|_| failed.store(true, Relaxed))
    })?;
    Ok(last.recv().expect("the last piece passed it on"))
}

/// Draws `items` on a thread of their own, so that a stalled input is waited for only until `stop`.
pub fn read_ahead<T: Send + 'static>(
    items: impl Iterator<Item = T> + Send + 'static,
    stop: impl Fn() -> bool + Send,
) -> impl Iterator<Item = T> + Send {
    let (sender, receiver) = mpsc::sync_channel(1);
    let mut undone = detach(items, move |items| {
        let _ = (items.map(Some).chain([None])).try_for_each(|item| sender.send(item));
    });
    std::iter::from_fn(move || {
        while undone.is_none() && !stop() {
            match receiver.recv_timeout(pool::TICK) {
                Err(RecvTimeoutError::Timeout) => {}
                item => return item.expect("the reader tells of the end unless it panics"),
            }
        }
        undone.as_mut()?.next()
    })
}

/// Has `job` done on a thread that nobody waits for, or gives it back if none can be had.
pub fn detach<T: Send + 'static>(job: T, work: impl FnOnce(T) + Send + 'static) -> Option<T> {
    // A thread that fails to start drops all that it was given, so the job follows later.
    let (start, coming) = mpsc::channel();
    let _ = thread::Builder::new().spawn(move || coming.recv().map(work));
    start.send(job).err().map(|unsent| unsent.0)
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
