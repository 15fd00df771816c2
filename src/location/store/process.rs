//! State that belongs to one process.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

/// A value that a forked child makes anew. It leaves its parent's alone: a lock in it may be held
/// for good, and closing a connection would disturb the parent's use of it.
pub struct PerProcess<T>(ArcSwapOption<Own<T>>);

pub struct Own<T> {
    process: u32,
    value: Arc<T>,
}

impl<T: Default> PerProcess<T> {
    pub const fn new() -> Self {
        Self(ArcSwapOption::const_empty())
    }

    pub fn get(&self) -> Arc<Own<T>> {
        let process = std::process::id();
        loop {
            let present = self.0.load();
            if let Some(own) = present.as_ref().filter(|it| it.process == process) {
                return own.clone();
            }
            let value = Arc::default();
            (self.0).compare_and_swap(&present, Some(Arc::new(Own { process, value })));
        }
    }
}

impl<T> Deref for Own<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Drop for Own<T> {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(self.value.clone());
        }
    }
}
