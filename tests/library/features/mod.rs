//! Compression, several values a key and metadata, alone and together.
#![cfg(feature = "compress")]

mod building;
mod copying;
mod reading;
mod repairing;

use std::path::Path;

use fastrand::Rng;
use hidx::Reader;

fn noise(random: &mut Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| random.u8(..)).collect()
}

fn json(random: &mut Rng) -> Vec<u8> {
    let plan = random.choice(["free", "team", "enterprise"]).unwrap();
    let (id, visits) = (random.u32(..), random.u16(..300));
    format!(r#"{{"id":{id},"plan":"{plan}","visits":{visits},"verified":true}}"#).into()
}

fn stats(path: &Path) -> hidx::Stats {
    hidx::verify(path).unwrap().stats
}

fn metadata(path: &Path) -> Vec<(String, String)> {
    let found = Reader::open(path).unwrap().metadata().unwrap();
    found.into_iter().collect()
}
