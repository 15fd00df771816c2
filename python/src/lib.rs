//! The native half of the Python package. `package/hidx` adds the mapping protocols.
//!
//! Each room imports only those below it:
//!
//! | Room | Job |
//! |---|---|
//! | `tables` | writing tables, and joining them |
//! | `mappings` | `Index`, `SharedIndex`, their transactions, and `Reader` |
//! | `jobs` | building and updating frozen indexes |
//! | `location` | `path` and `filesystem=` |
//! | `types` | Python's values for the types that a map records |
//! | `columns` | Arrow's data, in and out |
//! | `runtime` | the GIL, signals, exceptions and Python's exit |

mod columns;
mod jobs;
mod location;
mod mappings;
mod runtime;
mod tables;
mod types;

use pyo3::prelude::*;

use crate::runtime::{exit, interrupt};

/// Check every byte of an index and return its warnings. Damage raises `CorruptError`.
#[pyfunction]
#[pyo3(signature = (path, *, filesystem=None))]
fn verify(path: &Bound<'_, PyAny>, filesystem: Option<&Bound<'_, PyAny>>) -> PyResult<Vec<String>> {
    let location = location::of(path, filesystem)?;
    let options = hidx::ReadOptions::new().cancel_if(interrupt::is_wanted);
    Ok(interrupt::waiting(path.py(), || options.verify(location))?.warnings)
}

// `Reader` counts on the GIL to keep `refresh` and `close` apart from lookups.
#[pymodule(gil_used = true)]
mod _hidx {
    use super::*;
    #[pymodule_export]
    use super::{
        columns::batches::{Batches, Stream},
        exit::_close_writers,
        jobs::builder::{Builder, ShardBuilder},
        jobs::shard::{_begin, ShardPlan, Trainer},
        jobs::updater::{Updater, history},
        location::_label,
        mappings::{
            index::Index, map::Map, reader::Reader, shared::SharedIndex, transaction::Transaction,
        },
        tables::reading::{_crossed_key, Join, Table},
        tables::writing::{_write_table, Encoder, Fitter},
        types::lens::Lens,
        types::msgpack::{_pack, _unpack},
        verify,
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        exit::install(module.py())?;
        module.add("__version__", env!("CARGO_PKG_VERSION"))
    }
}
