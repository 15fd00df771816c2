//! Arrow record batches in and out, through the PyCapsule interface. Needs no pyarrow.

use std::sync::{Mutex, PoisonError};

use arrow_array::ffi::FFI_ArrowSchema;
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{RecordBatch, RecordBatchIterator};
use arrow_schema::SchemaRef;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::columns::producer::{self, Producer, failed};
use crate::runtime::{gil, interrupt};

type Capsule<'py> = Bound<'py, PyCapsule>;

/// Record batches that any Arrow library can take over without a copy.
#[pyclass(frozen, module = "hidx._hidx", name = "_Batches")]
pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Batches {
    pub fn empty(schema: SchemaRef) -> Self {
        let batches = Vec::new();
        Self { schema, batches }
    }

    /// All of an object's batches. A schema counts as an object without any.
    pub fn import(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        let py = object.py();
        if object.hasattr(intern!(py, "__arrow_c_stream__"))? {
            let mut producer = Producer::open(object)?;
            let all =
                || std::iter::from_fn(|| producer.next().transpose()).collect::<PyResult<_>>();
            let (batches, schema) = (gil::detach(py, all)?, producer.schema.clone());
            return Ok(Self { schema, batches });
        }
        let capsule: Capsule = object.call_method0("__arrow_c_schema__")?.extract()?;
        let schema = capsule.pointer_checked(Some(c"arrow_schema"))?.cast();
        // SAFETY: a capsule of this name holds this C struct, and it outlives the borrow.
        producer::schema(unsafe { schema.as_ref() }).map(Self::empty)
    }

    pub fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }
}

impl From<RecordBatch> for Batches {
    fn from(batch: RecordBatch) -> Self {
        let (schema, batches) = (batch.schema(), vec![batch]);
        Self { schema, batches }
    }
}

#[pymethods]
impl Batches {
    #[getter]
    fn names(&self) -> Vec<&String> {
        self.schema.fields().iter().map(|it| it.name()).collect()
    }

    fn __arrow_c_schema__<'py>(&self, py: Python<'py>) -> PyResult<Capsule<'py>> {
        let schema = FFI_ArrowSchema::try_from(&*self.schema).map_err(failed)?;
        PyCapsule::new_with_value(py, schema, c"arrow_schema")
    }

    #[pyo3(signature = (requested_schema=None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Capsule<'py>> {
        // The interface lets a producer ignore the request.
        drop(requested_schema);
        let batches = self.batches.clone().into_iter().map(Ok);
        let reader = RecordBatchIterator::new(batches, self.schema.clone());
        let stream = FFI_ArrowArrayStream::new(Box::new(reader));
        PyCapsule::new_with_value(py, stream, c"arrow_array_stream")
    }
}

/// An iterator that makes each batch without the GIL.
#[pyclass(frozen, module = "hidx._hidx", name = "_Stream")]
pub struct Stream {
    schema: SchemaRef,
    next: Mutex<Box<dyn FnMut() -> PyResult<Option<RecordBatch>> + Send>>,
}

impl Stream {
    pub fn from_fn(
        schema: SchemaRef,
        next: impl FnMut() -> PyResult<Option<RecordBatch>> + Send + 'static,
    ) -> Self {
        let next = Mutex::new(Box::new(next) as _);
        Self { schema, next }
    }
}

#[pymethods]
impl Stream {
    #[new]
    fn new(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        let mut producer = Producer::open(source)?;
        Ok(Self::from_fn(producer.schema.clone(), move || {
            producer.next()
        }))
    }

    /// The schema, as batches of which there are none.
    #[getter]
    fn schema(&self) -> Batches {
        Batches::empty(self.schema.clone())
    }

    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Batches>> {
        let next = || self.next.lock().unwrap_or_else(PoisonError::into_inner)();
        Ok(interrupt::detached(py, next)?.map(Batches::from))
    }
}
