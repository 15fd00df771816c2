mod disk;
mod failed_calls;
#[cfg(target_os = "linux")]
mod filesystem;
#[cfg(target_os = "linux")]
mod full_disk;
mod groups;
mod hashing;
mod jobs;
mod machine;
mod maintenance;
mod maps;
mod model;
#[cfg(target_os = "linux")]
mod mounts;
#[cfg(target_os = "linux")]
mod opening;
mod outsiders;
mod power_cuts;
mod program;
mod repairs;
mod rivals;
mod turns;

use crate::disk::seam::{Call, HOOK, Verdict};

/// Leaves out this thread's syncs, which a test without power cuts only waits for.
fn skip_syncs() {
    HOOK.set(Some(Box::new(|call| match call {
        Call::Sync(..) | Call::SyncDir(..) => Ok(Verdict::Skip),
        _ => Ok(Verdict::Proceed),
    })));
}

/// Options under which a few records are enough to flush, checkpoint and compact, and the
/// smallest file takes several steps. Under odd seeds, closing leaves a short tail.
fn eager(seed: u64) -> crate::Options {
    let mut options = crate::Options::new().seed(seed);
    options.settings.buffer_bytes = 700;
    options.settings.tail_records = 40;
    options.settings.garbage_bytes = 1;
    options.settings.step_bytes = 512;
    if seed % 2 == 1 {
        options.settings.closing_bytes = 256;
    }
    options
}

/// `quick`, or `long` if `HIDX_LONG` is set.
fn effort<T>(quick: T, long: T) -> T {
    std::env::var_os("HIDX_LONG").map_or(quick, |_| long)
}
