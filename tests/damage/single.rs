//! Damage gives an error, never a wrong value or a false "absent": every byte is flipped,
//! every sector zeroed, and every length tried, in small files of each kind.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::common::forge::{COPIES, TABLE, live_records, sections};
use crate::common::maps::{Spec, bare, has_maps, key_in, read_map, specs, split_key};
use crate::common::samples::{EXPIRED_KEYS, Sample};
use crate::common::{Model, contents, joined, listing, long, remove, scratch, split};
use hidx::codec::Raw;
use hidx::{Error, Index, Kind, Options, Reader};

/// The quick run repairs and writes to one in so many images. It is prime to all field sizes.
const STRIDE: usize = 23;

/// One file of a sample, damaged.
struct Case<'a> {
    sample: &'a Sample,
    file: &'a Path,
    original: &'a [u8],
    bytes: Vec<u8>,
    /// From the first byte that is changed or gone to the last.
    changed: Range<usize>,
}

struct Trial<'a> {
    sample: &'a Sample,
    live: bool,
    /// All that were ever there, and two that were not.
    keys: BTreeSet<Vec<u8>>,
    metadata: BTreeMap<String, String>,
    /// Empty unless it has named maps.
    specs: Vec<Spec>,
    out: PathBuf,
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Case<'_> {
    fn hits_last_commit(&self) -> bool {
        let mut parts = self.sample.last_commit.iter();
        parts.any(|part| overlap(part, &self.changed))
    }

    fn hits_dictionary(&self) -> bool {
        let block = self.changed.start / 4096 * 4096;
        let found = sections(self.original).filter(|_| self.original[10] == 2);
        found.is_some_and(|found| overlap(&found.dictionary, &(block..block + 4096)))
    }

    /// The one state that answers must come from. A dropped commit is told by the counts.
    fn state(&self, stats: &hidx::Stats) -> &Model {
        let states = &self.sample.states;
        let dropped = self.hits_last_commit() && (stats.file_bytes as usize) < self.original.len();
        &states[states.len() - 1 - usize::from(dropped)]
    }
}

impl Drop for Case<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let (file, len) = (self.file.display(), self.bytes.len());
            eprintln!("{file}, of {len} bytes, damaged at {:?}", self.changed);
        }
    }
}

impl Trial<'_> {
    fn run(&self, case: &Case<'_>, thorough: bool) {
        fs::write(case.file, &case.bytes).unwrap();
        match Reader::open(&self.sample.path) {
            Ok(reader) => self.check_answers(&reader, case.state(&reader.stats())),
            Err(error) => assert_damage(&error),
        }
        self.check_verify(case);
        if thorough {
            self.check_repair(case);
            assert!(fs::read(case.file).unwrap() == case.bytes);
            self.check_writer(case);
        }
    }

    fn check_answers(&self, reader: &Reader, state: &Model) {
        if !self.specs.is_empty() {
            return self.check_maps(reader, state);
        }
        assert_eq!(reader.len(), state.len() as u64);
        match reader.metadata() {
            Ok(metadata) => assert_eq!(metadata, self.metadata),
            Err(error) => assert_damage(&error),
        }
        for (key, batched) in self.keys.iter().zip(reader.find_many(&self.keys)) {
            for answer in [reader.find(key), batched] {
                match joined(answer) {
                    Ok(values) => assert_eq!(values.as_ref(), state.get(key)),
                    Err(error) => assert_damage(&error),
                }
            }
        }
        let lent = self.keys.iter().filter(|_| !reader.stats().compressed);
        for (key, batched) in lent.zip(reader.get_many(&self.keys)) {
            for answer in [reader.get(key), batched] {
                match answer {
                    Ok(value) => assert_eq!(value, state.get(key).map(|all| split(all)[0])),
                    Err(error) => assert_damage(&error),
                }
            }
        }
        for record in reader.records() {
            match record.and_then(|(key, value)| Ok((key, value.to_vec()?))) {
                Ok((key, value)) => assert!(split(&state[key]).contains(&&value[..])),
                Err(error) => return assert_damage(&error),
            }
        }
        let mut listed = listing(reader).unwrap();
        listed.sort();
        assert!((listed.iter().map(|(k, v)| (*k, v))).eq(state.iter().map(|(k, v)| (&k[..], v))));
    }

    fn check_maps(&self, reader: &Reader, state: &Model) {
        assert_eq!(specs(reader).unwrap(), self.specs);
        let keys = bare(&self.keys);
        for map in reader.maps().unwrap() {
            read_map(reader, &map.name, &keys, Some(state), assert_damage);
            let own = |key: &&Vec<u8>| split_key(key).0 == map.name.as_bytes();
            let expired = map.keys - state.keys().filter(own).count() as u64;
            assert!(expired == 0 || map.name == "sessions" && expired <= EXPIRED_KEYS);
        }
    }

    /// A lost record of the catalog may cost a map its name, or bring back one that is gone.
    fn check_saved_maps(&self, case: &Case<'_>, report: &hidx::RepairReport, saved: &Model) {
        let is_in = |state: &Model, key: &[u8], value: &Vec<u8>| {
            let (name, key) = split_key(key);
            let may_be = |other: &[u8]| {
                name == other || name.starts_with(b"lost-") || (name, other) == (b"old", b"new")
            };
            let mut entries = state.iter().map(|(key, value)| (split_key(key), value));
            entries.any(|((map, found), was)| may_be(map) && (found, was) == (key, value))
        };
        let (current, mut stale) = (self.sample.current(), 0);
        for (key, value) in saved {
            assert!(self.sample.states.iter().any(|it| is_in(it, key, value)));
            stale += u64::from(!is_in(current, key, value));
        }
        assert!(stale <= report.maybe_stale, "{report:?}");
        assert!(report.saved - saved.len() as u64 <= EXPIRED_KEYS);
        let specs = specs(&Reader::open(&self.out).unwrap()).unwrap();
        assert!(saved == current && specs == self.specs || !report.lost.is_empty());
        if self.live {
            let records = live_records(case.original);
            let hit = records.iter().filter(|r| overlap(r, &case.changed)).count();
            let kept = saved.len() - stale as usize;
            assert!(current.len() <= kept + hit, "{report:?}");
        }
    }

    fn check_verify(&self, case: &Case<'_>) {
        let changed = &case.changed;
        let offset = match hidx::verify(&self.sample.path) {
            Err(Error::Corrupt { path, offset, .. }) if path == case.file => offset as usize,
            // Nothing is left to show what the file was.
            Err(Error::NotAnIndex { path, .. }) if path == case.file => {
                return assert!(changed.start < 8 && changed.len() > 1);
            }
            Err(other) => panic!("{other}"),
            Ok(report) => {
                let in_header = COPIES.iter().any(|&at| overlap(&(at..at + 128), changed));
                let padding = !in_header && changed.end <= TABLE;
                assert!(self.live && (padding || in_header || case.hits_last_commit()));
                if padding {
                    return assert!(report.warnings.is_empty());
                }
                let mut words = report.warnings[0].split(' ');
                words.find_map(|word| word.parse().ok()).unwrap()
            }
        };
        // The offset is that of the slot, header, record, commit or block.
        let reach = match changed.start {
            _ if !self.live => 4096,
            ..TABLE => 128,
            at if at < TABLE + 4096 => 8,
            _ => 400,
        };
        // With two headers cut off, the first of them is named.
        let headless = self.live && case.bytes.len() < TABLE;
        assert!(
            offset < changed.end && (changed.start < offset + reach || headless),
            "{offset}"
        );
    }

    fn check_repair(&self, case: &Case<'_>) {
        remove(&self.out);
        let report = match hidx::repair(&self.sample.path, &self.out) {
            Ok(report) => report,
            Err(error) => {
                assert_damage(&error);
                assert!(
                    case.changed.start < 128 && case.changed.len() > 1,
                    "{error}"
                );
                return assert!(!self.out.exists());
            }
        };
        let (saved, current) = (contents(&self.out), self.sample.current());
        for commit in &report.dropped {
            let is_current = |(key, value)| current.get(key) == Some(value);
            assert!(contents(&commit.path).iter().all(is_current));
            remove(&commit.path);
        }
        if !self.specs.is_empty() {
            return self.check_saved_maps(case, &report, &saved);
        }
        assert_eq!(report.saved, saved.len() as u64);
        let mut stale = 0;
        for (key, value) in &saved {
            // A key may lose its later values, but never an earlier one.
            let is_in = |state: &Model| {
                (state.get(key)).is_some_and(|all| split(all).starts_with(&split(value)))
            };
            assert!(self.sample.states.iter().any(is_in));
            stale += u64::from(!is_in(current));
        }
        assert!(stale <= report.maybe_stale, "{report:?}");
        let metadata = Reader::open(&self.out).unwrap().metadata().unwrap();
        assert!(metadata == self.metadata || metadata.is_empty());
        assert!(saved == *current && metadata == self.metadata || !report.lost.is_empty());
        assert!(report.lost.iter().all(|loss| loss.path == case.file));
        if self.live && !case.hits_last_commit() {
            let records = live_records(case.original);
            let hit = records.iter().filter(|r| overlap(r, &case.changed)).count();
            let missed = current.iter().filter(|&(k, v)| saved.get(k) != Some(v));
            assert!(missed.count() <= hit, "{report:?}");
        } else if !self.live && case.changed.len() == 1 && !case.hits_dictionary() {
            // One block, and the records of the keys that reach into it.
            assert!(report.lost.iter().map(|loss| loss.len).sum::<u64>() < 4096 + 800);
        }
    }

    /// A writer refuses the file untouched, or makes none of its answers wrong.
    fn check_writer(&self, case: &Case<'_>) {
        let path = &self.sample.path;
        let mut index = match Options::new().create(false).open(path) {
            Ok(index) => index,
            Err(_) => return assert!(fs::read(case.file).unwrap() == case.bytes),
        };
        let mut state = case.state(&index.stats()).clone();
        assert_eq!(
            index.dropped_commit().is_some(),
            state != *self.sample.current()
        );
        if let Some(kept) = index.dropped_commit().and_then(|it| it.kept.as_ref()) {
            let start = index.stats().file_bytes as usize;
            assert!(fs::read(kept).unwrap().ends_with(&case.bytes[start..]));
            remove(kept);
        }
        for key in ["key 0", "key 7", "absent"] {
            match index.insert(key, "rewritten") {
                Ok(()) => drop(state.insert(key.into(), "rewritten".into())),
                Err(error) => assert_damage(&error),
            }
        }
        if !self.specs.is_empty() {
            write_to_maps(&mut index, &mut state);
        }
        index.commit().unwrap();
        let rebuilt = case.changed.start.is_multiple_of(2) && index.compact().is_ok();
        match index.close() {
            Ok(()) => {}
            // The commit's share of sweeping has met the damage.
            Err(Error::Maintenance { cause, .. }) if !self.specs.is_empty() => {
                assert_damage(&cause)
            }
            Err(error) => assert_damage(&error),
        }
        self.check_answers(&Reader::open(path).unwrap(), &state);
        assert!(!rebuilt || contents(path) == state);
    }
}

/// Empties one map, and has another evict and a third sweep.
fn write_to_maps(index: &mut Index, state: &mut Model) {
    index.map::<Raw, Raw>("users").unwrap().clear().unwrap();
    state.retain(|key, _| split_key(key).0 != b"users");
    let mut cache = index.map::<Raw, Raw>("cache").unwrap();
    match cache.insert("key 9", "value") {
        Ok(()) => {
            state.insert(key_in("cache", b"key 9"), "value".into());
            state.remove(&key_in("cache", b"key 5"));
        }
        Err(error) => assert_damage(&error),
    }
    match index.remove_expired() {
        Ok(removed) => assert_eq!(removed, EXPIRED_KEYS),
        Err(error) => assert_damage(&error),
    }
}

fn assert_damage(error: &Error) {
    let damage = matches!(error, Error::Corrupt { .. } | Error::NotAnIndex { .. });
    assert!(damage, "{error}");
}

fn damage_every_way(make: fn(&Path) -> Sample) {
    let dir = scratch();
    let sample = &make(&dir.path().canonicalize().unwrap());
    assert_eq!(contents(&sample.path), *sample.current());
    let known = sample.states.iter().flat_map(Model::keys).cloned();
    let reader = Reader::open(&sample.path).unwrap();
    let absent = match has_maps(&reader) {
        true => ["expired 1", "expired 2"],
        false => ["absent", "9999"],
    };
    let trial = Trial {
        sample,
        live: reader.stats().kind == Kind::Live,
        keys: known.chain(absent.map(Vec::from)).collect(),
        metadata: reader.metadata().unwrap(),
        specs: Vec::from_iter(
            specs(&reader)
                .unwrap()
                .into_iter()
                .filter(|_| has_maps(&reader)),
        ),
        out: dir.path().join("repaired"),
    };
    drop(reader);
    for (file, original) in &sample.files {
        let run = |changed: Range<usize>, thorough, edit: &dyn Fn(&mut Vec<u8>)| {
            let mut bytes = original.clone();
            edit(&mut bytes);
            let case = Case {
                sample,
                file,
                original,
                bytes,
                changed,
            };
            trial.run(&case, thorough || long());
        };
        // Much of a small file is padding, of which the quick run takes a sample.
        let is_padding = |at: usize| {
            let around = original[at.saturating_sub(16)..].iter().take(32);
            around.copied().all(|byte| byte == 0)
        };
        for at in (0..original.len()).filter(|&at| long() || at % STRIDE == 0 || !is_padding(at)) {
            let masks = [1 << ((at / 8 + at) % 8), 0xff, 1, 2, 4, 8, 16, 32, 64, 128];
            for mask in &masks[if long() { 1..10 } else { 0..1 }] {
                run(at..at + 1, at % STRIDE == 0, &|bytes| bytes[at] ^= mask);
            }
            run(at..original.len(), at % STRIDE == 0, &|bytes| {
                bytes.truncate(at)
            });
        }
        for size in [512, 4096] {
            for start in (0..original.len()).step_by(size) {
                let sector = start..original.len().min(start + size);
                let mut set = sector.clone().filter(|&at| original[at] != 0);
                if let Some(first) = set.next() {
                    let changed = first..set.next_back().unwrap_or(first) + 1;
                    run(changed, true, &|bytes| bytes[sector.clone()].fill(0));
                }
            }
        }
        sample.restore();
    }
}

#[test]
fn closed_live_file() {
    damage_every_way(Sample::closed);
}

#[test]
fn unclosed_live_file() {
    damage_every_way(Sample::unclosed);
}

#[test]
fn unmarked_live_file() {
    damage_every_way(Sample::unmarked);
}

#[test]
fn general_frozen_file() {
    damage_every_way(Sample::general);
}

#[test]
fn fixed_frozen_file() {
    damage_every_way(Sample::fixed);
}

#[test]
fn manifest_and_shards() {
    damage_every_way(Sample::sharded);
}

#[test]
fn deltas_in_packs() {
    damage_every_way(Sample::tiered);
}

#[test]
fn compressed_file() {
    damage_every_way(Sample::compressed);
}

#[test]
fn several_values() {
    damage_every_way(Sample::several);
}

#[test]
fn every_feature_at_once() {
    damage_every_way(Sample::everything);
}

#[test]
fn every_feature_in_shards() {
    damage_every_way(Sample::everything_sharded);
}

#[test]
fn maps_in_a_live_file() {
    damage_every_way(Sample::live_maps);
}

#[test]
fn maps_in_a_frozen_file() {
    damage_every_way(Sample::frozen_maps);
}

#[test]
fn maps_in_compressed_shards() {
    damage_every_way(Sample::sharded_maps);
}

/// No record of a key says that it is gone, and its slot stays.
#[test]
fn repair_warns_of_the_keys_that_a_lost_clearing_brings_back() {
    // The first record of the catalog is lost too unless a deadline has brought it earlier.
    for has_deadline in [true, false] {
        let dir = scratch();
        let (path, out) = (dir.path().join("live"), dir.path().join("out"));
        let mut index = Index::open(&path).unwrap();
        index.extend([("a", ""), ("b", "")]).unwrap();
        if has_deadline {
            index
                .insert_for("a", "", std::time::Duration::from_secs(3600))
                .unwrap();
        }
        index.commit().unwrap();
        let start = index.stats().file_bytes as usize;
        if !has_deadline {
            index.map::<Raw, Raw>("other").unwrap();
        }
        index.clear().unwrap();
        index.close().unwrap();
        let mut bytes = fs::read(&path).unwrap();
        bytes[start..].fill(0);
        fs::write(&path, bytes).unwrap();
        let report = hidx::repair(&path, &out).unwrap();
        assert_eq!((report.saved, report.maybe_stale), (2, 2), "{has_deadline}");
    }
}

#[test]
fn a_closed_file_loses_no_commit_with_two_of_its_headers() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    for spared in COPIES {
        for at in 0..128 {
            let mut bytes = sample.files[0].1.clone();
            let others = COPIES.into_iter().filter(|&copy| copy != spared);
            others.for_each(|copy| bytes[copy + at] ^= 1);
            fs::write(&sample.path, bytes).unwrap();
            match Reader::open(&sample.path) {
                Ok(_) => assert_eq!(contents(&sample.path), *sample.current()),
                Err(error) => assert_damage(&error),
            }
        }
    }
}

#[test]
fn records_and_blocks_do_not_pass_in_another_place() {
    let dir = scratch();
    let (live, frozen) = (Sample::closed(dir.path()), Sample::fixed(dir.path()));
    let mut bytes = live.files[0].1.clone();
    // The record of "key 0" lands on that of "key 1".
    let records = live_records(&bytes);
    let (from, to) = (&records[records.len() - 4], &records[records.len() - 3]);
    assert_eq!(from.len(), to.len());
    bytes.copy_within(from.clone(), to.start);
    fs::write(&live.path, bytes).unwrap();
    assert_damage(&Reader::open(&live.path).unwrap().get("key 1").unwrap_err());

    let mut bytes = frozen.files[0].1.clone();
    // Blocks and their checksums come from a file of the same shape and another seed.
    let other = dir.path().join("other");
    let options = hidx::BuildOptions::new().seed(2);
    crate::common::build(&options, &other, frozen.current()).unwrap();
    bytes[128..].copy_from_slice(&fs::read(other).unwrap()[128..]);
    fs::write(&frozen.path, bytes).unwrap();
    assert_damage(&Reader::open(&frozen.path).unwrap().get("0007").unwrap_err());
}

/// Lookups cannot notice these, as each slot passes its check.
#[test]
fn verify_finds_stale_and_misplaced_sectors_of_the_table() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    let old = &sample.files[0].1;
    let mut index = Index::open(&sample.path).unwrap();
    index.extend([("key 5", "newer"), ("added", "")]).unwrap();
    index.close().unwrap();
    let (new, state) = (fs::read(&sample.path).unwrap(), contents(&sample.path));
    let out = dir.path().join("repaired");
    for at in (TABLE..TABLE + 4096).step_by(512) {
        for sector in [&old[at..][..512], &new[at ^ 512..][..512]] {
            let mut bytes = new.clone();
            bytes[at..][..512].copy_from_slice(sector);
            fs::write(&sample.path, &bytes).unwrap();
            assert_eq!(hidx::verify(&sample.path).is_ok(), bytes == new);
            hidx::repair(&sample.path, &out).unwrap();
            assert_eq!(contents(&out), state);
            fs::remove_file(&out).unwrap();
        }
    }
}

#[test]
fn unsynced_commits_of_an_unclosed_file_are_dropped_together() {
    let dir = scratch();
    let (sample, copy) = (Sample::closed(dir.path()), dir.path().join("copy"));
    let mut index = Options::new().sync(false).open(&sample.path).unwrap();
    for key in ["a", "b", "c", "d"] {
        index.transaction(|index| index.insert(key, "")).unwrap();
    }
    let mut bytes = fs::read(&sample.path).unwrap();
    bytes[sample.files[0].1.len()] ^= 1;
    fs::write(&copy, bytes).unwrap();
    assert_eq!(contents(&copy), *sample.current());
    assert!(hidx::verify(&copy).unwrap().warnings[0].contains("dropped"));
}
