//! The iterators of [`Index`](crate::Index) and [`Reader`](crate::Reader).

use std::iter::{Fuse, FusedIterator};
use std::panic::AssertUnwindSafe;
use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::pair::count_down;
use crate::disk::batch::{Answer, BATCH};
use crate::disk::clock::{NEVER, has_passed};
use crate::frozen::maps::Tag;
use crate::frozen::{self, Value};
use crate::live;
use crate::lookup::scope::{Scope, Stored};
use crate::lookup::source::Source;
use crate::shards::{Merged, Shards};

fn lending(scope: Result<Scope<'_>, Box<Error>>) -> Result<Scope<'_>, Box<Error>> {
    scope.and_then(|it| it.check_lending().map(|()| it))
}

/// Takes keys a batch at a time, and hands their answers out one by one.
struct Batches<'a, I: Iterator, V> {
    scope: Result<Scope<'a>, Box<Error>>,
    input: Fuse<I>,
    /// Empty between batches, unless the input panicked.
    keys: Vec<I::Item>,
    answers: Vec<Answer<'a, V>>,
    given: usize,
}

impl<'a, I: Iterator, V> Batches<'a, I, V> {
    fn new(scope: Result<Scope<'a>, Box<Error>>, keys: I) -> Self {
        Self {
            scope,
            input: keys.fuse(),
            keys: Vec::new(),
            answers: Vec::new(),
            given: 0,
        }
    }

    #[inline(never)]
    fn next_batch(&mut self, run: impl Fn(Scope<'a>, &[I::Item], &mut Vec<Answer<'a, V>>)) {
        self.keys
            .extend(self.input.by_ref().take(BATCH - self.keys.len()));
        if self.keys.is_empty() {
            return;
        }
        self.answers.clear();
        match &self.scope {
            Ok(scope) => run(*scope, &self.keys, &mut self.answers),
            Err(error) => (self.answers).extend(self.keys.iter().map(|_| Err(error.copy().into()))),
        }
        self.keys.clear();
        self.given = 0;
    }

    #[inline(always)]
    fn next(
        &mut self,
        run: impl Fn(Scope<'a>, &[I::Item], &mut Vec<Answer<'a, V>>),
    ) -> Option<Result<Option<V>>> {
        if self.given == self.answers.len() {
            self.next_batch(run);
        }
        let answer = std::mem::replace(self.answers.get_mut(self.given)?, Ok(None));
        self.given += 1;
        Some(answer.map_err(|error| *error))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (held, (low, high)) = (self.answers.len() - self.given, self.input.size_hint());
        (
            low.saturating_add(held),
            high.and_then(|n| n.checked_add(held)),
        )
    }
}

/// The answers to a sequence of keys, from [`Reader::get_many`](crate::Reader::get_many) or
/// [`Index::get_many`](crate::Index::get_many).
#[must_use = "iterators are lazy"]
pub struct GetMany<'a, I: Iterator>(Batches<'a, I, &'a [u8]>);

impl<'a, I: Iterator> GetMany<'a, I> {
    pub(crate) fn new(scope: Result<Scope<'a>, Box<Error>>, keys: I) -> Self {
        Self(Batches::new(lending(scope), keys))
    }
}

impl<'a, I: Iterator<Item: AsRef<[u8]>>> Iterator for GetMany<'a, I> {
    type Item = Result<Option<&'a [u8]>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next(Scope::get_batch)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<I: Iterator<Item: AsRef<[u8]>>> FusedIterator for GetMany<'_, I> {}

debug!(GetMany<'_, I>);

/// The first values of a sequence of keys, from [`Reader::find_many`](crate::Reader::find_many).
#[must_use = "iterators are lazy"]
pub struct FindMany<'a, I: Iterator>(Batches<'a, I, Value<'a>>);

impl<'a, I: Iterator> FindMany<'a, I> {
    pub(crate) fn new(scope: Result<Scope<'a>, Box<Error>>, keys: I) -> Self {
        Self(Batches::new(scope, keys))
    }
}

impl<'a, I: Iterator<Item: AsRef<[u8]>>> Iterator for FindMany<'a, I> {
    type Item = Result<Option<Value<'a>>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next(Scope::find_batch)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<I: Iterator<Item: AsRef<[u8]>>> FusedIterator for FindMany<'_, I> {}

debug!(FindMany<'_, I>);

/// Each value with its key, from [`Reader::records`](crate::Reader::records). It ends after an
/// error.
#[must_use = "iterators are lazy"]
pub struct Records<'a>(Walk<'a>);

enum Walk<'a> {
    Stored(Scan<'a>),
    Live(live::Pairs<'a>),
    /// With the keys that the map has yet to give; `None` once finished.
    Part(Scan<'a>, Tag, Option<u64>, &'a Path),
    /// Until the error is given.
    Refused(AssertUnwindSafe<Option<Box<Error>>>),
}

enum Scan<'a> {
    File(frozen::Pairs<'a>),
    /// The shards to come, and the current one.
    Shards(&'a Shards, std::ops::Range<usize>, Option<Merged<'a>>),
}

impl<'a> Scan<'a> {
    fn new(stored: Stored<'a>) -> Self {
        match stored {
            Stored::File(file) => Self::File(file.pairs()),
            Stored::Shards(shards) => Self::Shards(shards, 0..shards.count(), None),
        }
    }

    #[inline(always)]
    fn next(&mut self) -> Option<Result<(&'a [u8], Value<'a>)>> {
        match self {
            Self::File(pairs) => pairs.next(),
            Self::Shards(shards, coming, current) => loop {
                let item = match current.as_mut().and_then(Iterator::next) {
                    Some(item) => item,
                    None => match shards.shard(coming.next()?) {
                        Ok(shard) => {
                            *current = Some(shard.pairs());
                            continue;
                        }
                        Err(error) => Err(error),
                    },
                };
                return Some(item.inspect_err(|_| *coming = 0..0));
            },
        }
    }

    /// The next entry of the map with this `tag`. It leaves a file at the first of a later map.
    fn next_of(&mut self, tag: Tag) -> Result<Option<Entry<'a>>> {
        while let Some((stored, value)) = self.next().transpose()? {
            match (Tag::split(stored), &mut *self) {
                (Some((found, key)), _) if found == tag && tag.is_timed() => {
                    let (value, deadline) = value.split_deadline().map_err(|error| *error)?;
                    return Ok(Some((key, value, deadline)));
                }
                (Some((found, key)), _) if found == tag => return Ok(Some((key, value, NEVER))),
                (Some((found, _)), _) if found.place() < tag.place() => {}
                (_, Self::Shards(_, _, current)) => *current = None,
                (_, Self::File(_)) => break,
            }
        }
        Ok(None)
    }
}

/// A key, one of its values, and its deadline.
pub type Entry<'a> = (&'a [u8], Value<'a>, u64);

impl<'a> Records<'a> {
    pub(crate) fn new(scope: Result<Scope<'a>, Box<Error>>) -> Self {
        Self(match scope {
            Ok(Scope::Live(map)) => Walk::Live(map.pairs()),
            Ok(Scope::All(stored)) => Walk::Stored(Scan::new(stored)),
            Ok(Scope::Part(stored, part)) => {
                Walk::Part(Scan::new(stored), part.tag, Some(part.keys), stored.path())
            }
            Err(error) => Walk::Refused(AssertUnwindSafe(Some(error))),
        })
    }

    /// Those of all maps of a frozen index, with their tags and deadlines left on.
    pub(crate) fn stored(source: Source<'a>) -> Self {
        Self::new(Ok(match source {
            Source::Frozen(file) => Scope::All(Stored::File(file)),
            Source::Live(snapshot) => Scope::Live(snapshot.unnamed()),
            Source::Sharded(shards) => Scope::All(Stored::Shards(shards)),
        }))
    }

    /// A number that rises with each shard.
    pub(crate) fn shard(&self) -> usize {
        match &self.0 {
            Walk::Stored(Scan::Shards(_, coming, _)) => coming.start,
            _ => 0,
        }
    }

    /// [`next`](Iterator::next), with the deadline.
    #[inline(always)]
    pub(crate) fn next_entry(&mut self) -> Option<Result<Entry<'a>>> {
        loop {
            let entry = match &mut self.0 {
                Walk::Stored(scan) => {
                    return Some(scan.next()?.map(|(key, value)| (key, value, NEVER)));
                }
                Walk::Live(pairs) => pairs.next()?.map(|it| (it.0, Value::plain(it.1), it.2)),
                Walk::Part(scan, tag, left, path) => {
                    let found = left.is_some().then(|| scan.next_of(*tag))?;
                    count_down(left, found, path)?
                }
                Walk::Refused(error) => Err(*error.take()?),
            };
            if !matches!(entry, Ok((_, _, deadline)) if has_passed(deadline)) {
                return Some(entry);
            }
        }
    }

    pub(crate) fn entries(mut self) -> impl Iterator<Item = Result<Entry<'a>>> {
        std::iter::from_fn(move || self.next_entry())
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<(&'a [u8], Value<'a>)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_entry()?.map(|(key, value, _)| (key, value)))
    }
}

impl FusedIterator for Records<'_> {}

debug!(Records<'_>);

/// All keys and values, from [`Reader::iter`](crate::Reader::iter) or
/// [`Index::iter`](crate::Index::iter). It ends after an error.
#[must_use = "iterators are lazy"]
pub struct Iter<'a>(Records<'a>);

impl<'a> Iter<'a> {
    pub(crate) fn new(scope: Result<Scope<'a>, Box<Error>>) -> Self {
        Self(Records::new(lending(scope)))
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Result<(&'a [u8], &'a [u8])>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(|(key, value)| (key, value.stored())))
    }
}

impl FusedIterator for Iter<'_> {}

debug!(Iter<'_>);

impl<'a> Records<'a> {
    /// Each key once.
    pub(crate) fn keys(self) -> impl FusedIterator<Item = Result<&'a [u8]>> {
        self.filter_map(|record| match record {
            Ok((key, value)) => value.is_last().then_some(Ok(key)),
            Err(error) => Some(Err(error)),
        })
    }
}
