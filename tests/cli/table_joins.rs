//! `join` of text with a table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::*;

use crate::support::{Dir, Run, numbered};
use crate::tables::{batch, store, users};

fn integers(values: &[i64]) -> ArrayRef {
    Arc::new(Int64Array::from(values.to_vec()))
}

#[test]
fn text_is_joined_with_a_table() {
    let dir = users();
    let join = |options: &str, input: &str| dir.pipe(&format!("join users {options}"), input);
    let expected = "u;n;name;score;tags\n42;1;\"Ada, \"\"A\"\"\";-1.5e-7;\"[\"\"x\"\"]\"\nNA;2;;;\n7;3;'=Bob;;[]\n";
    assert_eq!(
        join("--on u", "u;n\n42;1\nNA;2\n7;3\n")
            .exits(0, &["--raw"])
            .text(),
        expected
    );
    let input = "{\"u\":\"7\",\"name\":1}\n{\"u\":8}\n";
    let expected = "{\"u\":\"7\",\"name\":1,\"_tags\":[],\"_name\":\"=Bob\",\"_id\":7}\n";
    let run = join(
        "--on u --how inner --columns tags,name --columns id --prefix _",
        input,
    );
    assert_eq!(run.ok().text(), expected);
    assert_eq!(join("--on u --how anti", input).ok().text(), "{\"u\":8}\n");
    join("--on u", input).exits(2, &["line 1:", "\"name\"", "--prefix"]);
    join("--on u --on v", input).exits(2, &["the key of", "[\"id\"]"]);
    join("--on u --columns nam", input).exits(2, &["no column \"nam\""]);
    join("--on u --as x", input).exits(2, &["single column"]);
    join("--on u", "u\nada\n").exits(0, &["no key was found", "\"ada\"", "Int64"]);
}

#[test]
fn a_cell_finds_a_key_however_it_is_spelled() {
    let noon = 1_704_110_400_000;
    let local = TimestampMillisecondArray::from(vec![noon]);
    let cases: [(ArrayRef, &[&str], &[&str]); 7] = [
        (
            Arc::new(UInt8Array::from(vec![42])),
            &["42", "042", "+42", "42.0", " 42"],
            &["42.5", "298", "x"],
        ),
        (
            Arc::new(Int64Array::from(vec![1 << 53])),
            &["9007199254740992"],
            &["9007199254740992.0"],
        ),
        (
            Arc::new(StringArray::from(vec!["42"])),
            &["42"],
            &["042", "42.0", " 42"],
        ),
        (
            Arc::new(BooleanArray::from(vec![true])),
            &["true", "True"],
            &["false", "yes"],
        ),
        (
            Arc::new(Date32Array::from(vec![19_723])),
            &["2024-01-01", "2024-01-01 00:00:00", "1/1/2024"],
            &["2024-01-02", "2024-01-01 00:00:01"],
        ),
        (
            Arc::new(local.clone()),
            &[
                "2024-01-01 12:00:00",
                "2024-01-01 12:00",
                "2024-01-01T12:00:00.000000",
            ],
            &["2024-01-01T12:00:00.0001", "2024-01-01T12:00:00Z"],
        ),
        (
            Arc::new(local.with_timezone("Europe/Berlin")),
            &[
                "2024-01-01T12:00:00.000Z",
                "2024-01-01 13:00:00+01:00",
                "2024-01-01T13:00:00+0100",
                "2024-01-01 12:00:00+00",
            ],
            &["2024-01-01T12:00:00"],
        ),
    ];
    let dir = Dir::new();
    for (key, hits, misses) in cases {
        store(&dir, "table", &batch(vec![("id", key)]));
        let input = format!("k\n{}\n{}\n", misses.join("\n"), hits.join("\n"));
        let run = dir.pipe("join table --on k --how semi", input);
        assert_eq!(
            run.exits(0, &[]).text(),
            format!("k\n{}\n", hits.join("\n"))
        );
    }
}

#[test]
fn cells_that_are_no_keys_are_counted_and_the_first_is_named() {
    let dir = Dir::new();
    store(&dir, "table", &batch(vec![("id", integers(&[7, 1234]))]));
    let input = format!("k\n{}NA\n#1234\n1.234E+03\n", "7\n".repeat(100_000));
    let words = [
        "line 100003: \"#1234\" in the column \"k\"",
        "Int64",
        "2 cells",
    ];
    dir.pipe("join table --on k --how anti", &input)
        .exits(0, &words);
    let keys = format!("{}12x\n", "007\n".repeat(100_000));
    let run = dir.pipe("get table --keys - --missing only", keys);
    assert_eq!(run.exits(0, &["line 100001: \"12x\""]).text(), "12x\n");
    assert_eq!(
        dir.run("get table 7.0").ok().json(),
        dir.run("get table 7").ok().json()
    );

    dir.pipe("join table --on k", "k,x\n7.000,a\n").ok();
}

#[test]
fn no_match_at_all_shows_a_key_of_each_side() {
    let dir = Dir::new();
    store(
        &dir,
        "table",
        &batch(vec![("city", Arc::new(StringArray::from(vec!["Paris"])))]),
    );
    let words = ["no key was found", "\"PARIS\"", "Utf8", "\"Paris\""];
    dir.pipe("join table --on c", "c\nPARIS\n").exits(0, &words);
    dir.pipe("join table --on c", "c\nPARIS\nParis\n").ok();
}

#[test]
fn crossed_columns_keep_their_result_and_get_a_warning() {
    let dir = Dir::new();
    dir.write("routes.csv", "origin,dest,km\na,b,1\nb,a,2\n");
    dir.run("build table routes.csv --table --key origin --key dest")
        .ok();
    let input = "Origin,Dest\na,b\n";
    let run = dir.pipe("join table --on Dest --on Origin", input);
    let run = run.exits(0, &["\"Dest\" is matched with the key's \"origin\""]);
    assert_eq!(run.text(), "Origin,Dest,km\na,b,2\n");
    dir.pipe("join table --on Origin --on Dest", input).ok();
}

#[test]
fn short_rows_are_read_on_request_at_every_door() {
    let dir = Dir::new();
    dir.write(
        "zones.csv",
        "code,zone,comment\nAQ,Casey,ice\nAD,Andorra\nAE\n",
    );
    dir.run("build table zones.csv --table --key code")
        .exits(2, &["line 3:", "--short-rows"]);
    dir.run("build table zones.csv --table --key code --short-rows")
        .ok();
    assert_eq!(dir.run("get table AD").ok().json()["comment"], "");
    let plain = "build plain zones.csv --key code --value comment";
    dir.run(plain).exits(2, &["--short-rows"]);
    dir.run(&format!("{plain} --short-rows")).ok();
    assert_eq!(dir.run("get plain AE").ok().text(), "\n");
    dir.run("join plain zones.csv --on code")
        .exits(2, &["--short-rows"]);
    let run = dir.run("join plain zones.csv --on code --short-rows").ok();
    assert!(
        run.text()
            .ends_with("AQ,Casey,ice,ice\nAD,Andorra,,\"\"\nAE,,,\"\"\n")
    );
}

#[test]
fn a_late_quoted_cell_in_tsv_is_not_guessed_at() {
    let dir = Dir::new();
    let rows = numbered(10_000);
    dir.write("late.tsv", format!("k\tv\n{rows}disk\t\"5\"\" disk\"\n"));
    let build = "build table late.tsv --table --key k";
    dir.run(build)
        .exits(2, &["line 10002:", "--format csv", "--format tsv"]);
    for (format, cell) in [("csv", "5\" disk"), ("tsv", "\"5\"\" disk\"")] {
        dir.run(&format!("{build} --format {format}")).ok();
        assert_eq!(dir.run("get table disk").ok().json()["v"], cell);
    }
}

/// A value may have 1 GiB, so with less memory than that, the memory ends first.
#[test]
#[cfg(target_os = "linux")]
fn an_endless_cell_is_an_error_at_every_door() {
    let dir = Dir::new();
    store(&dir, "table", &batch(vec![("id", integers(&[7]))]));
    let endless = r"tr '\0' x < /dev/zero";
    let long = r#"head -c 70000000 /dev/zero | tr '\0' x; printf '"}\n'"#;
    for (start, rest, code, cause) in [
        (r#"k,v\n""#, endless, 2, "1 MiB"),
        (r#"k,v\n7,""#, endless, 4, "ulimit -v"),
        (r#"{"k":7,"v":""#, endless, 4, "ulimit -v"),
        // This row fits, but not the copies that its way would take.
        (r#"{"k":7,"v":""#, long, 4, "ulimit -v"),
    ] {
        for command in ["join table --on k", "build new --table --key k"] {
            let script =
                format!("ulimit -v 400000; {{ printf '{start}'; {rest}; }} | \"$0\" {command}");
            let mut shell = dir.program("sh", "-c");
            // Otherwise the C library reserves 64 MiB for each thread.
            shell.env("MALLOC_ARENA_MAX", "1");
            shell.arg(script).arg(env!("CARGO_BIN_EXE_hidx"));
            Run::of(&mut shell, b"").exits(code, &[cause]);
        }
    }
    assert_eq!(dir.names(), ["table"]);
}

#[test]
fn composite_keys_and_several_matches() {
    let dir = Dir::new();
    let rows = [
        ("a\\tb", "c", 1),
        ("a", "b\\tc", 2),
        ("a", "b", 3),
        ("a", "b", 4),
    ];
    let lines = rows.map(|(x, y, n)| format!("{{\"x\":\"{x}\",\"y\":\"{y}\",\"n\":{n}}}\n"));
    dir.pipe(
        "build table --table --key x --key y --on-duplicate all",
        lines.concat(),
    )
    .ok();
    let run = dir.pipe(
        "join table --on q --on p --format csv",
        "p,q\nb,a\nc,a\tb\nb\tc,a\nb,\n",
    );
    assert_eq!(
        run.ok().text(),
        "p,q,n\nb,a,3\nb,a,4\nc,a\tb,1\nb\tc,a,2\nb,,\n"
    );
    assert_eq!(
        dir.pipe("get table --keys -", "a\tb\n").ok().text(),
        lines[2..].concat()
    );
}

#[test]
fn a_uuid_is_text_both_ways() {
    let bytes = FixedSizeBinaryArray::try_from_iter([[0xab; 16]].into_iter()).unwrap();
    let field = arrow_schema::Field::new("id", bytes.data_type().clone(), false);
    let field = field.with_metadata(HashMap::from([(
        "ARROW:extension:name".into(),
        "arrow.uuid".into(),
    )]));
    let schema = arrow_schema::Schema::new(vec![field]);
    let dir = Dir::new();
    store(
        &dir,
        "table",
        &RecordBatch::try_new(schema.into(), vec![Arc::new(bytes)]).unwrap(),
    );
    let uuid = "abababab-abab-abab-abab-abababababab";
    let run = dir.pipe(
        "join table --on k --columns id",
        format!("k\n{}\n", uuid.to_uppercase()),
    );
    assert_eq!(
        run.ok().text(),
        format!("k,id\n{},{uuid}\n", uuid.to_uppercase())
    );
}
