//! What differs between two versions of an index.

use std::sync::Arc;

use super::pinned::Pinned;
use crate::base::error::{Error, Result, shown};
use crate::base::header::MAPS;
use crate::base::metadata::{AVRO, TABLE, essence};
use crate::base::stats::Kind;
use crate::frozen::{Frozen, Value};
use crate::shards::manifest::Manifest;

/// So many keys are fetched at once.
const AT_ONCE: usize = 1 << 18;

/// A key whose values differ between two versions, from [`diff`](crate::remote::Reader::diff).
#[derive(Debug)]
#[non_exhaustive]
pub struct Difference<'a> {
    /// The key.
    pub key: &'a [u8],
    /// Its first value in the one that was asked, if it is there. [`Value::onward`] gives all.
    pub old: Option<Value<'a>>,
    /// The same in the other.
    pub new: Option<Value<'a>>,
}

impl Pinned {
    /// Shows `take` each key whose values are not the same in `other`, many at a time and in no
    /// promised order.
    ///
    /// Of two generations it goes through only the files that they do not share. As a rule those
    /// are deltas, so the time is that of the changes. After a build it reads all of both, and
    /// if a table's columns have changed too, every row counts as different.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("ports");
    /// # hidx::BuildOptions::new().shards(4).create(&path)?.finish()?;
    /// let mut updater = hidx::Updater::open(&path)?;
    /// updater.insert("https", "443")?;
    /// updater.finish()?;
    ///
    /// let open = |number| hidx::ReadOptions::new().generation(number).open_at(&path);
    /// open(1)?.diff(&open(2)?, |some| {
    ///     assert!(some[0].key == b"https" && some[0].old.is_none());
    ///     Ok::<_, hidx::Error>(())
    /// })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The first of `take`, [`InvalidInput`](Error::InvalidInput) for a live index or one with
    /// named maps, and those of [`get`](Self::get).
    pub fn diff<E: From<Error>>(
        &self,
        other: &Self,
        mut take: impl FnMut(&[Difference<'_>]) -> Result<(), E>,
    ) -> Result<(), E> {
        let sides = [self, other];
        let manifests = [self.comparable()?, other.comparable()?];
        let [ours, theirs] = manifests.each_ref().map(|it| (it.count(), it.plan.seed()));
        let has_rows =
            self.metadata()?.contains_key(TABLE) && other.metadata()?.contains_key(TABLE);
        // With other columns, equal bytes are equal rows only if no shard had to be written anew.
        let is_comparable = self.metadata()?.get(AVRO) == other.metadata()?.get(AVRO)
            || !has_rows
            || ours == theirs && (0..ours.0).any(|n| shared(&manifests[0], &manifests[1], n) > 0);
        // The sides that each round reads a shard of, and which.
        let rounds: Vec<_> = match ours == theirs {
            true => (0..ours.0).map(|n| (0..2, n)).collect(),
            false => ((0..ours.0).map(|n| (0..1, n)))
                .chain((0..theirs.0).map(|n| (1..2, n)))
                .collect(),
        };
        for (read, shard) in rounds {
            let mut files = Vec::new();
            for side in read.clone() {
                let shared = if ours == theirs {
                    shared(&manifests[0], &manifests[1], shard)
                } else {
                    0
                };
                let numbers = Vec::from_iter(manifests[side].files_of(shard).skip(shared));
                files.extend(sides[side].files(&numbers)?.into_values());
            }
            let mut compare = |keys: &[&[u8]]| -> Result<(), E> {
                let [old, new] = sides.map(|it| it.fetch(keys.iter().copied()));
                let (old, new) = (old?, new?);
                let found = old.find_many(keys).zip(new.find_many(keys));
                let mut some = Vec::new();
                for (key, (old, new)) in keys.iter().zip(found) {
                    let (old, new) = (old?, new?);
                    // With other shards, a key is for the round of the first side that has it.
                    if read.contains(&usize::from(old.is_none()))
                        && !((is_comparable || old.is_none()) && are_equal(old, new, has_rows)?)
                    {
                        some.push(Difference { key, old, new });
                    }
                }
                some.chunks(1024).try_for_each(&mut take)
            };
            let mut keys = Vec::new();
            for (n, file) in files.iter().enumerate() {
                for pair in file.pairs() {
                    let (key, value) = pair?;
                    let has_it = |it: &Frozen| matches!(it.find(key), Ok(Some(_)));
                    if value.is_last() && !files[..n].iter().any(has_it) {
                        keys.push(key);
                    }
                    if keys.len() == AT_ONCE {
                        compare(&std::mem::take(&mut keys))?;
                    }
                }
            }
            if !keys.is_empty() {
                compare(&keys)?;
            }
        }
        Ok(())
    }

    fn comparable(&self) -> Result<Arc<Manifest>> {
        let manifest = (self.stats().kind != Kind::Live).then(|| self.manifest());
        let manifest = manifest
            .transpose()?
            .filter(|it| it.map_flags() & MAPS == 0);
        manifest.ok_or_else(|| {
            let path = shown(self.path());
            Error::invalid(format!(
                "{path} is live or has named maps, and cannot be compared"
            ))
        })
    }
}

/// How many of a shard's files both have, from the base up.
fn shared(a: &Manifest, b: &Manifest, shard: usize) -> usize {
    let pairs = a.files_of(shard).zip(b.files_of(shard));
    pairs
        .take_while(|&(ours, theirs)| a.header(ours) == b.header(theirs))
        .count()
}

fn are_equal(old: Option<Value<'_>>, new: Option<Value<'_>>, has_rows: bool) -> Result<bool> {
    let [mut old, mut new] = [old, new].map(|it| it.into_iter().flat_map(Value::onward));
    let [mut ours, mut theirs] = [Vec::new(), Vec::new()];
    loop {
        match (old.next().transpose()?, new.next().transpose()?) {
            (Some(a), Some(b))
                if essence(a.read(&mut ours)?, has_rows)
                    == essence(b.read(&mut theirs)?, has_rows) => {}
            (a, b) => return Ok(a.is_none() && b.is_none()),
        }
    }
}
