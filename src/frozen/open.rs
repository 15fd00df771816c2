//! Mapping a frozen file. The lookups know only bytes.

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
        Self::map(file, header, header.size() as usize)
    }

    /// Maps the first `len` bytes.
    pub(super) fn map(file: &File, header: Header, len: usize) -> Result<Self> {
        let map = View::new(Bytes::new(file, 0, len)?);
        Ok(Self::new(map, file.path(), header))
    }
}
