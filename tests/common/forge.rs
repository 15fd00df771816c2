//! Gives any bytes correct checksums, going by docs/format.md alone.

use std::fs;
use std::ops::Range;
use std::path::Path;

use hidx::{Options, ReadOptions, Reader};

use super::{Model, joined, listing, model, split};

/// Where a live file has its headers, and its table.
pub const COPIES: [usize; 3] = [0, 4096, 8192];
pub const TABLE: usize = 12288;
/// Words of a live header.
pub const SLOTS: usize = 1;
pub const SEQUENCE: usize = 2;
const CHECKPOINTING: usize = 3;
pub const CHECKPOINT: usize = 4;
pub const SYNCED: usize = 5;
pub const END: usize = 6;
const CHAIN: usize = 7;
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// A little-endian integer of up to eight bytes.
pub fn int(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |n, &b| n << 8 | u64::from(b))
}

pub fn word(header: &[u8], n: usize) -> u64 {
    int(&header[16 + 8 * n..][..8])
}

pub fn set_word(header: &mut [u8], n: usize, value: u64) {
    header[16 + 8 * n..][..8].copy_from_slice(&value.to_le_bytes());
}

pub fn seal_header(header: &mut [u8]) {
    let crc = crc32fast::hash(&header[..124]);
    header[124..128].copy_from_slice(&crc.to_le_bytes());
}

fn salted(seed: u64, offset: usize, bytes: &[u8]) -> [u8; 4] {
    let salt = (seed ^ offset as u64).wrapping_mul(GOLDEN) >> 32;
    let mut crc = crc32fast::Hasher::new_with_initial(salt as u32);
    crc.update(bytes);
    crc.finalize().to_le_bytes()
}

/// Corrects every checksum that can be found in a file of any kind.
pub fn seal(bytes: &mut Vec<u8>) {
    if bytes.len() < 128 {
        return;
    }
    match bytes[10] {
        1 if bytes.len() >= TABLE => seal_live(bytes),
        2 => seal_frozen(bytes).unwrap_or(()),
        3 => {
            let shards = word(bytes, 1) as usize;
            (bytes[128..].chunks_exact_mut(128).take(shards)).for_each(seal_header);
            let digest = seeded_hash(0, &bytes[128..]);
            set_word(bytes, 2, digest);
        }
        _ => {}
    }
    seal_header(bytes);
}

pub fn log_start(live: &[u8]) -> usize {
    TABLE + 8 * (word(live, SLOTS) as usize).min((live.len() - TABLE) / 8)
}

/// The records of a live file, as far as their lengths lead.
pub fn live_records(bytes: &[u8]) -> Vec<Range<usize>> {
    let record = |at: usize| {
        let head = bytes.get(at + 4..at + 6)?;
        let len = match head[0] & 63 {
            63 => 8 + int(bytes.get(at + 5..at + 8)?) + int(bytes.get(at + 8..at + 12)?),
            key => 2 + u64::from(key) + u64::from(head[1]),
        };
        let end = at + 4 + len as usize + 6 * usize::from(head[0] >> 7);
        (end <= bytes.len()).then_some(at..end)
    };
    std::iter::successors(record(log_start(bytes)), |last| record(last.end)).collect()
}

fn seal_live(bytes: &mut [u8]) {
    let (seed, start, records) = (word(bytes, 0), log_start(bytes), live_records(bytes));
    for slot in bytes[TABLE..start].chunks_exact_mut(8) {
        slot[7] = slot[..7].iter().fold(0xa5, |sum, &b| sum.wrapping_sub(b));
    }
    for &Range { start, end } in &records {
        let crc = salted(seed, start, &bytes[start + 4..end]);
        bytes[start..][..4].copy_from_slice(&crc);
    }
    for at in COPIES {
        let unsynced = word(&bytes[at..], SYNCED)..word(&bytes[at..], END);
        let last = records
            .iter()
            .filter(|r| unsynced.contains(&(r.start as u64)));
        let chain = last.fold(0u64, |chain, record| {
            let crc = int(&bytes[record.start..][..4]);
            (chain.rotate_left(32) ^ crc ^ 1 << 32).wrapping_mul(GOLDEN)
        });
        set_word(&mut bytes[at..], CHAIN, chain);
        seal_header(&mut bytes[at..]);
    }
}

/// Where the optional parts of a frozen file are.
pub struct Sections {
    pub dictionary: Range<usize>,
    pub metadata: Range<usize>,
}

/// `None` if the header's numbers are large.
pub fn sections(bytes: &[u8]) -> Option<Sections> {
    let small = |n| Some(word(bytes, n) as usize).filter(|&n| n < 1 << 21);
    let pilots = small(8)?.next_multiple_of(64) + small(2)? * small(4)? * small(5)?;
    let length = |flag, n| (word(bytes, n) >> 32) as usize * usize::from(bytes[12] & flag != 0);
    let start = pilots + small(2)? * small(3)?;
    let middle = start + length(2, 12) * usize::from(bytes[12] & 0x30 == 0);
    Some(Sections {
        dictionary: start..middle,
        metadata: middle..middle + length(8, 11),
    })
}

/// Also gives the file the length that its header implies, unless that is large.
fn seal_frozen(bytes: &mut Vec<u8>) -> Option<()> {
    let content = sections(bytes)?.metadata.end;
    let end = (content + 8).next_multiple_of(8);
    bytes.resize((128..1 << 18).contains(&end).then_some(end)?, 0);
    if (128..).contains(&content) && int(&bytes[content..][..8]) != 0 {
        let seed = word(bytes, 0);
        let digest = (0..content).step_by(4096).fold(0, |digest, block| {
            let block = seeded_hash(seed, &bytes[block.max(128)..content.min(block + 4096)]);
            seeded_hash(seed, [digest, block].map(u64::to_le_bytes).as_flattened())
        });
        bytes[content..][..8].copy_from_slice(&digest.to_le_bytes());
    }
    append_checksums(bytes);
    Some(())
}

/// For a frozen file that ends where they start.
pub fn append_checksums(bytes: &mut Vec<u8>) {
    let end = bytes.len();
    for block in (0..end).step_by(4096) {
        let start = block.max(128);
        let crc = salted(word(bytes, 0), start, &bytes[start..end.min(block + 4096)]);
        bytes.extend(crc);
    }
    let digest = crc32fast::hash(&bytes[end..]);
    set_word(bytes, 10, digest.into());
}

/// The hash under seed 0 of whole headers, which names shards and seals a manifest.
pub fn hash(bytes: &[u8]) -> u64 {
    seeded_hash(0, &bytes[..bytes.len() / 128 * 128])
}

pub fn seeded_hash(seed: u64, bytes: &[u8]) -> u64 {
    let word = |n: usize| {
        let z = (n as u64 + 1).wrapping_mul(GOLDEN).wrapping_add(seed);
        let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    };
    let wide = |n: usize| u128::from(word(8 + 2 * n)) | u128::from(word(9 + 2 * n)) << 64;
    let piece = |p: &[u8]| {
        let term = |at: usize, n| u128::from(int(&p[at..at + 8]).wrapping_add(word(n)));
        let pair = |at, n| term(at, n) * term(at + 8, n + 1);
        let (n, at) = (p.len(), |at: usize, len: usize| {
            u128::from(int(&p[at..][..len]))
        });
        let s = match n {
            0 => 0,
            1..=3 => at(0, 1) | at(n / 2, 1) << 8 | at(n - 1, 1) << 16,
            4..=8 => at(0, 4) | at(n - 4, 4) << 32,
            9..=16 => at(0, 8) | at(n - 8, 8) << 64,
            _ => (pair(0, 0).wrapping_add(pair((n - 16) / 2, 2))).wrapping_add(pair(n - 16, 4)),
        };
        let dot = (wide(0).wrapping_mul(s << 64 >> 64)).wrapping_add(wide(1).wrapping_mul(s >> 64));
        dot.wrapping_add(wide(2 + n)) >> 64
    };
    let prime = (1 << 61) - 1;
    let step = |h, p| (h * (u128::from(word(6)) % prime) + (piece(p) >> 4)) % prime;
    let h = match bytes.len() {
        0..=48 => piece(bytes),
        len => bytes.chunks(48).fold(len as u128, step),
    } as u64;
    (h ^ h >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// Reads an index of any content in every way, and repairs it into `out`. Whatever `verify`
/// accepts must behave like a map; returns whether it did accept.
pub fn read_every_way(path: &Path, keys: &Model, out: &Path) -> bool {
    super::remove(out);
    let (report, repaired) = (hidx::verify(path), hidx::repair(path, out));
    for commit in repaired.iter().flat_map(|report| &report.dropped) {
        super::remove(&commit.path);
    }
    let verified = report.is_ok();
    let Ok(mut reader) = Reader::open(path) else {
        assert!(!verified);
        return false;
    };
    let (pairs, metadata) = (listing(&reader), reader.metadata());
    let lends = !reader.stats().compressed;
    assert!(!lends || pairs.is_err() || reader.iter().all(|pair| pair.is_ok()));
    for (key, batched) in keys.keys().zip(reader.find_many(keys.keys())) {
        assert_eq!(joined(batched).ok(), joined(reader.find(key)).ok());
    }
    let answers: Vec<_> = reader.get_many(keys.keys()).map(Result::ok).collect();
    assert!(
        keys.keys()
            .map(|key| reader.get(key).ok())
            .eq(answers.iter().copied())
    );
    if let Ok(report) = report {
        let pairs = pairs.unwrap();
        let found = model(pairs.iter().cloned());
        assert_eq!([pairs.len(), found.len()], [reader.len() as usize; 2]);
        for key in keys.keys().chain(found.keys()) {
            assert_eq!(joined(reader.find(key)).unwrap().as_ref(), found.get(key));
            let first = found.get(key).map(|all| split(all)[0]);
            assert!(!lends || reader.get(key).unwrap() == first);
        }
        assert!(repaired.unwrap().lost.is_empty() || !report.warnings.is_empty());
        assert_eq!(super::contents(out), found);
        assert_eq!(
            Reader::open(out).unwrap().metadata().unwrap(),
            metadata.unwrap()
        );
    }
    let preloaded = ReadOptions::new().preload(true).open(path);
    assert!(preloaded.is_ok() || !verified);
    let _ = (reader.stats(), reader.refresh());
    verified
}

/// Takes an index of any content through recovery, a commit, a checkpoint and a rebuild.
/// If it was `sound`, it must stay so.
pub fn write_every_way(path: &Path, keys: &Model, sound: bool) {
    let options = Options::new().create(false).seed(1);
    // `verify` cannot vouch for the slots of an unfinished checkpoint.
    let sound = sound && {
        let (bytes, report) = (
            fs::read(path).unwrap_or_default(),
            hidx::verify(path).unwrap(),
        );
        let headers = COPIES.iter().filter_map(|&at| bytes.get(at..at + 128));
        let newest = headers
            .map(|h| [SEQUENCE, CHECKPOINTING].map(|n| word(h, n)))
            .max();
        report.warnings.is_empty() && newest.is_some_and(|[_, unfinished]| unfinished == 0)
    };
    for compact in [false, true] {
        let Ok(mut index) = options.open(path) else {
            return;
        };
        if let Some(kept) = index.dropped_commit().and_then(|it| it.kept.as_ref()) {
            super::remove(kept);
        }
        for (n, key) in keys.keys().enumerate() {
            let _ = match n % 3 {
                0 => index.remove(key).map(drop),
                _ => index.insert(key, "changed"),
            };
        }
        let _ = (index.insert("new", "key"), compact.then(|| index.compact()));
        let closed = index.close();
        let after = hidx::verify(path).and_then(|_| Reader::open(path)?.contains_key("new"));
        assert!(!sound || closed.is_err() || after.unwrap());
    }
}
