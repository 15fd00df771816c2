//! The callback for the library's long jobs.

use crate::process::{interrupt, terminal};

pub fn report(step: hidx::Progress) {
    interrupt::attend();
    terminal::progress(step.phase, step.done, Some(step.total));
}
