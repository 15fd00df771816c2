//! Reads the golden files on a system that is no 64-bit Unix. Run it in `tests/golden`.

#[cfg(windows)]
mod building;

use std::collections::BTreeMap;
use std::io::ErrorKind;

use hidx::{Error, Reader};

type Pairs = BTreeMap<Vec<u8>, Vec<Vec<u8>>>;

/// What stands between a key's values in the lists.
const AND: &str = "203c616e643e20";

macro_rules! golden {
    ($($stem:literal: $($variant:literal)+;)+) => {
        [$($((
            concat!($stem, "-", $variant, ".hidx"),
            include_bytes!(concat!("../golden/", $stem, "-", $variant, ".hidx")),
        ),)+)+]
    };
}

const FROZEN: [(&str, &[u8]); 8] = golden! {
    "empty": "frozen";
    "even": "frozen";
    "mixed": "frozen" "digest";
    "prose": "everything" "several";
    "single": "compressed" "metadata";
};

/// The pairs of a golden index, and some keys with no values.
fn expected(name: &str) -> Pairs {
    let list = match name.split_once('-').unwrap().0 {
        "empty" => include_str!("../golden/empty.txt"),
        "even" => include_str!("../golden/even.txt"),
        "mixed" => include_str!("../golden/mixed.txt"),
        "prose" => include_str!("../golden/prose.txt"),
        "single" => include_str!("../golden/single.txt"),
        "tiered" => include_str!("../golden/tiered.txt"),
        _ => include_str!("../golden/updated.txt"),
    };
    let unhex = |text: &str| {
        let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
        Vec::from_iter((0..text.len()).step_by(2).map(byte))
    };
    let pair = |line: &str| match line.split_once('=') {
        Some((key, values)) => (unhex(key), values.split(AND).map(unhex).collect()),
        None => (unhex(line), Vec::new()),
    };
    list.lines().map(pair).collect()
}

fn assert_holds(reader: &Reader, pairs: &Pairs) {
    let mut listed = Pairs::from_iter(pairs.keys().map(|key| (key.clone(), Vec::new())));
    for (key, found) in pairs.keys().zip(reader.find_many(pairs.keys())) {
        let all = Vec::from_iter(reader.get_all(key).map(|it| it.unwrap().to_vec().unwrap()));
        assert_eq!(all, pairs[key]);
        assert_eq!(
            found.unwrap().map(|it| it.to_vec().unwrap()).as_ref(),
            all.first()
        );
    }
    for (key, value) in reader.records().map(Result::unwrap) {
        listed.get_mut(key).unwrap().push(value.to_vec().unwrap());
    }
    assert!(listed == *pairs);
    reader.verify().unwrap();
}

fn is_unsupported<T>(outcome: hidx::Result<T>) -> bool {
    matches!(outcome, Err(Error::Io { source, .. }) if source.kind() == ErrorKind::Unsupported)
}

/// No header may overflow an offset.
fn forge_headers() {
    let words = [
        1 << 16,
        1 << 29,
        1 << 31,
        (1 << 32) - 1,
        (1 << 32) + 200,
        u64::MAX,
    ];
    for (_, intact) in FROZEN {
        for (n, word) in (0..13).flat_map(|n| words.map(|it: u64| (n, it))) {
            let mut bytes = intact.to_vec();
            bytes[16 + 8 * n..][..8].copy_from_slice(&word.to_le_bytes());
            let crc = crc32fast::hash(&bytes[..124]);
            bytes[124..128].copy_from_slice(&crc.to_le_bytes());
            let outcome = Reader::from_bytes(bytes).and_then(|it| it.verify());
            if n == 8 && word >= 1 << 31 && usize::BITS == 32 {
                assert!(matches!(outcome, Err(Error::TooLarge { .. })));
            }
            // Some files leave these unused.
            assert!(outcome.is_err() || [7, 11, 12].contains(&n), "{n}");
        }
    }
}

fn main() {
    for (name, bytes) in FROZEN {
        assert_holds(&Reader::from_static(bytes).unwrap(), &expected(name));
        let mut damaged = bytes.to_vec();
        damaged[130] ^= 1;
        let outcome = Reader::from_bytes(damaged).unwrap().verify();
        assert!(matches!(outcome, Err(Error::Corrupt { .. })));
    }
    let even = Reader::from_static(FROZEN[1].1).unwrap();
    assert_eq!(
        even.typed::<u32, [u8; 3]>().get(49).unwrap(),
        Some([7, 0, 255])
    );
    forge_headers();

    assert!(is_unsupported(hidx::Index::open("new.hidx")));
    assert!(is_unsupported(Reader::open("mixed-closed.hidx")));
    assert!(cfg!(windows) || is_unsupported(hidx::Builder::create("new.hidx")));
    if cfg!(any(unix, windows)) {
        let sharded = [
            "empty-sharded",
            "even-sharded",
            "mixed-sharded",
            "prose-sharded",
            "tiered-everything",
            "updated-everything",
        ];
        for name in FROZEN.map(|it| it.0).into_iter().chain(sharded) {
            assert_holds(&Reader::open(name).unwrap(), &expected(name));
        }
    }
    // A file that is too large to keep, whose records go on past 1 GiB.
    if let Some(path) = std::env::args_os().nth(1) {
        let reader = Reader::open(path).unwrap();
        assert_eq!(reader.get("last").unwrap(), Some(&b"one"[..]));
        assert_eq!(reader.verify().unwrap().stats.keys, 1101);
    }
    #[cfg(windows)]
    building::run();
}
