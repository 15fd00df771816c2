//! Places in stores, and builds that are bound for them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use hidx::remote::parts::{Client, Cloud, Place, Url};
use hidx::remote::{Options, Upload};
use hidx::{BuildOptions, store};
use pyo3::prelude::*;
use pyo3::types::PyString;

use crate::adapter::Adapter;
use crate::error::OrRaise;
use crate::exit;
use crate::reader::Reader;
use crate::shard::ShardPlan;
use crate::{convert, interrupt};

pub enum Location<'py> {
    Local(PathBuf),
    /// A `hidx._store.Store`.
    Store(Bound<'py, PyAny>),
}

impl<'py> Location<'py> {
    pub fn of(path: &Bound<'py, PyAny>, filesystem: Option<&Bound<'py, PyAny>>) -> PyResult<Self> {
        exit::shield();
        let urls = path.py().import("hidx._store.urls")?;
        let place = urls.call_method1("locate", (path, filesystem))?;
        match place.is_instance_of::<PyString>() {
            true => convert::path(&place).map(Self::Local),
            false => Ok(Self::Store(place)),
        }
    }
}

/// The place of a `hidx._store.Store`.
pub fn place(store: &Bound<'_, PyAny>, options: Options) -> PyResult<Place> {
    let (client, path, url, scratch, progress): (Bound<PyAny>, String, String, PathBuf, Py<PyAny>) =
        store.call_method0("parts")?.extract()?;
    let client: Arc<dyn Client> = match client.cast::<OwnClient>() {
        Ok(client) => client.get().0.clone(),
        Err(_) => Arc::new(Adapter(client.unbind())),
    };
    let report = move |at: hidx::Progress| {
        exit::attach(|py| {
            progress
                .call1(py, (at.done, at.total))
                .map_err(interrupt::raise_later)
                .is_ok()
        });
    };
    let options = options.scratch(scratch).cancel_if(interrupt::is_wanted);
    Place::new(client, &path, &url, &options.progress(report)).or_raise()
}

/// Runs a call that may wait for a store.
pub fn waiting<R: Send>(
    py: Python<'_>,
    job: impl FnOnce() -> hidx::Result<R> + Send,
) -> PyResult<R> {
    interrupt::detached(py, || job().or_raise_from_store())
}

/// The library's own client of the bucket at `url`.
#[pyclass(frozen, module = "hidx._hidx", name = "_Client")]
pub struct OwnClient(Arc<Cloud>);

#[pymethods]
impl OwnClient {
    #[new]
    fn new(url: &str) -> PyResult<Self> {
        let cloud = Url::parse(url).and_then(|url| Cloud::new(&url, &[]));
        Ok(Self(cloud.or_raise()?.into()))
    }

    /// Whether the credentials are of a kind that it cannot get by itself.
    fn needs_help(&self) -> bool {
        self.0.needs_help()
    }
}

/// Return the host, the key and the options.
#[pyfunction]
fn _split_url(url: &str) -> PyResult<(String, String, String)> {
    let url = Url::parse(url).or_raise()?;
    Ok((url.host, url.key, url.options))
}

#[pyfunction]
fn _tidy_path(path: &str) -> PyResult<String> {
    Url::tidy(path).or_raise()
}

/// Refuse, before any work is done, a place where shards cannot be published. Return what
/// tells the updates so far from later ones.
#[pyfunction]
fn _prepare(path: &Bound<'_, PyAny>) -> PyResult<u64> {
    let place = match Location::of(path, None)? {
        Location::Local(path) => return Ok(store::last_change(&path)),
        Location::Store(store) => place(&store, Options::new())?,
    };
    waiting(path.py(), || {
        place.upload(&BuildOptions::new().shards(1))?;
        place.check_shards()
    })
}

/// Where to build, and what then takes the result to its store, if it is for one.
#[derive(Default)]
pub struct Destination {
    pub path: PathBuf,
    upload: Mutex<Option<Upload>>,
}

impl Destination {
    /// For a whole index.
    pub fn new(
        path: &Bound<'_, PyAny>,
        filesystem: Option<&Bound<'_, PyAny>>,
        options: &BuildOptions,
    ) -> PyResult<Self> {
        Self::of(path, filesystem, |place| place.upload(options))
    }

    pub fn of_shard(
        path: &Bound<'_, PyAny>,
        filesystem: Option<&Bound<'_, PyAny>>,
        options: &mut BuildOptions,
    ) -> PyResult<Self> {
        // Spark's driver has checked a `Store`, once for all its tasks.
        let is_checked = path.is_instance(&path.py().import("hidx._store")?.getattr("Store")?)?;
        Self::of(path, filesystem, |place| {
            if !is_checked {
                *options = store::begun_at(options.clone(), place.check_shards()?);
            }
            place.upload_unchecked(options)
        })
    }

    fn of(
        path: &Bound<'_, PyAny>,
        filesystem: Option<&Bound<'_, PyAny>>,
        start: impl FnOnce(Place) -> hidx::Result<Upload> + Send,
    ) -> PyResult<Self> {
        let (path, upload) = match Location::of(path, filesystem)? {
            Location::Local(path) => (path, None),
            Location::Store(store) => {
                let place = place(&store, Options::new())?;
                let upload = waiting(store.py(), || start(place))?;
                (upload.path().into(), Some(upload))
            }
        };
        let upload = Mutex::new(upload);
        Ok(Self { path, upload })
    }

    /// Passes on the outcome of a build, which is uploaded if it is good and else removed.
    pub fn deliver<R>(&self, py: Python<'_>, built: PyResult<R>) -> PyResult<R> {
        if let (Some(upload), Ok(_)) = (self.take(), &built) {
            waiting(py, || upload.publish())?;
        }
        built
    }

    /// As [`deliver`](Self::deliver), for a shard's receipt. In a store that ends in the metadata,
    /// which spares the manifest's writer a download.
    pub fn deliver_shard(&self, py: Python<'_>, built: PyResult<String>) -> PyResult<String> {
        let (Some(upload), Ok(receipt)) = (self.take(), &built) else {
            return built;
        };
        let metadata = waiting(py, || upload.deliver_shard())?;
        if metadata.is_empty() {
            return built;
        }
        let text = py.import("json")?.call_method1("dumps", (metadata,))?;
        Ok(format!("{receipt} {text}"))
    }

    pub fn discard(&self) {
        self.take();
    }

    fn take(&self) -> Option<Upload> {
        self.upload
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take()
    }
}

/// Publishes the shards of `receipts`, which [`Destination::deliver_shard`] gave.
pub fn publish(
    store: &Bound<'_, PyAny>,
    plan: &hidx::ShardPlan,
    receipts: &Bound<'_, PyAny>,
    options: &BuildOptions,
) -> PyResult<()> {
    let (py, mut parsed, mut common) = (store.py(), Vec::new(), None::<String>);
    for line in receipts.try_iter()? {
        let line = line?;
        let line = line.extract::<&str>()?.trim();
        let (receipt, text) = line.split_once(' ').unwrap_or((line, ""));
        parsed.push(receipt.parse().or_raise()?);
        if !text.is_empty() && common.get_or_insert_with(|| text.into()) != text {
            let message = "the shards were built with different metadata";
            return Err(pyo3::exceptions::PyValueError::new_err(message));
        }
    }
    let text = common.unwrap_or("{}".into());
    let metadata: BTreeMap<_, _> = py
        .import("json")?
        .call_method1("loads", (text,))?
        .extract()?;
    let place = place(store, Options::new())?;
    waiting(py, || place.publish(plan, parsed, &metadata, options))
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

    #[getter]
    fn plan(&self) -> ShardPlan {
        self.0.plan().clone().into()
    }

    fn open(&self, directory: PathBuf) -> Reader {
        Reader::of(self.0.open(directory))
    }
}

#[pyfunction]
fn kind_of(head: &[u8], label: PathBuf) -> PyResult<String> {
    Ok(store::kind_of(head, label).or_raise()?.to_string())
}

pub fn install(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("HEADER_LEN", store::HEADER_LEN)?;
    module.add("MANIFEST", store::MANIFEST)?;
    module.add_class::<OwnClient>()?;
    module.add_class::<Generation>()?;
    module.add_function(wrap_pyfunction!(_prepare, module)?)?;
    module.add_function(wrap_pyfunction!(_split_url, module)?)?;
    module.add_function(wrap_pyfunction!(_tidy_path, module)?)?;
    module.add_function(wrap_pyfunction!(kind_of, module)?)
}
