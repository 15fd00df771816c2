//! What builds and lookups ask of the heap. The counts are exact, so these are no timed tests.

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use common::{compressing, scratch};
use hidx::{BuildOptions, OnDuplicate, Reader};

static CALLS: AtomicUsize = AtomicUsize::new(0);
static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[allow(unsafe_code)]
// SAFETY: it passes each call on to `System`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.fetch_add(1, Relaxed);
        PEAK.fetch_max(
            HELD.fetch_add(layout.size(), Relaxed) + layout.size(),
            Relaxed,
        );
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the block came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// One test, as the counts are the whole process's.
#[test]
fn the_heap() {
    builds_keep_their_budget_and_lookups_allocate_nothing();
    held_values_cost_about_their_size();
}

fn held_values_cost_about_their_size() {
    const VALUES: usize = 3000;
    let dir = scratch();
    let files = || std::fs::read_dir("/dev/fd").unwrap().count();
    let (heap_before, files_before) = (HELD.load(Relaxed), files());
    let store = hidx::SharedIndex::open(dir.path().join("index")).unwrap();
    let mut held = Vec::with_capacity(VALUES);
    for n in 0..VALUES {
        let len = if n % 100 == 0 { 100_000 } else { 8 };
        store.insert(n.to_le_bytes(), vec![n as u8; len]).unwrap();
        held.push(store.get(n.to_le_bytes()).unwrap().unwrap());
        if n % 100 == 50 {
            store.compact().unwrap();
        }
    }
    drop(store);
    assert!(
        HELD.load(Relaxed).saturating_sub(heap_before) < VALUES * 48 && files() <= files_before
    );
    assert!((0..VALUES).all(|n| held[n].iter().all(|&byte| byte == n as u8)));
}

fn builds_keep_their_budget_and_lookups_allocate_nothing() {
    const BUDGET: usize = 20 << 20;
    const RECORDS: u64 = 1_000_000;
    let dir = scratch();
    let path = dir.path().join("index");
    let all = BuildOptions::new()
        .seed(1)
        .memory(BUDGET)
        .on_duplicate(OnDuplicate::All);
    let mut value = *b"the value is number ........";
    // One key, a few in turn, and many with two values each.
    for (options, keys) in [
        (all.clone(), 1),
        (all.clone(), 1000),
        (compressing(all), RECORDS / 2),
    ] {
        PEAK.store(0, Relaxed);
        let mut builder = options.create(&path).unwrap();
        for n in 0..RECORDS {
            value[20..].copy_from_slice(&n.to_le_bytes());
            builder.insert((n % keys).to_le_bytes(), value).unwrap();
        }
        assert_eq!(builder.finish().unwrap().keys, keys);
        assert!(PEAK.load(Relaxed) < BUDGET, "{PEAK:?} for {keys} keys");

        let (reader, mut buffer) = (Reader::open(&path).unwrap(), Vec::with_capacity(4096));
        let mut number = |value: hidx::Value<'_>| {
            u64::from_le_bytes(value.read(&mut buffer).unwrap()[20..].try_into().unwrap())
        };
        let first = reader
            .get_all(0u64.to_le_bytes())
            .map(|value| number(value.unwrap()));
        assert!(first.eq((0..RECORDS).step_by(keys as usize)));

        CALLS.store(0, Relaxed);
        for n in 0..keys.min(1000) {
            assert_eq!(number(reader.find(n.to_le_bytes()).unwrap().unwrap()), n);
        }
        let sum: u64 = reader
            .records()
            .map(|record| number(record.unwrap().1))
            .sum();
        assert_eq!((sum, CALLS.load(Relaxed)), (RECORDS * (RECORDS - 1) / 2, 0));
        for (n, found) in (0..).zip(reader.find_many((0..keys).map(u64::to_le_bytes))) {
            assert_eq!(number(found.unwrap().unwrap()), n);
        }
        assert!(CALLS.load(Relaxed) <= 2, "{CALLS:?}");
    }
}
