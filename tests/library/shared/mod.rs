//! The handle that threads share.

mod calls;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod handover;
mod histories;
mod transactions;

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap_or_else(|_| tempfile::tempdir().unwrap())
}
