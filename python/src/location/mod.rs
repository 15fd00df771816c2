//! The arguments `path` and `filesystem`, as the library's one kind of location.

mod adapter;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use hidx::remote::Options;
use hidx::{Locate, Location};
use pyo3::prelude::*;

use self::adapter::Adapter;
use crate::runtime::error::OrRaise;
use crate::runtime::{gil, interrupt};

/// `path` may also be a `hidx._store.Place`.
pub fn of(path: &Bound<'_, PyAny>, filesystem: Option<&Bound<'_, PyAny>>) -> PyResult<Location> {
    gil::shield();
    let place = (path.py().import("hidx._store")?).call_method1("locate", (path, filesystem))?;
    let (name, client, scratch, progress): (
        PathBuf,
        Option<(_, String, String)>,
        PathBuf,
        Py<PyAny>,
    ) = place.call_method0("parts")?.extract()?;
    let report = move |at: hidx::Progress| {
        if at.phase == hidx::Phase::Transfer {
            gil::attach(|py| {
                progress
                    .call1(py, (at.done, at.total))
                    .map_err(interrupt::raise_later)
            });
        }
    };
    let options = Options::new()
        .scratch(scratch)
        .cancel_if(interrupt::is_wanted);
    let options = options.progress(report);
    match client {
        Some((client, path, url)) => {
            hidx::parts::store::through(Arc::new(Adapter(client)), &path, &url, &options)
        }
        None => options.locate(name),
    }
    .or_raise()
}

/// Return what messages call a path or a URL: an absolute path, or a URL without its options.
#[pyfunction]
pub fn _label(name: PathBuf) -> PyResult<OsString> {
    Ok(name.locate().or_raise()?.label().into())
}
