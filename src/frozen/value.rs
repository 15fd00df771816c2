//! A value as it is stored, and the further values of its key.

use std::fmt;
use std::iter::FusedIterator;

use super::file::Frozen;
use crate::base::error::{Error, Result};
use crate::base::pair::{CODED, MORE, Record};
use crate::base::view::View;
use crate::disk::clock;

/// In a value's place: once decoded, it starts with a deadline that is no part of it.
const TIMED: u64 = 1 << 63;

/// A value that has been found, in an index of any kind; see [`Reader::find`](crate::Reader::find).
///
/// It is a few words that borrow from the reader. Nothing is decoded until it is read.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    stored: &'a [u8],
    /// `None` will do for a value without flags.
    file: Option<&'a Frozen>,
    /// Where its record ends, above the record's two flags. 32 bits would end at 1 GiB.
    place: u64,
}

impl<'a> Value<'a> {
    /// A key's only value, which is not coded.
    #[inline(always)]
    pub(crate) fn plain(stored: &'a [u8]) -> Self {
        let (file, place) = (None, 0);
        Self {
            stored,
            file,
            place,
        }
    }

    #[inline(always)]
    pub(super) fn new(stored: &'a [u8], flags: u8, file: &'a Frozen, end: usize) -> Self {
        let (file, place) = (Some(file), (end as u64) << 2 | u64::from(flags));
        Self {
            stored,
            file,
            place,
        }
    }

    /// The bytes in the file, which are the value unless the index is compressed.
    #[inline(always)]
    pub(crate) fn stored(self) -> &'a [u8] {
        self.stored
    }

    #[inline(always)]
    pub(super) fn end(self) -> usize {
        ((self.place & !TIMED) >> 2) as usize
    }

    #[inline(always)]
    pub(crate) fn is_coded(self) -> bool {
        self.flagged(CODED).is_some()
    }

    /// See [`Record::removal`].
    #[inline(always)]
    pub(crate) fn is_removal(self) -> bool {
        self.stored.is_empty() && self.is_coded()
    }

    /// Its record as it is stored, with `key` unless that is left out.
    #[inline]
    pub(crate) fn record(self, key: &'a [u8]) -> Record<'a> {
        let (flags, value) = (self.place as u8 & (CODED | MORE), self.stored);
        Record { flags, key, value }
    }

    /// The length of its bytes, which takes no decoding.
    #[inline]
    pub(crate) fn len(self) -> Result<usize> {
        match self.flagged(CODED) {
            Some(file) => Ok(file.dictionary()?.decoded_len(self.stored) - self.skipped()),
            None => Ok(self.stored.len()),
        }
    }

    /// Cuts off the deadline that the values of a map with deadlines start with.
    #[inline]
    pub(crate) fn split_deadline(self) -> Result<(Self, u64), Box<Error>> {
        let (mut buffer, mut value) = (Vec::new(), self);
        let Some((deadline, _)) = clock::split(self.read(&mut buffer)?) else {
            let path = self.file.map_or("".as_ref(), Frozen::path);
            return Err(
                Error::corrupt(path, self.end() as u64, "a value lacks its deadline").into(),
            );
        };
        match self.is_coded() {
            true => value.place |= TIMED,
            false => value.stored = &self.stored[clock::LEN..],
        }
        Ok((value, deadline))
    }

    /// Of the decoded bytes.
    #[inline(always)]
    fn skipped(self) -> usize {
        if self.place & TIMED == 0 {
            0
        } else {
            clock::LEN
        }
    }

    /// The file, if the record has this flag.
    #[inline(always)]
    fn flagged(self, flag: u8) -> Option<&'a Frozen> {
        self.file.filter(|_| self.place as u8 & flag != 0)
    }

    /// The value's bytes: lent from the mapped file if they stand there plain, and else decoded
    /// into `buffer`. Pass the same buffer each time, and nothing is allocated once it has grown
    /// to the longest value. What it holds before and after the call means nothing.
    ///
    /// # Errors
    /// [`Corrupt`](crate::Error::Corrupt) if the value or the dictionary is damaged.
    #[inline]
    pub fn read<'b>(self, buffer: &'b mut Vec<u8>) -> Result<&'b [u8]>
    where
        'a: 'b,
    {
        let Some(file) = self.flagged(CODED) else {
            return Ok(self.stored);
        };
        let end = file.decode(self, buffer, 0).map_err(|error| *error)?;
        Ok(&buffer[self.skipped()..end])
    }

    /// Adds the value's bytes to the end of `out`.
    ///
    /// # Errors
    /// As for [`read`](Self::read). `out` is then as it was.
    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) -> Result<()> {
        let Some(file) = self.flagged(CODED) else {
            out.extend_from_slice(self.stored);
            return Ok(());
        };
        let start = out.len();
        let end = file.decode(self, out, start);
        out.truncate(*end.as_ref().unwrap_or(&start));
        end.map_err(|error| *error)?;
        if self.skipped() > 0 {
            out.drain(start..start + self.skipped());
        }
        Ok(())
    }

    /// A copy of the value's bytes.
    ///
    /// # Errors
    /// As for [`read`](Self::read).
    pub fn to_vec(self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.append_to(&mut bytes).map(|()| bytes)
    }

    /// Whether its key has no further value.
    #[inline]
    pub fn is_last(self) -> bool {
        self.flagged(MORE).is_none()
    }

    /// This value and the later ones of its key. With it,
    /// [`Reader::find_many`](crate::Reader::find_many) gives all values of many keys.
    #[inline]
    pub fn onward(self) -> Values<'a> {
        Values::new(Ok(Some(self)))
    }
}

impl fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Value");
        out.field("is_last", &self.is_last())
            .finish_non_exhaustive()
    }
}

/// The values of one key in the order that they were given, from
/// [`Reader::get_all`](crate::Reader::get_all) or [`Value::onward`]. It ends after an error.
#[derive(Debug)]
#[must_use = "iterators are lazy"]
pub struct Values<'a> {
    first: Option<Result<Value<'a>>>,
    previous: Option<Value<'a>>,
    /// The bytes gone through so far.
    distance: usize,
}

impl<'a> Values<'a> {
    #[inline]
    pub(crate) fn new(first: Result<Option<Value<'a>>>) -> Self {
        Self {
            first: first.transpose(),
            previous: None,
            distance: 0,
        }
    }

    fn after(&mut self, file: &'a Frozen, end: usize) -> Result<Value<'a>> {
        let bytes = match self.distance > View::LARGE {
            true => file.map.for_scan(),
            false => file.map.for_lookup(),
        };
        let value = file.further_value(bytes, end)?;
        self.distance += value.end() - end;
        Ok(value)
    }
}

impl<'a> Iterator for Values<'a> {
    type Item = Result<Value<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let next = match self.previous.take() {
            Some(previous) => self.after(previous.flagged(MORE)?, previous.end()),
            None => self.first.take()?,
        };
        self.previous = next.as_ref().ok().copied();
        Some(next)
    }
}

impl FusedIterator for Values<'_> {}
