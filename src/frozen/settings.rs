//! The choices that a build is given.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::dictionary::Dictionary;
use super::filter::Filter;
use super::header::Role;
use crate::base::pool;
use crate::base::progress::Watcher;
use crate::disk::Spool;

/// What a build does when a key comes again; see
/// [`BuildOptions::on_duplicate`](crate::BuildOptions::on_duplicate).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnDuplicate {
    /// Keep the last value, as [`Index::insert`](crate::Index::insert) would.
    #[default]
    Last,
    /// Keep the first value.
    First,
    /// Fail with [`Error::DuplicateKey`](crate::Error::DuplicateKey).
    Error,
    /// Keep every value, in the order given. [`Reader::get`](crate::Reader::get) gives the
    /// first, and [`Reader::get_all`](crate::Reader::get_all) each.
    All,
}

#[derive(Clone)]
pub struct Settings {
    pub memory: usize,
    /// 0 for one a core.
    pub threads: usize,
    pub on_duplicate: OnDuplicate,
    pub compress: bool,
    /// As it goes into the file.
    pub metadata: Arc<[u8]>,
    /// Whether the records are those of several maps. They keep their order, and were checked.
    pub has_tags: bool,
    pub watcher: Watcher,
    pub role: Role,
    /// What values are coded against. It goes into the file if that is [`Role::Whole`].
    pub dictionary: Option<Dictionary>,
    /// A delta's, which must be whole when the stage is finished.
    pub filter: Arc<Filter>,
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Settings");
        out.field("memory", &self.memory)
            .field("threads", &self.threads);
        out.field("compress", &self.compress)
            .finish_non_exhaustive()
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            memory: 256 << 20,
            threads: 0,
            on_duplicate: OnDuplicate::Last,
            compress: false,
            metadata: Arc::default(),
            has_tags: false,
            watcher: Watcher::default(),
            role: Role::Whole,
            dictionary: None,
            filter: Arc::default(),
        }
    }
}

impl Settings {
    /// An eighth of the memory, as three spools may be alive at once. Spilling costs little:
    /// the page cache holds what it has room for.
    pub fn spool(&self, bins: usize, beside: &Path) -> Spool {
        Spool::new(bins, self.memory / 8, beside)
    }

    /// As many threads as fit in half of the memory, if `each` takes so much.
    pub fn workers(&self, each: usize) -> usize {
        (self.memory / 2 / each).clamp(1, pool::cores(self.threads))
    }
}
