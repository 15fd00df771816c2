//! What is to change among a draft's records: which go, and which follow another of their key.

use std::path::{Path, PathBuf};

use super::settings::Settings;
use super::stage::BINS;
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::disk::{Spool, Staged, Staging};

/// So many edits may always be held at once.
const CROWD: usize = 1 << 15;

/// A further value of a key: its record, and where the link to the next one is kept, plus 1.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Link {
    pub offset: u64,
    next: u64,
}

impl Link {
    pub const END: Self = Self { offset: 0, next: 0 };

    fn encode(self) -> [[u8; 8]; 2] {
        [self.offset, self.next].map(u64::to_le_bytes)
    }

    fn decode(bytes: &[u8]) -> Self {
        let (offset, next) = (u64_at(bytes, 0), u64_at(bytes, 8));
        Self { offset, next }
    }
}

/// Changes to a draft, taken in any order. Each is a record's offset and the link to the values
/// that follow it, or [`Link::END`] to leave it out where it stands.
pub struct EditList {
    /// Binned by offset.
    spool: Spool,
    bin_len: usize,
    links: Option<Staging>,
    beside: PathBuf,
}

impl EditList {
    /// For a draft of `len` bytes at `path`.
    pub fn new(path: &Path, len: usize, settings: &Settings) -> Self {
        Self {
            spool: settings.spool(BINS, path),
            bin_len: len.div_ceil(BINS),
            links: None,
            beside: path.into(),
        }
    }

    #[inline]
    pub fn skip(&mut self, offset: u64) -> Result<()> {
        self.follow(offset, Link::END)
    }

    #[inline]
    pub fn follow(&mut self, offset: u64, link: Link) -> Result<()> {
        let [record, next] = link.encode();
        let bin = offset as usize / self.bin_len;
        self.spool
            .push(bin, [&offset.to_le_bytes(), &record, &next])
    }

    /// The link to the record at `offset`, and from there on to `rest`.
    pub fn link(&mut self, offset: u64, rest: Link) -> Result<Link> {
        if rest == Link::END {
            return Ok(Link { offset, next: 0 });
        }
        let links = match &mut self.links {
            Some(links) => links,
            none => none.insert(Staging::new(&self.beside, 64 << 20)?),
        };
        let next = links.position() + 1;
        links.push([rest.encode().as_flattened(), &[], &[]])?;
        Ok(Link { offset, next })
    }

    pub fn finish(self) -> Result<Edits> {
        Ok(Edits {
            spool: self.spool,
            bin_len: self.bin_len,
            links: self.links.map(Staging::finish).transpose()?,
        })
    }
}

pub struct Edits {
    spool: Spool,
    bin_len: usize,
    links: Option<Staged>,
}

impl Edits {
    /// The link that follows `link`.
    #[inline]
    pub fn after(&self, link: Link) -> Link {
        let links = self.links.as_ref().filter(|_| link.next != 0);
        links.map_or(Link::END, |links| Link::decode(links.at(link.next - 1)))
    }

    pub fn cursor(&self) -> Cursor<'_> {
        Cursor {
            edits: self,
            coming: Vec::new(),
            loaded_to: 0,
        }
    }
}

/// Goes through the edits by offset.
pub struct Cursor<'a> {
    pub edits: &'a Edits,
    /// Those before `loaded_to`, the next one last.
    coming: Vec<(u64, Link)>,
    loaded_to: usize,
}

impl Cursor<'_> {
    /// The edit of the record at `offset`. It must be asked of each record in turn.
    #[inline(always)]
    pub fn take(&mut self, offset: usize) -> Result<Option<Link>> {
        if offset >= self.loaded_to {
            self.load(offset)?;
        }
        let edit = self.coming.pop_if(|edit| edit.0 == offset as u64);
        Ok(edit.map(|edit| edit.1))
    }

    /// The link of an edit that comes soon, for prefetching.
    #[inline]
    pub fn ahead(&self) -> Option<Link> {
        Some(self.coming.iter().nth_back(8)?.1)
    }

    /// Takes the next edits from `offset` on. Where tiny records crowd into one bin, it reads that
    /// bin up to two dozen times rather than hold it all.
    #[cold]
    fn load(&mut self, offset: usize) -> Result<()> {
        let Edits { spool, bin_len, .. } = self.edits;
        let (bin, most) = (offset / bin_len, (bin_len / 48).max(CROWD));
        self.loaded_to = (bin + 1) * bin_len;
        spool.read(bin, |chunk| {
            for edit in chunk.chunks_exact(24) {
                let at = u64_at(edit, 0);
                if (offset..self.loaded_to).contains(&(at as usize)) {
                    self.coming.push((at, Link::decode(&edit[8..])));
                }
                if self.coming.len() == 2 * most {
                    let (_, cut, _) = self.coming.select_nth_unstable_by_key(most, |edit| edit.0);
                    self.loaded_to = cut.0 as usize;
                    self.coming.truncate(most);
                }
            }
            Ok::<_, Error>(())
        })?;
        (self.coming).sort_unstable_by_key(|edit| std::cmp::Reverse(edit.0));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowded_bin_is_read_in_parts() {
        const BIN: usize = 12 * CROWD;
        let dir = tempfile::tempdir().unwrap();
        let settings = crate::BuildOptions::new().settings;
        let mut edits = EditList::new(&dir.path().join("f"), BINS * BIN, &settings);
        let scattered = (0..BIN).map(|n| n * 7919 % BIN * 2);
        scattered.for_each(|offset| edits.skip(offset as u64).unwrap());
        let edits = edits.finish().unwrap();
        let mut cursor = edits.cursor();
        for offset in 0..3 * BIN {
            let found = cursor.take(offset).unwrap().is_some();
            assert_eq!(found, offset % 2 == 0 && offset < 2 * BIN, "{offset}");
            assert!(cursor.coming.capacity() <= 2 * CROWD);
        }
    }
}
