//! What some rows have shown of their keys, for the warnings at the end.

use super::Index;
use crate::formats::keys::misspelling;
use crate::formats::literal::quote;
use crate::process::terminal::{self, count};

#[derive(Default)]
pub struct Seen {
    /// The rows that had a match.
    pub matched: u64,
    pub first_key: Option<Vec<u8>>,
    /// Cells that are no value of the key's type.
    pub unread: Cells,
}

/// How many there are, and the first.
#[derive(Default)]
pub struct Cells {
    count: u64,
    first: Option<Sample>,
}

struct Sample {
    /// The row within its piece, until the caller makes it the line.
    place: u64,
    /// Which of the key's columns.
    part: usize,
    text: Vec<u8>,
}

impl Cells {
    #[cfg(feature = "table")]
    pub fn add(&mut self, row: usize, part: usize, text: &[u8]) {
        self.count += 1;
        let place = row as u64;
        if self.first.as_ref().is_none_or(|it| place < it.place) {
            let text = text.into();
            self.first = Some(Sample { place, part, text });
        }
    }

    fn merge(&mut self, later: Self) {
        self.count += later.count;
        self.first = self.first.take().or(later.first);
    }
}

impl Seen {
    pub fn merge(&mut self, later: Self) {
        self.matched += later.matched;
        self.first_key = self.first_key.take().or(later.first_key);
        self.unread.merge(later.unread);
    }

    /// Turns the samples' rows into lines.
    pub fn locate(&mut self, line_of: impl Fn(usize) -> u64) {
        if let Some(sample) = &mut self.unread.first {
            sample.place = line_of(sample.place as usize);
        }
    }

    /// Warns of the odd cells of the input `name`. `on` names the key's columns there, and
    /// `types` has their types in the table.
    pub fn warn_of_cells(&self, name: &str, on: &[String], types: &[String]) {
        if let Some(Sample { place, part, text }) = &self.unread.first {
            let (text, column) = (quote(text), quote(on[*part].as_bytes()));
            let (kind, cells) = (&types[*part], count(self.unread.count, "cell"));
            terminal::warn(&format!(
                "{name}: line {place}: {text} in the column {column} cannot be read as the key's \
                 type, {kind}, and matches nothing ({cells} in all)"
            ));
        }
    }

    /// Why nothing may have matched: the input's first key beside one of the index.
    pub fn explain(&self, index: &Index, on: &[String], types: &[String]) -> String {
        let on = Vec::from_iter(on.iter().map(|name| quote(name.as_bytes()))).join(", ");
        let Some(first) = &self.first_key else {
            return format!("every row's {on} is empty or null; check --on");
        };
        let stored = match index.samples(1).unwrap_or_default().first() {
            Some(key) if types.is_empty() => format!("has keys such as {}", quote(key)),
            Some(key) => {
                format!("has keys of {}, such as {}", types.join(", "), quote(key))
            }
            _ => "is empty".into(),
        };
        let doubt = misspelling(first).map_or(String::new(), |it| format!("; {it}"));
        format!(
            "the first {on} is {}, and the index {stored}{doubt}",
            quote(first)
        )
    }
}
