//! The back end for filesystems of pyarrow and fsspec. `hidx._store.adapter` is its other half.

use std::io::{self, ErrorKind};
use std::ops::Range;

use hidx::parts::store::{Attempt, Client, Content, Entry, Part, transient};
use pyo3::call::PyCallArgs;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::runtime::{gil, interrupt};

pub struct Adapter(pub Py<PyAny>);

impl Adapter {
    /// Runs a request on a thread of Python's, which is left behind if the wait ends first.
    fn request<R>(
        &self,
        attempt: &Attempt,
        start: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<Py<PyAny>>,
        finish: impl Fn(Bound<'_, PyAny>) -> PyResult<R>,
    ) -> io::Result<R> {
        let request = attach(|py| start(self.0.bind(py)))?;
        loop {
            let step = attach(|py| {
                let request = request.bind(py);
                let (is_done, has_moved): (bool, bool) = request.call_method0("wait")?.extract()?;
                if has_moved {
                    attempt.alive();
                }
                if !is_done {
                    return Ok(None);
                }
                Ok(Some(
                    match request
                        .getattr("failure")?
                        .extract::<Option<(String, String)>>()?
                    {
                        Some((kind, text)) => Err(failure(&kind, text)),
                        None => Ok(finish(request.getattr("result")?)?),
                    },
                ))
            });
            match step.and_then(|step| {
                step.map_or_else(|| attempt.check().map(|()| None), |it| it.map(Some))
            }) {
                Ok(Some(result)) => return Ok(result),
                Ok(None) => {}
                Err(error) => {
                    let _ = attach(|py| request.setattr(py, "is_wanted", false));
                    return Err(error);
                }
            }
        }
    }
}

fn start<'py>(adapter: &Bound<'py, PyAny>, arguments: impl PyCallArgs<'py>) -> PyResult<Py<PyAny>> {
    Ok(adapter.call_method1("start", arguments)?.unbind())
}

fn attach<R>(job: impl FnOnce(Python<'_>) -> PyResult<R>) -> io::Result<R> {
    let outcome = gil::attach(|py| {
        job(py).map_err(|error| {
            let is_plain = error.is_instance_of::<PyException>(py);
            // On the main thread, any Python code may run a signal's handler.
            match interrupt::raise_later(error.clone_ref(py)) || !is_plain {
                true => ErrorKind::Interrupted.into(),
                false => io::Error::other(error.to_string()),
            }
        })
    });
    outcome.unwrap_or(Err(ErrorKind::Interrupted.into()))
}

fn failure(kind: &str, text: String) -> io::Error {
    match kind {
        "missing" => io::Error::new(ErrorKind::NotFound, text),
        "denied" => io::Error::new(ErrorKind::PermissionDenied, text),
        "invalid" => io::Error::new(ErrorKind::InvalidInput, text),
        "transient" => transient(text),
        _ => io::Error::other(text),
    }
}

impl Client for Adapter {
    fn identity(&self) -> io::Result<String> {
        attach(|py| self.0.getattr(py, "identity")?.extract(py))
    }

    fn read(&self, path: &str, range: Range<u64>, attempt: &Attempt) -> io::Result<Part> {
        let bytes = self.request(
            attempt,
            |adapter| start(adapter, ("read", path, range.start, range.end)),
            |result| Ok(result.extract::<&[u8]>()?.to_vec()),
        )?;
        Ok(Part { bytes, tag: None })
    }

    fn put(&self, path: &str, content: Content, is_new: bool, attempt: &Attempt) -> io::Result<()> {
        let put = |adapter: &Bound<'_, PyAny>| match content {
            Content::Bytes(bytes) => start(
                adapter,
                ("put", path, PyBytes::new(adapter.py(), bytes), is_new),
            ),
            Content::File(file, _) => start(adapter, ("put", path, file.as_os_str(), is_new)),
        };
        self.request(attempt, put, |_| Ok(()))
    }

    fn list(&self, directory: &str, attempt: &Attempt) -> io::Result<Vec<Entry>> {
        let list = |adapter: &Bound<'_, PyAny>| start(adapter, ("list", directory));
        let entries: Vec<_> = self.request(attempt, list, |result| result.extract())?;
        let entry = |(name, size, written)| Entry {
            name,
            size,
            written,
        };
        Ok(entries.into_iter().map(entry).collect())
    }

    fn delete(&self, path: &str, attempt: &Attempt) -> io::Result<()> {
        self.request(
            attempt,
            |adapter| start(adapter, ("delete", path)),
            |_| Ok(()),
        )
    }
}
