//! The commands, one to a file. Each one's doc comment is its help text.

mod backup;
mod build;
mod compact;
mod completions;
mod del;
mod diff;
mod dump;
mod dump_parquet;
mod expire;
mod freeze;
mod get;
mod get_keys;
mod history;
mod join;
mod keeping;
mod load;
mod man;
mod map;
mod put;
mod repair;
mod restore;
mod stat;
mod target;
mod thaw;
mod update;
mod updating;
mod verify;
mod writer;

use clap::Subcommand;

use crate::process::failure::Result;
use crate::process::progress;

#[derive(Subcommand)]
pub enum Command {
    Load(load::Load),
    Build(build::Build),
    Update(update::Update),
    Freeze(freeze::Freeze),
    Thaw(thaw::Thaw),
    Get(get::Get),
    Join(join::Join),
    Put(put::Put),
    Del(del::Del),
    Expire(expire::Expire),
    Map(map::Map),
    Dump(dump::Dump),
    Verify(verify::Verify),
    Stat(stat::Stat),
    History(history::History),
    Diff(diff::Diff),
    Restore(restore::Restore),
    Compact(compact::Compact),
    Repair(repair::Repair),
    Completions(completions::Completions),
    Man(man::Man),
}

impl Command {
    pub fn run(self) -> Result {
        match self {
            Self::Load(command) => command.run(),
            Self::Build(command) => command.run(),
            Self::Update(command) => command.run(),
            Self::Freeze(command) => command.run(),
            Self::Thaw(command) => command.run(),
            Self::Get(command) => command.run(),
            Self::Join(command) => command.run(),
            Self::Put(command) => command.run(),
            Self::Del(command) => command.run(),
            Self::Expire(command) => command.run(),
            Self::Map(command) => command.run(),
            Self::Dump(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Stat(command) => command.run(),
            Self::History(command) => command.run(),
            Self::Diff(command) => command.run(),
            Self::Restore(command) => command.run(),
            Self::Compact(command) => command.run(),
            Self::Repair(command) => command.run(),
            Self::Completions(command) => command.run(),
            Self::Man(command) => command.run(),
        }
    }
}

/// The options for a live index that may be created.
fn live_options(seed: Option<u64>) -> hidx::Options {
    let options = hidx::Options::new().progress(progress::report);
    match seed {
        Some(seed) => options.seed(seed),
        None => options,
    }
}
