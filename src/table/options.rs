//! The choices of a join.

use std::sync::Arc;

use crate::base::progress::Watcher;

/// Which rows a join gives. A row with a null in its key has no match.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum How {
    /// One for each match, and one with nulls for each input row without any.
    #[default]
    Left,
    /// One for each match.
    Inner,
    /// The input rows that have a match, with no columns added.
    Semi,
    /// The input rows that have none, with no columns added.
    Anti,
}

/// How to [join](super::Table::join).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct JoinOptions {
    pub(super) how: How,
    pub(super) columns: Option<Vec<String>>,
    pub(super) threads: usize,
    pub(super) string_views: bool,
    pub(super) watcher: Watcher,
}

impl JoinOptions {
    /// The defaults: a left join that adds all columns but the key's, on all cores.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says which rows to give.
    pub fn how(mut self, how: How) -> Self {
        self.how = how;
        self
    }

    /// Adds only these of the table's columns, in this order. They may include the key's.
    pub fn columns(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.columns = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Limits the threads, the caller's included; 0 means one a core.
    pub fn threads(mut self, threads: usize) -> Self {
        self.threads = threads;
        self
    }

    /// Gives the table's string columns as `Utf8View`, however they were written. A consumer that
    /// has only views is then spared converting them on one thread.
    pub fn string_views(mut self, string_views: bool) -> Self {
        self.string_views = string_views;
        self
    }

    /// Lets `callback` end a run with [`Cancelled`](crate::Error::Cancelled). It is asked on the
    /// calling thread, about every 100,000 rows of each thread.
    pub fn cancel_if(mut self, callback: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.watcher.cancel = Some(Arc::new(callback));
        self
    }
}
