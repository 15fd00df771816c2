//! The callback for the library's long jobs.

use crate::process::terminal;

pub fn report(step: hidx::Progress) {
    terminal::progress(step.phase, step.done, Some(step.total));
}
