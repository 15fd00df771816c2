//! The iterator of a `Reader`.

use hidx::Records as Iter;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::runtime::convert::Value;
use crate::runtime::error::OrRaise;
use crate::runtime::gil;
use crate::runtime::interrupt::waiting;
use crate::types::lens::Lens;

#[inline(always)]
pub fn to_bytes<'py>(py: Python<'py>, value: hidx::Value<'_>) -> PyResult<Bound<'py, PyAny>> {
    Value(value.read(&mut Vec::new()).or_raise()?).into_pyobject(py)
}

self_cell::self_cell!(
    struct Snapshot {
        owner: hidx::Reader,
        #[not_covariant]
        dependent: Iter,
    }
);

type Shards = dyn Iterator<Item = hidx::Result<hidx::Reader>> + Send + Sync;

fn next_of(py: Python<'_>, shards: &mut Shards) -> PyResult<Option<Snapshot>> {
    let shard = waiting(py, || shards.next().transpose())?;
    Ok(shard.map(|it| Snapshot::new(it, |it| it.records())))
}

/// Streams the state that the reader had when iteration began.
#[pyclass(module = "hidx._hidx")]
pub struct Records {
    snapshot: Option<Snapshot>,
    shards: Box<Shards>,
    lens: Py<Lens>,
    with_values: bool,
}

#[pymethods]
impl Records {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__<'py>(this: &Bound<'py, Self>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let (py, mut state) = (this.py(), this.try_borrow_mut()?);
        let Some((key, value)) = state.next_bytes(py)? else {
            return Ok(None);
        };
        // Decoding runs Python code, during which another thread may want the iterator.
        let lens = state.lens.clone_ref(py);
        drop(state);
        let key = lens.get().key.decode(key)?;
        gil::shield();
        match value {
            Some(value) => (key, lens.get().value.decode(value)?)
                .into_bound_py_any(py)
                .map(Some),
            None => Ok(Some(key)),
        }
    }
}

type Record<'py> = (Bound<'py, PyAny>, Option<Bound<'py, PyAny>>);

impl Records {
    pub fn new(
        py: Python<'_>,
        reader: &hidx::remote::Reader,
        lens: Py<Lens>,
        with_values: bool,
    ) -> PyResult<Self> {
        let mut shards = Box::new(reader.shards());
        let snapshot = reader.at_hand().map(|_| next_of(py, &mut shards));
        let snapshot = snapshot.transpose()?.flatten();
        Ok(Self {
            snapshot,
            shards,
            lens,
            with_values,
        })
    }

    fn next_bytes<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Record<'py>>> {
        let convert = |(key, value): (&[u8], hidx::Value<'_>)| {
            let value = self.with_values.then(|| to_bytes(py, value));
            Ok((Value(key).into_pyobject(py)?, value.transpose()?))
        };
        loop {
            if let Some(snapshot) = &mut self.snapshot
                && let Some(item) = snapshot
                    .with_dependent_mut(|_, it| Some(it.next()?.or_raise().and_then(convert)))
            {
                return item.map(Some);
            }
            // First, so that two shards are never held at once.
            self.snapshot = None;
            // Threads may share an iterator, which they could not if it let go of the GIL at its end.
            if self.shards.size_hint().1 == Some(0) {
                return Ok(None);
            }
            self.snapshot = next_of(py, &mut self.shards)?;
        }
    }
}
