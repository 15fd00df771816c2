//! The README's first command, from just after the install.

use std::path::Path;
use std::process::Command;

#[test]
fn the_first_example_works() {
    let readme = include_str!("../../README.md");
    let (_, rest) = readme
        .split_once("cargo install --locked --path . --features table,parquet &&")
        .unwrap();
    let (script, _) = rest.split_once("```").unwrap();
    let dir = tempfile::tempdir().unwrap();
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("samples");
    std::os::unix::fs::symlink(samples, dir.path().join("samples")).unwrap();
    let output = Command::new("/bin/sh")
        .args(["-c", script])
        .env(
            "PATH",
            Path::new(env!("CARGO_BIN_EXE_hidx")).parent().unwrap(),
        )
        .current_dir(&dir)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(output.stdout.starts_with(b"Iron\n"));
}
