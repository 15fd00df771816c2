//! What the builder of one shard hands to the publisher of all.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use super::manifest::Manifest;
use super::plan::ShardPlan;
use super::succession::Terms;
use crate::base::error::{Error, Result};
use crate::base::header::LEN;
use crate::frozen::header::{Header, Role};

/// Proof that one shard was built, for [`ShardPlan::publish`].
///
/// To pass it between processes, display it and parse it: it is one line of ASCII.
/// [`ShardPlan`] has an example.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardReceipt {
    pub(crate) shard: u32,
    /// The plan's.
    pub(crate) shards: u32,
    pub(crate) seed: u64,
    pub(crate) header: Header,
    /// See [`Terms::since`](super::Terms::since).
    pub(crate) since: u64,
    /// Of its metadata, or 0 if it has none.
    pub(crate) digest: u32,
}

impl ShardReceipt {
    /// The shard's number.
    pub fn shard(&self) -> u32 {
        self.shard
    }
}

impl fmt::Display for ShardReceipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "hidx1:{}:{}:{}:", self.shard, self.shards, self.seed)?;
        write!(f, "{}:{}:", self.since, self.digest)?;
        self.header
            .encode()
            .iter()
            .try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl FromStr for ShardReceipt {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let mut fields = text.trim().strip_prefix("hidx1:")?.split(':');
            let shard = fields.next()?.parse().ok()?;
            let (shards, seed) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
            let (since, digest) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
            let hex = fields.next().filter(|hex| hex.len() == 2 * LEN)?;
            let byte = |n: usize| u8::from_str_radix(hex.get(2 * n..2 * n + 2)?, 16).ok();
            let bytes: Vec<_> = (0..LEN).map(byte).collect::<Option<_>>()?;
            let header = Header::decode(&bytes, Path::new(""), 0).ok()?;
            Some(Self {
                shard,
                shards,
                seed,
                header,
                since,
                digest,
            })
        };
        parse().ok_or_else(|| Error::invalid("the text is not a shard's receipt"))
    }
}

impl Manifest {
    /// As yet without metadata. Of several receipts for one shard, the first counts. `terms`
    /// learn when the earliest was begun.
    pub fn of(
        plan: &ShardPlan,
        receipts: impl IntoIterator<Item = ShardReceipt>,
        dictionary: Option<Header>,
        terms: &mut Terms,
    ) -> Result<Self> {
        let (mut headers, mut since) = (vec![None; plan.shards() as usize], u64::MAX);
        let mut digest = None;
        let shared = dictionary.map_or(Role::Whole, |it| Role::Borrows(it.tag()));
        for receipt in receipts {
            let is_ours = (receipt.shards, receipt.seed) == (plan.shards(), plan.seed())
                && [Role::Whole, shared].contains(&receipt.header.role);
            let place = headers.get_mut(receipt.shard as usize).filter(|_| is_ours);
            let foreign = || Error::invalid("a shard's receipt is from another plan");
            place.ok_or_else(foreign)?.get_or_insert(receipt.header);
            since = since.min(receipt.since);
            if receipt.digest > 0 && *digest.get_or_insert(receipt.digest) != receipt.digest {
                return Err(Error::invalid(format!(
                    "shard {} was built with other metadata than those before it",
                    receipt.shard
                )));
            }
        }
        if let Some(shard) = headers.iter().position(Option::is_none) {
            return Err(Error::invalid(format!("shard {shard} has no receipt")));
        }
        terms.since.get_or_insert(since);
        Ok(Self {
            dictionary,
            ..Self::new(plan.clone(), headers.into_iter().flatten().collect())
        })
    }
}
