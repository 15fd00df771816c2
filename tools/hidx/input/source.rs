//! A file or standard input.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use crate::formats::{Encoding, KeyFile, Scanner};
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// An open input, which moves the progress bar as it is read.
pub struct Source {
    pub name: String,
    file: File,
    done: u64,
    size: Option<u64>,
    typed: bool,
    /// Whether another program may be writing it, whose failure would look like its end.
    pub piped: bool,
}

impl Source {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let (name, file) = if is_stdin {
            let file = io::stdin().as_fd().try_clone_to_owned().map(File::from);
            ("standard input".into(), file)
        } else {
            (terminal::show(path), File::open(path))
        };
        let file = file.map_err(|error| Failure::of_io(&name, error))?;
        let metadata = file.metadata().ok();
        let piped = is_stdin || metadata.as_ref().is_some_and(|it| it.file_type().is_fifo());
        let typed = file.is_terminal();
        if typed {
            terminal::note("reading what you type; end it with Ctrl-D");
        }
        Ok(Self {
            name,
            file,
            done: 0,
            size: metadata.filter(|it| it.is_file()).map(|it| it.len()),
            typed,
            piped,
        })
    }

    /// Whether standard input is a pipe, or a file with something in it.
    pub fn is_fed() -> bool {
        let file = io::stdin().as_fd().try_clone_to_owned().map(File::from);
        (file.and_then(|it| it.metadata()))
            .is_ok_and(|it| it.file_type().is_fifo() || it.is_file() && it.len() > 0)
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn keys(self, encoding: Option<Encoding>, hex: bool) -> Result<KeyFile> {
        let name = self.name.clone();
        KeyFile::new(Scanner::new(self), encoding, hex)
            .map_err(|error| Failure::of_input(&name, 0, error))
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.done += len as u64;
        if !self.typed {
            terminal::progress("reading", self.done, self.size);
        }
        Ok(len)
    }
}
