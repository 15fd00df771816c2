//! Deadlines: milliseconds since 1970 by the system's clock, in 48 bits.

use std::time::{Duration, SystemTime};

/// The deadline of a key that has none.
pub const NEVER: u64 = (1 << 48) - 1;
/// Few programs can spell a later time, so that counts as never.
const YEAR_10000: u64 = 253_402_300_800_000;
/// The bytes that a deadline takes in a file.
pub const LEN: usize = 6;
/// A browser has none that the standard library can read.
pub const EXISTS: bool = cfg!(any(unix, windows, target_os = "wasi"));

#[cfg(test)]
thread_local! {
    /// A test's time, for its thread.
    pub static FIXED: std::cell::Cell<Option<u64>> = const { std::cell::Cell::new(None) };
}

/// The present time.
#[inline]
pub fn now() -> u64 {
    #[cfg(test)]
    if let Some(time) = FIXED.get() {
        return time;
    }
    deadline_at(SystemTime::now()).min(YEAR_10000)
}

/// It reads the clock only for a key that has a deadline.
#[inline(always)]
pub fn has_passed(deadline: u64) -> bool {
    deadline != NEVER && is_due(deadline)
}

/// The exact time waits for all instructions before it, and so keeps lookups from overlapping.
#[inline(never)]
fn is_due(deadline: u64) -> bool {
    let is_far = |rough: Duration| rough.as_secs().saturating_add(2) < deadline / 1000;
    let rough = super::system::rough_date().filter(|_| !cfg!(test));
    !rough.is_some_and(is_far) && deadline <= now()
}

#[inline]
fn millis(time: Duration) -> u64 {
    let millis = time.as_secs().min(NEVER) * 1000 + u64::from(time.subsec_millis());
    within_range(millis)
}

#[inline]
fn within_range(deadline: u64) -> u64 {
    if deadline < YEAR_10000 {
        deadline
    } else {
        NEVER
    }
}

/// The deadline at a `time`.
#[inline]
pub fn deadline_at(time: SystemTime) -> u64 {
    millis(
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default(),
    )
}

/// The deadline after a `time` from now.
pub fn deadline_after(time: Duration) -> u64 {
    within_range(now() + millis(time))
}

/// `None` for never.
pub fn time_of(deadline: u64) -> Option<SystemTime> {
    (deadline != NEVER)
        .then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(deadline.min(YEAR_10000 - 1)))
}

/// Cuts a deadline from the start of `bytes`.
#[inline(always)]
pub fn split(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (&[a, b, c, d, e, f], rest) = bytes.split_first_chunk()?;
    Some((u64::from_le_bytes([a, b, c, d, e, f, 0, 0]), rest))
}
