//! A frozen file in memory reads as it does on a disk.

use std::sync::Arc;

use crate::common::samples::Sample;
use crate::common::{listing, model, scratch};
use hidx::{Error, Kind, ReadOptions, Reader};

struct Shifted(Arc<[u8]>, usize);

impl AsRef<[u8]> for Shifted {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1..]
    }
}

#[test]
fn any_frozen_file_at_any_alignment_and_nothing_else() {
    let dir = scratch();
    for sample in Sample::all(dir.path()) {
        let (file, bytes) = (Reader::open(&sample.path).unwrap(), &sample.files[0].1);
        if file.stats().kind != Kind::Frozen {
            let outcome = Reader::from_bytes(bytes.clone());
            assert!(matches!(outcome, Err(Error::InvalidInput { .. })));
            continue;
        }
        for shift in 0..9 {
            let owner: Arc<[u8]> = [&vec![0; shift], &bytes[..]].concat().into();
            let mut reader = Reader::from_bytes(Shifted(owner.clone(), shift)).unwrap();
            assert_eq!(&model(listing(&reader).unwrap()), sample.current());
            assert_eq!(reader.verify().unwrap().stats, file.stats());
            assert_eq!(reader.metadata().unwrap(), file.metadata().unwrap());
            assert!(!reader.refresh().unwrap());
            drop(reader);
            assert_eq!(Arc::strong_count(&owner), 1);
        }
    }
}

#[test]
fn damage_and_cuts_are_errors() {
    let dir = scratch();
    let intact = &Sample::everything(dir.path()).files[0].1;
    for at in 0..intact.len() {
        let mut bytes = intact.clone();
        bytes[at] ^= 1;
        let outcome = ReadOptions::new().preload(true).open_bytes(bytes);
        assert!(matches!(outcome, Err(Error::Corrupt { .. })), "{at}");
        assert!(Reader::from_bytes(intact[..at].to_vec()).is_err());
    }
}

#[test]
fn a_part_that_needs_another_file_is_refused() {
    let golden = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/golden/updated-everything"
    );
    for part in crate::common::entries(golden.as_ref()) {
        let outcome = Reader::from_bytes(std::fs::read(&part).unwrap());
        let is_whole = part
            .file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .starts_with("dictionary");
        assert_eq!(
            matches!(outcome, Err(Error::InvalidInput { .. })),
            !is_whole
        );
    }
}
