//! Finding the last whole commit. Opening, recovery and refreshing all start here.

use super::header::{COPIES, Copies, Header, Stamp, Standing};
use super::record::{Stream, chain};
use crate::base::error::Result;
use crate::disk::File;

pub struct LastCommit {
    pub header: Header,
    /// The copy that holds it.
    pub copy: usize,
    /// Whether a newer header was passed over because its records are not all there.
    pub dropped_commit: bool,
    pub copies: Copies,
}

impl LastCommit {
    /// Reads the headers and picks the newest whose records are all in the file.
    /// `known` is a state of this file that was found before, and need not be checked again.
    pub fn find(file: &File, known: Option<&Header>) -> Result<Self> {
        let copies = Copies::read(file)?;
        // The one copy left could be any number of commits old.
        if let [first, _, ..] = copies.damaged[..] {
            return Err(file.corrupt(first, "two of the three headers are damaged"));
        }
        // After the headers, so that it covers what they speak of.
        let size = file.size()?;
        let (_, newest) = copies.intact[0];
        if size < newest.synced {
            return Err(file.corrupt(size, "the file is cut short"));
        }
        for (rank, &(copy, header)) in copies.intact.iter().enumerate() {
            // Falling back may drop only what was not yet durable.
            if (newest.synced..=size).contains(&header.end) && is_whole(file, &header, known)? {
                return Ok(Self {
                    header,
                    copy,
                    dropped_commit: rank > 0,
                    copies,
                });
            }
        }
        // The damage is somewhere in the records that those headers do not call synced.
        let tried = copies.intact.iter().filter(|c| c.1.end >= newest.synced);
        let offset = tried.map(|c| c.1.synced).min().unwrap_or(newest.synced);
        Err(file.corrupt(offset, "no header matches the end of the log"))
    }

    /// For `copies` that running writers have left. Those write a header after its records.
    pub fn newest_of(copies: Copies) -> Self {
        let (copy, header) = copies.intact[0];
        Self {
            header,
            copy,
            dropped_commit: false,
            copies,
        }
    }

    /// Whether there is no trace of a power cut or of damage.
    pub fn is_clean(&self) -> bool {
        !self.dropped_commit && self.copies.intact.len() == COPIES
    }

    pub fn stamp(&self) -> Stamp {
        match self.is_clean() {
            true => self.copies.stamp(),
            false => Stamp::NONE,
        }
    }

    /// The last commit that is not still being synced. `None` if the copies were read at moments
    /// too far apart to tell.
    pub fn returned(&self) -> Option<Header> {
        // Nothing but its mark can be half written beside such a commit.
        if self.header.standing != Standing::Syncing || !self.is_clean() {
            return Some(self.header);
        }
        let before = self.copies.intact[1].1;
        let follows = before.sequence + 1 == self.header.sequence && self.header.continues(&before);
        follows.then_some(before)
    }
}

/// Whether the records written along with `header`, under the same sync, are all there.
pub fn is_whole(file: &File, header: &Header, known: Option<&Header>) -> Result<bool> {
    let (mut at, mut sum) = match known {
        Some(known) if known.synced == header.synced && known.end <= header.end => {
            (known.end, known.chain)
        }
        _ => (header.synced, 0),
    };
    let mut buffer = vec![0; (header.end - at).clamp(64, 1 << 16) as usize];
    let mut stream = Stream::new(file, header.seed, &mut buffer);
    while at < header.end {
        let Some(record) = stream.record(at)? else {
            return Ok(false);
        };
        (at, sum) = (record.end, chain(sum, record.crc));
    }
    Ok(at == header.end && sum == header.chain)
}
