//! Training a dictionary on a sample of values, and compressing a draft with it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use onpair::{Config, Dictionary as _, DictionaryView, MaxDictBits, Parser, Threshold};

use super::coder::Coder;
use super::coding::BATCH;
use super::dictionary::{Dictionary, MAX_TOKENS};
use super::edits::Edits;
use super::header::{MAX_FIXED, Role};
use super::rewrite::Draft;
use super::settings::Settings;
use super::stage::Stage;
use crate::base::error::Result;
use crate::base::hash::Seed;
use crate::base::pair::{CODED, Record};
use crate::base::progress::Phase;

/// Long values are sampled in pieces of this size, so that a few cannot fill the sample.
const PIECE: usize = 1 << 10;
/// What a record of the general layout takes over one of the fixed: its lengths and a slot.
const GENERAL_COST: u64 = 7;

/// Gives the empty stage `new` the draft's records, compressed against its dictionary or else a
/// new one. False if the file would be no smaller for that, and `new` is then of no use.
pub fn compress(draft: &Draft, edits: Option<&Edits>, new: &mut Stage) -> Result<bool> {
    let (watcher, total) = (new.watcher().clone(), draft.len() as u64);
    let is_own = new.settings.role == Role::Whole;
    let wanted = if is_own { draft.len() } else { 0 };
    let (mut sample, mut walk) = (
        Sample::new(&new.settings, wanted, new.seed),
        draft.walk(edits),
    );
    while let Some(record) = walk.next_record()? {
        sample.see(record);
        watcher.tick(sample.records, Phase::Compress, 0, 1)?;
    }
    if is_own {
        new.settings.dictionary = sample.train(0.0);
    }
    let (largest, cost) = (sample.largest, sample.cost());
    drop(sample);
    let Some(dictionary) = new.settings.dictionary.clone() else {
        return watcher
            .report(Phase::Compress, total, total)
            .map(|()| false);
    };

    let (mut walk, position) = (draft.walk(edits), AtomicU64::new(0));
    let records = batches(|| {
        walk.next_record()
            .inspect(|_| position.store(walk.position(), Relaxed))
    });
    let (mut used, mut reported) = (vec![false; MAX_TOKENS], 0);
    let coder = Coder::new(&dictionary);
    new.add_coded(&coder, records, largest, |record| {
        let codes = record.value.as_chunks().0.iter();
        if record.flags & CODED != 0 {
            codes.for_each(|&code| used[usize::from(u16::from_le_bytes(code))] = true);
        }
        let position = position.load(Relaxed);
        if std::mem::replace(&mut reported, position) != position {
            watcher.report(Phase::Compress, reported.min(total - 1), total)?;
        }
        Ok(())
    })?;
    watcher.report(Phase::Compress, total, total)?;
    if !is_own {
        return Ok(true);
    }
    let tokens = (dictionary.tokens().zip(used)).map(|(it, used)| if used { it } else { &[] });
    let dictionary = Dictionary::of(&Vec::from_iter(tokens));
    let size = dictionary.section().len() as u64;
    new.settings.dictionary = Some(dictionary);
    Ok(new.data_bytes > new.stored_bytes + size + cost)
}

/// Pieces of the values that it is shown, every byte as likely as any other.
pub struct Sample {
    pub seed: Seed,
    /// The most that the pieces may weigh.
    pub wanted: usize,
    /// A piece is kept if its lot is under the bar, which sinks whenever there are too many.
    kept: Vec<(u64, Box<[u8]>)>,
    bar: u64,
    drawn: u64,
    weight: usize,
    /// The length of all values, and of the largest.
    pub total: usize,
    largest: usize,
    records: u64,
    shape: Option<(usize, usize)>,
    /// Whether the records, left plain, would take the fixed layout.
    fits_fixed: bool,
}

impl Sample {
    /// For records of so many `bytes` in all. For none, it only counts.
    pub fn new(settings: &Settings, bytes: usize, seed: Seed) -> Self {
        // On the least regular data, training takes some twenty bytes for each of the sample.
        let wanted = (settings.memory / 24).clamp(512 << 10, 16 << 20);
        Self {
            seed,
            // Training on more than a quarter takes long, and gains under 3%.
            wanted: wanted.min((bytes / 4).max(5 << 18)),
            kept: Vec::new(),
            bar: if bytes > 0 { u64::MAX } else { 0 },
            drawn: 0,
            weight: 0,
            total: 0,
            largest: 0,
            records: 0,
            shape: None,
            fits_fixed: true,
        }
    }

    #[inline]
    pub fn see(&mut self, Record { key, value, .. }: Record<'_>) {
        // Tiny values weigh more, for the room that it takes to list them.
        let weigh = |piece: &[u8]| piece.len().max(16);
        let lengths = (key.len(), value.len());
        self.fits_fixed &= *self.shape.get_or_insert(lengths) == lengths
            && !key.is_empty()
            && key.len() + value.len() <= MAX_FIXED;
        self.total += value.len();
        self.largest = self.largest.max(value.len());
        self.records += 1;
        for piece in value.chunks(PIECE) {
            let lot = self.seed.word(self.drawn);
            self.drawn += 1;
            if lot <= self.bar {
                self.kept.push((lot, piece.into()));
                self.weight += weigh(piece);
            }
            if self.weight > self.wanted {
                self.bar -= self.bar / 8;
                self.kept.retain(|&(lot, _)| lot <= self.bar);
                self.weight = self.kept.iter().map(|(_, piece)| weigh(piece)).sum();
            }
        }
    }

    /// What leaving the fixed layout would add.
    fn cost(&self) -> u64 {
        u64::from(self.fits_fixed) * GENERAL_COST * self.records
    }

    /// `None` if even the sample says that coding is not worth trying. The values that were shown
    /// must pay for this `share` of the dictionary.
    pub fn train(&self, share: f64) -> Option<Dictionary> {
        let pieces = Vec::from_iter(self.kept.iter().map(|it| &it.1[..]));
        let bytes: usize = pieces.iter().map(|piece| piece.len()).sum();
        // A token must be used often to earn its place in the file.
        let bits = (bytes / 64).max(1).ilog2();
        let config = Config {
            max_dict_bits: MaxDictBits::new(bits.clamp(9, 16) as u8).ok()?,
            threshold: Threshold::new(1.0).ok()?,
            seed: Some(self.seed.0),
        };
        let parser = Parser::train_rows(&pieces[..], config);
        let trial = Vec::from_iter(pieces.into_iter().step_by(bytes / (4 * BATCH) + 1));
        let (mut codes, mut ends) = (Vec::new(), Vec::<u32>::new());
        parser.parse_rows_into(&trial[..], &mut codes, &mut ends);
        let (mut plain, mut saved) = (0, 0);
        for (piece, ends) in trial.iter().zip(ends.windows(2)) {
            plain += piece.len();
            saved += piece.len().saturating_sub(2 * (ends[1] - ends[0]) as usize);
        }
        let expected = saved as f64 / plain.max(1) as f64 * self.total as f64;
        let found = parser.dict.as_view();
        let tokens = Vec::from_iter((0..found.num_tokens()).map(|n| found.token(n as u16)));
        let dictionary = Dictionary::of(&tokens);
        let cost = self.cost() as f64 + share * dictionary.section().len() as f64;
        (expected > cost + self.total as f64 / 100.0).then_some(dictionary)
    }
}

/// Cuts what `next` gives into batches.
fn batches<'a>(
    mut next: impl FnMut() -> Result<Option<Record<'a>>>,
) -> impl Iterator<Item = Result<Vec<Record<'a>>>> {
    let mut batch = move || {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH
            && let Some(record) = next()?
        {
            bytes += record.value.len().max(32);
            records.push(record);
        }
        Ok((bytes > 0).then_some(records))
    };
    std::iter::from_fn(move || batch().transpose())
}
