//! The iterators of [`Index`](crate::Index) and [`Reader`](crate::Reader).

use std::iter::{Fuse, FusedIterator};
use std::path::Path;

use crate::base::error::{Error, Result};
use crate::disk::batch::{Answer, BATCH};
use crate::frozen::{self, Value};
use crate::live;
use crate::lookup::source::Source;
use crate::shards::{Merged, Shards};

/// Takes keys a batch at a time, and hands their answers out one by one.
struct Batches<'a, I: Iterator, V> {
    source: Source<'a>,
    input: Fuse<I>,
    /// Empty between batches, unless the input panicked.
    keys: Vec<I::Item>,
    answers: Vec<Answer<'a, V>>,
    given: usize,
}

impl<'a, I: Iterator, V> Batches<'a, I, V> {
    fn new(source: Source<'a>, keys: I) -> Self {
        Self {
            source,
            input: keys.fuse(),
            keys: Vec::new(),
            answers: Vec::new(),
            given: 0,
        }
    }

    #[inline(never)]
    fn next_batch(&mut self, run: impl Fn(Source<'a>, &[I::Item], &mut Vec<Answer<'a, V>>)) {
        self.keys
            .extend(self.input.by_ref().take(BATCH - self.keys.len()));
        if self.keys.is_empty() {
            return;
        }
        self.answers.clear();
        run(self.source, &self.keys, &mut self.answers);
        self.keys.clear();
        self.given = 0;
    }

    #[inline(always)]
    fn next(
        &mut self,
        run: impl Fn(Source<'a>, &[I::Item], &mut Vec<Answer<'a, V>>),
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
    pub(crate) fn new(source: Source<'a>, keys: I) -> Self {
        Self(Batches::new(source, keys))
    }
}

impl<'a, I: Iterator<Item: AsRef<[u8]>>> Iterator for GetMany<'a, I> {
    type Item = Result<Option<&'a [u8]>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next(Source::get_batch)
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
    pub(crate) fn new(source: Source<'a>, keys: I) -> Self {
        Self(Batches::new(source, keys))
    }
}

impl<'a, I: Iterator<Item: AsRef<[u8]>>> Iterator for FindMany<'a, I> {
    type Item = Result<Option<Value<'a>>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next(Source::find_batch)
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
    Frozen(frozen::Pairs<'a>),
    Live(live::Pairs<'a>),
    /// The shards to come, and the current one.
    Sharded(&'a Shards, std::ops::Range<usize>, Option<Merged<'a>>),
    /// The path of a compressed index, until the error is given.
    Refused(Option<&'a Path>),
}

impl<'a> Records<'a> {
    pub(crate) fn new(source: Source<'a>) -> Self {
        Self(match source {
            Source::Frozen(file) => Walk::Frozen(file.pairs()),
            Source::Live(snapshot) => Walk::Live(snapshot.pairs()),
            Source::Sharded(shards) => Walk::Sharded(shards, 0..shards.count(), None),
        })
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<(&'a [u8], Value<'a>)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Walk::Frozen(pairs) => pairs.next(),
            Walk::Live(pairs) => Some(pairs.next()?.map(|(key, value)| (key, Value::plain(value)))),
            Walk::Sharded(shards, coming, current) => loop {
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
            Walk::Refused(path) => Some(Err(Error::Compressed {
                path: path.take()?.into(),
            })),
        }
    }
}

impl FusedIterator for Records<'_> {}

debug!(Records<'_>);

/// All keys and values, from [`Reader::iter`](crate::Reader::iter) or
/// [`Index::iter`](crate::Index::iter). It ends after an error.
#[must_use = "iterators are lazy"]
pub struct Iter<'a>(Records<'a>);

impl<'a> Iter<'a> {
    pub(crate) fn new(source: Source<'a>) -> Self {
        Self(match source.compressed() {
            None => Records::new(source),
            path => Records(Walk::Refused(path)),
        })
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
