//! Another library's stream of record batches.
//!
//! arrow-rs has a reader for these, but it refuses Polars' columns of the null type, which come
//! with one buffer too many.

use std::ffi::{CStr, c_int, c_void};

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{RecordBatch, RecordBatchOptions, StructArray};
use arrow_schema::{DataType, Schema, SchemaRef};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::runtime::error::OrRaise;
use crate::runtime::{gil, interrupt};

/// Ask it for batches without the GIL: it may wait for threads that need it.
pub struct Producer {
    /// Never released before it is dropped.
    stream: FFI_ArrowArrayStream,
    pub schema: SchemaRef,
}

type Getter<T> = unsafe extern "C" fn(*mut FFI_ArrowArrayStream, *mut T) -> c_int;

impl Producer {
    pub fn open(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        gil::shield();
        let py = object.py();
        let capsule = object.call_method0(intern!(py, "__arrow_c_stream__"))?;
        let name = Some(c"arrow_array_stream");
        let stream = capsule.cast::<PyCapsule>()?.pointer_checked(name)?.cast();
        // SAFETY: a capsule of this name holds this C struct, and it outlives this line.
        // `from_raw` moves the stream out and marks the original as released.
        let mut stream = unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr()) };
        gil::detach(py, || {
            let getter = stream.get_schema();
            let schema = schema(&get(&mut stream, getter, FFI_ArrowSchema::empty())?)?;
            Ok(Self { stream, schema })
        })
    }

    pub fn next(&mut self) -> PyResult<Option<RecordBatch>> {
        let getter = self.stream.get_next();
        let mut array = get(&mut self.stream, getter, FFI_ArrowArray::empty())?;
        if array.is_released() {
            return Ok(None);
        }
        let data_type = DataType::Struct(self.schema.fields().clone());
        // SAFETY: the interface promises that a stream's arrays have its schema, and `Head` is
        // how it lays out the start of each.
        let data = unsafe {
            mend_nulls((&raw mut array).cast(), &data_type);
            from_ffi_and_data_type(array, data_type).map_err(failed)?
        };
        // Its fields may hold anything.
        if data.null_count() > 0 {
            let message = "a whole row of the data is null; drop such rows, as with drop_null()";
            return Err(PyValueError::new_err(message));
        }
        let options = RecordBatchOptions::new().with_row_count(Some(data.len()));
        let (_, columns, _) = StructArray::from(data).into_parts();
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), columns, &options);
        batch.map(Some).map_err(failed)
    }
}

/// Releasing a stream may wait for the producer's threads, and they for the GIL.
impl Drop for Producer {
    fn drop(&mut self) {
        let stream = std::mem::replace(&mut self.stream, FFI_ArrowArrayStream::empty());
        gil::attach(|py| gil::detach(py, || drop(stream)));
    }
}

pub fn schema(schema: &FFI_ArrowSchema) -> PyResult<SchemaRef> {
    if schema.release().is_none() {
        return Err(PyValueError::new_err(
            "the Arrow schema was already consumed",
        ));
    }
    Schema::try_from(schema).map(Into::into).map_err(|error| {
        PyTypeError::new_err(format!("the data is not a table of Arrow columns: {error}"))
    })
}

/// Has one of the stream's own callbacks fill in `out`.
fn get<T>(stream: &mut FFI_ArrowArrayStream, getter: Option<Getter<T>>, mut out: T) -> PyResult<T> {
    let (Some(getter), Some(_)) = (getter, stream.release()) else {
        return Err(PyValueError::new_err(
            "the Arrow stream was already consumed",
        ));
    };
    // SAFETY: the stream is not released, and nothing else uses it meanwhile.
    let code = unsafe { getter(stream, &raw mut out) };
    if code == 0 {
        return Ok(out);
    }
    // SAFETY: as above, and after a failure. The text is null, or lasts until the next call.
    let cause = unsafe {
        let text = stream.get_last_error().map(|last_error| last_error(stream));
        let text = text.filter(|text| !text.is_null());
        text.map(|text| CStr::from_ptr(text).to_string_lossy().into_owned())
    };
    let cause = cause.unwrap_or_else(|| std::io::Error::from_raw_os_error(code).to_string());
    Err(PyValueError::new_err(format!(
        "the data could not be read: {cause}"
    )))
}

/// The start of the C struct `ArrowArray`.
#[repr(C)]
struct Head {
    _length_null_count_and_offset: [i64; 3],
    n_buffers: i64,
    n_children: i64,
    _buffers: *const c_void,
    children: *const *mut Head,
}

/// # Safety
/// `array` must be an array of this type that is not released, and that nothing else uses.
unsafe fn mend_nulls(array: *mut Head, data_type: &DataType) {
    use DataType::*;
    // SAFETY: by the caller's promise.
    let array = unsafe { &mut *array };
    let fields = match data_type {
        Null => return array.n_buffers = 0,
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => {
            std::slice::from_ref(item)
        }
        Struct(fields) => fields,
        _ => return,
    };
    for (at, field) in (0..array.n_children).zip(fields) {
        // SAFETY: it has `n_children` children, whose types are those of its fields.
        unsafe { mend_nulls(*array.children.add(at as usize), field.data_type()) };
    }
}

/// The rows between two looks for Ctrl-C.
const STRETCH: usize = 4096;

impl Producer {
    /// Gives `take` all of the stream. Call it without the GIL.
    pub fn in_stretches(
        &mut self,
        mut take: impl FnMut(&RecordBatch) -> hidx::Result<()>,
    ) -> PyResult<()> {
        loop {
            let batch = self.next();
            // A producer that was interrupted can only say so in words, or by ending.
            interrupt::check(!matches!(batch, Ok(Some(_))))?;
            let Some(batch) = batch? else {
                return Ok(());
            };
            for start in (0..batch.num_rows().max(1)).step_by(STRETCH) {
                take(&batch.slice(start, STRETCH.min(batch.num_rows() - start))).or_raise()?;
                interrupt::check(false)?;
            }
        }
    }
}

pub fn failed(error: arrow_schema::ArrowError) -> PyErr {
    PyValueError::new_err(error.to_string())
}
