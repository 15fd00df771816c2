use clap::Args;
use hidx::UpdateOptions;

use super::updating::Updating;
use crate::process::failure::Result;
use crate::process::interrupt;

/// Go back to an earlier generation of a sharded index
///
/// This publishes a new generation with that one's content, and removes none, so it can be
/// undone in the same way.
#[derive(Args)]
#[command(after_help = "Example:\n  hidx history users.d\n  hidx restore users.d 7")]
pub struct Restore {
    #[command(flatten)]
    index: Updating,
    /// One of the numbers that `hidx history` lists
    generation: u64,
}

impl Restore {
    pub fn run(self) -> Result {
        let updater = self.index.open(UpdateOptions::new())?;
        interrupt::before_commit();
        let report = updater.restore(self.generation)?;
        self.index
            .summarize(&format!("restored generation {}", self.generation), &report);
        Ok(())
    }
}
