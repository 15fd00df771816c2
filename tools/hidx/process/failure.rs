//! How a command ends when it does not finish: an exit code, and a message that says what to do.

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use hidx::Error;
use rustix::io::Errno;

use crate::formats::ReadError;
use crate::process::terminal;

#[derive(Clone, Copy)]
pub enum Code {
    /// The reader of our output has all it wants.
    PipeClosed = 0,
    NotFound = 1,
    BadInput = 2,
    Damaged = 3,
    Other = 4,
}

pub struct Failure {
    code: Code,
    message: String,
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { code, message }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Code::BadInput, message)
    }

    /// For something that this build of the tool cannot do.
    #[cfg(not(feature = "parquet"))]
    pub fn not_built(what: &str, feature: &str) -> Self {
        Self::usage(format!(
            "{what}, and this hidx was built without the feature `{feature}`\n\
             hint: install it with `cargo install --locked --path . --features parquet,remote`"
        ))
    }

    pub fn of_io(name: &str, error: io::Error) -> Self {
        let is_url = name.contains("://") && error.kind() == ErrorKind::NotFound;
        let of_url = is_url.then_some("only an index can be at a URL; use a pipe or a local file");
        let message = match of_url.or(advice(&error)) {
            Some(advice) => format!("{name}: {error}; {advice}"),
            None => format!("{name}: {error}"),
        };
        Self::new(Code::Other, message)
    }

    pub fn of_output(error: io::Error) -> Self {
        Self::of_writing("standard output", error)
    }

    pub fn of_writing(name: &str, error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::BrokenPipe => Self::new(Code::PipeClosed, ""),
            _ => Self::of_io(name, error),
        }
    }

    /// An error in the input `name`, counting its lines from the end of `lines_before`.
    pub fn of_input(name: &str, lines_before: u64, error: ReadError) -> Self {
        match error {
            ReadError::Bad { line, cause } => {
                let line = lines_before + line;
                Self::new(Code::BadInput, format!("{name}: line {line}: {cause}"))
            }
            ReadError::Foreign(what) => Self::new(Code::BadInput, format!("{name} is {what}")),
            ReadError::Usage(message) => Self::new(Code::BadInput, message),
            ReadError::Io(error) => Self::of_io(name, error),
            ReadError::Stopped => Self::new(Code::Other, format!("{name}: stopped reading")),
        }
    }

    /// For the commands that have `--force`.
    pub fn of_build(error: Error) -> Self {
        match error {
            Error::Exists { found, .. } => {
                let hint = match found.contains("shards need") || found == "a directory" {
                    true => "to change between one file and shards, remove it first",
                    false => {
                        "the first argument is the index to write; choose another name, \
                              or replace it with --force"
                    }
                };
                Self::new(Code::Other, format!("{error}\nhint: {hint}"))
            }
            _ => error.into(),
        }
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn report(self) -> ExitCode {
        if !self.message.is_empty() {
            terminal::say(&format!("hidx: {}", self.message));
        }
        ExitCode::from(self.code as u8)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use Code::{BadInput, Damaged, Other};
        let (code, hint) = match &error {
            // The advice is for files, and a store's message has its own.
            Error::Io { path, .. } if path.to_string_lossy().contains("://") => {
                return Self::new(Other, error.to_string());
            }
            Error::Io { source, .. } => match advice(source) {
                Some(advice) => (Other, advice),
                None => return Self::new(Other, error.to_string()),
            },
            Error::NotAnIndex { found, .. } if found.ends_with("manifest") => {
                (Damaged, "`hidx repair INDEX OUT` saves its last state")
            }
            Error::NotAnIndex { .. } => (
                Damaged,
                "the index is the first argument; `hidx load` and `hidx build` make one from text",
            ),
            Error::UnsupportedVersion { .. } | Error::UnsupportedFeature { .. } => {
                (Damaged, "`hidx --version` shows this release")
            }
            Error::Corrupt { .. } => (
                Damaged,
                "restore a copy, or save the intact records with `hidx repair INDEX OUT`",
            ),
            Error::BadShard { .. } => (
                Damaged,
                "put that file back, build the directory again, or save the rest with `hidx repair INDEX OUT`",
            ),
            Error::Locked { .. } => (
                Other,
                "try again later; the commands that change an index can also --wait",
            ),
            Error::Timeout { .. } => (
                Other,
                "try again later, with a longer --timeout, or with --wait",
            ),
            Error::Conflict { .. } => (
                Other,
                "run it again; an update can also --wait, and a build --force",
            ),
            Error::Frozen { path, .. } => {
                // The library's own message is advice for programmers.
                let (path, hint) = (
                    terminal::show(path),
                    "change it with `hidx update`, or make a live copy with `hidx thaw FROZEN OUT`",
                );
                return Self::new(Other, format!("{path} is frozen\nhint: {hint}"));
            }
            Error::Removed { path, .. } => {
                let path = terminal::show(path);
                return Self::new(Other, format!("{path} was removed while it was open"));
            }
            Error::Exists { .. } => (
                Other,
                "choose another name; `mv` can then put the new file in its place",
            ),
            Error::TooLarge { what, .. } if what.contains("columns") => {
                (BadInput, "choose fewer columns with --value")
            }
            Error::TooLarge { what, .. } if what.contains("in its map") => (
                BadInput,
                "raise the bound with `hidx map INDEX NAME --max-bytes SIZE`",
            ),
            Error::TooLarge { what, .. } if what.contains("metadata") => {
                (BadInput, "give less with --meta")
            }
            Error::TooLarge { what, .. } if what.contains("'s length") => {
                (BadInput, "shorten it, or leave it out")
            }
            Error::TooLarge { .. } => (
                BadInput,
                "store less, or spread many keys over files with `hidx build --shards N`",
            ),
            Error::DuplicateKey { .. } => (BadInput, REPEAT_ADVICE),
            Error::InvalidInput { .. } => (BadInput, "add --help to the command for its options"),
            Error::NoSuchMap { .. } => (BadInput, "`hidx map INDEX` lists its maps"),
            Error::WrongType { .. } => return Self::new(BadInput, error.to_string()),
            Error::BadTable { .. } => (
                Damaged,
                "build the table again; `hidx dump --raw` prints its rows as they are stored",
            ),
            Error::Poisoned { .. } => (Other, "the last commit is intact; run the command again"),
            _ => return Self::new(Other, error.to_string()),
        };
        Self::new(code, format!("{error}\nhint: {hint}"))
    }
}

pub const REPEAT_ADVICE: &str =
    "remove the repeat, or give --on-duplicate first or last, or all to `build` or `update`";

/// What to do about an error, if its cause is known. A guess would send the user the wrong way.
fn advice(error: &io::Error) -> Option<&'static str> {
    use ErrorKind::*;
    Some(match (error.kind(), Errno::from_io_error(error)) {
        (NotFound | NotADirectory | IsADirectory, _) => "check the path",
        (InvalidFilename, _) => "choose a shorter name",
        (PermissionDenied, _) => "check the permissions of the file and its directory",
        (ReadOnlyFilesystem, _) => "write somewhere else, or mount it for writing",
        (StorageFull | QuotaExceeded, _) => "make room, then run the command again",
        (FileTooLarge, _) => "raise `ulimit -f`, or make room on a file system for larger files",
        (OutOfMemory, _) => "allow the process more memory or address space (`ulimit -v`)",
        (StaleNetworkFileHandle, _) => "another machine replaced the file; run the command again",
        (_, Some(Errno::LOOP)) => "check the symbolic links in the path",
        (_, Some(Errno::MFILE)) => "allow more open files (`ulimit -n`)",
        (_, Some(Errno::NOLCK | Errno::NODEV)) => {
            "use a file system that can lock and map files, such as a local disk"
        }
        (_, Some(Errno::IO)) => "check the file and its device, then run the command again",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_device_error_blames_the_device() {
        let message = |errno: Errno| Failure::of_io("x", errno.into()).message;
        assert!(message(Errno::IO).contains("check the file and its device"));
        assert!(message(Errno::MFILE).contains("ulimit -n"));
        assert!(message(Errno::NOLCK).contains("local disk"));
        for errno in [Errno::BUSY, Errno::AGAIN, Errno::XDEV, Errno::INVAL] {
            assert_eq!(message(errno), format!("x: {}", io::Error::from(errno)));
        }
    }
}
