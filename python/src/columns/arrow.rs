//! Arrow arrays in and out, through the PyCapsule interface. Needs no pyarrow.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi, to_ffi};
use arrow_array::ffi_stream::ArrayStreamReader;
use arrow_array::types::Int32Type;
use arrow_array::{Array, ArrayReader, ArrayRef, make_array};
use arrow_schema::{ArrowError, DataType, Field};
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyDict};
use pyo3::{IntoPyObjectExt, intern};

use crate::runtime::convert::Value;

type Capsule<'py> = Bound<'py, PyCapsule>;

/// The type and the chunks of `object`, or `None` if it is not Arrow data.
pub fn import(object: &Bound<'_, PyAny>) -> PyResult<Option<(Field, Vec<ArrayRef>)>> {
    crate::runtime::gil::shield();
    let py = object.py();
    if let Some(export) = object.getattr_opt(intern!(py, "__arrow_c_array__"))? {
        let (schema, array): (Capsule, Capsule) = export.call0()?.extract()?;
        let schema = schema.pointer_checked(Some(c"arrow_schema"))?.cast();
        let array = array.pointer_checked(Some(c"arrow_array"))?.cast();
        // SAFETY: capsules of these names hold these C structs, and both capsules outlive this
        // block. `from_raw` moves the array out and marks the original as released.
        let (field, data) = unsafe {
            let schema: &FFI_ArrowSchema = schema.as_ref();
            let array = FFI_ArrowArray::from_raw(array.as_ptr());
            if array.is_released() || schema.release().is_none() {
                return Err(PyValueError::new_err(
                    "the Arrow array was already consumed",
                ));
            }
            let field = Field::try_from(schema).map_err(invalid)?;
            (field, from_ffi(array, schema).map_err(invalid)?)
        };
        Ok(Some((field, vec![make_array(data)])))
    } else if let Some(export) = object.getattr_opt(intern!(py, "__arrow_c_stream__"))? {
        let capsule: Capsule = export.call0()?.extract()?;
        let stream = capsule.pointer_checked(Some(c"arrow_array_stream"))?.cast();
        // SAFETY: as above, for the stream struct.
        let reader = unsafe { ArrayStreamReader::from_raw(stream.as_ptr()) }.map_err(invalid)?;
        let field = Field::clone(reader.field());
        let arrays = reader.collect::<Result<_, _>>().map_err(invalid)?;
        Ok(Some((field, arrays)))
    } else {
        Ok(None)
    }
}

/// Hands `array` to Python: as a pyarrow object if `like` is one, else as an `ArrowArray`.
pub fn export<'py>(
    array: impl Array + 'static,
    like: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let py = like.py();
    let array = Bound::new(py, ArrowArray(Arc::new(array)))?.into_any();
    let modules: Bound<PyDict> = py.import("sys")?.getattr("modules")?.extract()?;
    if let Some(pyarrow) = modules.get_item("pyarrow")?.filter(|it| !it.is_none()) {
        let convert = || pyarrow.call_method1("array", (&array,));
        if like.is_instance(&pyarrow.getattr("Array")?)? {
            return convert();
        }
        if like.is_instance(&pyarrow.getattr("ChunkedArray")?)? {
            return pyarrow.call_method1("chunked_array", ([convert()?],));
        }
    }
    Ok(array)
}

/// An Arrow array that any Arrow library can take over without a copy. To the others it is a
/// sequence, or pandas would put the whole of it in each cell.
#[pyclass(frozen, sequence, module = "hidx._hidx")]
struct ArrowArray(ArrayRef);

#[pymethods]
impl ArrowArray {
    #[pyo3(signature = (requested_schema=None))]
    fn __arrow_c_array__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<(Capsule<'py>, Capsule<'py>)> {
        // The interface lets a producer ignore the request.
        drop(requested_schema);
        let (array, schema) = to_ffi(&self.0.to_data()).map_err(invalid)?;
        Ok((
            PyCapsule::new_with_value(py, schema, c"arrow_schema")?,
            PyCapsule::new_with_value(py, array, c"arrow_array")?,
        ))
    }

    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn __getitem__(&self, py: Python<'_>, row: isize) -> PyResult<Py<PyAny>> {
        let array = &self.0;
        let row = usize::try_from(row).unwrap_or(array.len().wrapping_add_signed(row));
        if row >= array.len() {
            return Err(PyIndexError::new_err("the row is out of range"));
        }
        match array.data_type() {
            _ if array.is_null(row) => Ok(py.None()),
            DataType::Binary => Value(array.as_binary::<i32>().value(row)).into_py_any(py),
            DataType::LargeBinary => Value(array.as_binary::<i64>().value(row)).into_py_any(py),
            _ => array.as_primitive::<Int32Type>().value(row).into_py_any(py),
        }
    }

    fn __iter__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        let builtins = this.py().import("builtins")?;
        let rows = builtins.call_method1("range", (this.get().0.len(),))?;
        builtins.call_method1("map", (this.getattr("__getitem__")?, rows))
    }
}

fn invalid(error: ArrowError) -> PyErr {
    PyValueError::new_err(error.to_string())
}
