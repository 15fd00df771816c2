//! The calls of a map, for every handle that has them.
//!
//! Macros make them the handles' own methods. Users would have to import a trait, and through
//! `Deref` an argument could not borrow the handle.

use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::maps::{Selector, UNNAMED};
use crate::disk::Fetches;
use crate::disk::batch::{self, BATCH, Probe};
use crate::disk::clock::{self, NEVER, has_passed};
use crate::live::{Change, Snapshot, Writer};
use crate::lookup::scope::Scope;
use crate::lookup::source::Source;

/// The work of one turn at removing expired keys.
pub const SWEEP_STEP: u64 = 2 << 20;

/// A handle that lends from one state.
#[diagnostic::on_unimplemented(note = "a `SharedIndex` is scanned through its `snapshot()`")]
pub trait Lend {
    #[doc(hidden)]
    fn source(&self) -> Source<'_>;
    #[doc(hidden)]
    fn location(&self) -> &Path;

    /// The map of its own calls.
    #[inline(always)]
    fn selected(&self) -> &Selector {
        &UNNAMED
    }

    #[doc(hidden)]
    #[inline(always)]
    fn scope(&self) -> Result<Scope<'_>, Box<Error>> {
        self.source().scope(self.selected())
    }
}

/// A handle that has the writer to itself. Deadlines are as in `clock`.
///
/// The users' closures and iterators never run within `change`, so that they can read a shared
/// handle.
#[diagnostic::on_unimplemented(note = "a `Reader` cannot write")]
#[allow(missing_docs, reason = "the handles' calls have them")]
pub trait Edit: Lend {
    fn view(&self) -> &Snapshot;
    fn change<T>(&mut self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T>;

    /// A key's value and its deadline.
    #[inline(always)]
    fn old(&self, map: &Selector, key: &[u8]) -> Result<Option<(&[u8], u64)>> {
        let map = self.view().select(map).map_err(|error| *error)?;
        map.entry(key, map.hash(key))
    }

    /// Sets or removes a key, and returns whether it was there.
    #[inline(always)]
    fn put(
        &mut self,
        map: &Selector,
        key: &[u8],
        value: Option<&[u8]>,
        deadline: u64,
    ) -> Result<bool> {
        self.change(|writer| writer.put(map, key, value, deadline))
    }

    fn put_if_absent(
        &mut self,
        map: &Selector,
        key: &[u8],
        value: &[u8],
        deadline: u64,
    ) -> Result<bool> {
        Ok(self.old(map, key)?.is_none() && !self.put(map, key, Some(value), deadline)?)
    }

    /// Returns whether the key is there.
    fn move_deadline(&mut self, map: &Selector, key: &[u8], deadline: u64) -> Result<bool> {
        match self.old(map, key)? {
            Some((value, old)) if old != deadline => {
                let value = value.to_vec();
                self.put(map, key, Some(&value), deadline).map(|_| true)
            }
            found => Ok(found.is_some()),
        }
    }

    fn put_all<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        map: &Selector,
        pairs: impl Iterator<Item = (K, V)>,
        deadline: u64,
        mut on_repeat: Option<&mut dyn FnMut(&K) -> bool>,
    ) -> Result<()> {
        let mut pairs = pairs.fuse();
        let (mut batch, mut probes) = (Vec::new(), [Probe::default(); BATCH]);
        loop {
            // Large values gain nothing from waiting together, and would add up.
            let mut bytes = 0;
            while batch.len() < BATCH
                && bytes < 1 << 20
                && let Some((key, value)) = pairs.next()
            {
                bytes += key.as_ref().len() + value.as_ref().len();
                batch.push((key, value));
            }
            if batch.is_empty() {
                return Ok(());
            }
            let id = self.change(|writer| writer.enter(map, true))?;
            let (keys, probes) = (
                batch.iter().map(|it| it.0.as_ref()),
                &mut probes[..batch.len()],
            );
            batch::prepare(self.view().map(id), keys, probes, &mut Fetches::new(false));
            let (mut rest, asks) = (batch.iter().zip(&*probes), on_repeat.is_some());
            while let Some((key, value)) =
                self.change(|writer| writer.put_until(id, &mut rest, deadline, asks))?
            {
                if on_repeat.as_mut().is_some_and(|replaces| replaces(key)) {
                    self.put(map, key.as_ref(), Some(value.as_ref()), deadline)?;
                }
            }
            batch.clear();
        }
    }

    fn remove_unless(
        &mut self,
        map: &Selector,
        mut keep: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        // It shows pending records, and only a change that fails can roll those back meanwhile.
        let (before, mut removed) = (self.view().clone(), 0);
        for entry in before.select(map).map_err(|error| *error)?.pairs() {
            let (key, value, deadline) = entry?;
            if has_passed(deadline) || !keep(key, value)? {
                removed += u64::from(self.put(map, key, None, NEVER)?);
            }
        }
        Ok(removed)
    }

    fn empty(&mut self, map: &Selector) -> Result<()> {
        match self.view().tallies() {
            Some(_) => self.change_map(map, Change::Clear).map(drop),
            // So a file of one map keeps its plain records.
            None => self.remove_unless(map, |_, _| Ok(false)).map(drop),
        }
    }

    /// Returns whether the map was there.
    fn change_map(&mut self, map: &Selector, change: Change<'_>) -> Result<bool> {
        self.change(|writer| writer.change_map(map, change))
    }

    /// One step of `remove_expired`: how many keys went, and whether that was all.
    fn sweep(&mut self, map: Option<&Selector>, now: u64) -> Result<(u64, bool)> {
        self.change(|writer| writer.remove_expired(map, now, SWEEP_STEP))
    }
}

/// Takes each `step` of [`Edit::sweep`], and returns how many keys went in all.
pub fn sweep_in_steps(mut step: impl FnMut(u64) -> Result<(u64, bool)>) -> Result<u64> {
    let (now, mut total) = (clock::now(), 0);
    loop {
        let (removed, is_done) = step(now)?;
        total += removed;
        if is_done {
            return Ok(total);
        }
    }
}

impl<H: Lend> Lend for &mut H {
    #[inline(always)]
    fn source(&self) -> Source<'_> {
        H::source(self)
    }

    fn location(&self) -> &Path {
        H::location(self)
    }
}

impl<H: Edit> Edit for &mut H {
    #[inline(always)]
    fn view(&self) -> &Snapshot {
        H::view(self)
    }

    #[inline(always)]
    fn change<T>(&mut self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        H::change(self, change)
    }
}

/// The methods of a handle that is [`Lend`].
macro_rules! reads {
    () => {
        /// The value of `key`, borrowed from the mapped file; the first, if it has several.
        ///
        /// It costs two or three cache misses, and as a rule no allocation or system call. A frozen
        /// file checks a record at its first use, and a live one at every call unless it was
        /// [preloaded](crate::ReadOptions::preload).
        ///
        /// # Errors
        /// [`Corrupt`](crate::Error::Corrupt) if what it reads is damaged.
        /// [`Compressed`](crate::Error::Compressed) on a compressed index, which takes
        /// [`find`](crate::Reader::find). A sharded index opens the key's shard, and so adds the
        /// errors of [`ReadOptions::open`](crate::ReadOptions::open).
        #[inline(always)]
        pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>> {
            let key = key.as_ref();
            match self.source().get_quickly(self.selected(), None, key) {
                crate::disk::batch::Quick::Found(value) => Ok(Some(value)),
                crate::disk::batch::Quick::Absent => Ok(None),
                crate::disk::batch::Quick::Unsure => self
                    .source()
                    .get(self.selected(), key)
                    .map_err(|error| *error),
            }
        }

        /// What [`get`](Self::get) gives for each key, in order, and several times as fast on a
        /// large index: it takes keys in batches of about a hundred and overlaps their cache misses
        /// or disk reads. An error concerns one key, and the iterator goes on.
        #[inline]
        pub fn get_many<I>(&self, keys: I) -> crate::GetMany<'_, I::IntoIter>
        where
            I: IntoIterator<Item: AsRef<[u8]>>,
        {
            crate::GetMany::new(self.scope(), keys.into_iter())
        }

        /// Whether `key` is there, also in a compressed index.
        ///
        /// # Errors
        /// Otherwise as for [`get`](Self::get).
        #[inline]
        pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
            let found = self.scope().and_then(|it| it.find(key.as_ref()));
            Ok(found.map_err(|error| *error)?.is_some())
        }

        /// When `key` expires. It is `None` if the key is absent, and `Some(None)` if it stays.
        ///
        /// # Errors
        /// As for [`contains_key`](Self::contains_key).
        pub fn deadline(
            &self,
            key: impl AsRef<[u8]>,
        ) -> Result<Option<Option<std::time::SystemTime>>> {
            let found = self.scope().and_then(|it| it.entry(key.as_ref()));
            Ok(found
                .map_err(|error| *error)?
                .map(|it| crate::disk::clock::time_of(it.1)))
        }

        /// All maps by name, and so the unnamed one first. It reads nothing of a live index.
        ///
        /// # Errors
        /// [`Corrupt`](crate::Error::Corrupt) if a frozen index's list is damaged.
        pub fn maps(&self) -> Result<Vec<crate::MapInfo>> {
            self.source().maps()
        }

        /// All keys and values, in no promised order, a key once for each value. It reads the
        /// records sequentially, and ends after yielding one of the errors of [`get`](Self::get).
        pub fn iter(&self) -> crate::Iter<'_> {
            crate::Iter::new(self.scope())
        }

        /// Each key once, in the order of [`iter`](Self::iter), also from a compressed index.
        pub fn keys(&self) -> impl std::iter::FusedIterator<Item = Result<&[u8]>> {
            crate::Records::new(self.scope()).keys()
        }

        /// The values of [`iter`](Self::iter).
        pub fn values(&self) -> impl std::iter::FusedIterator<Item = Result<&[u8]>> {
            self.iter().map(|pair| Ok(pair?.1))
        }

        /// The number of keys. It is kept, not counted, and so takes in expired keys until a
        /// commit removes them.
        pub fn len(&self) -> u64 {
            self.scope().map_or(0, |it| it.len())
        }

        /// Whether there are no keys.
        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }

        /// Counts and sizes, of all maps together. It reads nothing.
        pub fn stats(&self) -> crate::Stats {
            self.source().stats()
        }

        /// The index's absolute path. A writer's has symbolic links resolved, and that of bytes
        /// is `<bytes>`.
        pub fn path(&self) -> &Path {
            self.location()
        }
    };
}
pub(crate) use reads;

/// The methods of a handle whose `edit` gives an [`Edit`]. They take `&self` or `&mut self`.
macro_rules! writes {
    ($($mut:tt)?) => {
        /// Adds a record, or replaces the key's value and takes away its deadline. It costs a
        /// lookup and a buffered append.
        ///
        /// # Errors
        /// [`Error::TooLarge`], [`Error::Io`], [`Error::Corrupt`] or [`Error::Poisoned`].
        /// The record is then left out, and earlier changes stay as they are.
        #[inline]
        pub fn insert(& $($mut)? self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
            self.edit(|all| all.put(&UNNAMED, key.as_ref(), Some(value.as_ref()), NEVER).map(drop))
        }

        /// [`insert`](Self::insert), for a key that expires after this `time` by the system's clock.
        /// It is then absent for every reader, and later commits give its space back.
        ///
        /// # Errors
        /// As for that.
        pub fn insert_for(
            & $($mut)? self,
            key: impl AsRef<[u8]>,
            value: impl AsRef<[u8]>,
            time: std::time::Duration,
        ) -> Result<()> {
            let deadline = || crate::disk::clock::deadline_after(time);
            self.edit(|all| all.put(&UNNAMED, key.as_ref(), Some(value.as_ref()), deadline()).map(drop))
        }

        /// Moves a key's deadline or, with `None`, takes it away. Returns whether the key is there.
        /// It writes the value again.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn set_deadline(
            & $($mut)? self,
            key: impl AsRef<[u8]>,
            deadline: Option<std::time::SystemTime>,
        ) -> Result<bool> {
            let deadline = deadline.map_or(NEVER, crate::disk::clock::deadline_at);
            self.edit(|all| all.move_deadline(&UNNAMED, key.as_ref(), deadline))
        }

        /// Removes the expired keys of all maps now, and returns how many. Commits would get to
        /// them by themselves. A [`SharedIndex`](crate::SharedIndex) lets other writers in between
        /// its steps.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn remove_expired(& $($mut)? self) -> Result<u64> {
            crate::handles::calls::sweep_in_steps(|now| self.edit(|all| all.sweep(None, now)))
        }

        /// Removes a named map with all its entries, at once, and returns whether it was there.
        ///
        /// # Errors
        /// [`Error::InvalidInput`] for the unnamed map, and those of [`insert`](Self::insert).
        pub fn remove_map(& $($mut)? self, name: &str) -> Result<bool> {
            let map = crate::base::maps::Selector::new(name, [""; 2]);
            self.edit(|all| all.change_map(&map, crate::live::Change::Remove))
        }

        /// Gives a map another name. Handles of maps go by their names.
        ///
        /// # Errors
        /// [`Error::NoSuchMap`]; [`Error::InvalidInput`] for the unnamed map, or a name that is
        /// taken or not allowed; and those of [`insert`](Self::insert).
        pub fn rename_map(& $($mut)? self, name: &str, new_name: &str) -> Result<()> {
            let map = crate::base::maps::Selector::new(name, [""; 2]);
            self.edit(|all| all.change_map(&map, crate::live::Change::Rename(new_name)).map(drop))
        }

        /// Adds a record unless its key is there, and returns whether it did.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn insert_if_absent(
            & $($mut)? self,
            key: impl AsRef<[u8]>,
            value: impl AsRef<[u8]>,
        ) -> Result<bool> {
            self.edit(|all| all.put_if_absent(&UNNAMED, key.as_ref(), value.as_ref(), NEVER))
        }

        /// Inserts the pairs in order, faster than a loop: it takes a batch ahead and prefetches.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert). A [`SharedIndex`](crate::SharedIndex) then has none of
        /// the pairs, and another handle has those before the one that failed.
        pub fn extend<K: AsRef<[u8]>, V: AsRef<[u8]>>(
            & $($mut)? self,
            pairs: impl IntoIterator<Item = (K, V)>,
        ) -> Result<()> {
            self.edit(|all| all.put_all(&UNNAMED, pairs.into_iter(), NEVER, None))
        }

        /// Like [`extend`](Self::extend), but asks `on_repeat` about each key that already has an
        /// uncommitted change. True replaces the earlier change, and false keeps it.
        ///
        /// # Errors
        /// As for [`extend`](Self::extend).
        pub fn extend_with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
            & $($mut)? self,
            pairs: impl IntoIterator<Item = (K, V)>,
            mut on_repeat: impl FnMut(&K) -> bool,
        ) -> Result<()> {
            self.edit(|all| all.put_all(&UNNAMED, pairs.into_iter(), NEVER, Some(&mut on_repeat)))
        }

        /// Removes a key, and returns whether it was there. Its bytes stay in the file until a
        /// rebuild. It costs as much as an insert.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn remove(& $($mut)? self, key: impl AsRef<[u8]>) -> Result<bool> {
            self.edit(|all| all.put(&UNNAMED, key.as_ref(), None, NEVER))
        }

        /// Sets a key to what `change` makes of its value, in one step, and returns that. `None`
        /// stands for an absent key, both ways. The key keeps its deadline.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn update<V: AsRef<[u8]>>(
            & $($mut)? self,
            key: impl AsRef<[u8]>,
            change: impl FnOnce(Option<&[u8]>) -> Option<V>,
        ) -> Result<Option<V>> {
            self.edit(|all| {
                let (old, deadline) = all.old(&UNNAMED, key.as_ref())?.unzip();
                let new = change(old);
                let value = new.as_ref().map(V::as_ref);
                all.put(&UNNAMED, key.as_ref(), value, deadline.unwrap_or(NEVER))?;
                Ok(new)
            })
        }

        /// Removes the records for which `keep` says false, and returns how many. It reads the
        /// whole map.
        ///
        /// # Errors
        /// As for [`extend`](Self::extend).
        pub fn retain(& $($mut)? self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
            self.edit(|all| all.remove_unless(&UNNAMED, |key, value| Ok(keep(key, value))))
        }

        /// Removes all records of this map. In a file with named maps or deadlines that takes no
        /// time. Otherwise it is a [`retain`](Self::retain), and
        /// [`Options::truncate`](crate::Options::truncate) is quicker.
        ///
        /// # Errors
        /// As for [`retain`](Self::retain).
        pub fn clear(& $($mut)? self) -> Result<()> {
            self.edit(|all| all.empty(&UNNAMED))
        }
    };
}
pub(crate) use writes;
