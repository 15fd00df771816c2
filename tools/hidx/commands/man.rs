use std::fs;
use std::path::PathBuf;

use clap::{Args, CommandFactory};

use crate::process::failure::{Failure, Result};
use crate::process::terminal;
use crate::{Cli, output};

/// Print the manual page, or write one for each command
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx man | man -l -
  hidx man ~/.local/share/man/man1")]
pub struct Man {
    /// The directory for hidx.1, hidx-load.1 and the others
    dir: Option<PathBuf>,
}

impl Man {
    pub fn run(self) -> Result {
        if let Some(dir) = &self.dir {
            return fs::create_dir_all(dir)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), dir))
                .map_err(|error| Failure::of_io(&terminal::show(dir), error));
        }
        let mut page = Vec::new();
        let rendered = clap_mangen::Man::new(Cli::command()).render(&mut page);
        rendered.map_err(Failure::of_output)?;
        output::print(&page)
    }
}
