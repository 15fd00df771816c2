//! The commands in the README and in the tool's guide.

use std::path::Path;
use std::process::Command;

/// What `script` prints in `dir`, which has the samples as a checkout does.
fn run(script: &str, dir: &Path) -> String {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("samples");
    let _ = std::os::unix::fs::symlink(samples, dir.join("samples"));
    let tools = Path::new(env!("CARGO_BIN_EXE_hidx")).parent().unwrap();
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", script]).env("PATH", tools);
    let output = shell.current_dir(dir).output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_first_example_works() {
    let readme = include_str!("../../README.md");
    let (_, rest) = readme
        .split_once("cargo install --locked --path . &&")
        .unwrap();
    let (script, _) = rest.split_once("```").unwrap();
    assert!(run(script, tempfile::tempdir().unwrap().path()).starts_with("Iron\n"));
}

#[test]
fn each_command_prints_what_its_page_shows() {
    for page in [
        include_str!("../../README.md"),
        include_str!("../../docs/cli.md"),
    ] {
        let dir = tempfile::tempdir().unwrap();
        let blocks = page.split("```console\n").skip(1);
        let blocks = blocks.map(|it| it.split_once("```").unwrap().0);
        let blocks = blocks.filter(|it| cfg!(feature = "table") || !it.contains("--table"));
        let steps = Vec::from_iter(blocks.flat_map(|it| it.split("$ ").skip(1)));
        assert!(steps.len() > 2);
        for step in steps {
            let (command, shown) = step.split_once('\n').unwrap();
            assert_eq!(run(command, dir.path()), shown, "{command}");
        }
    }
}
