//! `join` of text with a table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::*;

use crate::support::Dir;
use crate::tables::{batch, store, users};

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
    join("--on u", "u\nada\n").exits(0, &["no key was found", "another type"]);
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
            &["2024-01-01"],
            &["2024-01-02", "1/1/2024"],
        ),
        (
            Arc::new(local.clone()),
            &["2024-01-01 12:00:00", "2024-01-01T12:00:00.000000"],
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
        assert_eq!(run.ok().text(), format!("k\n{}\n", hits.join("\n")));
    }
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
