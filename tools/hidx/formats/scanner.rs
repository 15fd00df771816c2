//! A window on the input that counts lines.
//!
//! It never waits for a byte that it does not need, so a program can feed it a line at a time.

use std::io::{self, ErrorKind, Read};

use memchr::{memchr, memchr2, memrchr};

use super::{ReadError, Result, bad, grow, text};

const READ_SIZE: usize = 128 << 10;
/// Converting CRLF to CRLF again gives CR CR LF, which is still one line end.
const MAX_CRS: usize = 8;

const MIXED_ENDS: &str = "a carriage return without a line feed, in a file that has line feeds; \
    if it ends a line, convert the file with `tr '\\r' '\\n'`; if it is data, drop it with \
    `tr -d '\\r'`, quote the csv cell, or spell the tsv field as b\"a\\rb\"";

/// What ends this input's lines. The first line decides, since a CR that could be data or a line
/// end would cut a value short and invent a record.
#[derive(Clone, Copy, PartialEq)]
enum Ends {
    Unknown,
    /// With or without CR before it.
    Lf,
    Cr,
}

pub struct Scanner {
    /// `None` once the input has ended.
    source: Option<Box<dyn Read + Send>>,
    /// The window is `buffer[start..end]`.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Where the bytes start that stay in the buffer although they were consumed.
    kept: Option<usize>,
    ends: Ends,
    /// The window starts with the end of a line that was handed out before all of that had come.
    owes_end: bool,
    /// The number of the line that the window starts in, from 1.
    pub line: u64,
}

/// How many bytes of a line were read, and what came then.
enum Reach {
    End(usize),
    Limit(usize),
}

impl Scanner {
    pub fn new(source: impl Read + Send + 'static) -> Self {
        let source: Option<Box<dyn Read + Send>> = Some(Box::new(source));
        Self {
            source,
            ..Self::of(Vec::new())
        }
    }

    /// Scans bytes that are already in memory.
    pub fn of(buffer: Vec<u8>) -> Self {
        Self {
            source: None,
            start: 0,
            end: buffer.len(),
            buffer,
            kept: None,
            ends: Ends::Unknown,
            owes_end: false,
            line: 1,
        }
    }

    /// What has been read and not yet consumed.
    #[inline]
    pub fn rest(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Moves past `len` bytes of the window and returns them. The caller counts their lines.
    #[inline]
    pub fn consume(&mut self, len: usize) -> &[u8] {
        self.start += len;
        &self.buffer[self.start - len..self.start]
    }

    /// From here on, holds on to what is consumed.
    #[inline]
    pub fn keep(&mut self) {
        self.kept = Some(self.start);
    }

    /// Undoes `keep`.
    pub fn forget(&mut self) {
        self.kept = None;
    }

    /// What was consumed since the last call of `keep`.
    #[inline]
    pub fn kept(&self) -> &[u8] {
        &self.buffer[self.kept.unwrap_or(self.start)..self.start]
    }

    /// Widens the window by one read. Returns false at the end of the input.
    pub fn fill(&mut self) -> Result<bool> {
        self.read_more().map_err(|error| match error.kind() {
            _ if error.raw_os_error().is_some() => ReadError::Io(error),
            ErrorKind::OutOfMemory => ReadError::Io(error),
            // Only the decompressor makes errors of its own.
            _ => bad(
                self.line,
                format!("the compressed data is damaged or cut short ({error}); get a whole copy"),
            ),
        })
    }

    pub(super) fn read_more(&mut self) -> io::Result<bool> {
        let Some(source) = &mut self.source else {
            return Ok(false);
        };
        if let done @ 1.. = self.kept.unwrap_or(self.start) {
            self.buffer.copy_within(done..self.end, 0);
            (self.start, self.end) = (self.start - done, self.end - done);
            self.kept = self.kept.map(|_| 0);
        }
        let room = self.end + READ_SIZE;
        grow(&mut self.buffer, room)?;
        let len = loop {
            match source.read(&mut self.buffer[self.end..room]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => break result?,
            }
        };
        self.end += len;
        if len == 0 {
            self.source = None;
        }
        Ok(len > 0)
    }

    /// Widens the window to `len` bytes as they arrive. Returns false if the input is shorter.
    #[inline]
    pub fn need(&mut self, len: usize) -> Result<bool> {
        while self.rest().len() < len {
            if !self.fill()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn starts_with(&mut self, prefix: &[u8]) -> Result<bool> {
        while self.rest().len() < prefix.len() && prefix.starts_with(self.rest()) && self.fill()? {}
        Ok(self.rest().starts_with(prefix))
    }

    /// Brings the next line into the window and returns its length, giving up past `limit`.
    pub fn peek_line(&mut self, limit: usize) -> Result<usize> {
        self.find_line_end(|_| limit)
            .map(|(Reach::End(len) | Reach::Limit(len))| len)
    }

    /// The next line and its number. The last line needs no end.
    ///
    /// `limit` tells from the start of a line how long it may grow.
    #[inline]
    pub fn next_line(&mut self, limit: impl Fn(&[u8]) -> usize) -> Result<Option<(u64, &[u8])>> {
        let Some(len) = self.whole_line(limit)? else {
            return Ok(None);
        };
        let end = self.line_end(len, true)?;
        self.line += 1;
        Ok(Some((self.line - 1, &self.consume(len + end)[..len])))
    }

    /// All the whole lines that are at hand, and at least one, to be scanned on their own. The
    /// caller counts them, so an error here is on line 1, or on line 0 if it is in the last lot.
    pub fn next_lines(&mut self, limit: usize) -> Result<Option<Self>> {
        if std::mem::take(&mut self.owes_end) {
            self.line = 0;
            self.end_line()?;
        }
        let Some(first) = self.whole_line(|_| limit)? else {
            return Ok(None);
        };
        let ends = self.ends;
        let lines = if let Some(last) = memrchr(b'\n', self.rest()) {
            self.ends = Ends::Lf;
            self.consume(last + 1).to_vec()
        } else if let (Ends::Cr, Some(last)) = (ends, memrchr(b'\r', self.rest())) {
            self.consume(last + 1).to_vec()
        } else {
            // An LF may follow, but a program that waits for our answer might never send it.
            self.owes_end = true;
            [self.consume(first), b"\r"].concat()
        };
        Ok(Some(Self {
            ends,
            ..Self::of(lines)
        }))
    }

    /// Moves past the line end that the window starts with, if the input has not ended.
    #[inline]
    pub fn end_line(&mut self) -> Result<()> {
        let end = self.line_end(0, false)?;
        self.consume(end);
        self.line += 1;
        Ok(())
    }

    /// The length of the line end at `at`. With `plain`, no LF further on can be quoted data.
    #[inline]
    fn line_end(&mut self, at: usize, plain: bool) -> Result<usize> {
        match (&self.rest()[at..], self.ends) {
            ([b'\n', ..], Ends::Lf) | ([b'\r', ..], Ends::Cr) => Ok(1),
            ([b'\r', b'\n', ..], Ends::Lf) => Ok(2),
            _ => self.rare_line_end(at, plain),
        }
    }

    #[cold]
    fn rare_line_end(&mut self, at: usize, plain: bool) -> Result<usize> {
        let mut crs = 0;
        while self.need(at + crs + 1)? && self.rest()[at + crs] == b'\r' && crs < MAX_CRS {
            crs += 1;
        }
        match (self.rest().get(at + crs), self.ends) {
            (Some(b'\n'), Ends::Unknown | Ends::Lf) => {
                self.ends = Ends::Lf;
                Ok(crs + 1)
            }
            (None, ends) if crs == 0 || ends == Ends::Lf => Ok(crs),
            // An LF would be refused in its turn, but this is the line to name.
            (_, Ends::Unknown) if !plain || memchr(b'\n', &self.rest()[at..]).is_none() => {
                self.ends = Ends::Cr;
                Ok(1)
            }
            // UTF-16 and binary files have stray CRs too, and then that is the cause to name.
            (next, _) if next == Some(&0) || self.rest()[..at].contains(&0) => {
                Err(bad(self.line, text::NOT_TEXT))
            }
            _ => Err(bad(self.line, MIXED_ENDS)),
        }
    }

    #[inline]
    fn whole_line(&mut self, limit: impl Fn(&[u8]) -> usize) -> Result<Option<usize>> {
        match self.find_line_end(limit)? {
            Reach::End(_) if self.rest().is_empty() => Ok(None),
            Reach::End(len) => Ok(Some(len)),
            Reach::Limit(len) => Err(bad(
                self.line,
                format!(
                    "no line end in {len} bytes, which is too long for what the line holds \
                     (keys are limited to 1 MiB, values to 1 GiB); check the file and --format"
                ),
            )),
        }
    }

    #[inline]
    fn find_line_end(&mut self, limit: impl Fn(&[u8]) -> usize) -> Result<Reach> {
        let mut searched = 0;
        loop {
            if let Some(at) = memchr2(b'\n', b'\r', &self.rest()[searched..]) {
                return Ok(Reach::End(searched + at));
            }
            searched = self.rest().len();
            if searched > limit(self.rest()) {
                return Ok(Reach::Limit(searched));
            }
            if !self.fill()? {
                return Ok(Reach::End(searched));
            }
        }
    }
}

/// Lets a decompressor take over after the first bytes have been looked at.
impl Read for Scanner {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.rest().is_empty() {
            self.read_more()?;
        }
        let len = self.rest().read(out)?;
        self.consume(len);
        Ok(len)
    }
}
