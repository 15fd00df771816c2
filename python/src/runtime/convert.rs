//! Keys, values, arguments and reports between Python and Rust.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use pyo3::exceptions::{PyKeyError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyFloat, PyInt, PyMemoryView, PyString};
use pyo3::{ffi, intern};

use crate::runtime::{error, gil};

/// The bytes of a key or value. They stay valid without the GIL: mutable objects are copied.
#[inline(always)]
pub fn bytes<'a>(object: &'a Bound<'_, PyAny>) -> PyResult<Cow<'a, [u8]>> {
    gil::shield();
    if let Ok(bytes) = object.cast_exact::<PyBytes>() {
        Ok(bytes.as_bytes().into())
    } else if let Ok(text) = object.cast::<PyString>() {
        Ok(text.to_str()?.as_bytes().into())
    } else {
        copy(object).map(Cow::Owned)
    }
}

/// Whether [`bytes`] would run no Python code.
#[inline(always)]
pub fn is_lent(object: &Bound<'_, PyAny>) -> bool {
    object.is_exact_instance_of::<PyBytes>() || object.is_exact_instance_of::<PyString>()
}

#[cold]
fn copy(object: &Bound<'_, PyAny>) -> PyResult<Vec<u8>> {
    if let Ok(bytes) = object.cast::<PyBytes>() {
        return Ok(bytes.as_bytes().into());
    }
    let py = object.py();
    let Ok(view) = PyMemoryView::from(object) else {
        return Err(refusal(object, "")?);
    };
    let format: String = view.getattr(intern!(py, "format"))?.extract()?;
    let is_bytes = matches!(format.trim_start_matches(char::is_numeric), "x" | "s");
    // NumPy's scalars are buffers, but whoever passes a 5 does not mean its machine word.
    let rank = object.getattr_opt(intern!(py, "ndim"))?;
    if !object.is(&view) && !is_bytes && rank.is_some_and(|rank| rank.eq(0).unwrap_or(false)) {
        return Err(refusal(
            object,
            "; use str(), which gives an integer the text that it has in a column",
        )?);
    }
    if !is_plain(&format) {
        return Err(refusal(object, " of objects, pointers or wide characters")?);
    }
    let bytes = view.call_method0(intern!(py, "tobytes"))?;
    Ok(bytes.cast::<PyBytes>()?.as_bytes().into())
}

/// Whether a buffer of this format means the same in another process, and is not text.
fn is_plain(format: &str) -> bool {
    // The names of fields stand between colons. `Z` is a pointer unless it marks a complex number.
    let codes: String = format.split(':').step_by(2).collect();
    let codes = codes.replace("Zf", "").replace("Zd", "").replace("Zg", "");
    let is_text = !codes.starts_with('T') && codes.ends_with(['u', 'w']);
    !is_text && !codes.contains(['O', 'P', 'X', 'Z', 'z', '&'])
}

fn refusal(object: &Bound<'_, PyAny>, detail: &str) -> PyResult<PyErr> {
    Ok(PyTypeError::new_err(format!(
        "keys and values must be bytes or str, or a buffer of plain data, not {}{detail}",
        object.get_type().name()?
    )))
}

/// Becomes `bytes`. Unlike a slice, it raises `MemoryError` where that would panic.
pub struct Value<'a>(pub &'a [u8]);

impl<'py> IntoPyObject<'py> for Value<'_> {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    #[inline]
    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let (data, len) = (self.0.as_ptr().cast(), self.0.len() as ffi::Py_ssize_t);
        // SAFETY: the GIL is held and `data` has `len` bytes. The call gives a new reference, or
        // null with an exception set.
        unsafe { Bound::from_owned_ptr_or_err(py, ffi::PyBytes_FromStringAndSize(data, len)) }
    }
}

#[inline(always)]
pub fn value<'py>(py: Python<'py>, found: Option<&[u8]>) -> PyResult<Option<Bound<'py, PyAny>>> {
    found
        .map(|value| Value(value).into_pyobject(py))
        .transpose()
}

/// The argument `ttl`.
pub fn ttl(given: &Bound<'_, PyAny>) -> PyResult<Option<Duration>> {
    ((!given.is_none()).then(|| duration(given, "ttl"))).transpose()
}

/// The answer of `deadline(key)`.
pub fn deadline(key: &Bound<'_, PyAny>, found: Option<u64>) -> PyResult<Option<SystemTime>> {
    (found.map(hidx::parts::clock::time_of)).ok_or_else(|| key_error(key))
}

/// The argument `generation`.
pub fn number(given: &Bound<'_, PyAny>) -> PyResult<Option<u64>> {
    let refusal =
        |_| PyValueError::new_err("generation is one of the numbers that hidx.history gives");
    given.extract().map_err(refusal)
}

/// The argument `name`: seconds, of which there may be infinitely many, or a `timedelta`.
pub fn duration(given: &Bound<'_, PyAny>, name: &str) -> PyResult<Duration> {
    gil::shield();
    let seconds = match given.is_instance_of::<PyInt>() || given.is_instance_of::<PyFloat>() {
        true => given.clone(),
        false => (given.call_method0("total_seconds")).unwrap_or_else(|_| given.clone()),
    };
    match seconds.extract::<f64>()? {
        seconds @ 0.0.. => Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)),
        _ => Err(PyValueError::new_err(format!(
            "{name} is a timedelta or a number of seconds, and not negative"
        ))),
    }
}

pub fn timeout(given: &Bound<'_, PyAny>) -> PyResult<Option<Duration>> {
    ((!given.is_none()).then(|| duration(given, "timeout"))).transpose()
}

pub fn key_error(key: &Bound<'_, PyAny>) -> PyErr {
    // A tuple would be taken for the arguments.
    PyKeyError::new_err((key.clone().unbind(),))
}

/// Copies the named fields of a report into a new dict.
macro_rules! dict {
    ($py:expr, $report:expr, $($field:ident),+) => {{
        crate::runtime::gil::shield();
        let dict = PyDict::new($py);
        $(dict.set_item(stringify!($field), $report.$field)?;)+
        dict
    }};
}
pub(crate) use dict;

#[rustfmt::skip]
pub fn stats(py: Python<'_>, stats: hidx::Stats) -> PyResult<Bound<'_, PyDict>> {
    let dict = dict!(
        py, stats, version, shards, keys, values, compressed, slots, used_slots, tail_records,
        data_bytes, garbage_bytes, file_bytes, header_bytes, slot_bytes, pilot_bytes, record_bytes,
        checksum_bytes, dictionary_bytes, metadata_bytes, deltas, delta_bytes
    );
    dict.set_item("kind", stats.kind.to_string())?;
    dict.set_item("layout", stats.layout.map(|layout| layout.to_string()))?;
    Ok(dict)
}

pub fn build_report(py: Python<'_>, report: hidx::BuildReport) -> PyResult<Bound<'_, PyDict>> {
    report
        .warning
        .map_or(Ok(()), |it| error::warn_that(py, it))?;
    Ok(dict!(
        py,
        report,
        keys,
        file_bytes,
        duplicates,
        duplicate_keys,
        removed_generations
    ))
}

#[rustfmt::skip]
pub fn update_report(py: Python<'_>, report: hidx::UpdateReport) -> PyResult<Bound<'_, PyDict>> {
    report.warning.map_or(Ok(()), |it| error::warn_that(py, it))?;
    let dict = dict!(
        py, report, added, replaced, removed, generation, rewritten, written_bytes, duplicates,
        duplicate_keys, removed_generations
    );
    dict.update(dict!(py, report.stats, keys, values, file_bytes).as_mapping())?;
    Ok(dict)
}

pub fn generation(py: Python<'_>, found: hidx::Generation) -> PyResult<Bound<'_, PyDict>> {
    let dict = PyDict::new(py);
    dict.set_item("generation", found.number)?;
    dict.set_item("time", found.time)?;
    dict.set_item("origin", found.origin.to_string())?;
    dict.update(dict!(py, found, keep, keep_for).as_mapping())?;
    dict.update(dict!(py, found.stats, keys, values, file_bytes, deltas).as_mapping())?;
    Ok(dict)
}

pub fn path(path: &Bound<'_, PyAny>) -> PyResult<std::path::PathBuf> {
    crate::runtime::gil::shield();
    let os = path.py().import("os")?;
    os.call_method1("fsdecode", (path,))?.extract()
}
