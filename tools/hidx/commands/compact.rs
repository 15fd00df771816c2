use bytesize::ByteSize;
use clap::Args;
use hidx::Options;

use super::writer::Writer;
use crate::process::failure::Result;
use crate::process::terminal::{self, show};

/// Rebuild a live index without its replaced and removed records
#[derive(Args)]
#[command(after_help = "Example:\n  hidx compact words.hidx --wait")]
pub struct Compact {
    #[command(flatten)]
    writer: Writer,
}

impl Compact {
    pub fn run(self) -> Result {
        let mut index = self.writer.open(Options::new().create(false))?;
        let before = ByteSize(index.stats().file_bytes);
        index.compact()?;
        let after = ByteSize(index.stats().file_bytes);
        index.close()?;
        let path = show(&self.writer.path);
        terminal::summary(&format!("{path} went from {before} to {after}"));
        Ok(())
    }
}
