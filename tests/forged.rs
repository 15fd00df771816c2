//! Files with correct checksums and absurd contents cause no panic, hang or large allocation.

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs;

use common::forge::*;
use common::samples::Sample;
use common::{long, scratch};
use hidx::codec::Raw;
use hidx::{Error, Index, Reader};

/// Refuses large blocks, which aborts the test.
struct Frugal;

#[allow(unsafe_code)]
// SAFETY: it passes each call on to `System`, or fails it, as an allocator may.
unsafe impl GlobalAlloc for Frugal {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // A backtrace needs more.
        if layout.size() > 4 << 20 && !std::thread::panicking() {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Frugal = Frugal;

/// Restores the sample with one of its files edited and sealed.
fn forge(sample: &Sample, file: usize, edit: impl FnOnce(&mut Vec<u8>)) {
    let (path, mut bytes) = sample.files[file].clone();
    edit(&mut bytes);
    seal(&mut bytes);
    sample.restore();
    fs::write(path, bytes).unwrap();
}

fn samples(dir: &std::path::Path) -> impl Iterator<Item = Sample> {
    Sample::all(dir).into_iter().chain(Sample::with_maps(dir))
}

/// Returns whether the index passed `verify`.
fn exercise(sample: &Sample) -> bool {
    let (path, keys) = (&sample.path, sample.current());
    let sound = read_every_way(path, keys, &path.with_extension("repaired"));
    write_every_way(path, keys, sound);
    sound
}

#[track_caller]
fn assert_corrupt<T: std::fmt::Debug>(result: hidx::Result<T>, why: &str) {
    let error = result.unwrap_err();
    let expected = matches!(&error, Error::Corrupt { reason, .. } if reason.contains(why));
    assert!(expected, "{error}");
}

/// Otherwise the other tests here would only meet the checksums.
#[test]
fn sealing_agrees_with_the_library() {
    let dir = scratch();
    for sample in samples(dir.path()) {
        assert_eq!(common::contents(&sample.path), *sample.current());
        for (_, bytes) in &sample.files {
            let mut sealed = bytes.clone();
            seal(&mut sealed);
            assert!(sealed == *bytes);
        }
        assert!(exercise(&sample));
    }
}

#[test]
fn absurd_header_words() {
    let dir = scratch();
    for sample in samples(dir.path()) {
        let bytes = &sample.files[0].1;
        let places: &[&[usize]] = match bytes[10] {
            1 if int(&bytes[12..16]) & MAPS != 0 && !long() => &[&COPIES],
            1 => &[&COPIES, &[0], &[4096], &[8192]],
            2 => &[&[0]],
            _ => &[&[0], &[128]],
        };
        let mut refused = 0;
        for (headers, n) in places.iter().flat_map(|p| (0..13).map(move |n| (p, n))) {
            let (was, len) = (word(&bytes[headers[0]..], n), bytes.len() as u64);
            let near = [0, 1, 8, 512, was.wrapping_sub(1), was + 1, len, len + 4096];
            let huge = [14, 30, 32, 40, 44, 56, 63].into_iter();
            let huge = huge.flat_map(|bits| [(1 << bits) - 1, 1 << bits]);
            // Some words hold two numbers.
            let halves = [
                was.wrapping_sub(1 << 32),
                was.wrapping_add(1 << 32),
                was as u32 as u64,
            ];
            let values = huge.chain(near).chain(halves).chain([u64::MAX]);
            // The quick run takes another third for each word.
            let (skip, step) = if long() { (0, 1) } else { (n % 3, 3) };
            for value in values.skip(skip).step_by(step) {
                forge(&sample, 0, |bytes| {
                    for &at in *headers {
                        set_word(&mut bytes[at..], n, value);
                    }
                });
                refused += usize::from(!exercise(&sample));
            }
        }
        assert!(refused > 30, "{refused}");
    }
}

#[test]
fn random_contents() {
    let (dir, mut random) = (scratch(), fastrand::Rng::with_seed(1));
    for sample in samples(dir.path()) {
        let mut refused = 0;
        for _ in 0..if long() { 20_000 } else { 150 } {
            forge(&sample, random.usize(..sample.files.len()), |bytes| {
                let used: Vec<_> = (16..bytes.len()).filter(|&at| bytes[at] != 0).collect();
                for _ in 0..random.usize(1..8) {
                    let any = random.u8(..);
                    let byte = random.choice([0, 63, 0x80, 0xff, any, any]).unwrap();
                    bytes[used[random.usize(..used.len())]] = byte;
                }
            });
            refused += usize::from(!exercise(&sample));
        }
        assert!(refused > 10, "{refused}");
    }
}

/// Points each slot that `pick` accepts, given whether it is filled, at `offset`.
fn point_slots(bytes: &mut [u8], offset: usize, pick: impl Fn(bool) -> bool) {
    let end = log_start(bytes);
    for slot in bytes[TABLE..end].chunks_exact_mut(8) {
        let tag = int(slot) >> 44 & 0xfff;
        if pick(tag != 0) {
            slot.copy_from_slice(&(tag.max(1) << 44 | offset as u64).to_le_bytes());
        }
    }
}

#[test]
fn a_table_with_no_empty_slot() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    let first = log_start(&sample.files[0].1);
    forge(&sample, 0, |bytes| {
        point_slots(bytes, first, |filled| !filled)
    });
    let why = "no empty slot";
    assert_corrupt(Reader::open(&sample.path).unwrap().get("absent"), why);
    assert_corrupt(Index::open(&sample.path).unwrap().insert("a", "b"), why);
    assert_corrupt(hidx::verify(&sample.path), why);
    assert!(!exercise(&sample));
}

#[test]
fn slots_that_point_outside_the_log() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    let len = sample.files[0].1.len();
    for offset in [0, 1, TABLE, len - 1, len, len + 4096, (1 << 44) - 1] {
        forge(&sample, 0, |bytes| {
            point_slots(bytes, offset, |filled| filled)
        });
        assert_corrupt(Reader::open(&sample.path).unwrap().get("key 5"), "record");
        assert!(!exercise(&sample));
    }
}

/// A writer would not know to finish that checkpoint, and would give a key a second slot.
#[test]
fn slots_ahead_of_a_header_that_announces_no_checkpoint() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    forge(&sample, 0, |bytes| {
        let new_key = live_records(bytes).into_iter().nth_back(1).unwrap();
        for at in COPIES {
            set_word(&mut bytes[at..], CHECKPOINT, new_key.start as u64);
        }
    });
    assert_corrupt(hidx::verify(&sample.path), "ahead of the header");
    assert!(!exercise(&sample));
}

#[test]
fn links_in_a_loop() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    let len = sample.files[0].1.len();
    // Two empty records past the last commit, where a reader goes by their links.
    let (a, b) = (len, len + 12);
    for links in [[a, b], [b, a], [(1 << 48) - 1, a]] {
        forge(&sample, 0, |bytes| {
            for link in links {
                bytes.extend([0, 0, 0, 0, 0x80, 0]);
                bytes.extend(&link.to_le_bytes()[..6]);
            }
            point_slots(bytes, b, |filled| filled);
        });
        assert_corrupt(Reader::open(&sample.path).unwrap().get("key 5"), "record");
        assert!(!exercise(&sample));
    }
}

#[test]
fn records_that_claim_a_gigabyte() {
    let dir = scratch();
    let [_, _, frozen, .., live] = Sample::all(dir.path());
    let records = live_records(&live.files[0].1).into_iter();
    let places = records.map(|record| (&live, record.start + 4));
    for (sample, at) in places.chain([(&frozen, 128)]) {
        forge(sample, 0, |bytes| {
            bytes[at..][..8].copy_from_slice(&[63, 0, 0, 0x10, 0, 0, 0, 0x40]);
        });
        let in_last_commit = sample.last_commit.iter().any(|part| part.contains(&at));
        assert_eq!(exercise(sample), in_last_commit);
    }
}

#[test]
fn frozen_slots_that_point_anywhere() {
    let dir = scratch();
    let sample = Sample::general(dir.path());
    let header = &sample.files[0].1;
    let [slots, width, bits, end] = [4, 5, 7, 8].map(|n| word(header, n) as usize);
    for offset in [1, 127, 129, end - 1, end, end + 1, (1 << bits) - 1] {
        forge(&sample, 0, |bytes| {
            let table = &mut bytes[end.next_multiple_of(64)..][..slots * width];
            for slot in table.chunks_exact_mut(width) {
                let forged = int(slot) >> bits << bits | offset as u64;
                slot.copy_from_slice(&forged.to_le_bytes()[..width]);
            }
        });
        assert_corrupt(hidx::verify(&sample.path), "no slot leads");
        assert!(!exercise(&sample));
    }
}

#[test]
fn flags_that_do_not_fit_the_content() {
    let dir = scratch();
    for sample in &Sample::all(dir.path())[2..9] {
        let was = sample.files[0].1[12];
        for flags in (0..16).filter(|&flags| flags != was) {
            forge(sample, 0, |bytes| bytes[12] = flags);
            // A compressed file need have no tokens, and sealing cuts off unwanted metadata.
            let harmless = flags & !was & !2 == 0 && was & !flags & !8 == 0;
            let harmless = harmless && sample.files.len() == 1;
            assert_eq!(exercise(sample), harmless, "{:?} {flags}", sample.path);
        }
    }
}

/// Where each record of a frozen file starts, and where its value is.
fn frozen_records(bytes: &[u8]) -> Vec<(usize, std::ops::Range<usize>)> {
    let record = |at: usize| {
        let (start, len) = match bytes[at] & 63 {
            63 => (8 + int(&bytes[at + 1..at + 4]), int(&bytes[at + 4..at + 8])),
            key => (2 + u64::from(key), bytes[at + 1].into()),
        };
        let start = at + start as usize;
        (at < word(bytes, 8) as usize).then_some((at, start..start + len as usize))
    };
    std::iter::successors(record(128), |last| record(last.1.end)).collect()
}

#[test]
fn each_record_with_other_flags() {
    let dir = scratch();
    for sample in [Sample::several(dir.path()), Sample::everything(dir.path())] {
        for (at, _) in frozen_records(&sample.files[0].1) {
            forge(&sample, 0, |bytes| bytes[at] ^= 0x80);
            assert!(!exercise(&sample), "{at}");
            forge(&sample, 0, |bytes| bytes[at] ^= 0x40);
            exercise(&sample);
        }
    }
}

#[cfg(feature = "compress")]
#[test]
fn tokens_that_do_not_exist() {
    let dir = scratch();
    let sample = Sample::compressed(dir.path());
    let bytes = &sample.files[0].1;
    let (tokens, end) = (
        word(bytes, 12) as u16,
        sections(bytes).unwrap().dictionary.end,
    );
    let lengths = end - usize::from(tokens)..end;
    let unused = bytes[lengths.clone()]
        .iter()
        .position(|&len| len == 0)
        .unwrap();
    let (at, value) = (frozen_records(bytes).into_iter())
        .find(|(at, _)| bytes[*at] & 0xc0 == 0x40 && bytes[*at] & 63 < 63)
        .unwrap();
    let read = || common::joined(Reader::open(&sample.path)?.find(&bytes[at + 2..value.start]));
    for token in [unused as u16, tokens, u16::MAX] {
        forge(&sample, 0, |bytes| {
            bytes[value.end - 2..value.end].copy_from_slice(&token.to_le_bytes());
        });
        assert_corrupt(read(), "cannot be decoded");
        assert!(!exercise(&sample));
    }
    forge(&sample, 0, |bytes| bytes[at + 1] -= 1);
    assert_corrupt(read(), "cannot be decoded");
    for len in [0, 16, 17, 255] {
        forge(&sample, 0, |bytes| bytes[lengths.clone()].fill(len));
        assert_corrupt(read(), "dictionary is malformed");
        assert!(!exercise(&sample));
    }
}

#[test]
fn malformed_metadata() {
    let dir = scratch();
    for sample in [
        Sample::everything(dir.path()),
        Sample::everything_sharded(dir.path()),
    ] {
        let bytes = &sample.files[0].1;
        let start = bytes.windows(4).rposition(|name| name == b"made").unwrap() - 8;
        // Long lengths, no name, names out of order, and a name and a value that are not UTF-8.
        for (at, byte) in [
            (3, 0xff),
            (7, 0x7f),
            (0, 0),
            (8, b'z'),
            (9, 0xff),
            (13, 0xc0),
        ] {
            forge(&sample, 0, |bytes| bytes[start + at] = byte);
            assert_corrupt(Reader::open(&sample.path).unwrap().metadata(), "malformed");
            assert!(!exercise(&sample));
        }
    }
}

/// Programs size their lists by it.
#[test]
fn more_values_than_the_file_has_room_for() {
    let dir = scratch();
    let sample = Sample::several(dir.path());
    forge(&sample, 0, |bytes| set_word(bytes, 11, 1 << 29));
    assert_corrupt(Reader::open(&sample.path), "contradicts");
}

/// The sample with maps after a `change`, which must end with a record of the catalog.
fn ending_with_the_catalog(dir: &std::path::Path, change: impl FnOnce(&mut Index)) -> Sample {
    let mut sample = Sample::live_maps(dir);
    let mut index = hidx::Options::new().seed(1).open(&sample.path).unwrap();
    // Or else the last commit would sweep.
    index.remove_expired().unwrap();
    change(&mut index);
    index.commit().unwrap();
    sample.files[0].1 = fs::read(&sample.path).unwrap();
    (sample.files[0].1).truncate(index.stats().file_bytes as usize);
    sample
}

/// One that amends the map of this `name`.
fn amended(dir: &std::path::Path, name: &str) -> Sample {
    ending_with_the_catalog(dir, |index| {
        let mut map = index.map::<Raw, Raw>(name).unwrap();
        map.set_max_bytes(Some(1 << 20)).unwrap();
    })
}

/// The places of some numbers in such a record.
const NEXT_MAP: usize = 1;
const PLAIN_END: usize = 2;
const SPARE_LEN: usize = 5;
const KEYS: usize = 8;
const OLDEST: usize = 11;
const LISTED: usize = 12;
const SWEPT: usize = 14;
const SPARED: usize = 15;

#[test]
fn absurd_numbers_in_the_catalog() {
    let dirs = [(); 4].map(|()| scratch());
    let samples = [
        (amended(dirs[0].path(), ""), 3),
        (amended(dirs[1].path(), "sessions"), 3),
        (amended(dirs[2].path(), "cache"), 5),
        (
            ending_with_the_catalog(dirs[3].path(), |it| it.compact().unwrap()),
            17,
        ),
    ];
    for (sample, step) in samples {
        let (mut numbers, mut outcomes) = (Vec::new(), [0; 2]);
        forge(&sample, 0, |bytes| {
            edit_catalog(bytes, |it| numbers = it.clone())
        });
        assert!(exercise(&sample));
        let (start, end) = (
            log_start(&sample.files[0].1) as u64,
            sample.files[0].1.len() as u64,
        );
        let cases = numbers.iter().enumerate().flat_map(|(n, &was)| {
            let near = [
                0,
                1,
                was.wrapping_sub(1),
                was + 1,
                start,
                start + 1,
                end - 1,
                end + 4096,
            ];
            let huge = [
                (1 << 32) - 2,
                (1 << 32) - 1,
                (1 << 48) - 1,
                1 << 48,
                u64::MAX,
            ];
            near.into_iter().chain(huge).map(move |value| (n, value))
        });
        for (n, value) in cases.step_by(if long() { 1 } else { step }) {
            println!("number {n} is {value}");
            forge(&sample, 0, |bytes| edit_catalog(bytes, |it| it[n] = value));
            outcomes[usize::from(exercise(&sample))] += 1;
        }
        assert!(outcomes[0] > 20 && outcomes[1] > 3, "{outcomes:?}");
    }
}

/// Each would mislead a scan or a later write.
#[test]
fn verify_holds_the_catalog_to_the_log() {
    let dirs = [(); 3].map(|()| scratch());
    // It has the highest number, which a new map must not get again.
    let remove = |index: &mut Index| assert!(index.remove_map("cleared").unwrap());
    let removed = ending_with_the_catalog(dirs[2].path(), remove);
    let [unnamed, sessions] =
        [(0, ""), (1, "sessions")].map(|(n, name)| amended(dirs[n].path(), name));
    let bytes = &unnamed.files[0].1;
    let (start, end) = (log_start(bytes) as u64, bytes.len() as u64);
    let last = live_records(&sessions.files[0].1).pop().unwrap().start as u64;
    let cases: [(&Sample, &[(usize, u64)]); 9] = [
        (&removed, &[(NEXT_MAP, 1)]),
        (&unnamed, &[(PLAIN_END, end + 4096)]),
        (&unnamed, &[(SPARE_LEN, 1 << 20)]),
        (&unnamed, &[(KEYS, 1 << 40)]),
        (&unnamed, &[(LISTED, (1 << 48) - 1)]),
        (&unnamed, &[(OLDEST, start + 1)]),
        (&unnamed, &[(SWEPT, start + 1)]),
        (&unnamed, &[(SWEPT, end + 4096)]),
        (&sessions, &[(SWEPT, last), (SPARED, (1 << 48) - 1)]),
    ];
    let accepted = cases.into_iter().filter(|(sample, changes)| {
        let edit = |numbers: &mut Vec<u64>| changes.iter().for_each(|&(n, it)| numbers[n] = it);
        forge(sample, 0, |bytes| edit_catalog(bytes, edit));
        hidx::verify(&sample.path).is_ok() || exercise(sample)
    });
    assert_eq!(Vec::from_iter(accepted.map(|it| it.1)), [&[]; 0]);
}

#[test]
fn a_catalog_that_removes_more_maps_than_there_can_be() {
    let dir = scratch();
    let sample = amended(dir.path(), "");
    let edit = |numbers: &mut Vec<u64>| numbers.resize(numbers.len() + (1 << 17), 0);
    forge(&sample, 0, |bytes| edit_catalog(bytes, edit));
    assert_corrupt(Reader::open(&sample.path), "contradicts the catalog");
    assert!(!exercise(&sample));
}

#[test]
fn a_header_that_takes_any_record_for_the_catalog() {
    let dir = scratch();
    let sample = Sample::live_maps(dir.path());
    let bytes = &sample.files[0].1;
    let was = word(bytes, CHECKPOINTING) >> 8;
    let starts = live_records(bytes).into_iter().map(|it| it.start as u64);
    for offset in starts.chain([0, was + 1, bytes.len() as u64]) {
        forge(&sample, 0, |bytes| {
            for at in COPIES {
                set_word(&mut bytes[at..], CHECKPOINTING, offset << 8);
            }
        });
        assert_eq!(exercise(&sample), offset == was, "{offset}");
    }
}

/// `repair` goes by the records, and would save other maps than a reader sees.
#[test]
fn a_header_that_hides_the_catalog() {
    let dir = scratch();
    let mut sample = Sample::closed(dir.path());
    let mut index = Index::open(&sample.path).unwrap();
    index.set_types::<String, String>("").unwrap();
    index.close().unwrap();
    sample.files[0].1 = fs::read(&sample.path).unwrap();
    assert!(exercise(&sample));
    forge(&sample, 0, |bytes| {
        for at in COPIES {
            bytes[at + 13] = 0;
            set_word(&mut bytes[at..], CHECKPOINTING, 0);
        }
    });
    assert_corrupt(hidx::verify(&sample.path), "catalog disagrees");
    assert!(!exercise(&sample));
}

#[test]
fn each_byte_of_each_prefix() {
    let dir = scratch();
    let sample = Sample::live_maps(dir.path());
    let (bytes, mut outcomes) = (&sample.files[0].1, [0; 2]);
    let places = live_records(bytes).into_iter();
    let cases = places
        .filter_map(|it| prefix_of(bytes, &it))
        .flatten()
        .flat_map(|at| {
            let was = bytes[at];
            [
                0,
                0xff,
                was ^ 0x40,
                was ^ 0x80,
                was.wrapping_add(1),
                was.wrapping_sub(1),
            ]
            .map(|byte| (at, byte))
        });
    for (at, byte) in cases.step_by(if long() { 1 } else { 7 }) {
        println!("byte {at} is {byte}");
        forge(&sample, 0, |bytes| bytes[at] = byte);
        outcomes[usize::from(exercise(&sample))] += 1;
    }
    assert!(outcomes[0] > 100 && outcomes[1] > 10, "{outcomes:?}");
}

#[test]
fn each_byte_of_a_frozen_list_of_maps() {
    let dir = scratch();
    let sample = Sample::frozen_maps(dir.path());
    let (bytes, mut outcomes) = (&sample.files[0].1, [0; 2]);
    let tags = frozen_records(bytes)
        .into_iter()
        .flat_map(|(at, _)| [at + 2, at + 3]);
    let places = sections(bytes).unwrap().metadata.chain(tags);
    let cases =
        places.flat_map(|at| [0, b'\t', b'\n', b'0', b'1', 0x40, 0x80].map(|byte| (at, byte)));
    for (at, byte) in cases.step_by(if long() { 1 } else { 8 }) {
        println!("byte {at} is {byte}");
        forge(&sample, 0, |bytes| bytes[at] = byte);
        outcomes[usize::from(exercise(&sample))] += 1;
    }
    assert!(outcomes[0] > 50 && outcomes[1] > 10, "{outcomes:?}");
}

/// Programs size their lists by it.
#[test]
fn a_frozen_map_with_more_keys_than_its_file() {
    let dir = scratch();
    let sample = Sample::frozen_maps(dir.path());
    forge(&sample, 0, |bytes| {
        let (old, new) = (
            b"users\tstring\tstring\t0\t0\t",
            b"users\t\t\t0\t0\t999999999999",
        );
        let at = bytes.windows(old.len()).position(|it| it == old).unwrap();
        bytes[at..][..old.len()].copy_from_slice(new);
    });
    let error = Reader::open(&sample.path).unwrap_err();
    assert!(error.to_string().contains("more keys than it has"));
    assert!(!exercise(&sample));
}

#[test]
fn flags_of_maps_that_do_not_fit_the_content() {
    let dir = scratch();
    let [live, frozen, _] = Sample::with_maps(dir.path());
    for sample in [
        live,
        frozen,
        Sample::everything(dir.path()),
        Sample::closed(dir.path()),
    ] {
        let headers = if sample.files[0].1[10] == 1 { 3 } else { 1 };
        for flip in [0x80u16, 0x100, 0x180, 0x104, 0x108] {
            forge(&sample, 0, |bytes| {
                for at in &COPIES[..headers] {
                    bytes[at + 12] ^= flip as u8;
                    bytes[at + 13] ^= (flip >> 8) as u8;
                }
            });
            // Without its list, a frozen file is one map whose keys start with two odd bytes.
            let is_plain = sample.path.ends_with("frozen-maps") && [0x100, 0x108].contains(&flip);
            assert_eq!(exercise(&sample), is_plain, "{:?} {flip:x}", sample.path);
        }
    }
}
