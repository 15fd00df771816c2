//! The callback for the library's long jobs.

use crate::process::terminal;

pub fn report(step: hidx::Progress) {
    match (step.phase, step.done) {
        (hidx::Phase::Wait, 0) => terminal::note("waiting for another writer to finish"),
        _ => terminal::progress(step.phase, step.done, Some(step.total)),
    }
}
