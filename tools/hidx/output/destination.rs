//! Where rows are written: standard output, or a file that appears whole or not at all.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use tempfile::TempPath;

use crate::formats::literal;
use crate::input::Source;
use crate::process::failure::{Code, Failure, Result};
use crate::process::{interrupt, terminal};

pub struct Destination {
    name: String,
    stream: Stream,
    /// The temporary file, and the name that it will get.
    unpublished: Option<(TempPath, PathBuf)>,
    /// Whether it is a terminal that has to be kept from control codes.
    pub guarded: bool,
    written: bool,
}

enum Stream {
    Plain(File),
    Gzip(GzEncoder<File>),
    Zstd(zstd::Encoder<'static, File>),
}

impl Destination {
    /// Opens `path`, or standard output, unless that would harm the input or an index.
    pub fn open(
        path: Option<&Path>,
        input: Option<&Source>,
        index: &Path,
        raw: bool,
    ) -> Result<Self> {
        let path = path.filter(|path| *path != Path::new("-"));
        let name = path.map_or("standard output".into(), terminal::show);
        let failure = |error| Failure::of_io(&name, error);
        let stdout = || io::stdout().as_fd().try_clone_to_owned().map(File::from);
        let old = match path {
            Some(path) => fs::metadata(path).ok(),
            None => stdout().and_then(|file| file.metadata()).ok(),
        };
        if let Some(what) = (old.as_ref()).and_then(|old| clash(old, path, input, index)) {
            let message = format!("{name} is {what}\nhint: write to another file");
            return Err(Failure::new(Code::Other, message));
        }
        let (file, unpublished) = match (path, old) {
            (None, _) => (stdout().map_err(failure)?, None),
            // A device or a named pipe cannot be replaced, and /dev/stdout must not be.
            (Some(path), Some(old)) if !old.is_file() || is_descriptor(path) => {
                let file = File::options().append(true).open(path);
                (file.map_err(failure)?, None)
            }
            (Some(path), old) => {
                interrupt::watch()?;
                let target = fs::canonicalize(path).unwrap_or(path.into());
                let (file, temporary) = stage(&target, old).map_err(failure)?;
                (file, Some((temporary, target)))
            }
        };
        if file.is_terminal() {
            // A bar would be drawn over the rows.
            terminal::clear_progress();
        }
        let guarded = file.is_terminal() && !raw;
        let extension = path.and_then(Path::extension).unwrap_or_default();
        let stream = match extension.to_ascii_lowercase().to_str() {
            Some("gz") => Stream::Gzip(GzEncoder::new(file, flate2::Compression::fast())),
            Some("zst" | "zstd") => Stream::Zstd(zstd::Encoder::new(file, 0).map_err(failure)?),
            _ => Stream::Plain(file),
        };
        Ok(Self {
            name,
            stream,
            unpublished,
            guarded,
            written: false,
        })
    }

    /// Writes whole characters.
    pub fn print(&mut self, bytes: &[u8]) -> Result {
        self.written |= !bytes.is_empty();
        let tamed = self.guarded.then(|| literal::tame(bytes));
        let bytes = tamed.as_deref().unwrap_or(bytes);
        let written = match &mut self.stream {
            Stream::Plain(file) => file.write_all(bytes),
            Stream::Gzip(encoder) => encoder.write_all(bytes),
            Stream::Zstd(encoder) => encoder.write_all(bytes),
        };
        written.map_err(|error| Failure::of_writing(&self.name, error))
    }

    /// Whether finishing would leave nothing in place of a file that holds something.
    pub fn would_empty(&self) -> bool {
        let has_data = |(_, path): &(_, PathBuf)| path.metadata().is_ok_and(|it| it.len() > 0);
        !self.written && self.unpublished.as_ref().is_some_and(has_data)
    }

    pub fn finish(self) -> Result {
        let failure = |error| Failure::of_writing(&self.name, error);
        let file = match self.stream {
            Stream::Plain(file) => file,
            Stream::Gzip(encoder) => encoder.finish().map_err(failure)?,
            Stream::Zstd(encoder) => encoder.finish().map_err(failure)?,
        };
        let Some((temporary, target)) = self.unpublished else {
            return Ok(());
        };
        file.sync_all().map_err(failure)?;
        // Ctrl-C also kills the program that feeds us, which looks like the end of the input.
        interrupt::yield_to_signal();
        let mut unfinished = interrupt::new_file();
        *unfinished = None;
        (temporary.persist(target)).map_err(|error| failure(error.error))
    }
}

/// What would be lost by writing to the file `old`.
fn clash(
    old: &Metadata,
    path: Option<&Path>,
    input: Option<&Source>,
    index: &Path,
) -> Option<&'static str> {
    let is_old = |other: Metadata| (other.dev(), other.ino()) == (old.dev(), old.ino());
    let parent = path.and_then(|path| fs::canonicalize(path).ok()?.parent()?.metadata().ok());
    let is_parent = |other: Metadata| {
        parent.is_some_and(|it| (it.dev(), it.ino()) == (other.dev(), other.ino()))
    };
    let input = input.and_then(|it| it.file().metadata().ok());
    if !old.is_file() {
        None
    } else if input.clone().is_some_and(is_old) {
        Some("also the input")
    } else if input.is_some_and(is_parent) {
        Some("part of the input")
    } else if index.metadata().is_ok_and(is_old) {
        Some("also the index")
    } else {
        let other = hidx::Reader::open(path?);
        let foreign = matches!(
            other,
            Err(hidx::Error::NotAnIndex { .. } | hidx::Error::Io { .. })
        );
        (!foreign).then_some("an index, or part of one")
    }
}

fn is_descriptor(path: &Path) -> bool {
    let names = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"];
    names.iter().any(|name| path.starts_with(name))
}

/// Makes the temporary file that is to replace `old` at `target`.
fn stage(target: &Path, old: Option<Metadata>) -> io::Result<(File, TempPath)> {
    let mut unfinished = interrupt::new_file();
    let mode = old.as_ref().map_or(0o666, |old| old.mode() & 0o777);
    let (file, temporary) = tempfile::Builder::new()
        .prefix(".hidx-join-")
        .make_in(target.parent().unwrap_or(Path::new(".")), |path| {
            let mut options = File::options();
            options.write(true).create_new(true).mode(mode).open(path)
        })?
        .into_parts();
    *unfinished = Some(temporary.to_path_buf());
    if let Some(old) = old {
        // Only root may give a file away, and some file systems have no modes.
        let _ = std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()));
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
    Ok((file, temporary))
}
