//! The arguments of `get_many` and `insert_many`: lists, and the columns of any library.

use std::borrow::Cow;

use arrow_array::builder::LargeBinaryBuilder;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyList, PyMemoryView, PyString};

use crate::columns::arrow;
use crate::columns::column::{CAST_FLOATS, Chunk, Column};
use crate::runtime::{convert, gil};

pub enum Rows<'py> {
    Column {
        column: Column,
        /// Whether it comes from a library that would rather get Arrow back than a list.
        is_arrow: bool,
    },
    /// References of our own: another thread may change the list while the GIL is released.
    Objects(Vec<Bound<'py, PyAny>>),
}

impl<'py> Rows<'py> {
    pub fn of(object: &Bound<'py, PyAny>) -> PyResult<Self> {
        gil::shield();
        if !object.is_exact_instance_of::<PyList>()
            && let Some(column) = Self::column(object)?
        {
            return Ok(column);
        }
        if object.is_instance_of::<PyString>()
            || object.is_instance_of::<PyBytes>()
            || object.is_instance_of::<PyByteArray>()
            || object.is_instance_of::<PyMemoryView>()
        {
            let message = "expected a list or a column; use get or insert for one key";
            return Err(PyTypeError::new_err(message));
        }
        let objects = object.try_iter()?.collect::<PyResult<_>>()?;
        Ok(Self::Objects(objects))
    }

    fn column(object: &Bound<'py, PyAny>) -> PyResult<Option<Self>> {
        static UNWRAP: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        let py = object.py();
        let (data, is_arrow) = match object.hasattr(intern!(py, "dtype"))? {
            true => (UNWRAP.import(py, "hidx._columns", "unwrap")?)
                .call1((object,))?
                .extract()?,
            false => (object.clone(), true),
        };
        let column = match arrow::import(&data)? {
            Some((field, arrays)) => Column::new(&field, &arrays)?,
            None if data.is(object) => return Ok(None),
            None => spell_out(&data)?,
        };
        Ok(Some(Self::Column { column, is_arrow }))
    }
}

/// An argument that must be a column without nulls.
pub fn dense(object: &Bound<'_, PyAny>, name: &str) -> PyResult<Column> {
    let Some(Rows::Column { column, .. }) = Rows::column(object)? else {
        return Err(PyTypeError::new_err(format!(
            "{name} must be an Arrow, NumPy, pandas or Polars column; \
            for lists, use update(zip(keys, values))"
        )));
    };
    let null = column.iter().position(|item| item.is_none());
    match null {
        Some(row) => Err(PyValueError::new_err(format!("{name}[{row}] is null"))),
        None => Ok(column),
    }
}

/// The bytes of one of many keys, or `None` for any library's null.
#[inline(always)]
pub fn cell<'a>(object: &'a Bound<'_, PyAny>) -> PyResult<Option<Cow<'a, [u8]>>> {
    if object.is_none() {
        return Ok(None);
    }
    match convert::bytes(object) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) => null_or(object, error).map(|()| None),
    }
}

#[cold]
fn null_or(object: &Bound<'_, PyAny>, error: PyErr) -> PyResult<()> {
    let name = object.get_type().name()?;
    match name.to_str()? {
        "NAType" | "NaTType" => Ok(()),
        float if float.starts_with("float") => match object.extract::<f64>()?.is_nan() {
            true => Ok(()),
            false => Err(PyTypeError::new_err(CAST_FLOATS)),
        },
        _ => Err(error),
    }
}

/// Makes a column of Python objects. As in an Arrow column, integers are decimal text.
fn spell_out(objects: &Bound<'_, PyAny>) -> PyResult<Column> {
    let py = objects.py();
    let mut cells = LargeBinaryBuilder::new();
    for object in objects.try_iter()? {
        let object = object?;
        let is_integer = !object.is_instance_of::<PyString>()
            && !object.is_instance_of::<PyBytes>()
            && !object.is_instance_of::<PyBool>()
            && object.hasattr(intern!(py, "denominator"))?
            && object.hasattr(intern!(py, "__index__"))?;
        if is_integer {
            // Not its own `str`, which for an enum may be a name.
            let number = object.call_method0(intern!(py, "__index__"))?;
            cells.append_value(number.str()?.to_str()?);
        } else {
            cells.append_option(cell(&object)?);
        }
        py.check_signals()?;
    }
    Ok(Column {
        chunks: vec![Chunk::Large(cells.finish())],
        large: true,
    })
}
