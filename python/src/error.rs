//! The library's errors as Python exceptions.

use pyo3::exceptions::{
    PyConnectionError, PyFileExistsError, PyOSError, PyTypeError, PyValueError,
};
use pyo3::import_exception;
use pyo3::prelude::*;

import_exception!(hidx._errors, Error);
import_exception!(hidx._errors, ConflictError);
import_exception!(hidx._errors, CorruptError);
import_exception!(hidx._errors, DuplicateKeyError);
import_exception!(hidx._errors, FormatError);
import_exception!(hidx._errors, FrozenError);
import_exception!(hidx._errors, GoneError);
import_exception!(hidx._errors, LockedError);
import_exception!(hidx._errors, WaitError);

pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
    fn or_raise_from_store(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for hidx::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(|error| exception(&error))
    }

    fn or_raise_from_store(self) -> PyResult<T> {
        self.map_err(from_store)
    }
}

/// A store's errors have no numbers, but Python's programs expect them.
#[cold]
fn from_store(error: hidx::Error) -> PyErr {
    use hidx::Error as E;
    use std::io::ErrorKind as Kind;
    let (errno, reason, path) = match &error {
        E::BadShard { path, reason, .. } => {
            let advice = "a larger keep= keeps earlier generations longer";
            let reason = format!("The shard {reason} ({advice})");
            return GoneError::new_err((libc::ENOENT, reason, path.as_os_str().to_owned()));
        }
        E::Replaced { path, .. } => {
            let reason = "The file was replaced or removed while in use; open it again. \
                          Only an index with shards= keeps earlier generations";
            return GoneError::new_err((libc::ENOENT, reason, path.as_os_str().to_owned()));
        }
        E::Io { path, source, .. } if source.raw_os_error().is_none() => {
            let errno = match source.kind() {
                Kind::NotFound => libc::ENOENT,
                Kind::PermissionDenied => libc::EACCES,
                Kind::HostUnreachable => libc::EHOSTUNREACH,
                Kind::InvalidInput => return PyValueError::new_err(error.to_string()),
                _ => libc::EIO,
            };
            (errno, source.to_string(), path.as_os_str().to_owned())
        }
        _ => return exception(&error),
    };
    match errno {
        libc::EHOSTUNREACH => PyConnectionError::new_err((errno, reason, path)),
        _ => PyOSError::new_err((errno, reason, path)),
    }
}

#[cold]
pub fn exception(error: &hidx::Error) -> PyErr {
    use hidx::Error as E;
    crate::exit::shield();
    let message = error.to_string();
    match error {
        E::Io { path, source, .. } => match errno(source) {
            // Given these three, OSError picks its own subclass, such as FileNotFoundError.
            Some(errno) => {
                let cause = source.to_string();
                let cause = cause.split(" (os error").next().unwrap_or_default();
                PyOSError::new_err((errno, cause.to_owned(), path.as_os_str().to_owned()))
            }
            None => std::io::Error::new(source.kind(), message).into(),
        },
        E::NotAnIndex { .. } | E::UnsupportedVersion { .. } | E::UnsupportedFeature { .. } => {
            FormatError::new_err(message)
        }
        E::NotATable { .. } => FormatError::new_err(message + "; read it with hidx.Reader"),
        E::WrongType { .. } => PyTypeError::new_err(message),
        E::Corrupt { .. } | E::BadShard { .. } | E::BadTable { .. } => {
            CorruptError::new_err(message)
        }
        E::Locked { .. } => LockedError::new_err(message),
        E::Timeout { .. } => WaitError::new_err(message),
        E::Conflict { .. } => ConflictError::new_err(message),
        E::Frozen { .. } => FrozenError::new_err(message),
        E::Exists { .. } => PyFileExistsError::new_err(message),
        E::DuplicateKey { key, .. } => DuplicateKeyError::new_err((message, key.clone())),
        E::TooLarge { .. } | E::InvalidInput { .. } => PyValueError::new_err(message),
        _ => Error::new_err(message),
    }
}

fn errno(error: &std::io::Error) -> Option<i32> {
    let not_found = error.kind() == std::io::ErrorKind::NotFound;
    error.raw_os_error().or(not_found.then_some(libc::ENOENT))
}

/// Tells of a rebuild or checkpoint that failed beside a good commit.
pub fn warn(py: Python<'_>, cause: Option<String>) -> PyResult<()> {
    let Some(cause) = cause else {
        return Ok(());
    };
    let message = format!("the changes are committed, but a rebuild or checkpoint failed: {cause}");
    warn_that(py, message)
}

pub fn warn_that(py: Python<'_>, message: String) -> PyResult<()> {
    let errors = py.import("hidx._errors")?;
    errors.call_method1("warn", (message,)).map(drop)
}

/// Raises what `close` reported, or only warns if nothing was lost.
pub fn on_closing(py: Python<'_>, error: &hidx::Error) -> PyResult<()> {
    match error {
        hidx::Error::Maintenance { cause, .. } => warn(py, Some(cause.to_string())),
        error => Err(exception(error)),
    }
}

#[cold]
pub fn closed(what: &str) -> PyErr {
    PyValueError::new_err(format!("this {what} is closed"))
}

/// Whether it says that a handle is closed or inherited, or that a transaction has ended.
pub fn is_unusable(py: Python<'_>, error: &PyErr) -> bool {
    error.is_instance_of::<PyValueError>(py) || error.get_type(py).is(py.get_type::<Error>())
}
