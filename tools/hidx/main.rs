//! The `hidx` command. It uses the library's public API only.
//!
//! A row comes in through `input`, meets the index in `lookup` and leaves through `output`.
//! Each room imports only those below it:
//!
//! | Room | Job |
//! |---|---|
//! | `commands` | one file a command: its arguments, its help, and the order of its steps |
//! | `output` | standard output, and files that appear whole |
//! | `lookup` | what an index or a table has for some keys |
//! | `input` | files, streams and directories as records, keys, rows or Arrow's batches |
//! | `types` | `--map`, `--key-type` and `--value-type` |
//! | `process` | messages, exit codes, signals and threads |
//! | `formats` | bytes to cells and back, with no I/O |

mod commands;
mod formats;
mod input;
mod lookup;
mod output;
mod process;
mod types;

use std::process::ExitCode;

use clap::Parser;

use process::failure::{Code, Failure};
use process::{interrupt, terminal};

/// A fast, crash-safe hash index in one file
///
/// A live index takes changes from one writer at a time. A frozen index is read-only, smaller and
/// faster; it is one file, or a directory of shards. Keys and values are any bytes.
#[derive(Parser)]
#[command(
    name = "hidx",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  hidx load prices.hidx prices.csv --key sku --value price
  hidx get prices.hidx A-113
  hidx freeze prices.hidx frozen.hidx
  hidx get frozen.hidx --keys wanted.txt
  hidx join frozen.hidx orders.csv --on sku --as price

Exit codes:
  0  done
  1  the single key asked for was not found
  2  bad usage or bad input
  3  damaged, or not an index
  4  any other failure"
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(cli) => cli.command.run(),
        Err(error) if error.use_stderr() => {
            // The message quotes arguments, which may hold control codes.
            terminal::say(error.render().to_string().trim_end());
            return ExitCode::from(Code::BadInput as u8);
        }
        Err(help) => help.print().map_err(Failure::of_output),
    };
    interrupt::yield_to_signal();
    terminal::clear_progress();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
