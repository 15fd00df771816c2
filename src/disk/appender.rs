//! Sequential writing of a new file.

use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};

use super::{File, process};
use crate::base::bytes::append;
use crate::base::error::Result;

/// Writes end on multiples of this. Linux then caches the file in huge pages and maps them
/// as such, which spares lookups most of their TLB misses.
const CHUNK: u64 = 2 << 20;

pub struct Appender {
    file: Arc<File>,
    buffer: Vec<u8>,
    /// Where the buffer goes in the file.
    start: u64,
    /// The write of the chunk before. It gives back its buffer. The mutex only makes it `Sync`.
    writing: Option<Mutex<Receiver<Result<Vec<u8>>>>>,
    /// Whether the bytes are meant to reach the disk.
    lasting: bool,
}

impl Appender {
    pub fn new(file: &Arc<File>, start: u64) -> Self {
        Self {
            file: file.clone(),
            buffer: Vec::new(),
            start,
            writing: None,
            lasting: true,
        }
    }

    pub fn for_scratch(file: &Arc<File>) -> Self {
        let mut appender = Self::new(file, 0);
        appender.lasting = false;
        appender
    }

    #[inline]
    pub fn position(&self) -> u64 {
        self.start + self.buffer.len() as u64
    }

    /// What has yet to go out, and its offset.
    pub fn buffered(&self) -> (u64, &[u8]) {
        (self.start, &self.buffer)
    }

    #[inline]
    fn room(&self) -> usize {
        (CHUNK - self.start % CHUNK) as usize - self.buffer.len()
    }

    /// Appends `bytes`, showing `written` each chunk and its offset as it goes out.
    #[inline]
    pub fn push(&mut self, bytes: &[u8], written: &mut impl FnMut(u64, &[u8])) -> Result<()> {
        if bytes.len() < self.room() {
            append(&mut self.buffer, bytes);
            return Ok(());
        }
        self.push_across(bytes, written)
    }

    #[cold]
    fn push_across(
        &mut self,
        mut bytes: &[u8],
        written: &mut impl FnMut(u64, &[u8]),
    ) -> Result<()> {
        while let Some((head, rest)) = bytes.split_at_checked(self.room()) {
            self.buffer.extend_from_slice(head);
            written(self.start, &self.buffer);
            self.write_in_background()?;
            bytes = rest;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Copying into the page cache takes about as long as making the bytes, so it goes to
    /// another core.
    fn write_in_background(&mut self) -> Result<()> {
        let mut spare = self.wait()?;
        spare.clear();
        let (start, end) = (self.start, self.position());
        let chunk = std::mem::replace(&mut self.buffer, spare);
        let (file, lasting, (done, writing)) = (self.file.clone(), self.lasting, sync_channel(1));
        (self.start, self.writing) = (end, Some(writing.into()));
        process::in_background(move || {
            let written = file.write_at(start, &chunk);
            // The disk works while we do, and the final sync has little left to wait for.
            if lasting {
                file.start_writeback(start..end);
            }
            drop(file);
            let _ = done.send(written.map(|()| chunk));
        });
        Ok(())
    }

    fn wait(&mut self) -> Result<Vec<u8>> {
        // A forked child has the channel but not the thread.
        self.file.check_owner()?;
        let Some(writing) = self.writing.take() else {
            return Ok(Vec::new());
        };
        let writing = writing.into_inner().unwrap_or_else(PoisonError::into_inner);
        (writing.recv()).map_err(|e| self.file.error(std::io::Error::other(e)))?
    }

    /// Returns once all that was pushed is in the file.
    pub fn flush(&mut self, written: &mut impl FnMut(u64, &[u8])) -> Result<()> {
        self.wait()?;
        self.file.write_at(self.start, &self.buffer)?;
        written(self.start, &self.buffer);
        self.start = self.position();
        self.buffer.clear();
        Ok(())
    }
}

impl Drop for Appender {
    /// The space of a file that is given up must be free once its owner is gone.
    fn drop(&mut self) {
        let _ = self.wait();
        // A forked child may have inherited the channel in the middle of a message.
        std::mem::forget(self.writing.take());
    }
}
