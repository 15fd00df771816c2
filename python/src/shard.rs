//! `hidx.ShardPlan`.

use arrow_array::Int32Array;
use hidx::BuildOptions;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

use crate::arrow;
use crate::convert;
use crate::error::{OrRaise, closed};
use crate::exit;
use crate::rows::{self, Rows};
use crate::store::{self, Location};

/// Assigns keys to shards. Processes that build one index must share one plan: pickle it, or
/// give each the same `shards` and `seed`.
#[pyclass(frozen, module = "hidx")]
pub struct ShardPlan(pub hidx::ShardPlan, Common);

/// What Spark's driver has settled for all shards: the dictionary's file, and when the job began.
#[derive(Default)]
struct Common(Option<Vec<u8>>, Option<u64>);

impl From<hidx::ShardPlan> for ShardPlan {
    fn from(plan: hidx::ShardPlan) -> Self {
        Self(plan, Common::default())
    }
}

impl ShardPlan {
    pub fn lend(&self, options: BuildOptions) -> PyResult<BuildOptions> {
        let Common(dictionary, since) = &self.1;
        let options = since.iter().copied().fold(options, hidx::store::begun_at);
        (dictionary
            .iter()
            .cloned()
            .try_fold(options, hidx::store::with_dictionary))
        .or_raise()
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

    /// Make the shards named by `receipts` the index at `path`. Of the other shards there, only
    /// those of `keep` earlier generations stay: by default one at a URL, and else none.
    #[pyo3(signature = (path, receipts, *, keep=None, filesystem=None))]
    fn publish(
        this: &Bound<'_, Self>,
        path: &Bound<'_, PyAny>,
        receipts: &Bound<'_, PyAny>,
        keep: Option<&Bound<'_, PyAny>>,
        filesystem: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let (py, plan, keep) = (this.py(), &this.get().0, generations(keep)?);
        let options = keep
            .into_iter()
            .fold(BuildOptions::new(), BuildOptions::keep);
        let options = this.get().lend(options)?;
        match Location::of(path, filesystem)? {
            Location::Local(path) => {
                let receipts = parse(receipts)?;
                exit::detach(py, || options.publish(path, plan, receipts)).or_raise()
            }
            Location::Store(store) => store::publish(&store, plan, receipts, &options),
        }
    }

    /// The same plan, for shards that borrow `dictionary` and were begun at `since`.
    fn _with(&self, dictionary: Option<Vec<u8>>, since: u64) -> Self {
        Self(self.0.clone(), Common(dictionary, Some(since)))
    }

    /// `shard_of` for an Arrow array. A null key has a null shard.
    fn _route<'py>(&self, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let Rows::Column { column, .. } = Rows::of(keys)? else {
            return Err(PyTypeError::new_err("expected a column"));
        };
        let shards = column.iter().map(|key| Some(self.0.shard_of(key?) as i32));
        arrow::export(shards.collect::<Int32Array>(), keys)
    }

    fn __getnewargs__(&self) -> (u32, u64) {
        (self.shards(), self.seed())
    }
}

/// Trains the dictionary that shards share.
#[pyclass(module = "hidx._hidx", name = "_Trainer")]
pub struct Trainer(Option<hidx::store::Trainer>);

#[pymethods]
impl Trainer {
    #[new]
    fn new() -> Self {
        Self(Some(hidx::store::Trainer::new(&BuildOptions::new())))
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
        exit::detach(py, || trainer.finish(share)).or_raise()
    }
}

fn parse(receipts: &Bound<'_, PyAny>) -> PyResult<Vec<hidx::ShardReceipt>> {
    let parse = |receipt: PyResult<Bound<PyAny>>| receipt?.extract::<&str>()?.parse().or_raise();
    receipts.try_iter()?.map(parse).collect()
}

/// The argument `keep`.
pub fn generations(keep: Option<&Bound<'_, PyAny>>) -> PyResult<Option<u32>> {
    let refusal = |_| PyValueError::new_err("keep is a number of generations, from 0 on");
    keep.map(|keep| keep.extract().map_err(refusal)).transpose()
}
