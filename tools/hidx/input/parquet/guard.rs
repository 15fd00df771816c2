//! Keeps the Parquet library's failures from ending the program.

use std::cell::Cell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::process::failure::{Failure, Result};

/// Calls into the Parquet library, which panics on some damaged files.
pub fn without_panic<T, E: fmt::Display>(
    call: impl FnOnce() -> std::result::Result<T, E>,
) -> std::result::Result<T, String> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !QUIET.get() {
                report(panic);
            }
        }));
    });
    QUIET.set(true);
    // After a failure, nothing that the call touched is used again.
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    QUIET.set(false);
    (outcome.map_err(|_| "its parts do not fit together")?).map_err(|error| error.to_string())
}

pub fn guarded<T, E: fmt::Display>(
    name: &str,
    call: impl FnOnce() -> std::result::Result<T, E>,
) -> Result<T> {
    without_panic(call).map_err(|cause| damaged(name, cause))
}

pub fn damaged(name: &str, cause: impl fmt::Display) -> Failure {
    Failure::usage(format!(
        "{name} cannot be read as Parquet ({cause})\nhint: it may be damaged or cut short; get a whole copy"
    ))
}
