//! The input of the index targets: edits to one of a few sample files.
//!
//! A live file has at least 16 KiB, nearly all of it padding, so a fuzzer that made whole files
//! would seldom touch a byte that matters.

#![allow(dead_code, reason = "each target uses a part")]

use std::fs;

use libfuzzer_sys::arbitrary::{self, Arbitrary};

use crate::common::forge::{COPIES, TABLE, seal, set_word};
use crate::common::samples::Sample;

#[derive(Arbitrary, Debug)]
pub struct Input<'a> {
    sample: u8,
    file: u8,
    /// Leaves the checksums wrong.
    unsealed: bool,
    edits: Vec<Edit<'a>>,
}

/// Offsets count back from the file's end, where a live file has its records.
#[derive(Arbitrary, Debug)]
pub enum Edit<'a> {
    /// Sets a word in the headers that the bits of the first field pick.
    Word(u8, u8, u64),
    Write(u16, &'a [u8]),
    Copy(u16, u16, u8),
    Cut(u16),
    Append(&'a [u8]),
}

impl Edit<'_> {
    pub fn apply(&self, bytes: &mut Vec<u8>) {
        let len = bytes.len();
        let place = |back: u16| len - usize::from(back) % (len + 1);
        let mut write = |at: usize, new: &[u8]| {
            let places = bytes[at..].iter_mut();
            places.zip(new).for_each(|(old, new)| *old = *new);
        };
        match *self {
            Self::Write(at, new) => write(place(at), new),
            Self::Word(picked, n, value) => {
                let headers = if len >= TABLE { COPIES } else { [0, 128, 256] };
                for (bit, at) in headers.into_iter().enumerate() {
                    if picked >> bit & 1 != 0 && at + 128 <= len {
                        set_word(&mut bytes[at..], usize::from(n % 13), value);
                    }
                }
            }
            Self::Copy(from, to, count) => {
                let (from, to) = (place(from), place(to));
                let count = usize::from(count).min(len - from.max(to));
                bytes.copy_within(from..from + count, to);
            }
            Self::Cut(at) => bytes.truncate(place(at)),
            Self::Append(new) => bytes.extend(new),
        }
    }
}

thread_local! {
    static SAMPLES: (Vec<Sample>, tempfile::TempDir) = {
        let dir = crate::common::scratch();
        let all = Sample::all(dir.path()).into_iter();
        (all.chain(Sample::with_maps(dir.path())).collect(), dir)
    };
}

impl Input<'_> {
    /// Edits a file of one of these samples, and gives `test` the sample, the file's number and
    /// its new bytes.
    pub fn edit(&self, kinds: &[usize], test: impl FnOnce(&Sample, usize, Vec<u8>)) {
        SAMPLES.with(|(samples, _)| {
            let sample = &samples[kinds[usize::from(self.sample) % kinds.len()]];
            let file = usize::from(self.file) % sample.files.len();
            let mut bytes = sample.files[file].1.clone();
            self.edits.iter().for_each(|edit| edit.apply(&mut bytes));
            if !self.unsealed {
                seal(&mut bytes);
            }
            test(sample, file, bytes);
        });
    }

    /// The same on the disk.
    pub fn run(&self, kinds: &[usize], test: impl FnOnce(&Sample)) {
        self.edit(kinds, |sample, file, bytes| {
            let (path, original) = &sample.files[file];
            fs::write(path, bytes).unwrap();
            test(sample);
            fs::write(path, original).unwrap();
        });
    }
}
