//! Opening a live index and changing it, all or nothing.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use hidx::parts::{Change, Edit, Selector, clock};
use hidx::{DroppedCommit, Error, Index, Options, SharedIndex, Transaction};

use crate::process::failure::Result;
use crate::process::{interrupt, progress, terminal};
use crate::types::{MapName, Types};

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
    /// Wait for other writers however long they take [default: 30s for a live index, else not at all]
    #[arg(long)]
    pub wait: bool,
    /// Wait for other writers up to this long, such as 0s, 90s or 10m
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
}

/// The arguments that say where records go, and for how long.
#[derive(Args)]
pub struct Placing {
    #[command(flatten)]
    pub map: MapName,
    /// Have the keys expire after this time, such as 90s, 10m or 7d
    #[arg(long, value_name = "TIME", value_parser = parse_ttl)]
    pub ttl: Option<Duration>,
}

/// A bare number is seconds. No time at all would remove the keys, which nobody means.
pub fn parse_ttl(text: &str) -> std::result::Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|it| Duration::try_from_secs_f64(it).ok());
    match seconds.map_or_else(|| humantime::parse_duration(text), Ok) {
        Ok(time) if time.as_millis() == 0 => Err("give at least 1ms, or leave it out".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

impl Placing {
    pub fn deadline(&self) -> u64 {
        self.ttl.map_or(clock::NEVER, clock::deadline_after)
    }

    /// Makes the map unless it is there.
    pub fn open(&self, all: &mut impl Edit, given: &Types) -> Result<Selector> {
        let map = given.selector(&self.map);
        all.change_map(&map, Change::Create)?;
        Ok(map)
    }
}

impl Waiting {
    /// The limit, if one was asked for.
    pub fn limit(self) -> Option<Duration> {
        self.timeout.or(self.wait.then_some(Duration::MAX))
    }
}

impl Writer {
    /// For a handle that waits for its turn.
    pub fn patient(&self, options: Options) -> Options {
        let limit = self.waiting.limit().unwrap_or(hidx::DEFAULT_TIMEOUT);
        options.wait(true).timeout(limit).progress(progress::report)
    }

    /// It has the turn until it is closed.
    fn open(&self, options: Options) -> Result<Index> {
        interrupt::watch()?;
        let options = self.patient(options);
        let index = match open_noting_creation(&options.clone().wait(false), &self.path) {
            Err(Error::Locked { .. }) => options.open(&self.path)?,
            first => first?,
        };
        warn_of(index.dropped_commit());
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
            let _ = hidx::parts::take_back(&path);
        }
        let value = outcome?;

        // The change is durable, so nothing that goes wrong from here on is a failure.
        let trouble = index.maintenance_error().map(Error::to_string);
        // As one of many writers, it does only its share of maintenance.
        let closed = index.into_shared().and_then(SharedIndex::close);
        let closing = closed.err().map(|error| match error {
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

pub fn warn_of(dropped: Option<&DroppedCommit>) {
    dropped.inspect(|dropped| terminal::warn(&dropped.to_string()));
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
    if index.stats().record_bytes == 0 {
        *new_file = fs::canonicalize(path).ok();
    }
    Ok(index)
}
