//! MessagePack, as the library's codec writes it. The package has no dependency that could.

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyList, PyString, PyTuple};
use rmpv::{Value, ValueRef};

use crate::runtime::{convert, gil};

/// As in the library's codec.
const MAX_DEPTH: usize = 128;

#[pyfunction]
pub fn _pack<'py>(item: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    gil::shield();
    let mut bytes = Vec::new();
    rmpv::encode::write_value(&mut bytes, &tree(item, 0)?).map_err(unfit)?;
    convert::Value(&bytes).into_pyobject(item.py())
}

#[pyfunction]
pub fn _unpack<'py>(py: Python<'py>, mut bytes: &[u8]) -> PyResult<Bound<'py, PyAny>> {
    gil::shield();
    // The decoder counts two for each level, and a few for the innermost item.
    let tree = rmpv::decode::read_value_ref_with_max_depth(&mut bytes, 2 * MAX_DEPTH + 4);
    match (tree.map_err(unfit)?, bytes.len()) {
        (tree, 0) => object(py, &tree, false),
        (_, more) => Err(unfit(format!("{more} bytes follow its end"))),
    }
}

fn unfit(cause: impl ToString) -> PyErr {
    PyValueError::new_err(cause.to_string())
}

fn tree(item: &Bound<'_, PyAny>, depth: usize) -> PyResult<Value> {
    let inner = |item: Bound<'_, PyAny>| tree(&item, depth + 1);
    let is_list = item.is_instance_of::<PyList>() || item.is_instance_of::<PyTuple>();
    Ok(if item.is_none() {
        Value::Nil
    } else if let Ok(text) = item.cast::<PyString>() {
        text.to_str()?.into()
    } else if let Ok(truth) = item.cast::<PyBool>() {
        truth.is_true().into()
    } else if let Ok(number) = item.cast::<PyFloat>() {
        number.value().into()
    } else if item.is_instance_of::<PyBytes>() || item.is_instance_of::<PyByteArray>() {
        convert::bytes(item)?.into_owned().into()
    } else if depth == MAX_DEPTH && (is_list || item.is_instance_of::<PyDict>()) {
        return Err(unfit("it has more than 128 levels of nesting"));
    } else if is_list {
        Value::Array(
            item.try_iter()?
                .map(|it| inner(it?))
                .collect::<PyResult<_>>()?,
        )
    } else if let Ok(dict) = item.cast::<PyDict>() {
        // A copy, as an `__index__` may change it.
        let pairs = dict.copy()?.into_iter();
        let pairs = pairs.map(|(key, value)| Ok((inner(key)?, inner(value)?)));
        Value::Map(pairs.collect::<PyResult<_>>()?)
    } else if item.hasattr("__index__")? {
        (item.extract::<u64>().map(Value::from))
            .or_else(|_| item.extract::<i64>().map(Value::from))?
    } else {
        let name = item.get_type().name()?;
        return Err(PyTypeError::new_err(format!(
            "it takes None, bool, int, float, str, bytes, list and dict, not {name}"
        )));
    })
}

fn object<'py>(py: Python<'py>, tree: &ValueRef, is_key: bool) -> PyResult<Bound<'py, PyAny>> {
    match tree {
        ValueRef::Nil => Ok(py.None().into_bound(py)),
        ValueRef::Boolean(truth) => truth.into_bound_py_any(py),
        ValueRef::Integer(number) => match number.as_u64() {
            Some(number) => number.into_bound_py_any(py),
            None => number.as_i64().into_bound_py_any(py),
        },
        ValueRef::F32(number) => number.into_bound_py_any(py),
        ValueRef::F64(number) => number.into_bound_py_any(py),
        ValueRef::String(text) => Ok(PyString::from_bytes(py, text.as_bytes())?.into_any()),
        ValueRef::Binary(bytes) => convert::Value(bytes).into_pyobject(py),
        ValueRef::Array(items) => {
            let items = items.iter().map(|it| object(py, it, is_key));
            let items = items.collect::<PyResult<Vec<_>>>()?;
            match is_key {
                true => PyTuple::new(py, items)?.into_bound_py_any(py),
                false => items.into_bound_py_any(py),
            }
        }
        ValueRef::Map(pairs) => {
            let dict = PyDict::new(py);
            for (key, value) in pairs {
                dict.set_item(object(py, key, true)?, object(py, value, false)?)?;
            }
            Ok(dict.into_any())
        }
        ValueRef::Ext(..) => Err(unfit("it has an extension type")),
    }
}
