use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::process::failure::Result;
use crate::{Cli, output};

/// Print a shell's completion script
#[derive(Args)]
#[command(after_help = "\
Example:
  hidx completions bash > ~/.local/share/bash-completion/completions/hidx")]
pub struct Completions {
    /// The shell to write for
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "hidx", &mut script);
        output::print(&script)
    }
}
