//! Edits to the golden indexes that have deltas, with manifests that agree with them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use crate::common::forge::{hash, int, seal, seal_header, sections, word};
use crate::common::{Model, contents, entries};
use crate::index_edits::Edit;

/// One has a shared dictionary and a file for each delta. The other has stacks of deltas in packs.
pub static GOLDEN: LazyLock<[Golden; 2]> =
    LazyLock::new(|| ["updated-everything", "tiered-everything"].map(Golden::read));

/// Flags of a manifest.
const DELTAS: u64 = 0x20;
const TIERS: u64 = 0x200;
/// Where an entry of a delta has its offset in its pack, and then the pack's size.
const OFFSET: usize = 176;

pub struct Golden {
    pub pairs: Model,
    /// Each file's name and its parts, which are edited and sealed apart. Only a pack has several.
    /// The manifests come last, as they follow the edits to the others.
    files: Vec<(String, Vec<Vec<u8>>)>,
}

impl Golden {
    fn read(name: &str) -> Self {
        let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../tests/golden/{name}"));
        let read = |path: std::path::PathBuf| {
            let name = path.file_name().unwrap().display().to_string();
            let bytes = std::fs::read(&path).unwrap();
            match name.starts_with("pack") {
                true => (name, unpack(&bytes)),
                false => (name, vec![bytes]),
            }
        };
        let mut files = Vec::from_iter(entries(&dir).into_iter().map(read));
        files.sort_by_key(|it| it.0.starts_with("manifest"));
        let pairs = contents(&dir);
        let golden = Self { pairs, files };
        // Otherwise every input would stop at a checksum.
        for (name, bytes) in golden.edited(&[]) {
            assert!(bytes == std::fs::read(dir.join(&name)).unwrap(), "{name}");
        }
        golden
    }

    /// Each file by its name, after the edits to the parts whose numbers stand beside them.
    pub fn edited(&self, edits: &[(u8, Edit<'_>)]) -> BTreeMap<String, Vec<u8>> {
        let count: usize = self.files.iter().map(|it| it.1.len()).sum();
        let (mut files, mut moves, mut numbers) = (BTreeMap::new(), Vec::<Move>::new(), 0..);
        for (name, parts) in &self.files {
            let (mut name, mut file, first) = (name.clone(), Vec::new(), moves.len());
            let (is_manifest, is_pack) = (name.starts_with("manifest"), name.starts_with("pack"));
            for (old, number) in parts.iter().zip(&mut numbers) {
                let mut bytes = old.clone();
                if is_manifest {
                    moves.iter().for_each(|it| it.apply(&mut bytes));
                }
                let ours = edits
                    .iter()
                    .filter(|it| usize::from(it.0) % count == number);
                ours.for_each(|it| it.1.apply(&mut bytes));
                if is_manifest {
                    seal_entries(&mut bytes);
                }
                seal(&mut bytes);
                if !is_manifest {
                    let (old, new) = (&old[..128], bytes.get(..128).unwrap_or(&old[..128]));
                    let [before, after] = [old, new].map(|it| format!("{:016x}", hash(it)));
                    name = name.replace(&before, &after);
                    let (new, place) = (new.into(), is_pack.then_some([file.len() as u64, 0]));
                    moves.push(Move { old, new, place });
                }
                file.extend(bytes);
            }
            for [_, size] in moves[first..].iter_mut().flat_map(|it| &mut it.place) {
                *size = file.len() as u64;
            }
            files.insert(name, file);
        }
        files
    }
}

/// What a manifest must know of an edited part.
struct Move<'a> {
    /// Its header, before and after.
    old: &'a [u8],
    new: Vec<u8>,
    /// Its offset in its pack, and the pack's size.
    place: Option<[u64; 2]>,
}

impl Move<'_> {
    fn apply(&self, manifest: &mut [u8]) {
        if let Some(at) = manifest.windows(128).position(|it| it == self.old) {
            manifest[at..][..128].copy_from_slice(&self.new);
            if let Some(place) = self.place {
                let place = place.map(u64::to_le_bytes);
                manifest[at + OFFSET..][..16].copy_from_slice(place.as_flattened());
            }
        }
    }
}

/// The deltas of an intact pack.
fn unpack(mut pack: &[u8]) -> Vec<Vec<u8>> {
    let next = || {
        let content = (!pack.is_empty()).then(|| sections(pack).unwrap().metadata.end)?;
        let checksums = (content + 8).next_multiple_of(8);
        let delta = pack.split_off(..checksums + 4 * checksums.div_ceil(4096));
        Some(delta.unwrap().to_vec())
    };
    std::iter::from_fn(next).collect()
}

/// Corrects the deltas' headers that a manifest ends with.
fn seal_entries(manifest: &mut [u8]) {
    if manifest.len() < 128 || int(&manifest[12..16]) & DELTAS == 0 {
        return;
    }
    let has_tiers = int(&manifest[12..16]) & TIERS != 0;
    let (count, len) = (word(manifest, 4), if has_tiers { 192 } else { 168 });
    let entries = manifest[128..].rchunks_exact_mut(len);
    entries.take(count as usize).for_each(seal_header);
}
