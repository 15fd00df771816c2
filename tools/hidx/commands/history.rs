use std::path::PathBuf;
use std::time::SystemTime;

use bytesize::ByteSize;
use clap::Args;
use hidx::Generation;
use serde_json::json;

use crate::output;
use crate::process::failure::Result;
use crate::process::terminal;

/// List the generations that a sharded index has kept, from the oldest to the present one
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx history users.d
  hidx history s3://shop/users --json")]
pub struct History {
    /// The sharded index, or its URL
    index: PathBuf,
    /// Print a JSON object for each generation, one a line
    #[arg(long)]
    json: bool,
}

impl History {
    pub fn run(self) -> Result {
        let all = hidx::history(&self.index)?;
        if self.json {
            return all.iter().try_for_each(
                |Generation {
                     number,
                     time,
                     origin,
                     stats,
                     keep,
                     keep_for,
                     ..
                 }| {
                    output::print_json(&json!({
                        "generation": number, "time": utc(*time), "origin": origin.to_string(),
                        "keys": stats.keys, "values": stats.values, "file_bytes": stats.file_bytes,
                        "deltas": stats.deltas, "keep": keep, "keep_for": keep_for.as_secs_f64(),
                    }))
                },
            );
        }
        let line = |[number, time, origin, keys, deltas, size]: [String; 6]| {
            format!("{number:>10}  {time:20}  {origin:10}  {keys:>12}  {deltas:>6}  {size:>10}\n")
        };
        let mut text =
            line(["generation", "time", "origin", "keys", "deltas", "size"].map(Into::into));
        for Generation {
            number,
            time,
            origin,
            stats,
            ..
        } in &all
        {
            let [number, keys, deltas] =
                [*number, stats.keys, stats.deltas.into()].map(|it| it.to_string());
            let size = ByteSize(stats.file_bytes).to_string();
            text += &line([number, utc(*time), origin.to_string(), keys, deltas, size]);
        }
        output::print(text.as_bytes())?;
        if let Some(Generation { keep, keep_for, .. }) = all.last() {
            let time = humantime::format_duration(*keep_for);
            terminal::summary(&format!(
                "it keeps as with --keep {keep} --keep-for '{time}'"
            ));
        }
        Ok(())
    }
}

fn utc(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}
