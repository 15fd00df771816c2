//! The native half of the Python package. `package/hidx` adds the mapping protocols.

mod adapter;
mod arrow;
mod batch;
mod batches;
mod builder;
mod column;
mod convert;
mod error;
mod exit;
mod handle;
mod index;
mod interrupt;
mod map;
mod opened;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod parking;
mod pop;
mod producer;
mod reader;
mod rows;
mod session;
mod shard;
mod store;
mod table;
mod table_writing;
mod transaction;
mod updater;

use pyo3::prelude::*;

use crate::error::OrRaise;
use crate::store::Location;

/// Check every byte of an index and return its warnings. Damage raises `CorruptError`.
#[pyfunction]
#[pyo3(signature = (path, *, filesystem=None))]
fn verify(path: &Bound<'_, PyAny>, filesystem: Option<&Bound<'_, PyAny>>) -> PyResult<Vec<String>> {
    let py = path.py();
    let path = match Location::of(path, filesystem)? {
        Location::Local(path) => path,
        Location::Store(store) => {
            let place = store::place(&store, hidx::remote::Options::new())?;
            return Ok(store::waiting(py, || place.verify())?.warnings);
        }
    };
    let options = hidx::ReadOptions::new().cancel_if(interrupt::is_wanted);
    Ok(interrupt::detached(py, || options.verify(path).or_raise())?.warnings)
}

// `Reader` counts on the GIL to keep `refresh` and `close` apart from lookups.
#[pymodule(gil_used = true)]
fn _hidx(module: &Bound<'_, PyModule>) -> PyResult<()> {
    handle::count_forks()?;
    exit::install(module.py())?;
    store::install(module)?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<builder::Builder>()?;
    module.add_class::<map::Map>()?;
    module.add_class::<index::Index>()?;
    module.add_function(wrap_pyfunction!(exit::_close_writers, module)?)?;
    module.add_class::<reader::Reader>()?;
    module.add_class::<builder::ShardBuilder>()?;
    module.add_class::<shard::ShardPlan>()?;
    module.add_class::<batches::Batches>()?;
    module.add_class::<batches::Stream>()?;
    module.add_class::<table::Join>()?;
    module.add_class::<table::Table>()?;
    module.add_class::<table_writing::Encoder>()?;
    module.add_function(wrap_pyfunction!(table_writing::_write_table, module)?)?;
    module.add_function(wrap_pyfunction!(table::_crossed_key, module)?)?;
    module.add_class::<table_writing::Fitter>()?;
    module.add_class::<shard::Trainer>()?;
    module.add_class::<updater::Updater>()?;
    module.add_function(wrap_pyfunction!(updater::history, module)?)?;
    module.add_class::<transaction::Transaction>()?;
    module.add_function(wrap_pyfunction!(verify, module)?)
}
