//! The map of the code is true: imports point one way.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The rows of the table whose heading starts with "Room".
fn map(file: &str) -> Vec<String> {
    let text = fs::read_to_string(root().join(file)).unwrap();
    let lines = text
        .lines()
        .map(|it| it.trim_start_matches(['/', '!', ' ']));
    let rows = lines.skip_while(|it| !it.starts_with("| Room")).skip(2);
    rows.take_while(|it| it.starts_with('|'))
        .map(Into::into)
        .collect()
}

fn sources(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|it| it.unwrap().path());
    paths
        .flat_map(|it| if it.is_dir() { sources(&it) } else { vec![it] })
        .collect()
}

#[test]
fn the_library_has_one_map() {
    assert_eq!(map("src/lib.rs"), map("CONTRIBUTING.md"));
}

#[test]
fn imports_point_only_down_the_map() {
    for top in ["src/lib.rs", "python/src/lib.rs", "tools/hidx/main.rs"] {
        let (rows, dir) = (map(top), root().join(top).with_file_name(""));
        let rooms = Vec::from_iter(rows.iter().map(|it| it.split('`').nth(1).unwrap()));
        assert_eq!(
            fs::read_dir(&dir).unwrap().count(),
            rooms.len() + 1,
            "{top}"
        );
        for (at, room) in rooms.iter().enumerate() {
            for file in sources(&dir.join(room)) {
                let text = fs::read_to_string(&file)
                    .unwrap()
                    .replace("#[cfg(doc)]\n", "//");
                for line in text.lines().filter(|it| !it.trim_start().starts_with("//")) {
                    let is_named = |above: &&&str| line.contains(&format!("crate::{above}"));
                    let above = rooms[..at].iter().find(is_named);
                    assert!(above.is_none(), "{}: {line}", file.display());
                    // Through the top, a name could come from any room.
                    let name = line.strip_prefix("use crate::").unwrap_or("-");
                    let is_public = name.starts_with(|c: char| c == '{' || c.is_uppercase());
                    assert!(!is_public || at < 2, "{}: {line}", file.display());
                }
            }
        }
    }
}
