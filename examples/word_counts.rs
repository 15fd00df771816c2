//! Keeps running word counts across runs. Each file is counted wholly or not at all.
//!
//! ```text
//! cargo run --example word_counts -- counts.hidx README.md docs/design.md
//! ```

use std::error::Error;

use hidx::Index;

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args_os().skip(1);
    let path = args.next().ok_or("usage: word_counts INDEX [TEXT]...")?;
    let mut index = Index::open(path)?.typed::<String, u64>();
    for path in args {
        let text = std::fs::read_to_string(path)?.to_lowercase();
        index.transaction(|index| {
            for word in text
                .split(|c: char| !c.is_alphabetic())
                .filter(|w| !w.is_empty())
            {
                index.update(word, |seen| Some(seen.unwrap_or(0) + 1))?;
            }
            Ok::<_, hidx::Error>(())
        })?;
    }

    let mut words = index.iter().collect::<hidx::Result<Vec<_>>>()?;
    words.sort_by_key(|&(word, count)| std::cmp::Reverse((count, word)));
    for (word, count) in words.iter().take(10) {
        println!("{count:8} {}", word.escape_debug());
    }
    Ok(index.close()?)
}
