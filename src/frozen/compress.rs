//! Training a dictionary on a sample of a draft's values, and coding them all against it.

use onpair::{Config, Dictionary, DictionaryView, MaxDictBits, Parser, Threshold};

use super::dictionary::{Coding, MAX_TOKENS};
use super::edits::Edits;
use super::header::MAX_FIXED;
use super::rewrite::{Draft, Walk};
use super::stage::Stage;
use crate::error::Result;
use crate::hash::Seed;
use crate::pair::{CODED, Record};
use crate::parallel::in_order;
use crate::progress::{Phase, Watcher};

/// Long values are sampled in pieces of this size, so that a few cannot fill the sample.
const PIECE: usize = 1 << 10;
/// The bytes of values that a worker codes at a time.
const BATCH: usize = 256 << 10;
/// What a record of the general layout takes over one of the fixed: its lengths and a slot.
const GENERAL_COST: u64 = 7;

/// Gives the empty stage `new` the draft's records, compressed. False if the file would be no
/// smaller for it, and `new` is then of no use.
pub fn compress(draft: &Draft, edits: Option<&Edits>, new: &mut Stage) -> Result<bool> {
    let (settings, total) = (new.settings.clone(), draft.len() as u64);
    // On the least regular data, training takes some twenty bytes for each of the sample.
    let wanted = (settings.memory / 24).clamp(512 << 10, 16 << 20);
    // Training on more than a quarter takes long, and gains under 3%.
    let wanted = wanted.min((draft.len() / 4).max(5 << 18));
    let sample = Sample::take(draft.walk(edits), wanted, new.seed, &settings.watcher)?;
    let Some(parser) = sample.train(new.seed) else {
        settings.watcher.report(Phase::Compress, total, total)?;
        return Ok(false);
    };
    let largest = sample.largest;
    let cost = if sample.fits_fixed { GENERAL_COST } else { 0 };
    drop(sample);

    let mut walk = draft.walk(edits);
    let (mut used, mut saved) = (Used::new(), 0);
    let batches = std::iter::from_fn(|| Batch::next(&mut walk).transpose());
    let workers = settings.workers(2 * largest + 16 * BATCH);
    let code = |batch: Result<_>| batch.map(|batch| Batch::code(batch, &parser));
    in_order(workers, batches, code, |batch| {
        let batch = batch?;
        let mut codes = &batch.codes[..];
        for (&record, &len) in batch.records.iter().zip(&batch.lengths) {
            if len == 0 {
                new.push(record)?;
                continue;
            }
            let (flags, key, value) = (record.flags | CODED, record.key, &codes[..len]);
            new.push(Record { flags, key, value })?;
            saved += (record.value.len() - len) as u64;
            codes = &codes[len..];
        }
        used.add(&batch.used);
        (settings.watcher).report(Phase::Compress, batch.position.min(total - 1), total)?;
        Ok(true)
    })?;
    settings.watcher.report(Phase::Compress, total, total)?;

    let dictionary = parser.dict.as_view();
    let token = |n| match used.has(n as u16) {
        true => dictionary.token(n as u16),
        false => &[],
    };
    let tokens: Vec<_> = (0..dictionary.num_tokens()).map(token).collect();
    new.coding = Coding::new(&tokens, saved);
    Ok(saved > new.coding.section.len() as u64 + cost * new.keys)
}

/// Pieces of values from all over a draft, every byte as likely as any other.
struct Sample<'a> {
    pieces: Vec<&'a [u8]>,
    /// The length of all values, and of the largest.
    total: usize,
    largest: usize,
    records: usize,
    /// Whether the records, left plain, would take the fixed layout.
    fits_fixed: bool,
}

impl<'a> Sample<'a> {
    fn take(mut walk: Walk<'a>, wanted: usize, seed: Seed, watcher: &Watcher) -> Result<Self> {
        let mut sample = Self {
            pieces: Vec::new(),
            total: 0,
            largest: 0,
            records: 0,
            fits_fixed: true,
        };
        // A piece is kept if its lot is under the bar, which sinks whenever there are too many.
        let (mut kept, mut drawn, mut bar) = (Vec::<(u64, &[u8])>::new(), 0, u64::MAX);
        let (mut weight, mut shape) = (0, None);
        // Tiny values weigh more, for the room that it takes to list them.
        let weigh = |piece: &[u8]| piece.len().max(16);
        while let Some(Record { key, value, .. }) = walk.next_record()? {
            let lengths = (key.len(), value.len());
            sample.fits_fixed &= *shape.get_or_insert(lengths) == lengths
                && !key.is_empty()
                && key.len() + value.len() <= MAX_FIXED;
            sample.total += value.len();
            sample.largest = sample.largest.max(value.len());
            sample.records += 1;
            for piece in value.chunks(PIECE) {
                let lot = seed.word(drawn);
                drawn += 1;
                if lot <= bar {
                    kept.push((lot, piece));
                    weight += weigh(piece);
                }
                if weight > wanted {
                    bar -= bar / 8;
                    kept.retain(|&(lot, _)| lot <= bar);
                    weight = kept.iter().map(|(_, piece)| weigh(piece)).sum();
                }
            }
            watcher.tick(sample.records as u64, Phase::Compress, 0, 1)?;
        }
        sample.pieces = kept.into_iter().map(|(_, piece)| piece).collect();
        Ok(sample)
    }

    /// `None` if even the sample says that coding is not worth trying.
    fn train(&self, seed: Seed) -> Option<Parser> {
        let bytes: usize = self.pieces.iter().map(|piece| piece.len()).sum();
        // A token must be used often to earn its place in the file.
        let bits = (bytes / 64).max(1).ilog2();
        let config = Config {
            max_dict_bits: MaxDictBits::new(bits.clamp(9, 16) as u8).ok()?,
            threshold: Threshold::new(1.0).ok()?,
            seed: Some(seed.0),
        };
        let parser = Parser::train_rows(&self.pieces[..], config);
        let step = bytes / (4 * BATCH) + 1;
        let trial: Vec<_> = self.pieces.iter().copied().step_by(step).collect();
        let (mut codes, mut ends) = (Vec::new(), Vec::<u32>::new());
        parser.parse_rows_into(&trial[..], &mut codes, &mut ends);
        let (mut plain, mut saved) = (0, 0);
        for (piece, ends) in trial.iter().zip(ends.windows(2)) {
            plain += piece.len();
            saved += piece.len().saturating_sub(2 * (ends[1] - ends[0]) as usize);
        }
        let expected = saved as f64 / plain.max(1) as f64 * self.total as f64;
        let cost = u64::from(self.fits_fixed) * GENERAL_COST * self.records as u64;
        (expected > cost as f64 + self.total as f64 / 100.0).then_some(parser)
    }
}

/// A set of tokens.
struct Used(Vec<u64>);

impl Used {
    fn new() -> Self {
        Self(vec![0; MAX_TOKENS / 64])
    }

    fn insert(&mut self, token: u16) {
        self.0[usize::from(token) / 64] |= 1 << (token % 64);
    }

    fn has(&self, token: u16) -> bool {
        self.0[usize::from(token) / 64] & 1 << (token % 64) != 0
    }

    fn add(&mut self, other: &Self) {
        (self.0.iter_mut().zip(&other.0)).for_each(|(word, other)| *word |= other);
    }
}

/// Records on their way through a worker.
struct Batch<'a> {
    records: Vec<Record<'a>>,
    /// How far into the draft they reach.
    position: u64,
    /// For each record, the length of its part of `codes`, or 0 if it stays plain.
    lengths: Vec<usize>,
    codes: Vec<u8>,
    used: Used,
}

impl<'a> Batch<'a> {
    fn next(walk: &mut Walk<'a>) -> Result<Option<Self>> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH
            && let Some(record) = walk.next_record()?
        {
            bytes += record.value.len().max(32);
            records.push(record);
        }
        Ok((bytes > 0).then(|| Self {
            records,
            position: walk.position(),
            lengths: Vec::new(),
            codes: Vec::new(),
            used: Used::new(),
        }))
    }

    fn code(mut self, parser: &Parser) -> Self {
        // The parser takes several times its input in memory, and is fastest on several rows.
        const ROW: usize = BATCH / 8;
        let values = self.records.iter().map(|record| record.value);
        let mut rows = values.clone().flat_map(|value| value.chunks(ROW));
        let (mut group, mut tokens, mut ends) = (Vec::new(), Vec::new(), Vec::<u32>::new());
        let mut row = 0;
        // Growing by doubling could take twice the largest value.
        let bytes: usize = values.clone().map(<[u8]>::len).sum();
        self.codes.reserve_exact(bytes + 2 * ROW);
        for value in values {
            let start = self.codes.len();
            for _ in 0..value.len().div_ceil(ROW) {
                if row == group.len() {
                    let mut bytes = 0;
                    group.clear();
                    while let Some(next) = (bytes < 2 * BATCH).then(|| rows.next()).flatten() {
                        bytes += next.len();
                        group.push(next);
                    }
                    parser.parse_rows_into(&group[..], &mut tokens, &mut ends);
                    row = 0;
                }
                if self.codes.len() - start < value.len() {
                    let tokens = &tokens[ends[row] as usize..ends[row + 1] as usize];
                    (self.codes).extend(tokens.iter().flat_map(|token| token.to_le_bytes()));
                }
                row += 1;
            }
            if self.codes.len() - start >= value.len() {
                self.codes.truncate(start);
            }
            self.lengths.push(self.codes.len() - start);
        }
        for &code in self.codes.as_chunks().0 {
            self.used.insert(u16::from_le_bytes(code));
        }
        self
    }
}
