//! The entries for a new file's table that earlier turns have left in that file, past the room for
//! its log. Each piece of the table has a chain of chunks, the newest first.
//!
//! ```text
//! | CRC-32 4 | offset 8 and length 8 of the chunk before | bytes |
//! ```

use std::sync::Arc;

use crate::base::bytes::{u32_at, u64_at};
use crate::base::error::Result;
use crate::disk::{Appender, File, Spool};

const HEAD: usize = 20;

/// The offset and the length of a chunk, or zeros.
pub type Link = [u64; 2];

pub struct Runs {
    /// The newest chunk of each piece.
    pub heads: Vec<Link>,
    /// Where the next chunk goes, or 0 before the first.
    pub end: u64,
}

impl Runs {
    pub fn new(pieces: usize) -> Self {
        let heads = vec![[0; 2]; pieces];
        Self { heads, end: 0 }
    }

    /// Adds the entries of `spool`, and a last chunk with the heads and `more`, which it returns.
    pub fn save(&mut self, file: &Arc<File>, spool: &Spool, more: &[u8]) -> Result<Link> {
        let mut out = Appender::new(file, self.end);
        let mut push = |before: Link, bytes: &[u8]| {
            let body = [before.map(u64::to_le_bytes).as_flattened(), bytes].concat();
            let link = [out.position(), 4 + body.len() as u64];
            out.push(&crc32fast::hash(&body).to_le_bytes(), &mut |_, _| {})?;
            out.push(&body, &mut |_, _| {}).map(|()| link)
        };
        for (piece, head) in self.heads.iter_mut().enumerate() {
            spool.read(piece, |entries| match entries {
                [] => Ok(()),
                _ => push(*head, entries).map(|link| *head = link),
            })?;
        }
        let heads = self
            .heads
            .as_flattened()
            .iter()
            .flat_map(|n| n.to_le_bytes());
        let last = push([0; 2], &Vec::from_iter(heads.chain(more.iter().copied())))?;
        out.flush(&mut |_, _| {}).map(|()| last)
    }

    /// The runs that end with `last`, and what was saved with them.
    pub fn load(file: &File, pieces: usize, last: Link) -> Result<(Self, Vec<u8>)> {
        let (_, bytes) = chunk(file, last, file.size()?)?;
        let (heads, more) =
            (bytes.split_at_checked(16 * pieces)).ok_or_else(|| damaged(file, last))?;
        let heads = heads.chunks(16).map(|it| [0, 8].map(|at| u64_at(it, at)));
        let (heads, end) = (heads.collect(), last[0] + last[1]);
        Ok((Self { heads, end }, more.into()))
    }

    /// Shows the entries of a `piece`, several at a time.
    pub fn read(
        &self,
        file: &File,
        piece: usize,
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut link, mut end) = (self.heads[piece], self.end);
        while link != [0; 2] {
            let (before, bytes) = chunk(file, link, end)?;
            each(&bytes)?;
            (link, end) = (before, link[0]);
        }
        Ok(())
    }
}

/// The link and the bytes of a chunk that lies before `end`.
fn chunk(file: &File, link @ [at, len]: Link, end: u64) -> Result<(Link, Vec<u8>)> {
    if len < HEAD as u64 || len > end.saturating_sub(at).min(1 << 27) {
        return Err(damaged(file, link));
    }
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(at, &mut bytes)?;
    match crc32fast::hash(&bytes[4..]) == u32_at(&bytes, 0) {
        true => Ok(([4, 12].map(|at| u64_at(&bytes, at)), bytes.split_off(HEAD))),
        false => Err(damaged(file, link)),
    }
}

fn damaged(file: &File, [at, _]: Link) -> crate::base::error::Error {
    file.corrupt(at, "a temporary file was changed")
}
