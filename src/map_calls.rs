//! The calls that users of a map look for, made of lookups, inserts, removals and scans.

use std::iter::FusedIterator;

use crate::error::Result;
use crate::index::Index;
use crate::reader::Reader;

impl Index {
    /// Sets a key to what `change` makes of its value, and returns that. `None` stands for an
    /// absent key, both ways.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("notes.hidx"))?;
    /// for _ in 0..3 {
    ///     index.update("tally", |old| Some([old.unwrap_or_default(), b"|"].concat()))?;
    /// }
    /// assert_eq!(index.get("tally")?, Some(&b"|||"[..]));
    /// index.update("tally", |_| None::<&[u8]>)?; // removes it
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [`insert`](Self::insert).
    pub fn update<V: AsRef<[u8]>>(
        &mut self,
        key: impl AsRef<[u8]>,
        change: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<V>> {
        let new = change(self.get(&key)?);
        match &new {
            Some(value) => self.insert(key, value)?,
            None => _ = self.remove(key)?,
        }
        Ok(new)
    }

    /// Adds a record unless its key is there, and returns whether it did.
    ///
    /// # Errors
    /// As for [`insert`](Self::insert).
    pub fn insert_if_absent(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool> {
        let absent = !self.contains_key(&key)?;
        if absent {
            self.insert(key, value)?;
        }
        Ok(absent)
    }

    /// Removes the records for which `keep` says false, and returns how many. It reads the
    /// whole index, and the removals are pending like any others.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.extend([("apples", "12"), ("pears", "0")])?;
    /// assert_eq!(index.retain(|_key, value| value != b"0")?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [`insert`](Self::insert). The removals so far then stay pending.
    pub fn retain(&mut self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
        self.try_retain(|key, value| Ok(keep(key, value)))
    }

    pub(crate) fn try_retain(
        &mut self,
        mut keep: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        // It shows pending records, but nothing can roll those back while it lives.
        let (before, mut removed) = (self.writer.view().clone(), 0);
        for pair in before.pairs() {
            let (key, value) = pair?;
            if !keep(key, value)? {
                removed += u64::from(self.remove(key)?);
            }
        }
        Ok(removed)
    }

    /// Removes all records, as [`retain`](Self::retain) would. To empty a large index at once,
    /// open it with [`Options::truncate`](crate::Options::truncate).
    ///
    /// # Errors
    /// As for [`retain`](Self::retain).
    pub fn clear(&mut self) -> Result<()> {
        self.retain(|_, _| false).map(drop)
    }

    /// The keys of [`iter`](Self::iter).
    pub fn keys(&self) -> impl FusedIterator<Item = Result<&[u8]>> {
        self.iter().map(|pair| Ok(pair?.0))
    }

    /// The values of [`iter`](Self::iter).
    pub fn values(&self) -> impl FusedIterator<Item = Result<&[u8]>> {
        self.iter().map(|pair| Ok(pair?.1))
    }
}

impl Reader {
    /// Each key once, from an index of any kind, in the order of [`records`](Self::records).
    pub fn keys(&self) -> impl FusedIterator<Item = Result<&[u8]>> {
        self.records().filter_map(|record| match record {
            Ok((key, value)) => value.is_last().then_some(Ok(key)),
            Err(error) => Some(Err(error)),
        })
    }

    /// The values of [`iter`](Self::iter).
    pub fn values(&self) -> impl FusedIterator<Item = Result<&[u8]>> {
        self.iter().map(|pair| Ok(pair?.1))
    }
}
