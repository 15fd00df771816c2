//! What the commands that make a generation say of the earlier ones.

use std::time::Duration;

use clap::Args;

use crate::process::terminal;

#[derive(Args)]
pub struct Keeping {
    /// Have the shards keep at least this many earlier generations from now on [default: as before,
    /// or 1]
    #[arg(long, value_name = "N")]
    pub keep: Option<u32>,
    /// And also those that were in use within this time, such as 90s, 30m, 12h or 7d [default: as
    /// before, or 1d]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub keep_for: Option<Duration>,
}

impl Keeping {
    pub fn is_given(&self) -> bool {
        self.keep.is_some() || self.keep_for.is_some()
    }
}

/// Such as "generations 3 to 5 and 8", for `numbers` that are in order.
pub fn generations(numbers: &[u64]) -> String {
    let run = |it: &[u64]| match it {
        [first, _, .., last] => vec![format!("{first} to {last}")],
        _ => it.iter().map(u64::to_string).collect(),
    };
    let mut runs = Vec::from_iter(numbers.chunk_by(|a, b| a + 1 == *b).flat_map(run));
    let (last, plural) = (
        runs.pop().unwrap_or_default(),
        if numbers.len() > 1 { "s" } else { "" },
    );
    match runs.is_empty() {
        true => format!("generation{plural} {last}"),
        false => format!("generations {} and {last}", runs.join(", ")),
    }
}

/// Says it in a script too, since they are gone for good.
pub fn tell(removed: &[u64], warning: Option<&String>) {
    warning.iter().for_each(|it| terminal::warn(it));
    if !removed.is_empty() {
        terminal::note(&format!("removed {}", generations(removed)));
    }
}
