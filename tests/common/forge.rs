//! Gives any bytes correct checksums, going by docs/format.md alone.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use hidx::codec::Raw;
use hidx::{BuildOptions, Error, Index, Options, ReadOptions, Reader};

use super::maps::{bare, has_maps, read_map, specs, whole};
use super::{Model, joined, listing, model, split};

/// Where a live file has its headers, and its table.
pub const COPIES: [usize; 3] = [0, 4096, 8192];
pub const TABLE: usize = 12288;
/// Words of a live header.
pub const SLOTS: usize = 1;
pub const SEQUENCE: usize = 2;
/// With the flag [`MAPS`], only its low byte says so, and the rest is the offset of the catalog.
pub const CHECKPOINTING: usize = 3;
pub const CHECKPOINT: usize = 4;
pub const SYNCED: usize = 5;
pub const END: usize = 6;
const CHAIN: usize = 7;
/// A flag of a header, and the number that records of the catalog have for their map.
pub const MAPS: u64 = 0x100;
const CATALOG: u64 = u32::MAX as u64;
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

/// Where a live `record` has its prefix, if it has one.
pub fn prefix_of(bytes: &[u8], record: &Range<usize>) -> Option<Range<usize>> {
    let head = &bytes[record.start + 4..];
    let start = record.end
        - match head[0] & 63 {
            63 => int(&head[4..8]) as usize,
            _ => head[1].into(),
        };
    (head[0] & 0x40 != 0 && start < record.end)
        .then(|| start..start + usize::from(bytes[start] & 63))
}

pub fn is_catalog(bytes: &[u8], record: &Range<usize>) -> bool {
    prefix_of(bytes, record).is_some_and(|it| int(&bytes[it.start + 1..][..4]) == CATALOG)
}

/// Edits the numbers of the catalog's record that a live file ends with. Each byte of a name in
/// ASCII is one too. The file is then to be sealed.
pub fn edit_catalog(bytes: &mut Vec<u8>, edit: impl FnOnce(&mut Vec<u64>)) {
    let record = live_records(bytes).pop().unwrap();
    assert!(is_catalog(bytes, &record));
    let prefix = prefix_of(bytes, &record).unwrap();
    let varints = bytes[prefix.end..].split_inclusive(|&byte| byte < 0x80);
    let number = |it: &[u8]| it.iter().rfold(0, |n, &b| n << 7 | u64::from(b & 0x7f));
    let (mut numbers, mut value) = (varints.map(number).collect(), bytes[prefix].to_vec());
    edit(&mut numbers);
    for mut number in numbers {
        while number >= 0x80 {
            value.push(number as u8 | 0x80);
            number >>= 7;
        }
        value.push(number as u8);
    }
    bytes.truncate(record.start + 4);
    bytes.extend([0x40 | 63, 0, 0, 0]);
    bytes.extend((value.len() as u32).to_le_bytes());
    bytes.extend(value);
    let end = bytes.len() as u64;
    for (at, n) in COPIES
        .into_iter()
        .flat_map(|at| [CHECKPOINT, SYNCED, END].map(|n| (at, n)))
    {
        if word(&bytes[at..], n) == record.end as u64 {
            set_word(&mut bytes[at..], n, end);
        }
    }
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
    let filter = 8 * (word(bytes, 11) >> 32) as usize * usize::from(bytes[13] & 2 != 0);
    let pilots = (small(8)?.next_multiple_of(8) + filter).next_multiple_of(64)
        + small(2)? * small(4)? * small(5)?;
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
    let (all, has_maps) = (verified.then(|| whole(&reader).unwrap()), has_maps(&reader));
    if has_maps {
        read_maps(&reader, keys, all.as_ref(), &out.with_extension("copy"));
    }
    if let Ok(report) = report {
        let pairs = pairs.unwrap();
        let found = model(pairs.iter().cloned());
        assert_eq!(pairs.len(), found.len());
        assert!(has_maps || pairs.len() as u64 == reader.len());
        for key in keys.keys().chain(found.keys()) {
            assert_eq!(joined(reader.find(key)).unwrap().as_ref(), found.get(key));
            let first = found.get(key).map(|all| split(all)[0]);
            assert!(!lends || reader.get(key).unwrap() == first);
        }
        assert!(repaired.unwrap().lost.is_empty() || !report.warnings.is_empty());
        assert_eq!(Some(super::contents(out)), all);
        let saved = Reader::open(out).unwrap();
        assert_eq!(saved.metadata().unwrap(), metadata.unwrap());
        assert_eq!(specs(&saved).unwrap(), specs(&reader).unwrap());
    }
    let preloaded = ReadOptions::new().preload(true).open(path);
    assert!(preloaded.is_ok() || !verified);
    let _ = (reader.stats(), reader.refresh());
    verified
}

/// Reads each map, and copies all to `out`. Nothing may fail if it is known to hold a `state`.
fn read_maps(reader: &Reader, keys: &Model, state: Option<&Model>, out: &Path) {
    let failed = |error: &Error| assert!(state.is_none(), "{error}");
    let keys = bare(keys.keys().chain(state.into_iter().flat_map(Model::keys)));
    for map in reader.maps().unwrap() {
        read_map(reader, &map.name, &keys, state, failed);
    }
    for freezes in [true, false] {
        let copied = match freezes {
            true => BuildOptions::new().freeze(reader, out).map(drop),
            false => Options::new().thaw(reader, out),
        };
        if let (Ok(()), Some(state)) = (copied.inspect_err(failed), state) {
            assert_eq!(super::contents(out), *state);
            assert_eq!(
                specs(&Reader::open(out).unwrap()).unwrap(),
                specs(reader).unwrap()
            );
        }
        super::remove(out);
    }
}

/// Changes the entries of each map, and then the maps, which ones depending on the `round`.
fn write_maps(index: &mut Index, keys: &Model, round: usize, sound: bool) {
    // A forged bound, name or count of maps may refuse a change.
    let check = |outcome: hidx::Result<()>| {
        let is_damage = matches!(outcome, Err(Error::Corrupt { .. }));
        assert!(!(sound && is_damage), "{outcome:?}");
    };
    let (maps, hour) = (index.maps().unwrap(), Duration::from_secs(3600));
    check(
        index
            .map::<Raw, Raw>("dropped")
            .and_then(|mut it| it.insert("a", "")),
    );
    check(index.rollback());
    assert_eq!(index.maps().unwrap(), maps);
    check(
        index
            .map::<u8, u8>("added")
            .and_then(|mut it| it.insert_for(1, 2, hour)),
    );
    for (n, info) in maps.iter().enumerate() {
        let Ok(mut map) = index.map::<Raw, Raw>(&info.name) else {
            continue;
        };
        for (n, key) in bare(keys.keys()).into_iter().enumerate().take(5) {
            check(match (n + round) % 4 {
                0 => map.remove(key).map(drop),
                1 => map.insert_for(key, "for an hour", hour),
                2 => map.set_deadline(key, None).map(drop),
                _ => map.insert(key, "changed"),
            });
        }
        check(map.remove_expired().map(drop));
        check(match (n + 3 * round) % 7 {
            0 => map.set_max_bytes(Some(200)),
            1 => map.retain(|key, _| key.len() % 2 == 0).map(drop),
            3 => map.clear(),
            4 => index.rename_map(&info.name, &format!("renamed {round}")),
            5 => index.remove_map(&info.name).map(drop),
            _ => Ok(()),
        });
    }
    check(index.remove_expired().map(drop));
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
        let mask = |h: &[u8]| {
            if int(&h[12..16]) & MAPS == 0 {
                !0
            } else {
                0xff
            }
        };
        let newest = headers
            .map(|h| [word(h, SEQUENCE), word(h, CHECKPOINTING) & mask(h)])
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
        let is_plain = hidx::parts::is_plain(&index);
        if !is_plain {
            write_maps(&mut index, keys, compact.into(), sound);
        }
        for (n, key) in bare(keys.keys()).into_iter().enumerate() {
            let _ = match n % 3 {
                0 => index.remove(key).map(drop),
                _ => index.insert(key, "changed"),
            };
        }
        let is_full = matches!(index.insert("new", "key"), Err(Error::TooLarge { .. }));
        let _ = compact.then(|| index.compact());
        if compact && is_plain {
            let _ = index
                .map::<u8, u8>("first")
                .and_then(|mut it| it.insert(1, 2));
        }
        let closed = index.close();
        let after = hidx::verify(path).and_then(|_| Reader::open(path)?.contains_key("new"));
        assert!(!sound || closed.is_err() || after.unwrap() || is_full);
    }
}
