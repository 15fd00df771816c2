//! Records packed into one buffer, so that none needs an allocation of its own.

use super::{Result, Sink, check_lengths};

#[derive(Clone, Default)]
pub struct Batch {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

#[derive(Clone)]
struct Entry {
    line: u64,
    start: usize,
    key_len: u32,
    value_len: u32,
}

/// A key that knows where it stood in the input.
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub line: u64,
}

impl AsRef<[u8]> for Key<'_> {
    fn as_ref(&self) -> &[u8] {
        self.bytes
    }
}

impl Batch {
    /// The memory that the records take.
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(self.entries.as_slice())
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key<'_>, &[u8])> + Clone {
        self.entries.iter().map(|entry| {
            let (bytes, rest) = self.bytes[entry.start..].split_at(entry.key_len as usize);
            let line = entry.line;
            (Key { bytes, line }, &rest[..entry.value_len as usize])
        })
    }
}

impl Sink for Batch {
    #[inline]
    fn record(&mut self, line: u64, key: &[u8], value: &[u8]) -> Result<()> {
        check_lengths(line, key.len(), value.len())?;
        self.entries.push(Entry {
            line,
            start: self.bytes.len(),
            key_len: key.len() as u32,
            value_len: value.len() as u32,
        });
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        Ok(())
    }
}
