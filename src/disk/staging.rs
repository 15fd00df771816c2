//! Bytes that wait on disk for one last pass, which frees them as it goes.

use std::borrow::Borrow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Appender, Bytes, File};
use crate::base::error::Result;

/// Appends entries to a series of nameless files.
pub struct Staging {
    done: Staged,
    /// Where the current file starts among all the bytes.
    start: u64,
    file: Arc<File>,
    out: Appender,
    beside: PathBuf,
    /// The least size of a file.
    size: u64,
}

impl Staging {
    pub fn new(beside: &Path, size: u64) -> Result<Self> {
        let file = scratch(beside)?;
        Ok(Self {
            done: Staged(Vec::new()),
            start: 0,
            out: Appender::for_scratch(&file),
            file,
            beside: beside.into(),
            size,
        })
    }

    #[inline]
    pub fn position(&self) -> u64 {
        self.start + self.out.position()
    }

    /// Adds an entry, given in parts, to one file. After an error it may be partly there.
    #[inline]
    pub fn push(&mut self, parts: [&[u8]; 3]) -> Result<()> {
        // The files grow, so that they stay few.
        if self.out.position() >= self.size.max(self.start / 16) {
            self.end_file()?;
            self.file = scratch(&self.beside)?;
            self.out = Appender::for_scratch(&self.file);
        }
        (parts.iter()).try_for_each(|part| self.out.push(part, &mut |_, _| {}))
    }

    #[cold]
    fn end_file(&mut self) -> Result<()> {
        self.out.flush(&mut |_, _| {})?;
        let map = Bytes::new(&self.file, 0, self.out.position() as usize)?;
        self.done.0.push((self.start, Part(map, self.file.clone())));
        self.start = self.position();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Staged> {
        self.end_file().map(|()| self.done)
    }
}

/// The files of a [`Staging`], each with its start.
pub struct Staged(Vec<(u64, Part)>);

/// The file is emptied as it is dropped, so it must last as long as the map.
pub struct Part(Bytes, #[expect(dead_code)] Arc<File>);

impl Borrow<Bytes> for Part {
    fn borrow(&self) -> &Bytes {
        &self.0
    }
}

fn scratch(beside: &Path) -> Result<Arc<File>> {
    let file = File::scratch(beside)?;
    file.give_up();
    Ok(file.into())
}

impl Staged {
    /// The bytes from `offset` to the end of its file.
    pub fn at(&self, offset: u64) -> &[u8] {
        let (start, Part(map, _)) = &self.0[self.0.partition_point(|file| file.0 <= offset) - 1];
        &map.for_lookup()[(offset - start) as usize..]
    }

    pub fn files(&self) -> impl Iterator<Item = &Bytes> {
        self.0.iter().map(|file| &file.1.0)
    }

    /// Each file's space is free once it is dropped.
    pub fn into_files(self) -> impl Iterator<Item = Part> {
        self.0.into_iter().map(|file| file.1)
    }
}
