//! Tables from text, and their rows as text.

use std::sync::Arc;

use hidx::table::TableBuilder;
use hidx::table::arrow_array::builder::{Int32Builder, MapBuilder};
use hidx::table::arrow_array::types::{Float32Type, Int8Type};
use hidx::table::arrow_array::*;
use serde_json::{Value, json};

use crate::support::{Dir, gzip, sorted};

pub fn batch(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    let columns = columns.into_iter().map(|(name, array)| (name, array, true));
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
}

/// Writes a table through the library. Its key is the first column.
pub fn store(dir: &Dir, name: &str, batch: &RecordBatch) {
    let (schema, options) = (batch.schema(), TableBuilder::options());
    let key = [schema.field(0).name().clone()];
    let mut builder = TableBuilder::create(dir.path(name), schema, &key, &options).unwrap();
    builder.insert(batch).unwrap();
    builder.finish().unwrap();
}

/// Each column's type.
fn types(dir: &Dir, table: &str) -> Value {
    let stat = dir.run(&format!("stat {table} --json")).ok().json();
    let columns = stat["table"]["columns"].as_array().unwrap().iter();
    columns
        .map(|it| (it["name"].as_str().unwrap(), it["type"].clone()))
        .collect()
}

const USERS: &str = r#"{"id":42,"name":"Ada, \"A\"","score":-1.5e-7,"tags":["x"]}
{"id":7,"name":"=Bob","score":null,"tags":[]}
"#;

pub fn users() -> Dir {
    let dir = Dir::new();
    dir.pipe("build users --table --key id", USERS).ok();
    dir
}

#[test]
fn csv_cells_stay_strings() {
    let dir = Dir::new();
    dir.write(
        "in.csv",
        "\u{feff}zip;ID;note;\r\n007;42;\"a\nb\";\r\n;;;\r\n1,50;x;;\r\n",
    );
    dir.run("build table in.csv --table --key id --meta source=post")
        .ok();
    let rows = [
        "{\"zip\":\"007\",\"ID\":\"42\",\"note\":\"a\\nb\"}",
        r#"{"zip":"1,50","ID":"x","note":""}"#,
    ];
    assert_eq!(sorted(&dir.run("dump table").ok().text()), rows);
    assert_eq!(
        dir.run("get table 42").ok().text(),
        format!("{}\n", rows[0])
    );
    let stat = dir.run("stat table --json").ok().json();
    assert_eq!(
        (&stat["compressed"], &stat["table"]["key"]),
        (&json!(true), &json!(["ID"]))
    );
    let text = dir.run("stat table").ok().text();
    assert!(text.ends_with("\nmetadata\n  source          post\n\ncolumns\n  zip             Utf8\n  ID              Utf8, the key\n  note            Utf8\n"), "{text}");

    dir.run("build some in.csv --table --key 2 --value zip --no-compress --shards 2")
        .ok();
    assert_eq!(
        dir.run("get some x").ok().json(),
        json!({"zip": "1,50", "ID": "x"})
    );
    assert_eq!(dir.run("stat some --json").ok().json()["compressed"], false);
    dir.pipe("build tabs --table --key 1 --no-header", "a\tb\"x\\ty\"\n")
        .ok();
    assert_eq!(
        dir.run("get tabs a").ok().json(),
        json!({"1": "a", "2": "x\ty"})
    );
}

#[test]
fn the_last_line_of_jsonl_may_change_a_type() {
    let line = |n| {
        format!(
            r#"{{"id":{n},"f":1,"u":1,"d":-1,"mixed":1,"lossy":9007199254740993,"none":null,"s":{{}},"l":[]}}"#
        ) + "\n"
    };
    let last = r#"{"id":-1,"f":NaN,"u":18446744073709551615,"d":18446744073709551615,"mixed":"a","lossy":0.50,"s":{"a":[1,null]},"l":[{"b":true}],"late":"x"}"#;
    let text = (0..20_000).map(line).collect::<String>() + last;
    let dir = Dir::new();
    dir.write("in.jsonl", &text);
    let notes = [
        "line 20001: the field \"mixed\" has values of several types",
        "\"lossy\" has numbers",
    ];
    dir.run("build of-file in.jsonl --table --key id")
        .exits(0, &notes);
    dir.pipe("build of-pipe --table --key id", gzip(text.as_bytes()))
        .exits(0, &notes);
    assert_eq!(dir.names(), ["in.jsonl", "of-file", "of-pipe"]);
    for table in ["of-file", "of-pipe"] {
        let types = types(&dir, table);
        let expected = [
            "Int64",
            "Float64",
            "UInt64",
            "Decimal128(38, 0)",
            "Utf8",
            "Utf8",
        ];
        assert_eq!(
            ["id", "f", "u", "d", "mixed", "none"].map(|it| types[it].clone()),
            expected
        );
        let expected = r#"{"id":0,"f":1.0,"u":1,"d":-1,"mixed":"1","lossy":"9007199254740993","none":null,"s":{"a":null},"l":[],"late":null}
{"id":-1,"f":"NaN","u":18446744073709551615,"d":18446744073709551615,"mixed":"a","lossy":"0.50","none":null,"s":{"a":[1,null]},"l":[{"b":true}],"late":"x"}
"#;
        assert_eq!(
            dir.pipe(&format!("get {table} --keys -"), "0\n-1\n")
                .ok()
                .text(),
            expected
        );
    }
}

#[test]
fn jsonl_keeps_every_digit_and_character() {
    let dir = Dir::new();
    let big = "-99999999999999999999999999999999999999";
    let line = |zero: &str, text: &str| {
        format!(
            r#"{{"id":9007199254740993,"u":[{zero},18446744073709551615],"d":{big},"f":[5e-324,0.1],"s":"{text}"}}"#
        ) + "\n"
    };
    dir.pipe("build table --table --key id", line("-0", r"\ud842\udfb7"))
        .ok();
    assert_eq!(dir.run("dump table").ok().text(), line("0", "\u{20bb7}"));
}

#[test]
fn json_that_no_type_holds_is_kept_as_text() {
    let wide: String = (0..1001).map(|n| format!("\"k{n}\":0,")).collect();
    let wide = format!("{{{}}}", wide.trim_end_matches(','));
    for json in [&wide, "1e999", &"9".repeat(39)] {
        let dir = Dir::new();
        let line = format!("{{\"id\":1,\"x\":{json}}}");
        dir.pipe("build table --table --key id", line)
            .exits(0, &["stored as text"]);
        assert_eq!(dir.run("get table 1").ok().json()["x"], json);
    }
    let deep = format!(
        "{{\"id\":1,\"x\":{}{}}}",
        "[".repeat(50_000),
        "]".repeat(50_000)
    );
    Dir::new()
        .pipe("build table --table --key id", deep)
        .exits(0, &["nested too deeply"]);
}

#[test]
fn bad_rows_are_named_and_leave_the_old_table() {
    let dir = users();
    let before = dir.read("users");
    for (options, input, words) in [
        (
            "",
            "id,a\n1,x\n1,y\n",
            &["duplicate key \"1\"", "--on-duplicate"][..],
        ),
        ("", "key,a\n1,x\n", &["no column \"id\""]),
        ("", "id,a,a\n1,x,y\n", &["several columns are named \"a\""]),
        ("", "id,a\n1,x\n2\n", &["line 3:", "cells"]),
        ("--value b", "id,a\n1,x\n", &["no column \"b\""]),
        ("--value b", "{\"id\":1}", &["no line has a field \"b\""]),
        ("", "{\"id\":1}\n\n{\"id\":null}", &["line 3:", "is null"]),
        ("", "{\"id\":1}\n{\"id\":1.5}", &["line 2:", "is 1.5"]),
        ("", "{\"id\":1}\n{\"a\":1}", &["line 2:", "no field \"id\""]),
        (
            "",
            "{\"id\":1,\"a\":{\"b\":1,\"b\":2}}",
            &["line 1:", "twice"],
        ),
        (
            "",
            "{\"id\":1}\n\n{\"id\":2,\"a\":\"\\ud800\"}",
            &["line 3:", "surrogate"],
        ),
        ("", "", &["is empty"]),
        ("--format jsonl", "\n", &["is empty"]),
        ("--format cdb", "\n", &["no columns"]),
        ("--keys-only", "id\n1\n", &["--keys-only"]),
        ("--meta avro.schema=x", "id\n1\n", &["--meta"]),
    ] {
        dir.pipe(&format!("build users --table --key id {options}"), input)
            .exits(2, words);
    }
    dir.pipe("build users --table", "id\n1\n")
        .exits(2, &["--key"]);
    dir.run("freeze users users --meta hidx.table=x")
        .exits(2, &["--meta"]);
    assert!(dir.names() == ["users"] && dir.read("users") == before);
}

#[test]
fn every_type_is_shown_as_json() {
    let decimals = |units, scale| {
        Decimal128Array::from(vec![units])
            .with_precision_and_scale(38, scale)
            .unwrap()
    };
    let mut map = MapBuilder::new(None, Int32Builder::new(), Int32Builder::new());
    map.keys().append_value(1);
    map.values().append_null();
    map.append(true).unwrap();
    let floats = [
        Some(0.1),
        None,
        Some(f32::NAN),
        Some(f32::NEG_INFINITY),
        Some(-0.0),
    ];
    let cases: Vec<(ArrayRef, &str)> = vec![
        (
            Arc::new(UInt64Array::from(vec![u64::MAX])),
            "18446744073709551615",
        ),
        (Arc::new(BooleanArray::from(vec![false])), "false"),
        (Arc::new(NullArray::new(1)), "null"),
        (
            Arc::new(StringViewArray::from(vec!["é\x1b\u{9b}"])),
            r#""é\u001b\u009b""#,
        ),
        (
            Arc::new(BinaryArray::from(vec![&b"\0\xff"[..]])),
            r#""AP8=""#,
        ),
        (Arc::new(decimals(-5, 3)), "-0.005"),
        (
            Arc::new(decimals(10i128.pow(37), 1)),
            "1000000000000000000000000000000000000.0",
        ),
        (Arc::new(decimals(12, -2)), "1200"),
        (Arc::new(decimals(0, -2)), "0"),
        (Arc::new(Date32Array::from(vec![-1])), r#""1969-12-31""#),
        (
            Arc::new(Date32Array::from(vec![i32::MAX])),
            r#""+5881580-07-11""#,
        ),
        (
            Arc::new(Date64Array::from(vec![951_782_400_000])),
            r#""2000-02-29""#,
        ),
        (
            Arc::new(Time64MicrosecondArray::from(vec![3_723_000_040])),
            r#""01:02:03.000040""#,
        ),
        (
            Arc::new(TimestampSecondArray::from(vec![0])),
            r#""1970-01-01T00:00:00""#,
        ),
        (
            Arc::new(TimestampNanosecondArray::from(vec![-1]).with_timezone("Europe/Berlin")),
            r#""1969-12-31T23:59:59.999999999Z""#,
        ),
        (
            Arc::new(DurationMillisecondArray::from(vec![-1500])),
            r#""-PT1.500S""#,
        ),
        (
            Arc::new(IntervalYearMonthArray::from(vec![14])),
            r#""P14M""#,
        ),
        (
            Arc::new(IntervalMonthDayNanoArray::from(vec![
                types::IntervalMonthDayNano::new(1, -2, 3),
            ])),
            r#""P1M-2DT0.000000003S""#,
        ),
        (
            Arc::new(DictionaryArray::<Int8Type>::from_iter(["pro"])),
            r#""pro""#,
        ),
        (
            Arc::new(ListArray::from_iter_primitive::<Float32Type, _, _>([Some(
                floats,
            )])),
            r#"[0.1,null,"NaN","-Infinity",-0.0]"#,
        ),
        (Arc::new(map.finish()), r#"{"1":null}"#),
    ];
    let dir = Dir::new();
    for (array, json) in cases {
        store(
            &dir,
            "table",
            &batch(vec![
                ("id", Arc::new(Int8Array::from(vec![-3]))),
                ("x", array),
            ]),
        );
        assert_eq!(
            dir.run("get table -3").ok().text(),
            format!("{{\"id\":-3,\"x\":{json}}}\n")
        );
    }
}

#[test]
fn rows_come_in_every_format() {
    let dir = users();
    let get = |options| {
        dir.pipe(&format!("get users --keys - {options}"), "42\n5\n7\n")
            .exits(0, &[])
            .text()
    };
    assert_eq!(get(""), USERS);
    assert_eq!(get("--missing only"), "5\n");
    assert!(
        get("--missing empty")
            .contains("\n{\"id\":5,\"name\":null,\"score\":null,\"tags\":null}\n")
    );
    let csv =
        "id,name,score,tags\n42,\"Ada, \"\"A\"\"\",-1.5e-7,\"[\"\"x\"\"]\"\n5,,,\n7,'=Bob,,[]\n";
    assert_eq!(get("--missing empty --format csv"), csv);
    assert_eq!(
        get("--missing empty --format csv --raw"),
        csv.replace('\'', "")
    );
    for format in ["tsv", "cdb", "db", "gdbm"] {
        dir.pipe(
            "build plain",
            dir.run(&format!("dump users --format {format}"))
                .ok()
                .stdout,
        )
        .ok();
        assert_eq!(
            dir.run("get plain 7").ok().text(),
            dir.run("get users 7").ok().text()
        );
    }
    let reader = hidx::Reader::open(dir.path("users")).unwrap();
    let stored = reader.find("7").unwrap().unwrap().to_vec().unwrap();
    assert_eq!(dir.run("get users 7 --raw").ok().stdout, stored);

    dir.pipe(
        "build copy --table --key id",
        dir.run("dump users").ok().stdout,
    )
    .ok();
    dir.run("freeze copy sharded --shards 2").ok();
    assert_eq!(
        dir.run("stat sharded --json").ok().json()["compressed"],
        true
    );
    dir.run("repair sharded saved").ok();
    assert_eq!(sorted(&dir.run("dump saved").ok().text()), sorted(USERS));
    dir.run("thaw users live").exits(0, &["no table"]);
}

#[test]
fn a_forged_schema_or_row_exits_3() {
    let dir = users();
    let metadata = hidx::Reader::open(dir.path("users"))
        .unwrap()
        .metadata()
        .unwrap();
    for schema in [&metadata["hidx.table"], "{"] {
        let options = hidx::BuildOptions::new().metadata("hidx.table", schema);
        let mut builder = options.create(dir.path("forged")).unwrap();
        builder.insert("42", b"\x02\xff").unwrap();
        builder.finish().unwrap();
        for command in ["get forged 42", "dump forged", "join forged --on k"] {
            dir.pipe(command, "k\n42\n").exits(3, &["damaged table"]);
        }
        dir.run("dump forged --raw").ok();
    }
    assert_eq!(
        dir.run("stat forged --json").exits(3, &["schema"]).json()["keys"],
        1
    );
}

#[test]
fn a_key_is_found_as_its_row_shows_it() {
    let dir = Dir::new();
    let times = TimestampMicrosecondArray::from(vec![0, 1_500_000]).with_timezone("+01:00");
    let numbers = Arc::new(Int32Array::from(vec![1, 2]));
    let rows = batch(vec![("at", Arc::new(times)), ("n", numbers)]);
    store(&dir, "times", &rows);
    let first = dir.run("get times 1970-01-01T00:00:00Z").ok().json();
    let shown = first["at"].as_str().unwrap();
    assert_eq!(shown, "1970-01-01T00:00:00.000000Z");
    assert_eq!(dir.run(&format!("get times {shown}")).ok().json(), first);
    let absent = "1970-01-01 00:00:02.000000Z\nsoon\n";
    let keys = format!("1970-01-01T01:00:01.5+01:00\n{absent}");
    let found = dir
        .pipe("get times --keys -", &keys)
        .exits(0, &["line 3: \"soon\""])
        .json();
    assert_eq!(found, json!({"at": "1970-01-01T00:00:01.500000Z", "n": 2}));
    let missing = dir
        .pipe("get times --keys - --missing only", keys)
        .exits(0, &[]);
    assert_eq!(missing.text(), absent);

    let ids = FixedSizeBinaryArray::try_from_iter([[0xab; 16]].into_iter()).unwrap();
    store(&dir, "uuids", &batch(vec![("id", Arc::new(ids))]));
    dir.run("get uuids abababab-abab-abab-abab-abababababab")
        .ok();
    dir.run("get uuids abababab-abab-abab-abab-ababababab00")
        .exits(1, &["ababababab00"]);
}

#[test]
fn sparse_objects_in_lists_cannot_take_all_memory() {
    let dir = Dir::new();
    let fields = Vec::from_iter((0..900).map(|n| format!("\"f{n}\":1")));
    let line = |id, items: &str| format!("{{\"id\":{id},\"list\":[{items}]}}\n");
    let first = line(0, &format!("{{{}}}", fields.join(",")));
    let empty = |count| vec!["{}"; count].join(",");
    let build = |rest| dir.pipe("build table --table --key id", first.clone() + rest);
    let (modest, endless) = (line(1, &empty(10)), line(1, &empty(100_000)));
    build(&modest).ok();
    build(&endless).exits(2, &["line 2", "--value"]);
}

#[test]
fn a_sharded_build_keeps_what_the_index_was_told() {
    let dir = Dir::new();
    let kept = |options: &str| {
        let command = format!("build users --key id --shards 2 {options}");
        dir.pipe(&command, USERS).exits(0, &[]);
        let names = std::fs::read_dir(dir.path("users")).unwrap();
        let names = names.map(|entry| entry.unwrap().file_name().display().to_string());
        names.filter(|name| name.starts_with("manifest-")).count()
    };
    let options = [
        "--table",
        "--table",
        "--table",
        "--table --keep-for 0s",
        "--table --keep 2",
        "--format jsonl",
        "--format jsonl --keep 0",
    ];
    assert_eq!(options.map(kept), [1, 2, 3, 2, 3, 3, 1]);
    dir.pipe("build one --keep 1", "a\t1\n")
        .exits(2, &["--shards"]);
}
