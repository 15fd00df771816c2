//! `get_many`: looks keys up without the GIL and packs the values in Arrow's layout.

use std::borrow::Cow;
use std::iter::Flatten;

use arrow_array::{BinaryArray, LargeBinaryArray};
use arrow_buffer::{NullBufferBuilder, OffsetBuffer};
use hidx::parts::{InMap, Selector};
use pyo3::exceptions::{PyInterruptedError, PyMemoryError};
use pyo3::prelude::*;
use pyo3::types::PyList;

use crate::columns::arrow;
use crate::columns::rows::{self, Rows};
use crate::mappings::session::{Session, seen};
use crate::runtime::convert::Value;
use crate::runtime::error::OrRaise;
use crate::runtime::handle::Handle;
use crate::runtime::{gil, interrupt};
use crate::types::lens::Lens;

/// The rows between two looks for Ctrl-C.
const STRETCH: usize = 1 << 16;

pub enum Source<'a> {
    /// With the transaction that asks.
    Index(&'a Handle<Session>, Option<u64>),
    Reader(hidx::remote::Reader),
}

impl Source<'_> {
    pub fn get_many<'py>(
        &self,
        lens: &Lens,
        keys: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = keys.py();
        let values = match Rows::of(keys)? {
            Rows::Column { column, is_arrow } => {
                let column = lens.key.column(column, true)?;
                let chunks = column.chunks.iter().map(|chunk| chunk.iter());
                match self.look_up(py, &lens.map, column.len(), chunks)? {
                    values if is_arrow => return values.into_arrow(column.large, keys),
                    values => values,
                }
            }
            Rows::Objects(mut objects) => {
                for object in objects.iter_mut().filter(|_| lens.key.converts()) {
                    match lens.key.encode(object).map(Cow::into_owned) {
                        Ok(bytes) => *object = bytes,
                        Err(error) => rows::cell(object)
                            .ok()
                            .filter(Option::is_none)
                            .map(drop)
                            .ok_or(error)?,
                    }
                }
                let mut keys = Vec::with_capacity(objects.len());
                for object in &objects {
                    keys.push(rows::cell(object)?);
                }
                let chunks = std::iter::once(keys.iter().map(Option::as_deref));
                self.look_up(py, &lens.map, keys.len(), chunks)?
            }
        };
        if !lens.value.converts() {
            return Ok(values.to_list(py)?.into_any());
        }
        let decoded = values
            .iter()
            .map(|it| it.map(|it| lens.value.read(py, it)).transpose());
        Ok(PyList::new(py, decoded.collect::<PyResult<Vec<_>>>()?)?.into_any())
    }

    fn look_up<'k, Keys: Iterator<Item = Option<&'k [u8]>> + Clone>(
        &self,
        py: Python<'_>,
        map: &Selector,
        rows: usize,
        chunks: impl Iterator<Item = Keys> + Clone + Sync,
    ) -> PyResult<Values> {
        // A short call is over before it would look, and is spared the preparations.
        let short = rows < STRETCH;
        match self {
            Self::Index(handle, number) => {
                let job = || {
                    handle.detached(py, |session| {
                        seen!(session, *number, |it| Values::of(
                            rows,
                            chunks.clone(),
                            |keys| InMap(it, map).find_many(keys)
                        ))
                    })
                };
                match short {
                    true => job(),
                    false => interrupt::restarting(py, job),
                }
            }
            Self::Reader(pinned) => {
                let fetch = || pinned.fetch(chunks.clone().flatten().flatten());
                let reader =
                    (pinned.at_hand()).map_or_else(|| interrupt::waiting(py, fetch), Ok)?;
                let job = || {
                    Values::of(rows, chunks.clone(), |keys| {
                        InMap(&*reader, map).find_many(keys)
                    })
                };
                match short {
                    true => gil::detach(py, job),
                    false => interrupt::detached(py, job),
                }
            }
        }
    }
}

/// Each value is copied as it is found, while it is still in the cache.
pub struct Values {
    rows: usize,
    data: Vec<u8>,
    offsets: Vec<i64>,
    present: NullBufferBuilder,
}

impl Values {
    fn new(rows: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        Self {
            rows,
            data: Vec::with_capacity(rows.min(1024) * 64),
            offsets,
            present: NullBufferBuilder::new(rows),
        }
    }

    /// `find` gives one item for each key that is not null.
    fn of<'k, 'v, Keys, Found>(
        rows: usize,
        chunks: impl Iterator<Item = Keys>,
        find: impl Fn(Flatten<Keys>) -> Found,
    ) -> PyResult<Self>
    where
        Keys: Iterator<Item = Option<&'k [u8]>> + Clone,
        Found: Iterator<Item = hidx::Result<Option<hidx::Value<'v>>>>,
    {
        let (mut values, mut buffer) = (Self::new(rows), Vec::new());
        for keys in chunks {
            let mut found = find(keys.clone().flatten());
            for key in keys {
                let value = key.and_then(|_| found.next());
                match value.unwrap_or(Ok(None)).or_raise()? {
                    Some(value) => values.push(Some(value.read(&mut buffer).or_raise()?))?,
                    None => values.push(None)?,
                }
            }
        }
        Ok(values)
    }

    pub fn of_keys<'k>(found: impl Iterator<Item = hidx::Result<&'k [u8]>>) -> PyResult<Self> {
        let mut keys = Self::new(0);
        for key in found {
            keys.push(Some(key.or_raise()?))?;
        }
        Ok(keys)
    }

    #[inline(always)]
    fn push(&mut self, value: Option<&[u8]>) -> PyResult<()> {
        if self.offsets.len().is_multiple_of(STRETCH) && interrupt::is_wanted() {
            return Err(PyInterruptedError::new_err("cancelled"));
        }
        if let Some(value) = value {
            if self.data.capacity() - self.data.len() < value.len() {
                self.grow(value.len())?;
            }
            self.data.extend_from_slice(value);
        }
        self.present.append(value.is_some());
        self.offsets.push(self.data.len() as i64);
        Ok(())
    }

    /// Reserves what the rows so far predict for the rest, so that the buffer seldom moves.
    #[cold]
    fn grow(&mut self, needed: usize) -> PyResult<()> {
        let done = self.offsets.len();
        let per_row = (self.data.len() + needed).div_ceil(done);
        let rest = (per_row + per_row / 8).saturating_mul(self.rows.saturating_sub(done));
        self.data
            .try_reserve(rest.saturating_add(needed))
            .or_else(|_| self.data.try_reserve(needed))
            .map_err(|_| PyMemoryError::new_err("the values do not fit in memory"))?;
        advise_huge_pages(&mut self.data);
        Ok(())
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> {
        self.offsets.windows(2).enumerate().map(|(row, ends)| {
            let value = &self.data[ends[0] as usize..ends[1] as usize];
            self.present.is_valid(row).then_some(value)
        })
    }

    pub fn to_list<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        PyList::new(py, self.iter().map(|value| value.map(Value)))
    }

    fn into_arrow<'py>(
        mut self,
        large: bool,
        like: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        // Gives back the room of a prediction that was far too high.
        self.data.shrink_to(2 * self.data.len());
        let nulls = self.present.finish();
        if large || i32::try_from(self.data.len()).is_err() {
            let offsets = OffsetBuffer::new(self.offsets.into());
            arrow::export(
                LargeBinaryArray::new(offsets, self.data.into(), nulls),
                like,
            )
        } else {
            let offsets = OffsetBuffer::new(self.offsets.iter().map(|&end| end as i32).collect());
            arrow::export(BinaryArray::new(offsets, self.data.into(), nulls), like)
        }
    }
}

/// Faulting a large buffer in 4 KiB at a time costs about as much as the lookups that fill it.
#[cfg(target_os = "linux")]
fn advise_huge_pages(buffer: &mut Vec<u8>) {
    const HUGE_PAGE: usize = 2 << 20;
    let skip = buffer.as_ptr().align_offset(HUGE_PAGE);
    let len = buffer.capacity().saturating_sub(skip) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // SAFETY: the range lies within the allocation, and this advice changes no contents.
        unsafe {
            libc::madvise(
                buffer.as_mut_ptr().add(skip).cast(),
                len,
                libc::MADV_HUGEPAGE,
            )
        };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise_huge_pages(_: &mut Vec<u8>) {}
