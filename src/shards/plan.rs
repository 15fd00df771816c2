//! Which shard a key belongs to.

use std::fmt;

use crate::base::error::{Error, Result};
use crate::base::hash::{Hasher, Seed};

/// The most shards in one index: 4,096. A reader takes two memory maps for each file that it opens.
pub const MAX_SHARDS: u32 = 1 << 12;

/// The rule that sends keys to shards: their number and a seed.
///
/// It is needed only to build shards in separate processes;
/// [`BuildOptions::shards`](crate::BuildOptions::shards) does it all in one. Under one seed,
/// going from N to N + 1 shards moves 1/(N + 1) of the keys.
///
/// ```
/// use hidx::{BuildOptions, Reader, ShardPlan};
/// # let scratch = tempfile::tempdir()?;
/// # let dir = scratch.path().join("colours");
/// let plan = ShardPlan::new(2)?;
/// let mut receipts = Vec::new();
/// for shard in 0..plan.shards() {
///     // This part can run elsewhere, given the plan's two numbers.
///     let plan = ShardPlan::with_seed(plan.shards(), plan.seed())?;
///     let mut builder = BuildOptions::new().create_shard(&dir, &plan, shard)?;
///     for (key, value) in [("red", "#f00"), ("green", "#0f0"), ("blue", "#00f")] {
///         if plan.shard_of(key) == shard {
///             builder.insert(key, value)?;
///         }
///     }
///     let line = builder.finish()?.to_string();
///     receipts.push(line.parse()?);
/// }
/// plan.publish(&dir, receipts)?;
/// assert_eq!(Reader::open(&dir)?.get("green")?, Some(&b"#0f0"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct ShardPlan {
    shards: u32,
    seed: Seed,
    hasher: Hasher,
}

impl ShardPlan {
    /// A plan with a random seed.
    ///
    /// # Errors
    /// [`Error::InvalidInput`] unless `shards` is from 1 to [`MAX_SHARDS`].
    pub fn new(shards: u32) -> Result<Self> {
        Self::with_seed(shards, Seed::random().0)
    }

    /// The plan that has these two numbers.
    ///
    /// # Errors
    /// As for [`new`](Self::new).
    pub fn with_seed(shards: u32, seed: u64) -> Result<Self> {
        if !(1..=MAX_SHARDS).contains(&shards) {
            let reason =
                format!("the number of shards must be from 1 to {MAX_SHARDS}, not {shards}");
            return Err(Error::invalid(reason));
        }
        Ok(Self {
            shards,
            seed: Seed(seed),
            hasher: Hasher::new(Seed(seed)),
        })
    }

    /// The number of shards.
    pub fn shards(&self) -> u32 {
        self.shards
    }

    /// The seed of the hash that routes keys.
    pub fn seed(&self) -> u64 {
        self.seed.0
    }

    /// The shard of `key`, from 0. Costs one hash and about ln(shards) divisions.
    #[inline]
    pub fn shard_of(&self, key: impl AsRef<[u8]>) -> u32 {
        // Jump consistent hashing (Lamping and Veach), in integers so that all languages agree.
        self.route(self.hasher.hash(key.as_ref()).0)
    }

    /// That of `key` with the `tag` of a map before it.
    pub(crate) fn shard_after(&self, tag: u16, key: &[u8]) -> u32 {
        self.route(self.hasher.hash_after(tag, key).0)
    }

    #[inline]
    fn route(&self, mut state: u64) -> u32 {
        let mut shard = 0;
        loop {
            state = state
                .wrapping_mul(2_862_933_555_777_941_757)
                .wrapping_add(1);
            let (scaled, draw) = ((shard + 1) << 31, (state >> 33) + 1);
            // The same as comparing the quotient, but the last step saves its division.
            if scaled >= u64::from(self.shards) * draw {
                return shard as u32;
            }
            shard = scaled / draw;
        }
    }
}

impl fmt::Debug for ShardPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("ShardPlan");
        out.field("shards", &self.shards)
            .field("seed", &self.seed.0);
        out.finish()
    }
}
