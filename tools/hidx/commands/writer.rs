//! Opening a live index and changing it, all or nothing.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use hidx::{Error, Index, Options, Transaction};

use crate::process::failure::Result;
use crate::process::{interrupt, progress, terminal};

#[derive(Args)]
pub struct Writer {
    /// The live index
    #[arg(value_name = "INDEX")]
    pub path: PathBuf,
    #[command(flatten)]
    pub waiting: Waiting,
}

#[derive(Args, Clone, Copy)]
pub struct Waiting {
    /// If another process is writing, wait for it instead of failing
    #[arg(long)]
    pub wait: bool,
    /// Wait no longer than this, such as 90s or 10m [default: until it ends]
    #[arg(long, value_name = "TIME", requires = "wait", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
}

impl Waiting {
    /// Calls `patiently` with the limit, if the `first` try has found the index locked.
    pub fn retry<T>(
        self,
        first: hidx::Result<T>,
        patiently: impl FnOnce(Duration) -> hidx::Result<T>,
    ) -> Result<T> {
        match first {
            Err(Error::Locked { .. }) if self.wait => {
                terminal::note("waiting for another writer to finish");
                Ok(patiently(self.timeout.unwrap_or(Duration::MAX))?)
            }
            first => Ok(first?),
        }
    }
}

impl Writer {
    pub fn open(&self, options: Options) -> Result<Index> {
        interrupt::watch()?;
        let options = options.progress(progress::report);
        let index = (self.waiting).retry(open_noting_creation(&options, &self.path), |limit| {
            let options = options.wait(true).timeout(limit);
            options.open(&self.path)
        })?;
        if let Some(dropped) = index.dropped_commit() {
            terminal::warn(&dropped.to_string());
        }
        Ok(index)
    }

    /// Runs `change` in one transaction.
    pub fn change<T>(
        &self,
        options: Options,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.commit_with(options, |index| transaction(index, change))
    }

    /// Runs `commit`, which makes one commit or none. If it fails, an index made for it is removed.
    pub fn commit_with<T>(
        &self,
        options: Options,
        commit: impl FnOnce(&mut Index) -> Result<T>,
    ) -> Result<T> {
        let mut index = self.open(options)?;
        let outcome = commit(&mut index);
        // We still hold the lock, so no other writer's records can be in the file.
        if let Some(path) = interrupt::new_file().take()
            && outcome.is_err()
        {
            let _ = fs::remove_file(path);
        }
        let value = outcome?;

        // The change is durable, so nothing that goes wrong from here on is a failure.
        let trouble = index.maintenance_error().map(Error::to_string);
        let closing = index.close().err().map(|error| match error {
            Error::Maintenance { cause, .. } => cause.to_string(),
            other => other.to_string(),
        });
        if let Some(trouble) = closing.or(trouble) {
            terminal::warn(&format!(
                "the change is committed, but tidying up failed: {trouble}; \
                 remove the cause, then run `hidx compact`"
            ));
        }
        Ok(value)
    }
}

pub fn transaction<T>(
    index: &mut Index,
    change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
) -> Result<T> {
    index.transaction(|index| {
        let outcome = change(index);
        interrupt::before_commit();
        outcome
    })
}

fn open_noting_creation(options: &Options, path: &Path) -> hidx::Result<Index> {
    if !matches!(path.try_exists(), Ok(false)) {
        return options.open(path);
    }
    let mut new_file = interrupt::new_file();
    let index = options.open(path)?;
    // Another process may have created and filled it since we looked.
    if index.is_empty() {
        *new_file = fs::canonicalize(path).ok();
    }
    Ok(index)
}
