//! The `hidx` command. It uses the library's public API only.

mod commands;
mod destination;
mod failure;
mod formats;
mod input;
mod interrupt;
mod join;
mod key_list;
mod output;
mod pairs;
mod printer;
mod progress;
mod records;
mod relay;
mod sheet_input;
mod table;
mod terminal;
mod types;
mod writer;

use std::process::ExitCode;

use clap::Parser;

use failure::{Code, Failure};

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
