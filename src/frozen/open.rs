//! Mapping a frozen file. The lookups know only bytes.

use std::path::Path;

use super::file::Frozen;
use super::header::Header;
use crate::base::error::Result;
use crate::base::header::LEN;
use crate::base::view::View;
use crate::disk::{Bytes, File};

impl Frozen {
    pub fn read_header(file: &File) -> Result<Header> {
        Header::decode(file.read_at(0, &mut [0; LEN])?, file.path(), 0)
    }

    /// Reads only the header. The map outlives the descriptor.
    pub fn open(file: &File) -> Result<Self> {
        let header = Self::read_header(file)?;
        header.check_size(file.size()?, file.path())?;
        Self::map(file, 0, header, header.size() as usize)
    }

    /// The one at `start` in the `pack` at `path`, which has room for it, if it has this `header`.
    pub fn within(pack: &View, start: usize, path: &Path, header: &Header) -> Result<Self> {
        let mut found = Self::new(
            pack.slice(start..start + header.size() as usize),
            path,
            *header,
        );
        found.blocks.start = start as u64;
        match found.map.for_lookup()[..LEN] == header.encode() {
            true => Ok(found),
            false => Err(found.corrupt(0, "a delta's header is not the one in the manifest")),
        }
    }

    /// Maps `len` bytes from `start`, which the file must have.
    pub(super) fn map(file: &File, start: u64, header: Header, len: usize) -> Result<Self> {
        let map = View::new(Bytes::new(file, start, len)?);
        let mut found = Self::new(map, file.path(), header);
        found.blocks.start = start;
        Ok(found)
    }
}
