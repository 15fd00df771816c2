//! Edits to the golden index that has deltas, with a manifest that agrees with them.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::common::forge::{hash, seal};
use crate::common::{Model, contents, entries};
use crate::index_edits::Edit;

const GOLDEN: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../tests/golden/updated-everything"
);

pub static PAIRS: LazyLock<Model> = LazyLock::new(|| contents(GOLDEN.as_ref()));

static FILES: LazyLock<BTreeMap<String, Vec<u8>>> = LazyLock::new(|| {
    let read = |path: std::path::PathBuf| {
        let name = path.file_name().unwrap().to_str().unwrap();
        (name.into(), std::fs::read(&path).unwrap())
    };
    entries(GOLDEN.as_ref()).into_iter().map(read).collect()
});

/// Each file by its name, after the edits to those whose numbers stand beside them.
pub fn files(edits: &[(u8, Edit<'_>)]) -> BTreeMap<String, Vec<u8>> {
    let mut files = FILES.clone();
    for (number, (name, old)) in FILES.iter().enumerate() {
        let mut bytes = files.remove(name).unwrap();
        let ours = edits
            .iter()
            .filter(|it| usize::from(it.0) % FILES.len() == number);
        ours.for_each(|it| it.1.apply(&mut bytes));
        seal(&mut bytes);
        let mut name = name.clone();
        if name.ends_with(".hidx") && bytes.len() >= 128 {
            let [before, after] = [old, &bytes].map(|it| format!("{:016x}", hash(&it[..128])));
            name = name.replace(&before, &after);
            let manifest = files.get_mut("manifest").unwrap();
            if let Some(at) = manifest.windows(128).position(|it| it == &old[..128]) {
                manifest[at..at + 128].copy_from_slice(&bytes[..128]);
                seal(manifest);
            }
        }
        files.insert(name, bytes);
    }
    files
}
