//! Without Linux's help, those who wait for a lock try it now and then, in no order. `queue` says
//! what each function is for.

use std::fs::File;
use std::ops::Range;
use std::time::{Duration, Instant};

pub fn extend_ticket(_: &File, _: Range<u64>) {}
pub fn return_ticket(_: &File) {}

pub fn ticket_at(_: &File, _: u64) -> Option<Range<u64>> {
    None
}

#[derive(Default)]
pub struct Bell(());

impl Bell {
    pub fn ring(&self, _: &File, _: u64) {}

    pub fn sleep(&self, _: &File, _: u64, pause: Duration) -> bool {
        std::thread::sleep(pause);
        false
    }
}

pub fn rough_time() -> Duration {
    static START: std::sync::OnceLock<Instant> = std::sync::OnceLock::new();
    START.get_or_init(Instant::now).elapsed()
}

pub fn rough_date() -> Option<Duration> {
    None
}
