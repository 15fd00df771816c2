//! The library's errors as Python exceptions.

use std::io::ErrorKind;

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
import_exception!(hidx._errors, NoSuchMapError);
import_exception!(hidx._errors, WaitError);

pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for hidx::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(|error| exception(&error))
    }
}

/// A frozen file that was replaced is gone, like a shard.
#[cold]
pub fn of_frozen(error: hidx::Error) -> PyErr {
    let hidx::Error::Replaced { path, .. } = error else {
        return exception(&error);
    };
    let reason = "The file was replaced or removed while in use; open it again. \
                  Only an index with shards= keeps earlier generations";
    GoneError::new_err((libc::ENOENT, reason, path.into_os_string()))
}

#[cold]
pub fn exception(error: &hidx::Error) -> PyErr {
    use hidx::Error as E;
    crate::runtime::gil::shield();
    let message = error.to_string();
    match error {
        E::Io { path, source, .. } => {
            // A store's errors have no numbers, but Python's programs expect them.
            let errno = match (source.raw_os_error(), source.kind()) {
                (Some(errno), _) => errno,
                (_, ErrorKind::NotFound) => libc::ENOENT,
                (_, ErrorKind::PermissionDenied) => libc::EACCES,
                (_, ErrorKind::HostUnreachable) => libc::EHOSTUNREACH,
                (_, ErrorKind::InvalidInput) => return PyValueError::new_err(message),
                _ => libc::EIO,
            };
            let cause = source.to_string();
            let cause = cause.split(" (os error").next().unwrap_or_default();
            let arguments = (errno, cause.to_owned(), path.as_os_str().to_owned());
            match errno {
                libc::EHOSTUNREACH => PyConnectionError::new_err(arguments),
                // Given these three, it picks its own subclass, such as FileNotFoundError.
                _ => PyOSError::new_err(arguments),
            }
        }
        E::BadShard {
            path,
            shard,
            reason,
            ..
        } => {
            let advice = "a larger keep_for= keeps earlier generations longer";
            let reason = format!("shard {shard} {reason} ({advice})");
            GoneError::new_err((libc::ENOENT, reason, path.as_os_str().to_owned()))
        }
        E::NotAnIndex { .. } | E::UnsupportedVersion { .. } | E::UnsupportedFeature { .. } => {
            FormatError::new_err(message)
        }
        E::NotATable { .. } => FormatError::new_err(message + "; read it with hidx.Reader"),
        E::NoSuchMap { .. } => NoSuchMapError::new_err(message),
        E::WrongType { .. } => PyTypeError::new_err(message),
        E::Corrupt { .. } | E::BadTable { .. } => CorruptError::new_err(message),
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

#[cold]
pub fn not_open(what: &str) -> PyErr {
    PyTypeError::new_err(format!(
        "this {what} is not open; its __init__ must call super().__init__(path)"
    ))
}

/// Whether it says that a handle is closed or inherited, or that a transaction has ended.
pub fn is_unusable(py: Python<'_>, error: &PyErr) -> bool {
    error.is_instance_of::<PyValueError>(py) || error.get_type(py).is(py.get_type::<Error>())
}
