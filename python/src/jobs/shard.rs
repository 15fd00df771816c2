//! `hidx.ShardPlan`.

use std::time::Duration;

use arrow_array::Int32Array;
use hidx::BuildOptions;
use hidx::parts::spread;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

use crate::columns::arrow;
use crate::columns::rows::{self, Rows};
use crate::location;
use crate::runtime::error::{self, OrRaise, closed};
use crate::runtime::{convert, gil, interrupt};
use crate::types::lens::Codec;

/// Assigns keys to shards. Processes that build one index must share one plan: pickle it, or
/// give each the same `shards` and `seed`.
#[pyclass(frozen, module = "hidx")]
pub struct ShardPlan(pub hidx::ShardPlan, Option<Common>);

/// What Spark's driver has settled for all shards: when the job began, and the dictionary's file.
type Common = (u64, Option<Vec<u8>>);

impl From<hidx::ShardPlan> for ShardPlan {
    fn from(plan: hidx::ShardPlan) -> Self {
        Self(plan, None)
    }
}

impl ShardPlan {
    pub fn lend(&self, options: BuildOptions) -> PyResult<BuildOptions> {
        match &self.1 {
            Some((since, dictionary)) => {
                spread::join(options, *since, dictionary.clone()).or_raise()
            }
            None => Ok(options),
        }
    }
}

#[pymethods]
impl ShardPlan {
    #[new]
    #[pyo3(signature = (shards, seed=None))]
    fn new(shards: u32, seed: Option<u64>) -> PyResult<Self> {
        let plan = match seed {
            Some(seed) => hidx::ShardPlan::with_seed(shards, seed),
            None => hidx::ShardPlan::new(shards),
        };
        plan.map(Self::from).or_raise()
    }

    /// The number of shards.
    #[getter]
    fn shards(&self) -> u32 {
        self.0.shards()
    }

    /// The seed of the routing hash.
    #[getter]
    fn seed(&self) -> u64 {
        self.0.seed()
    }

    /// Return the number of the shard that holds `key`.
    fn shard_of(&self, key: &Bound<'_, PyAny>) -> PyResult<u32> {
        Ok(self.0.shard_of(convert::bytes(key)?))
    }

    /// Make the shards named by `receipts` the index at `path`, and return the numbers of the
    /// earlier generations that were removed. `keep` and `keep_for` are as for `Builder`.
    #[pyo3(signature = (path, receipts, *, keep=None, keep_for=None, filesystem=None))]
    fn publish(
        this: &Bound<'_, Self>,
        path: &Bound<'_, PyAny>,
        receipts: &Bound<'_, PyAny>,
        keep: Option<&Bound<'_, PyAny>>,
        keep_for: Option<&Bound<'_, PyAny>>,
        filesystem: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Vec<u64>> {
        let (py, plan) = (this.py(), &this.get().0);
        let options = Keep::of(keep, keep_for)?.for_build(BuildOptions::new());
        let options = this.get().lend(options.cancel_if(interrupt::is_wanted))?;
        let (location, receipts) = (location::of(path, filesystem)?, parse(receipts)?);
        let publish = || spread::publish(&options, &location, plan, receipts);
        let (removed, warning) = interrupt::waiting(py, publish)?;
        warning.map_or(Ok(()), |it| error::warn_that(py, it))?;
        Ok(removed)
    }

    /// The same plan, for shards that were begun at `since` and borrow `dictionary`.
    fn _with(&self, since: u64, dictionary: Option<Vec<u8>>) -> Self {
        Self(self.0.clone(), Some((since, dictionary)))
    }

    /// `shard_of` for an Arrow array. A null key has a null shard.
    #[pyo3(signature = (keys, key_type="bytes"))]
    fn _route<'py>(&self, keys: &Bound<'py, PyAny>, key_type: &str) -> PyResult<Bound<'py, PyAny>> {
        let Rows::Column { column, .. } = Rows::of(keys)? else {
            return Err(PyTypeError::new_err("expected a column"));
        };
        let column = Codec::of(keys.py(), key_type, false, true)?.column(column, false)?;
        let shards = column.iter().map(|key| Some(self.0.shard_of(key?) as i32));
        arrow::export(shards.collect::<Int32Array>(), keys)
    }

    fn __getnewargs__(&self) -> (u32, u64) {
        (self.shards(), self.seed())
    }
}

/// Refuse, before any work is done, wrong terms or a place where shards cannot be published.
/// Return what tells the updates so far from later ones.
#[pyfunction]
pub fn _begin(
    place: &Bound<'_, PyAny>,
    keep: Option<&Bound<'_, PyAny>>,
    keep_for: Option<&Bound<'_, PyAny>>,
) -> PyResult<u64> {
    Keep::of(keep, keep_for)?;
    let location = location::of(place, None)?;
    interrupt::waiting(place.py(), || {
        spread::begin(&location, &BuildOptions::new())
    })
}

/// Trains the dictionary that shards share.
#[pyclass(module = "hidx._hidx", name = "_Trainer")]
pub struct Trainer(Option<spread::Trainer>);

#[pymethods]
impl Trainer {
    #[new]
    fn new() -> Self {
        Self(Some(spread::Trainer::default()))
    }

    fn see(&mut self, keys: &Bound<'_, PyAny>, values: &Bound<'_, PyAny>) -> PyResult<()> {
        let trainer = self.0.as_mut().ok_or_else(|| closed("trainer"))?;
        let (keys, values) = (rows::dense(keys, "keys")?, rows::dense(values, "values")?);
        (keys.iter().flatten().zip(values.iter().flatten()))
            .for_each(|(key, value)| trainer.see(key, value));
        Ok(())
    }

    /// Return the dictionary's file, if one is worth having. It has seen this `share` of the records.
    fn finish(&mut self, py: Python<'_>, share: f64) -> PyResult<Option<Vec<u8>>> {
        let trainer = self.0.take().ok_or_else(|| closed("trainer"))?;
        gil::detach(py, || trainer.finish(share)).or_raise()
    }
}

fn parse(receipts: &Bound<'_, PyAny>) -> PyResult<Vec<hidx::ShardReceipt>> {
    let parse = |receipt: PyResult<Bound<PyAny>>| receipt?.extract::<&str>()?.parse().or_raise();
    receipts.try_iter()?.map(parse).collect()
}

/// The arguments `keep` and `keep_for`.
#[derive(Clone, Copy)]
pub struct Keep(pub Option<u32>, pub Option<Duration>);

impl Keep {
    pub fn of(keep: Option<&Bound<'_, PyAny>>, time: Option<&Bound<'_, PyAny>>) -> PyResult<Self> {
        let refusal = |_| PyValueError::new_err("keep is a number of generations, from 0 on");
        let count = keep.map(|it| it.extract().map_err(refusal)).transpose()?;
        let time = time.map(|it| convert::duration(it, "keep_for"));
        Ok(Self(count, time.transpose()?))
    }

    pub fn for_build(self, options: BuildOptions) -> BuildOptions {
        let options = self.0.into_iter().fold(options, BuildOptions::keep);
        self.1.into_iter().fold(options, BuildOptions::keep_for)
    }
}
