use std::path::PathBuf;
use std::time::SystemTime;

use bytesize::ByteSize;
use clap::Args;
use hidx::Generation;
use serde_json::json;

use crate::output;
use crate::process::failure::Result;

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
                     ..
                 }| {
                    output::print_json(&json!({
                        "generation": number, "time": utc(*time), "origin": origin.to_string(),
                        "keys": stats.keys, "values": stats.values, "file_bytes": stats.file_bytes,
                        "deltas": stats.deltas,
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
        } in all
        {
            let [number, keys, deltas] =
                [number, stats.keys, stats.deltas.into()].map(|it| it.to_string());
            let size = ByteSize(stats.file_bytes).to_string();
            text += &line([number, utc(time), origin.to_string(), keys, deltas, size]);
        }
        output::print(text.as_bytes())
    }
}

fn utc(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}
