//! A tool that was built without tables or Parquet says how to get them.

use crate::support::Dir;

const FLAG: &str = "--features parquet,remote";

#[test]
fn parquet_names_the_flag() {
    let dir = Dir::new();
    dir.pipe("build index", "a\t1\n").ok();
    for command in ["join index --on k", "build out --table --key k"] {
        dir.pipe(command, b"PAR1\x15\x04").exits(2, &[FLAG]);
    }
    assert_eq!(dir.names(), ["index"]);
}

#[test]
#[cfg(not(feature = "table"))]
fn a_table_names_the_flag_and_is_still_an_index() {
    let dir = Dir::new();
    let options = hidx::BuildOptions::new().metadata("hidx.table", "{}");
    let mut builder = options.create(dir.path("table")).unwrap();
    builder.insert("42", "\x02\x06Ada").unwrap();
    builder.finish().unwrap();
    for command in [
        "get table 42",
        "get table --keys -",
        "dump table",
        "join table --on id",
        "build out --table --key id --format csv",
    ] {
        assert_eq!(dir.pipe(command, "id\n42\n").exits(2, &[FLAG]).text(), "");
    }
    assert_eq!(
        dir.run("stat table --json").exits(0, &[FLAG]).json()["keys"],
        1
    );
    assert_eq!(dir.run("get table 42 --raw").ok().text(), "\x02\x06Ada");
    dir.run("freeze table copy --shards 2").ok();
    dir.run("verify copy").ok();
}
