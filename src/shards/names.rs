//! What the files in the directory of a sharded index are called.
//!
//! A frozen file's name follows from its header. So a new generation is written beside the old
//! one, and replacing the manifest switches from one to the other at once.

use std::path::{Path, PathBuf};

use crate::base::hash::Seed;
use crate::frozen::header::Header;

/// The name of the manifest in the directory of a sharded index.
pub const MANIFEST: &str = "manifest";
/// Generations are far from overflowing, whatever someone has called a file.
pub const MAX_NUMBER: u64 = 1 << 60;

/// A name that hidx gives, taken apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Name {
    Manifest,
    /// The copy of a generation's manifest, by its number.
    Kept(u64),
    /// One that was about to be published under this number, with its digest.
    Pending(u64, u64),
    /// Several small deltas, end to end.
    Pack(u64),
    /// These three have the file's tag.
    Base(u32, u64),
    Delta(u32, u64),
    Dictionary(u64),
}

impl Name {
    /// That of a shard's base or delta.
    pub fn of(shard: u32, header: &Header) -> Self {
        match header.is_delta() {
            true => Self::Delta(shard, header.tag()),
            false => Self::Base(shard, header.tag()),
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let tag = |it: &str| u64::from_str_radix(it.strip_suffix(".hidx")?, 16).ok();
        let number = |it: &str| it.parse().ok().filter(|&n| n < MAX_NUMBER);
        let mut words = text.split('-');
        let name = match (words.next()?, words.next(), words.next()) {
            (MANIFEST, None, _) => Self::Manifest,
            (MANIFEST, Some(_), None) => Self::Kept(kept_number(text)?),
            ("pending", Some(n), Some(end)) => Self::Pending(number(n)?, tag(end)?),
            ("pack", Some(end), None) => Self::Pack(tag(end)?),
            ("shard", Some(n), Some(end)) => Self::Base(n.parse().ok()?, tag(end)?),
            ("delta", Some(n), Some(end)) => Self::Delta(n.parse().ok()?, tag(end)?),
            ("dictionary", Some(end), None) => Self::Dictionary(tag(end)?),
            _ => return None,
        };
        (name.text() == text).then_some(name)
    }

    pub fn text(self) -> String {
        match self {
            Self::Manifest => MANIFEST.into(),
            Self::Kept(number) => format!("{MANIFEST}-{number:06}"),
            Self::Pending(number, tag) => format!("pending-{number:06}-{tag:016x}.hidx"),
            Self::Pack(tag) => format!("pack-{tag:016x}.hidx"),
            Self::Base(shard, tag) => format!("shard-{shard:05}-{tag:016x}.hidx"),
            Self::Delta(shard, tag) => format!("delta-{shard:05}-{tag:016x}.hidx"),
            Self::Dictionary(tag) => format!("dictionary-{tag:016x}.hidx"),
        }
    }

    pub fn within(self, dir: &Path) -> PathBuf {
        dir.join(self.text())
    }

    /// Whether it is one of the files that manifests name.
    pub fn has_records(self) -> bool {
        !matches!(self, Self::Manifest | Self::Kept(_) | Self::Pending(..))
    }
}

/// What a file of `shard` goes by until its header is known.
pub fn attempt(dir: &Path, shard: u32) -> PathBuf {
    Name::Base(shard, Seed::random().0).within(dir)
}

/// The number of the generation that was kept under this name.
pub fn kept_number(name: &str) -> Option<u64> {
    let digits = name.strip_prefix(MANIFEST)?.strip_prefix('-')?;
    let is_padded = digits.len() == 6 || digits.len() > 6 && !digits.starts_with('0');
    let number = digits.parse().ok().filter(|&it| it < MAX_NUMBER);
    number.filter(|_| is_padded && !digits.starts_with('+'))
}

pub fn is_pending(name: &str) -> bool {
    name.starts_with("pending") && Name::parse(name).is_some()
}

const UPLOAD: &str = ".hidx-upload";

/// That of a temporary file in a store.
pub fn upload_name() -> String {
    format!(".{:016x}{UPLOAD}", Seed::random().0)
}

pub fn is_upload(name: &str) -> bool {
    let digits = name
        .strip_prefix('.')
        .and_then(|it| it.strip_suffix(UPLOAD));
    digits.is_some_and(|it| it.len() == 16 && it.bytes().all(|it| it.is_ascii_hexdigit()))
}
