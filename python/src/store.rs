//! What the package's code for object stores needs of the library, and the ways into that code.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hidx::store;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::convert;
use crate::error::OrRaise;
use crate::reader::Reader;
use crate::shard::{self, ShardPlan};

pub enum Place<'py> {
    Local(PathBuf),
    /// A `hidx._store.Store`.
    Store(Bound<'py, PyAny>),
}

impl<'py> Place<'py> {
    pub fn of(path: &Bound<'py, PyAny>, filesystem: Option<&Bound<'py, PyAny>>) -> PyResult<Self> {
        let urls = path.py().import("hidx._store.urls")?;
        let place = urls.call_method1("locate", (path, filesystem))?;
        match place.is_instance_of::<pyo3::types::PyString>() {
            true => convert::path(&place).map(Self::Local),
            false => Ok(Self::Store(place)),
        }
    }
}

/// Where to build, and what then takes the result to its store, if it is for one.
pub struct Destination {
    pub path: PathBuf,
    upload: Option<Py<PyAny>>,
}

impl Destination {
    /// For a whole index.
    pub fn new(
        path: &Bound<'_, PyAny>,
        filesystem: Option<&Bound<'_, PyAny>>,
        (shards, keep): (Option<u32>, Option<u32>),
        (seed, force): (Option<u64>, bool),
    ) -> PyResult<Self> {
        let urls = path.py().import("hidx._store.urls")?;
        let arguments = (path, filesystem, shards, keep, seed.is_some(), force);
        Self::of(&urls.call_method1("destination", arguments)?)
    }

    pub fn of_shard(
        path: &Bound<'_, PyAny>,
        filesystem: Option<&Bound<'_, PyAny>>,
        seed: Option<u64>,
    ) -> PyResult<Self> {
        let urls = path.py().import("hidx._store.urls")?;
        Self::of(&urls.call_method1("shard_destination", (path, filesystem, seed.is_some()))?)
    }

    fn of(pair: &Bound<'_, PyAny>) -> PyResult<Self> {
        let (path, upload): (Bound<PyAny>, _) = pair.extract()?;
        let path = convert::path(&path)?;
        Ok(Self { path, upload })
    }

    /// Passes on the outcome of a build, which is uploaded if it is good and else removed.
    pub fn deliver<R>(&self, py: Python<'_>, built: PyResult<R>) -> PyResult<R> {
        match (&self.upload, &built) {
            (Some(upload), Ok(_)) => drop(upload.call_method0(py, "deliver")?),
            _ => self.discard(py)?,
        }
        built
    }

    /// As [`deliver`](Self::deliver), for a shard's receipt.
    pub fn deliver_shard(&self, py: Python<'_>, built: PyResult<String>) -> PyResult<String> {
        match (&self.upload, &built) {
            (Some(upload), Ok(receipt)) => {
                upload.call_method1(py, "deliver", (receipt,))?.extract(py)
            }
            _ => self.discard(py).and(built),
        }
    }

    pub fn discard(&self, py: Python<'_>) -> PyResult<()> {
        let discard = |upload: &Py<PyAny>| upload.call_method0(py, "discard").map(drop);
        self.upload.as_ref().map_or(Ok(()), discard)
    }
}

/// The content of a manifest.
#[pyclass(frozen, module = "hidx._hidx")]
pub struct Generation(store::Generation);

#[pymethods]
impl Generation {
    #[new]
    fn new(data: &[u8], label: PathBuf) -> PyResult<Self> {
        let generation = store::Generation::from_bytes(data, label);
        generation.map(Self).or_raise()
    }

    #[staticmethod]
    fn of(
        plan: &ShardPlan,
        receipts: &Bound<'_, PyAny>,
        metadata: BTreeMap<String, String>,
    ) -> PyResult<Self> {
        let generation = store::Generation::new(&plan.0, shard::parse(receipts)?, &metadata);
        generation.map(Self).or_raise()
    }

    #[getter]
    fn plan(&self) -> ShardPlan {
        ShardPlan(self.0.plan().clone())
    }

    fn files(&self) -> Vec<(String, u64)> {
        self.0.files().collect()
    }

    fn open(&self, directory: PathBuf) -> Reader {
        Reader::of(self.0.open(directory))
    }

    /// Return the name to keep the present manifest under, the retired files and the strays.
    fn succession(
        &self,
        names: Vec<String>,
        manifests: BTreeMap<String, PyRef<'_, Self>>,
        keep: u32,
    ) -> (Option<String>, Vec<String>, Vec<String>) {
        let manifests = manifests.into_iter().map(|(name, it)| (name, it.0.clone()));
        let steps = self.0.succession(names, manifests, keep);
        (steps.keep_as, steps.retired, steps.strays)
    }

    fn __bytes__<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.0.to_bytes())
    }
}

#[pyfunction]
fn kind_of(head: &[u8], label: PathBuf) -> PyResult<String> {
    Ok(store::kind_of(head, label).or_raise()?.to_string())
}

#[pyfunction]
fn is_manifest_name(name: &str) -> bool {
    store::is_manifest_name(name)
}

#[pyfunction]
fn is_part(name: &str) -> bool {
    store::is_part(name)
}

pub fn install(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("HEADER_LEN", store::HEADER_LEN)?;
    module.add("MANIFEST", store::MANIFEST)?;
    module.add_class::<Generation>()?;
    module.add_function(wrap_pyfunction!(is_manifest_name, module)?)?;
    module.add_function(wrap_pyfunction!(is_part, module)?)?;
    module.add_function(wrap_pyfunction!(kind_of, module)?)
}
