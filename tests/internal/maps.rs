//! Random operations on several maps, with a clock, against a model. Two writers take turns, so
//! each replays the other's changes and goes on with its sweeps and rebuilds.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use fastrand::Rng;

use super::{eager, effort, skip_syncs};
use crate::base::hash::forced::{RULE, Rule};
use crate::codec::Raw;
use crate::disk::clock::{FIXED, NEVER};
use crate::{BuildOptions, Error, Options, Reader, SharedIndex, Transaction, repair, verify};

const NAMES: [&str; 5] = ["", "a", "b", "c", "cache"];
const START: u64 = 1_700_000_000_000;

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    value: Vec<u8>,
    deadline: u64,
    /// The step that wrote it.
    written: usize,
}

#[derive(Clone, Debug, Default)]
struct Map {
    /// With those that have expired, which the index may have removed.
    entries: BTreeMap<Vec<u8>, Entry>,
    bound: Option<u64>,
    is_typed: bool,
}

type Model = BTreeMap<&'static str, Map>;

fn now() -> u64 {
    FIXED.get().unwrap()
}

fn time(deadline: u64) -> Option<SystemTime> {
    (deadline != NEVER).then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(deadline))
}

impl Map {
    fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.entries.get(key).filter(|it| it.deadline > now())
    }

    fn present(&self) -> BTreeMap<&[u8], &[u8]> {
        let keys = self.entries.keys();
        keys.filter_map(|key| Some((&key[..], &self.get(key)?.value[..])))
            .collect()
    }
}

fn assert_reads(model: &Model, keys: &[Vec<u8>], reader: &Reader) {
    let maps = reader.maps().unwrap();
    assert!(maps.iter().map(|it| &it.name).eq(model.keys()), "{maps:?}");
    for (info, (name, map)) in maps.iter().zip(model) {
        let (found, present) = (reader.map::<Raw, Raw>(name).unwrap(), map.present());
        assert_eq!(
            (info.max_bytes, info.key_type.is_some()),
            (map.bound, map.is_typed)
        );
        assert!((present.len()..=map.entries.len()).contains(&(found.len() as usize)));
        let pairs = Vec::from_iter(found.records().map(Result::unwrap));
        assert_eq!(pairs.len(), present.len());
        assert_eq!(
            BTreeMap::from_iter(pairs.iter().map(|it| (it.0, &it.1[..]))),
            present
        );
        for (key, value) in keys.iter().zip(found.find_many(keys)) {
            assert_eq!(value.unwrap().as_ref(), map.get(key).map(|it| &it.value));
            assert_eq!(
                found.find(key).unwrap().as_ref(),
                map.get(key).map(|it| &it.value)
            );
            assert_eq!(
                found.deadline(key).unwrap(),
                map.get(key).map(|it| time(it.deadline))
            );
        }
    }
}

/// Takes from the model what a full map has evicted, which must be the oldest and not too much.
fn note_evictions(all: &mut Transaction<'_>, name: &str, map: &mut Map) {
    let Some(bound) = map.bound else { return };
    let info = all
        .maps()
        .unwrap()
        .into_iter()
        .find(|it| it.name == name)
        .unwrap();
    let (charge, found) = (
        info.data_bytes + 64 * info.keys,
        all.map::<Raw, Raw>(name).unwrap(),
    );
    assert!(charge <= bound);
    let present = Vec::from_iter(map.present().into_keys().map(Vec::from));
    let (kept, gone): (Vec<_>, Vec<_>) = present
        .into_iter()
        .partition(|it| found.contains_key(it).unwrap());
    if let Some(newest) = gone.iter().map(|it| map.entries[it].written).max() {
        assert!(kept.iter().all(|it| map.entries[it].written > newest));
        assert!(charge + 1800 + bound / 64 > bound, "{charge} of {bound}");
    }
    gone.iter().for_each(|key| drop(map.entries.remove(key)));
}

fn change(
    all: &mut Transaction<'_>,
    model: &mut Model,
    keys: &[Vec<u8>],
    rng: &mut Rng,
    step: usize,
) {
    let name = NAMES[rng.usize(..NAMES.len())];
    // One map has a few keys that are written again and again.
    let key = &keys[rng.usize(..if name == "c" { 3 } else { keys.len() })];
    let Some(map) = model.get_mut(name) else {
        assert!(!all.remove_map(name).unwrap());
        assert!(matches!(
            all.rename_map(name, "x"),
            Err(Error::NoSuchMap { .. })
        ));
        let bound = (name == "cache").then(|| rng.u64(2000..20_000));
        all.map::<Raw, Raw>(name)
            .unwrap()
            .set_max_bytes(bound)
            .unwrap();
        model.insert(
            name,
            Map {
                bound,
                ..Map::default()
            },
        );
        return;
    };
    let most = if rng.u8(..20) == 0 { 1500 } else { 24 };
    let value = Vec::from_iter((0..rng.usize(..most)).map(|_| rng.u8(..4)));
    let life = rng.u64(..[50, 3000][step % 2]);
    let (mut found, old) = (all.map::<Raw, Raw>(name).unwrap(), map.get(key).cloned());
    let entry = |value, deadline| Entry {
        value,
        deadline,
        written: step,
    };
    let mut set = |entry| drop(map.entries.insert(key.clone(), entry));
    match rng.u16(..1000) {
        0..300 => found
            .insert(key, &value)
            .map(|()| set(entry(value, NEVER)))
            .unwrap(),
        300..600 => {
            found
                .insert_for(key, &value, Duration::from_millis(life))
                .unwrap();
            set(entry(value, now() + life));
        }
        600..650 => {
            assert_eq!(found.insert_if_absent(key, &value).unwrap(), old.is_none());
            set(old.unwrap_or(entry(value, NEVER)));
        }
        650..720 => {
            let update = |seen: Option<Vec<u8>>| {
                assert_eq!(seen.as_ref(), old.as_ref().map(|it| &it.value));
                Some(value.clone())
            };
            found.update(key, update).unwrap();
            set(entry(value, old.map_or(NEVER, |it| it.deadline)));
        }
        720..800 => {
            let deadline = if rng.bool() { NEVER } else { now() + life };
            assert_eq!(
                found.set_deadline(key, time(deadline)).unwrap(),
                old.is_some()
            );
            let moved = old.filter(|it| it.deadline != deadline);
            moved
                .into_iter()
                .for_each(|it| set(entry(it.value, deadline)));
        }
        800..900 => {
            assert_eq!(found.remove(key).unwrap(), old.is_some());
            map.entries.remove(key);
        }
        900..980 => {
            assert_eq!(
                found.get(key).unwrap(),
                old.as_ref().map(|it| &it.value[..])
            );
            assert_eq!(found.keys().count(), map.present().len());
        }
        980..985 => {
            found.remove_expired().unwrap();
            assert_eq!(found.len(), map.present().len() as u64);
        }
        985..988 => {
            found.retain(|_, value| value.len() % 3 > 0).unwrap();
            map.entries.retain(|_, it| it.value.len() % 3 > 0);
        }
        988..991 => found.clear().map(|()| map.entries.clear()).unwrap(),
        991..993 => {
            map.is_typed ^= true;
            match map.is_typed {
                true => drop(all.set_types::<Vec<u8>, Vec<u8>>(name).unwrap()),
                false => drop(all.set_types::<Raw, Raw>(name).unwrap()),
            }
        }
        993..995 if map.bound.is_some() => {
            map.bound = Some(rng.u64(2000..20_000));
            found.set_max_bytes(map.bound).unwrap();
        }
        993..997 if !name.is_empty() => {
            assert!(all.remove_map(name).unwrap());
            return drop(model.remove(name));
        }
        _ if ["a", "b"].contains(&name) => {
            let other = if name == "a" { "b" } else { "a" };
            assert_eq!(
                all.rename_map(name, other).is_err(),
                model.contains_key(other)
            );
            if !model.contains_key(other) {
                let map = model.remove(name).unwrap();
                model.insert(other, map);
            }
            return;
        }
        _ => {}
    }
    note_evictions(all, name, map);
}

/// Through a frozen copy of any kind, a live one of that, and a repair of each.
fn assert_copies(model: &Model, keys: &[Vec<u8>], source: &Reader, rng: &mut Rng) {
    let dir = tempfile::tempdir().unwrap();
    let [frozen, thawed] = ["frozen", "thawed"].map(|name| dir.path().join(name));
    let mut options = BuildOptions::new();
    options.settings.compress = cfg!(feature = "compress") && rng.bool();
    options.shards = rng.bool().then_some(3);
    options.freeze(source, &frozen).unwrap();
    Options::new()
        .thaw(&Reader::open(&frozen).unwrap(), &thawed)
        .unwrap();
    for (n, path) in [&frozen, &thawed, source.path()].into_iter().enumerate() {
        let saved = dir.path().join(n.to_string());
        assert_eq!(repair(path, &saved).unwrap().maybe_stale, 0);
        for path in [path, &saved] {
            verify(path).unwrap();
            assert_reads(model, keys, &Reader::open(path).unwrap());
        }
    }
}

fn run(seed: u64, rule: Option<Rule>, steps: usize) {
    skip_syncs();
    FIXED.set(Some(START));
    let rule = rule.map(|rule| (rule, None));
    RULE.set(rule);
    let dir = tempfile::tempdir().unwrap();
    let (path, mut rng) = (dir.path().join("live"), Rng::with_seed(seed));
    let key = |n: usize| {
        n.to_string()
            .repeat([1, 1, 4, 30][n % 4] * n.min(1))
            .into_bytes()
    };
    let keys = Vec::from_iter((0..[30, 400, 150][seed as usize % 3]).map(key));
    let mut options = eager(seed).sync(seed % 4 < 2);
    (options.settings.sweep_work, options.settings.idle_records) = (2000, 10);
    if seed.is_multiple_of(5) {
        // Few rebuilds, and so long lists.
        options.settings.garbage_bytes = 300_000;
    }
    let open = || options.open_shared(&path).unwrap();
    let (mut stores, mut model): ([SharedIndex; 2], Model) =
        ([open(), open()], [("", Map::default())].into());
    // Plain records come first.
    for (written, key) in keys.iter().take(rng.usize(..2) * keys.len()).enumerate() {
        stores[0].insert(key, key).unwrap();
        let entry = Entry {
            value: key.clone(),
            deadline: NEVER,
            written,
        };
        model
            .get_mut("")
            .unwrap()
            .entries
            .insert(key.clone(), entry);
    }
    let (mut reader, mut step) = ((Reader::open(&path).unwrap(), model.clone()), keys.len());
    while step < steps {
        FIXED.set(Some(now() + rng.u64(..20)));
        let store = &stores[rng.usize(..2)];
        let (mut all, mut changed) = (store.begin().unwrap(), model.clone());
        for _ in 0..[1, 1, 3, 40][rng.usize(..4)] {
            step += 1;
            change(&mut all, &mut changed, &keys, &mut rng, step);
        }
        if rng.u8(..40) == 0 {
            assert_reads(&changed, &keys, &store.snapshot());
        }
        match rng.u8(..8) {
            0 => drop(all),
            _ => all.commit().map(|()| model = changed).unwrap(),
        }
        assert!(
            store.maintenance_error().is_none(),
            "{:?}",
            store.maintenance_error()
        );
        match rng.u8(..200) {
            0..10 => assert_reads(&model, &keys, &stores[rng.usize(..2)].snapshot()),
            10..20 => assert_eq!(verify(&path).unwrap().warnings, [""; 0]),
            20..25 => {
                assert_reads(&reader.1, &keys, &reader.0);
                reader.0.refresh().unwrap();
                reader.1 = model.clone();
            }
            25..28 => std::mem::replace(&mut stores[0], open()).close().unwrap(),
            28 => {
                store.compact().unwrap();
                let present = model.values().map(|it| it.present().len() as u64).sum();
                assert_eq!(
                    (store.stats().garbage_bytes, store.stats().keys),
                    (0, present)
                );
            }
            29 => store.maintain().unwrap(),
            30 | 31 if rule.is_none() => assert_copies(&model, &keys, &store.snapshot(), &mut rng),
            _ => {}
        }
    }
    drop(stores);
    verify(&path).unwrap();
    assert_reads(&model, &keys, &Reader::open(&path).unwrap());
}

#[test]
fn with_the_real_hash() {
    (0..effort(10, 100)).for_each(|seed| run(seed, None, 12_000));
}

#[test]
fn with_few_hashes() {
    (0..3).for_each(|seed| run(seed, Some(|h| h & 0xc000_0000_0000_0003), 2500));
}

#[test]
fn a_clock_that_is_set_back_revives_only_what_was_not_yet_removed() {
    let dir = tempfile::tempdir().unwrap();
    let mut index = crate::Index::open(dir.path().join("live")).unwrap();
    FIXED.set(Some(START));
    index
        .insert_for("early", "", Duration::from_secs(1))
        .unwrap();
    index
        .insert_for("late", "", Duration::from_secs(3))
        .unwrap();
    FIXED.set(Some(START + 2000));
    index.commit().unwrap();
    FIXED.set(Some(START + 3000));
    assert_eq!((index.iter().count(), index.len()), (0, 1));
    FIXED.set(Some(START));
    assert_eq!(Vec::from_iter(index.keys().map(Result::unwrap)), [b"late"]);
}
