//! Cells of text as a table's types, however people write them.

use serde_json::json;

use crate::support::{Dir, sorted};

/// A table `t` of one `row`, whose column `x` has this type.
fn typed(kind: &str, key: &str, row: &str) -> Dir {
    let dir = Dir::new();
    let build = format!("build t --table --no-compress --key {key} --type x={kind}");
    dir.pipe(&build, format!("id,x\n{row}\n")).ok();
    dir
}

fn csv(delimiter: char, cells: &[&str]) -> String {
    let row = |(id, cell)| format!("{id}{delimiter}\"{cell}\"\n");
    format!("id{delimiter}x\n") + &cells.iter().enumerate().map(row).collect::<String>()
}

fn column(dir: &Dir) -> Vec<String> {
    let rows = sorted(&dir.run("dump t --format csv --raw").ok().text());
    let cells = rows
        .iter()
        .map(|it| it.split_once(',').unwrap().1.to_owned());
    cells.filter(|it| it != "x").collect()
}

#[test]
fn what_has_one_reading_gives_the_plain_value_at_every_door() {
    let cases: [(&str, &str, &[&str]); 8] = [
        (
            "date",
            "2024-03-25",
            &[
                "2024/03/25",
                "25 Mar 2024",
                "25.03.2024",
                "3/25/2024",
                "20240325",
                "Monday, March 25th, 2024",
                "25-MAR-2024 0:00",
                "2024年3月25日",
            ],
        ),
        (
            "date",
            "2024-09-09",
            &["9/9/2024", "9 Sept. 2024", "2024-9-9"],
        ),
        (
            "timestamp(s)",
            "2024-03-25T14:30:00",
            &[
                "3/25/2024 2:30 PM",
                "25.03.2024, 14:30",
                "2024/03/25 14:30:00,000",
            ],
        ),
        (
            "timestamptz(s)",
            "2024-03-25T00:30:00Z",
            &[
                "2024-03-25 00:30:00 UTC",
                "25 Mar 2024 12:30 a.m. GMT",
                "2024-03-25T01:30+01:00",
            ],
        ),
        (
            "int32",
            "-1234567",
            &[
                "-1,234,567",
                "−1.234.567",
                "(1 234 567)",
                "1'234'567-",
                "-12,34,567",
                "-1234567,00",
                "－１２３４５６７",
            ],
        ),
        (
            "float64",
            "1234.5",
            &["1234,5", "1,234.5", "1.234,5", "1\u{a0}234,50", "1,2345E3"],
        ),
        ("decimal(9,3)", "0.125", &["0,125", "0.125", ",125"]),
        ("time", "14:30:00.000000", &["2:30 pm", "14:30"]),
    ];
    for (kind, plain, cells) in cases {
        let (text, expected) = (csv(';', cells), vec![plain; cells.len()]);
        let dir = typed(kind, "id", "0,");
        dir.pipe("update t", &text).ok();
        assert_eq!(column(&dir), expected);
        dir.pipe(&format!("build t --table --key id --type x={kind}"), &text)
            .ok();
        assert_eq!(column(&dir), expected);
        if !["float64", "decimal(9,3)", "time"].contains(&kind) {
            let dir = typed(kind, "x", &format!("0,{plain}"));
            assert_eq!(
                dir.pipe("join t --on x --how semi", &text).ok().text(),
                text
            );
            let found = dir.pipe("get t --keys -", cells.join("\n")).ok().text();
            assert_eq!(found.lines().count(), cells.len());
            dir.pipe("update t --delete -", csv(';', &cells[..1])).ok();
            assert!(column(&dir).is_empty());
        }
    }
}

#[test]
fn two_readings_are_settled_by_another_cell_or_an_option() {
    let (day, mark) = ("--date-order", "--decimal-mark");
    for (kind, cell, option, choice, other, plain) in [
        (
            "date",
            "04/03/2024",
            day,
            "dmy",
            Some("25/03/2024"),
            "2024-03-04",
        ),
        (
            "date",
            "04.03.2024",
            day,
            "mdy",
            Some("3/25/2024"),
            "2024-04-03",
        ),
        ("date", "24-03-25", day, "ymd", None, "2024-03-25"),
        ("date", "25-Mar-70", day, "dmy", None, "1970-03-25"),
        ("int64", "1,234", mark, "point", Some("1,234,567"), "1234"),
        ("int64", "7.000", mark, "comma", Some("7,0"), "7000"),
        ("float64", "1,234", mark, "comma", Some("0,5"), "1.234"),
        ("float64", "1.234", mark, "point", Some("0.5"), "1.234"),
    ] {
        let (text, advice) = (csv(';', &[cell]), format!("{choice} for {plain}"));
        let words = ["line 2:", "\"x\"", cell, option, &advice];
        let dir = typed(kind, "id", "0,");
        dir.pipe("update t", &text).exits(2, &words);
        dir.pipe(&format!("update t {option} {choice}"), &text).ok();
        assert_eq!(column(&dir), [plain]);
        if let Some(other) = other {
            let dir = typed(kind, "id", "0,");
            dir.pipe("update t", csv(';', &[cell, other])).ok();
            assert_eq!(column(&dir)[0], plain);
        }
        if kind != "float64" {
            let dir = typed(kind, "x", &format!("0,{plain}"));
            let run = dir.pipe("join t --on x --how anti", &text);
            assert_eq!(run.exits(2, &words).text(), "id;x\n");
            let join = format!("join t --on x --how semi {option} {choice}");
            assert_eq!(dir.pipe(&join, &text).ok().text(), text);
            dir.run(&format!("get t {cell}")).exits(2, &words[1..]);
            dir.run(&format!("get t {cell} {option} {choice}")).ok();
        }
    }
}

#[test]
fn a_cell_that_contradicts_a_reading_is_an_error_however_late() {
    let dir = typed("float64", "id", "0,");
    let mut cells = vec!["1.234"; 60_000];
    cells.push("12,5");
    dir.pipe("update t", csv(',', &cells))
        .exits(2, &["line 2:", "--decimal-mark"]);
    dir.pipe("update t --decimal-mark comma", csv(',', &["12.5"]))
        .exits(2, &["line 2:", "does not fit"]);
    dir.pipe("update t", csv(',', &cells[..1])).ok();
    assert_eq!(column(&dir), ["1.234"]);
    let dir = typed("date", "id", "0,");
    dir.pipe(
        "update t",
        csv(',', &["25/3/2024", "3/25/2024", "4/3/2024"]),
    )
    .exits(2, &["line 4:", "--date-order"]);
    dir.pipe("build bytes --date-order dmy", "a\tb\n")
        .exits(2, &["only to tables"]);
}

#[test]
fn a_type_is_given_and_a_bad_cell_is_named() {
    let uuid = "abababab-abab-abab-abab-abababababab";
    for (kind, arrow, good, bad) in [
        ("bool", "Boolean", "true", "2"),
        ("uint8", "UInt8", "255", "256"),
        ("int", "Int64", "-7", "1.5"),
        ("float32", "Float32", "NaN", "1e99"),
        ("decimal(3,2)", "Decimal128(3, 2)", "-9.99", "1.005"),
        ("date", "Date32", "2024-02-29", "2023-02-29"),
        (
            "timestamp",
            "Timestamp(µs)",
            "2024-01-31T12:00:00.000001",
            "2024-01-31 12:00Z",
        ),
        ("uuid", "FixedSizeBinary(16)", uuid, "abab"),
    ] {
        let dir = typed(kind, "id", &format!("0,{good}\n1,\n2,NA"));
        assert_eq!(column(&dir), [good, "", ""]);
        assert_eq!(
            dir.run("stat t --json").ok().json()["table"]["columns"][1]["type"],
            arrow
        );
        let build = format!("build t --table --key id --type X={kind}");
        dir.pipe(&build, csv(',', &[good, bad]))
            .exits(2, &["line 3:", "\"x\"", bad]);
    }
    let dir = Dir::new();
    let build = |options| {
        dir.pipe(
            &format!("build t --table --key id {options}"),
            "id\n1\n\"\"\nNA\n",
        )
    };
    build("--type id=int").exits(2, &["line 4:", "has a null"]);
    build("--type id=date").exits(2, &["line 2:", "count of days"]);
    build("--type id=number").exits(2, &["int8 to int64"]);
    build("--type di=int").exits(2, &["no column \"di\""]);
    build("--type id=int --type id=date").exits(2, &["twice"]);
    let line = r#"{"id":1,"day":"25 Mar 2024","price":19.990}"#;
    dir.pipe(
        "build t --table --key id --type day=date --type price=decimal(9,2)",
        line,
    )
    .ok();
    assert_eq!(
        dir.run("get t 1").ok().text(),
        "{\"id\":1,\"day\":\"2024-03-25\",\"price\":19.99}\n"
    );
}

#[test]
fn the_first_values_of_a_column_set_its_type() {
    let dir = Dir::new();
    dir.pipe(
        "build t --table --key id",
        r#"{"id":1,"n":null,"l":[],"s":{"a":null}}"#,
    )
    .ok();
    let row = r#"{"id":2,"n":1.5,"l":[7],"s":{"a":true}}"#;
    dir.pipe("update t", row).ok();
    assert_eq!(dir.run("get t 2").ok().text().trim(), row);
    dir.pipe("update t", r#"{"id":3,"n":"1,5","l":["1 234"],"s":null}"#)
        .ok();
    assert_eq!(
        dir.run("get t 3").ok().json(),
        json!({"id": 3, "n": 1.5, "l": [1234], "s": null})
    );
    dir.pipe("update t", r#"{"id":3,"n":null,"l":["x"],"s":null}"#)
        .exits(2, &["line 1:", "\"l\""]);

    let dir = typed("float64", "id", "0,");
    dir.pipe("update t", csv(',', &["1.5", "1.5x"]))
        .exits(2, &["line 3:"]);
    dir.pipe("update t", csv(',', &["Oslo", "NA"])).ok();
    assert_eq!(column(&dir), ["Oslo", "NA"]);
    typed("date", "id", "0,")
        .pipe("update t", csv(',', &["Oslo"]))
        .exits(2, &["line 2:"]);
}

#[test]
fn a_key_may_lie_within_an_object() {
    let dir = Dir::new();
    let line = |id| format!("{{\"user\":{{\"id\":{id}}}}}\n");
    dir.pipe("build t --table --key user.id", line(7)).ok();
    dir.pipe("update t", line(8)).ok();
    assert_eq!(
        dir.run("get t 8").ok().json(),
        json!({"user": {"id": 8}, "user.id": 8})
    );
    if cfg!(feature = "parquet") {
        dir.pipe(
            "build all --table --key n",
            "{\"n\":1,\"user\":{\"id\":7}}\n",
        )
        .ok();
        dir.write(
            "in.parquet",
            dir.run("dump all --format parquet").ok().stdout,
        );
        dir.run("build t in.parquet --table --key user.id").ok();
        dir.run("join t in.parquet --on user.id --columns n --as m -o out.parquet")
            .ok();
        dir.run("build out out.parquet --table --key n").ok();
        assert_eq!(
            dir.run("get out 1").ok().json(),
            json!({"n": 1, "user": {"id": 7}, "m": 1})
        );
    }
}

#[test]
fn columns_need_no_names() {
    let dir = Dir::new();
    dir.pipe("build t --table --key id", ",id,,v\n0,a,x,1\n")
        .ok();
    dir.pipe("update t", ",id,,v\n1,b,y,2\n").ok();
    let joined = dir.pipe("join t --on id", ",id\n5,b\n").ok().text();
    assert_eq!(joined, ",id,\"\",column_3,v\n5,b,1,y,2\n");
}

#[test]
fn a_key_that_is_too_long_is_named_by_its_line() {
    let (dir, half) = (Dir::new(), "k".repeat(600_000));
    let words = ["line 2:", "shorten"];
    let json = format!("{{\"id\":\"a\"}}\n{{\"id\":\"{half}{half}\"}}\n");
    dir.pipe("build t --table --key id", &json).exits(2, &words);
    dir.pipe(
        "build t --table --key a --key b",
        format!("a\tb\n{half}\t{half}\n"),
    )
    .exits(2, &words);
    dir.pipe("build t --table --key id", "id\na\n").ok();
    dir.pipe("update t", &json).exits(2, &words);
}

#[test]
fn padding_and_a_total_are_no_part_of_a_table() {
    let dir = Dir::new();
    let text = "id, name, n\n1, \" Eva, E\", 5\n2, Al , 6\nTotal, , 11\n";
    dir.pipe("build t --table --key id --type n=int", text)
        .exits(0, &["line 4: passed over"]);
    assert_eq!(dir.run("stat t --json").ok().json()["keys"], 2);
    let joined = dir
        .pipe("join t --on id", "k, id\na, 1\nb, 2, \n")
        .ok()
        .text();
    assert_eq!(
        joined,
        "k, id, name, n\na, 1, \" Eva, E\", 5\nb, 2, Al, 6\n"
    );
}

#[cfg(feature = "parquet")]
#[test]
fn only_a_table_is_dumped_as_parquet() {
    let dir = Dir::new();
    dir.pipe("build bytes", "a\tb\n").ok();
    dir.run("dump bytes --format parquet")
        .exits(2, &["not a table"]);
    dir.run("get bytes --keys - --format parquet")
        .exits(2, &["possible values"]);
}
