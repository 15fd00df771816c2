//! What many threads saw must fit one order of their calls, in which none overtakes a call that
//! had returned.
//!
//! Every write names the version of the key that it replaces, which fixes the order of the
//! writes. That makes the check exact and quick.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use hidx::{Error, Result, SharedIndex, Transaction};

const KEYS: u8 = 4;

/// One call's dealings with one key.
#[derive(Clone, Copy, Debug)]
struct Event {
    key: u8,
    start: u64,
    end: u64,
    /// The version that it found.
    saw: u64,
    /// Whether it made the next one.
    wrote: bool,
}

fn version(value: Option<&[u8]>) -> u64 {
    value.map_or(0, |value| u64::from_le_bytes(*value.first_chunk().unwrap()))
}

/// Long enough to cause rebuilds.
fn value(version: u64) -> Vec<u8> {
    version.to_le_bytes().repeat(500)
}

/// It reads through the transaction, its handle or a snapshot of that, which must all agree.
fn raise(store: &SharedIndex, all: &mut Transaction<'_>, key: u8, rng: &mut Rng) -> Result<u64> {
    let mut read = |all: &Transaction<'_>| -> Result<u64> {
        Ok(match rng.u8(..3) {
            0 => version(all.get([key])?),
            1 => version(store.get([key])?.as_deref()),
            _ => version(store.snapshot().get([key])?),
        })
    };
    let saw = read(all)?;
    all.insert([key], value(saw + 1))?;
    assert_eq!(read(all)?, saw + 1);
    // Long enough for those before it to commit without it.
    if rng.u16(..300) == 0 {
        std::thread::sleep(std::time::Duration::from_millis(8));
    }
    Ok(saw)
}

/// Keys 0 and 1 change only together. Returns each key, its version, and whether it was raised.
fn call(store: &SharedIndex, rng: &mut Rng) -> Vec<(u8, u64, bool)> {
    let (any, single) = (rng.u8(..KEYS), rng.u8(2..KEYS));
    match rng.u8(..14) {
        0 | 1 => {
            let new = store.update([single], |old| Some(value(version(old) + 1)));
            vec![(single, version(new.unwrap().as_deref()) - 1, true)]
        }
        2 | 3 => {
            let saw = store.transaction(|all| {
                Ok::<_, Error>([raise(store, all, 0, rng)?, raise(store, all, 1, rng)?])
            });
            let [first, second] = saw.unwrap();
            assert_eq!(first, second);
            vec![(0, first, true), (1, second, true)]
        }
        4 => {
            let mut saw = 0;
            let outcome = store.transaction(|all| {
                saw = raise(store, all, any, rng)?;
                Err::<(), _>(Error::Cancelled)
            });
            assert!(outcome.is_err());
            vec![(any, saw, false)]
        }
        5 => {
            let view = store.snapshot();
            let saw = |key| (key, version(view.get([key]).unwrap()), false);
            assert_eq!(saw(0).1, saw(1).1);
            (0..KEYS).map(saw).collect()
        }
        6 | 7 => {
            let (mut all, commits) = (store.begin().unwrap(), rng.bool());
            let other = version(store.get([0]).unwrap().as_deref());
            let saw = raise(store, &mut all, single, rng).unwrap();
            assert!(store.insert([any], "refused").is_err() && store.len() == all.len());
            if commits {
                all.commit().unwrap();
            }
            vec![(single, saw, commits), (0, other, false)]
        }
        _ => vec![(any, version(store.get([any]).unwrap().as_deref()), false)],
    }
}

/// Gives each event the earliest moment that the order allows, which must lie within its call.
fn is_linearizable(events: &[Event]) -> bool {
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    events
        .iter()
        .for_each(|event| by_key.entry(event.key).or_default().push(*event));
    by_key.into_values().all(|mut events| {
        events.sort_by_key(|event| (event.saw, event.wrote, event.start));
        let (mut now, mut current) = (0, 0);
        events.iter().all(|event| {
            let follows = event.saw == current;
            (now, current) = (now.max(event.start), current + u64::from(event.wrote));
            follows && now < event.end
        })
    })
}

#[test]
fn many_threads_agree_on_one_order() {
    let calls = std::env::var_os("HIDX_LONG").map_or(1500, |_| 100_000);
    // Real syncs make large groups, and those in memory many hand-overs.
    for (dir, calls) in [
        (super::scratch(), calls),
        (tempfile::tempdir().unwrap(), calls / 5),
    ] {
        let (store, clock) = (
            SharedIndex::open(dir.path().join("index")).unwrap(),
            AtomicU64::new(0),
        );
        let run = |seed| {
            let (mut rng, mut events) = (Rng::with_seed(seed), Vec::new());
            for _ in 0..calls {
                let start = clock.fetch_add(1, SeqCst);
                let dealings = call(&store, &mut rng).into_iter();
                let end = clock.fetch_add(1, SeqCst);
                events.extend(dealings.map(|(key, saw, wrote)| Event {
                    key,
                    start,
                    end,
                    saw,
                    wrote,
                }));
            }
            events
        };
        let events: Vec<_> = std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..8).map(|seed| scope.spawn(move || run(seed))));
            threads
                .into_iter()
                .flat_map(|thread| thread.join().unwrap())
                .collect()
        });
        assert!(is_linearizable(&events));
        let written = events.iter().filter(|event| event.wrote).count() as u64;
        assert!(
            store.stats().file_bytes < written * 4000 / 2,
            "no rebuild took place"
        );
        let reader = hidx::Reader::open(store.path()).unwrap();
        assert_eq!(
            reader
                .values()
                .map(|value| version(value.ok()))
                .sum::<u64>(),
            written
        );
    }
}

#[test]
fn the_check_finds_stale_reads_early_reads_and_lost_updates() {
    let event = |start, end, saw, wrote| Event {
        key: 0,
        start,
        end,
        saw,
        wrote,
    };
    let write = event(2, 5, 0, true);
    assert!(is_linearizable(&[
        write,
        event(3, 4, 0, false),
        event(3, 4, 1, false)
    ]));
    for wrong in [
        event(6, 7, 0, false),
        event(0, 1, 1, false),
        event(3, 4, 0, true),
    ] {
        assert!(!is_linearizable(&[write, wrong]));
    }
}
