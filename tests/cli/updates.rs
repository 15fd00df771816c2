//! `update`, `history`, `restore`, and `compact` on shards.

use serde_json::{Value, json};

use crate::support::{Dir, numbered, records, sorted};

fn shards() -> Dir {
    let dir = Dir::new();
    dir.pipe("build index --shards 3", numbered(600)).ok();
    dir
}

fn counts(report: Value) -> Value {
    json!([
        report["added"],
        report["replaced"],
        report["removed"],
        report["generation"]
    ])
}

#[test]
fn updating_going_back_and_compacting() {
    let dir = shards();
    dir.write("gone", "key2\nabsent\n");
    dir.write("new.csv", "k,v\nkey1,one\nfresh,two\n");
    let report =
        dir.run("update index new.csv --key k --value v --delete gone --meta day=2 --json");
    assert_eq!(counts(report.ok().json()), json!([1, 1, 1, 2]));
    assert_eq!(
        dir.pipe("get index --keys -", "key1\nkey2\nfresh\n")
            .ok()
            .text(),
        "key1\tone\nfresh\ttwo\n"
    );
    let stat = dir.run("stat index --json").ok().json();
    assert!(stat["generation"] == 2 && stat["deltas"] != 0 && stat["metadata"]["day"] == "2");

    // Standard input is the list, or is not read at all.
    assert_eq!(
        counts(
            dir.pipe("update index --delete - --json", "key3\n")
                .ok()
                .json()
        ),
        json!([0, 0, 1, 3])
    );
    assert_eq!(
        counts(
            dir.pipe("update index --delete gone --json", "a\tb\n")
                .exits(0, &["standard input is not read"])
                .json()
        ),
        json!([0, 0, 0, 3])
    );
    dir.pipe("update index", "+1,1:a->b\n\n").ok();
    dir.run("restore index 2").ok();
    assert_eq!(dir.run("get index key3").ok().text(), "value3\n");
    let history = dir.run("history index --json").ok().text();
    let last: Value = serde_json::from_str(history.lines().nth(4).unwrap()).unwrap();
    assert!(last["origin"] == "restore" && last["time"].as_str().unwrap().ends_with('Z'));

    let before = dir.records("index");
    dir.run("compact index --keep 0 --keep-for 0s")
        .exits(0, &["removed generations 1 to 5"]);
    assert_eq!(dir.run("history index").ok().text().lines().count(), 2);
    assert!(dir.records("index") == before && dir.path("index").read_dir().unwrap().count() == 5);
}

#[test]
fn bad_input_changes_nothing() {
    let dir = shards();
    dir.write("gone", "key1\n");
    dir.store("live", &records(&[]));
    dir.run("freeze index file").ok();
    dir.pipe("update index - --delete gone", "key1\tx\n")
        .exits(2, &["\"key1\" is both"]);
    dir.pipe("update index", "a\t1\nno tab\n")
        .exits(2, &["line 2"]);
    dir.pipe("update index --on-duplicate error", "a\t1\na\t2\n")
        .exits(2, &["duplicate key"]);
    dir.pipe("update index --delete -", "key1\tvalue1\n")
        .exits(2, &["line 1"]);
    dir.run("update index - --delete -").exits(2, &["the same"]);
    dir.run("update index --keep-for soon")
        .exits(2, &["--keep-for"]);
    dir.run("update live").exits(2, &["live index"]);
    dir.run("update nowhere").exits(4, &["check the path"]);
    dir.run("restore index 7").exits(2, &["no generation 7"]);
    dir.run("history file").exits(2, &["single file"]);
    dir.run("compact live --keep 1").exits(2, &["sharded"]);
    let updater = hidx::Updater::open(dir.path("index")).unwrap();
    dir.pipe("update index", "a\t1\n")
        .exits(4, &["locked", "--wait"]);
    assert_eq!(hidx::history(dir.path("index")).unwrap().len(), 1);

    let mut waiting = dir.command("update index --delete gone --wait");
    let mut waiting = waiting.stdin(std::process::Stdio::null()).spawn().unwrap();
    std::io::Read::read_exact(waiting.stderr.as_mut().unwrap(), &mut [0; 9]).unwrap();
    drop(updater);
    assert!(waiting.wait().unwrap().success() && dir.records("index").len() == 599);
    assert_eq!(
        dir.pipe("update file --json", "a\t1\n").ok().json()["rewritten"],
        1
    );
}

#[test]
fn an_update_that_waited_goes_on_from_the_file_that_it_waited_for() {
    let dir = Dir::new();
    dir.pipe("build file --meta source=crm", "a\t1\n").ok();
    dir.write("more", "c\t3\n");
    let mut first = hidx::Updater::open(dir.path("file")).unwrap();
    let mut second = dir.spawn("update file more --wait");
    std::io::Read::read_exact(second.stderr.as_mut().unwrap(), &mut [0; 9]).unwrap();
    first.insert("b", "2").unwrap();
    first.finish().unwrap();
    assert!(second.wait().unwrap().success());
    let all = records(&[("a", "1"), ("b", "2"), ("c", "3")]);
    assert_eq!(dir.records("file"), all);
    assert!(dir.run("stat file").ok().text().contains("crm"));
}

#[test]
fn an_update_may_begin_while_a_file_is_replaced() {
    let dir = Dir::new();
    dir.pipe("build file --meta source=crm", "a\t1\n").ok();
    let add = |key: String| loop {
        match hidx::Updater::open(dir.path("file")) {
            Err(hidx::Error::Locked { .. }) => {}
            updater => {
                let mut updater = updater.unwrap();
                updater.insert(&key, "").unwrap();
                return updater.finish().map(drop).unwrap();
            }
        }
    };
    std::thread::scope(|scope| {
        for thread in 0..4 {
            scope.spawn(move || (0..25).for_each(|n| add(format!("{thread} {n}"))));
        }
    });
    assert_eq!(dir.records("file").len(), 101);
}

#[cfg(feature = "table")]
#[test]
fn text_is_read_as_a_tables_types() {
    use std::sync::Arc;

    use hidx::table::arrow_array::*;
    use hidx::table::arrow_schema::DataType;

    let dir = Dir::new();
    let price = Decimal128Array::from(vec![150, -5]).with_data_type(DataType::Decimal128(9, 2));
    let seen = TimestampMillisecondArray::from(vec![Some(1), None]).with_timezone("Europe/Oslo");
    let rows = crate::tables::batch(vec![
        ("id", Arc::new(Int32Array::from(vec![1, 2]))),
        ("name", Arc::new(StringArray::from(vec!["Ada", ""]))),
        ("price", Arc::new(price)),
        ("seen", Arc::new(seen)),
        ("day", Arc::new(Date32Array::from(vec![19_000, -1]))),
        ("at", Arc::new(Time64MicrosecondArray::from(vec![1, 2]))),
        (
            "took",
            Arc::new(DurationMillisecondArray::from(vec![-1500, 0])),
        ),
        (
            "share",
            Arc::new(Float32Array::from(vec![0.1, f32::INFINITY])),
        ),
        ("is", Arc::new(BooleanArray::from(vec![Some(true), None]))),
    ]);
    crate::tables::store(&dir, "table", &rows);
    let dump = || crate::support::sorted(&dir.run("dump table").ok().text());
    let before = dump();
    dir.write(
        "all.csv",
        dir.run("dump table --format csv --raw").ok().stdout,
    );
    dir.write("one.jsonl", &before[0]);
    assert_eq!(
        dir.run("update table all.csv --json").exits(0, &[]).json()["replaced"],
        2
    );
    assert_eq!(
        dir.run("update table one.jsonl --json")
            .exits(0, &[])
            .json()["replaced"],
        1
    );
    assert_eq!(dump(), before);

    let header = "id,name,price,seen,day,at,took,share,is";
    let update = |row: &str| dir.pipe("update table --format csv", format!("{header}\n{row}\n"));
    update("x,,,,,,,,").exits(2, &["\"id\" has \"x\""]);
    update(",a,,,,,,,").exits(2, &["\"id\" has a null"]);
    update("3,,cheap,,,,,,").exits(2, &["\"price\" has \"cheap\""]);
    update("3,,,2024-01-01 12:00:00,,,,,").exits(2, &["\"seen\"", "+01:00"]);
    dir.pipe("update table --format csv", "id,name\n3,Cy\n")
        .exits(2, &["no column \"price\""]);
    dir.pipe("update table --key name", "")
        .exits(2, &["the key [\"id\"]"]);
    dir.write("gone.csv", "why,id\nleft,2.0\n");
    let run = dir.pipe(
        "update table - --format csv --delete gone.csv --json",
        format!("{header},more\n9999999999,,2e1,,,,,,,x\n"),
    );
    assert_eq!(counts(run.exits(0, &[]).json()), json!([1, 0, 1, null]));
    let row = dir.run("get table 9999999999").ok().json();
    assert!(row["price"] == 20.0 && row["more"] == "x" && dump()[0].ends_with("\"more\":null}"));
}

#[cfg(feature = "table")]
#[test]
fn an_object_may_leave_out_a_field_and_a_new_column_is_announced() {
    let dir = Dir::new();
    dir.write("all.jsonl", r#"{"id":1,"at":{"x":1,"y":2}}"#);
    dir.run("build table all.jsonl --table --key id").ok();
    dir.pipe("update table --format jsonl", r#"{"id":1,"at":{"y":3}}"#)
        .ok();
    assert!(
        dir.run("get table 1")
            .ok()
            .text()
            .contains(r#"{"x":null,"y":3}"#)
    );
    dir.pipe("update table --format jsonl", r#"{"id":1,"at":{"z":3}}"#)
        .exits(2, &["\"at\""]);
    dir.pipe(
        "update table --format jsonl",
        r#"{"id":2,"at":null,"note":"new"}"#,
    )
    .exits(0, &["new column, \"note\""]);
}

#[cfg(feature = "table")]
#[test]
fn json_that_shows_no_type_fits_any() {
    let dir = Dir::new();
    dir.write("all.jsonl", r#"{"id":1,"of":[{"x":1}],"at":{"tags":[2]}}"#);
    dir.run("build table all.jsonl --table --key id").ok();
    let update = |row: &str| dir.pipe("update table --format jsonl", row);
    let bare = r#"{"id":1,"of":[],"at":{"tags":null}}"#;
    update(bare).ok();
    assert_eq!(dir.run("get table 1").ok().text().trim(), bare);
    update(r#"{"id":1,"of":["x"],"at":null}"#).exits(2, &["\"of\"", "correct it"]);
}

#[cfg(feature = "table")]
#[test]
fn a_header_may_be_spelled_otherwise_or_left_out() {
    let dir = Dir::new();
    dir.write("all.csv", "name,id\nAda,1\nBob,2\nCy,3\n");
    dir.run("build table all.csv --table --key id").ok();
    let update = |options: &str, text: &str| dir.pipe(&format!("update table {options}"), text);
    update("", "ID,Name \n1,Al\n").ok();
    update("--no-header", "Di,4\n").ok();
    update("--no-header", "Ed,5,x\n").exits(2, &["3 columns"]);
    update("", ",id,name\n0,5,Ed\n").exits(2, &["has no name"]);
    update("--delete -", "2\n").exits(2, &["add a header, or give --no-header"]);
    update("--delete - --no-header", "2\n").ok();
    update("--delete -", "Id\n3\n").ok();
    let rows = crate::support::sorted(&dir.run("dump table --format csv").ok().text());
    assert_eq!(rows, ["Al,1", "Di,4", "name,id"]);
}

#[test]
fn an_update_reads_as_the_build_did() {
    let usual = "price,name,sku\n2,tea,A1\n";
    // The build's file and options, and the same for the update.
    for (built, updated) in [
        (
            ("a.csv", usual, "--key sku --value price"),
            ("b.csv", "price,name,sku\n9,x,A1\n", ""),
        ),
        (
            ("a.csv", usual, "--key 3 --value 1"),
            ("b.csv", "SKU;Price\nA1;9\n", ""),
        ),
        (
            ("a.csv", usual, "--key 3 --value 1"),
            ("b.csv", "cost,name,id\n9,x,A1\n", ""),
        ),
        (
            ("a.csv", usual, "--key sku --value price"),
            ("b.csv", "cost,sku\n9,A1\n", "--value cost"),
        ),
        (
            ("a.csv", usual, "--key sku --value price"),
            ("b.csv", "9,x,A1\n", "--no-header"),
        ),
        (
            ("a.csv", usual, "--key sku --value price"),
            ("b.csv", "key,value\nA1,9\n", ""),
        ),
        (
            ("a.csv", usual, "--key sku --value price"),
            ("b.jsonl", "{\"price\":9,\"sku\":\"A1\"}\n", ""),
        ),
        (
            ("a.csv", usual, "--key sku --value price"),
            ("b.txt", "price,sku\n9,A1\n", ""),
        ),
        (
            ("a.csv", usual, "--key sku --value price"),
            ("b.txt", "A1\t9\n", ""),
        ),
        (
            ("a.csv", "sku,price\nA1,2\n", ""),
            ("b.csv", "price,sku\n9,A1\n", ""),
        ),
        (
            ("a.csv", "2,A1\n", "--no-header --key 2 --value 1"),
            ("b.csv", "9,A1\n", ""),
        ),
        (
            ("a.csv", "2,A1\n", "--no-header --key 2 --value 1"),
            ("b.csv", "p,s\n9,A1\n", "--key s"),
        ),
        (
            ("a.csv", "A1,2\n", "--no-header"),
            ("b", "A1,9\n", "--format csv --snapshot"),
        ),
        (
            ("a.csv", "2;A1\n", "--no-header --delimiter ; --key 2"),
            ("b.csv", "key,value\nA1,9\n", "--snapshot"),
        ),
        (
            ("a.csv", usual, "--key sku --value price --delimiter ,"),
            ("b.tsv", "price\t\"SKU\"\r\n9\tA1\r\n", "--snapshot"),
        ),
        (
            (
                "a.tsv",
                "price\tsku\n2\tA1\n",
                "--format csv --key sku --value price",
            ),
            ("b.tsv", "price\tsku\n9\tA1\n", ""),
        ),
        (
            (
                "a.txt",
                "{\"a\":2,\"b\":\"A1\"}\n",
                "--format jsonl --key b --value a",
            ),
            ("b.txt", "{\"a\":9,\"b\":\"A1\"}\n", ""),
        ),
        (
            ("a.txt", "4131\t32\n", "--hex"),
            ("b.txt", "4131\t39\n", ""),
        ),
    ] {
        let dir = Dir::new();
        dir.write(built.0, built.1);
        dir.write(updated.0, updated.1);
        dir.run(&format!("build first {} {}", built.0, built.2))
            .exits(0, &[]);
        dir.run("freeze first prices --shards 2").ok();
        dir.run(&format!("update prices {} {}", updated.0, updated.2))
            .exits(0, &[]);
        assert_eq!(
            dir.records("prices"),
            records(&[("A1", "9")]),
            "{built:?} {updated:?}"
        );
        assert_eq!(
            dir.run("stat prices --json").ok().json()["metadata"],
            json!({})
        );
    }
}

#[test]
fn an_update_does_not_guess_its_columns() {
    let dir = Dir::new();
    dir.write("all.csv", "sku,name,price\nA1,tea,2.50\n");
    dir.run("build prices all.csv --key sku --value price").ok();
    dir.pipe("update prices", "sku,name,cost\nA1,tea,3\n")
        .exits(2, &["no column \"price\""]);
    dir.pipe("update prices --snapshot", "sku\tprice\n")
        .exits(2, &["is empty"]);
    dir.pipe("build two --format csv", "sku,price\nA1,2\n").ok();
    dir.pipe("update two --snapshot", "Error,12541\nno,listener\n")
        .exits(2, &["no column \"sku\""]);
    dir.pipe("build plain", "A1\t2\n").ok();
    dir.run("update plain all.csv")
        .exits(2, &["give --key and --value"]);
    assert_eq!(dir.records("prices"), records(&[("A1", "2.50")]));
}

#[test]
fn snapshots_differences_and_earlier_generations() {
    let dir = Dir::new();
    dir.pipe("build index --shards 2 --keep 5", "a\t1\nb\t2\nc\t3\n")
        .ok();
    let report = dir.pipe(
        "update index --snapshot --json",
        "a\t1\nb\tb\"two\\n\"\nd\t4\n",
    );
    assert_eq!(counts(report.ok().json()), json!([1, 1, 1, 2]));
    dir.pipe("update index --snapshot", "")
        .exits(2, &["snapshot is empty"]);
    dir.pipe("update index --snapshot --format csv", "k,v\n")
        .exits(2, &["snapshot is empty"]);
    dir.run("update index --snapshot --delete -")
        .exits(2, &["cannot be used with"]);
    let diff = |arguments: &str| sorted(&dir.run(&format!("diff index {arguments}")).ok().text());
    assert_eq!(
        diff("1 2"),
        ["+\tb\tb\"two\\n\"", "+\td\t4", "-\tb\t2", "-\tc\t3"]
    );
    assert_eq!(
        diff("1 --json")[0],
        r#"{"old":[],"new":[{"key":"d","value":"4"}]}"#
    );
    assert!(diff("2 2").is_empty());
    dir.run("diff index 1 3").exits(2, &["no generation 3"]);

    dir.write("rows.csv", "k\nc\n");
    for (command, expected) in [
        ("get index c", "3\n"),
        ("dump index", "c\t3\n"),
        ("join index rows.csv --on k", "c,3\n"),
        ("stat index --json", "\"generation\":1"),
        ("verify index", "ok"),
        ("repair index saved", "3 keys"),
        ("freeze index frozen", ""),
        ("thaw index thawed", ""),
    ] {
        dir.run(&format!("{command} --generation 9")).exits(2, &[]);
        let text = dir.run(&format!("{command} --generation 1")).ok().text();
        assert!(text.contains(expected), "{command}: {text}");
    }
    let first = records(&[("a", "1"), ("b", "2"), ("c", "3")]);
    assert!(
        ["saved", "frozen", "thawed"]
            .iter()
            .all(|it| dir.records(it) == first)
    );
    dir.pipe("build index --shards 2 --keep 1 --keep-for 0s", "a\t1\n")
        .exits(0, &["removed generation 1"]);
}

#[test]
fn repair_lists_the_keys_that_may_be_stale() {
    let dir = shards();
    dir.pipe("update index", "key1\tnew\n").ok();
    let mut files = dir.path("index").read_dir().unwrap().map(|it| it.unwrap());
    let pack = files.find(|it| it.file_name().to_str().unwrap().starts_with("pack"));
    std::fs::remove_file(pack.unwrap().path()).unwrap();
    let text = dir
        .run("repair index saved")
        .exits(0, &["out of date"])
        .text();
    assert!(text.contains("changes of generation 2") && text.contains("saved.stale"));
    let stale = dir.run("get saved --keys saved.stale").ok().text();
    assert!(stale.contains("key1\tvalue1\n") && stale.lines().count() < 300);
}

#[cfg(feature = "table")]
#[test]
fn a_table_is_updated_from_files_like_that_of_its_build() {
    let dir = Dir::new();
    let file = |rows: &str| dir.write("day.csv", format!("id;day;price;spare\n{rows}"));
    file("1;04/03/2024;1,5;x\n2;05/03/2024;2;x\n3;06/03/2024;3;x\n");
    let options = "--table --key id --value day --value price --date-order dmy --shards 2";
    let types = "--type id=int64 --type day=date --type price=decimal(4,1)";
    dir.run(&format!("build index day.csv {options} {types}"))
        .ok();
    file("1;04/03/2024;1,5;y\n2;07/03/2024;2;y\n");
    assert_eq!(
        counts(
            dir.run("update index day.csv --snapshot --json")
                .ok()
                .json()
        ),
        json!([0, 1, 1, 2])
    );
    let expected = [
        "+\t{\"id\":2,\"day\":\"2024-03-07\",\"price\":2.0}",
        "-\t{\"id\":2,\"day\":\"2024-03-05\",\"price\":2.0}",
        "-\t{\"id\":3,\"day\":\"2024-03-06\",\"price\":3.0}",
    ];
    assert_eq!(sorted(&dir.run("diff index 1 2").ok().text()), expected);
    file("4;08/03/2024;12,25;z\n");
    dir.run("update index day.csv").ok();
    assert!(dir.run("get index 1").ok().text().contains("1.50"));
    assert!(dir.run("get index 4").ok().text().contains("12.25"));
}

#[cfg(feature = "table")]
#[test]
fn the_decimal_comma_of_a_build_does_not_misread_a_dump() {
    let dir = Dir::new();
    dir.write("day.csv", "id;price\n1;1,234\n");
    let options = "--table --key id --type price=decimal(9,3) --decimal-mark comma";
    dir.run(&format!("build index day.csv {options}")).ok();
    let price = || dir.run("get index 1").ok().text();
    let dump = dir.run("dump index --format csv --raw").ok().text();
    dir.pipe("update index", &dump).exits(2, &["two ways"]);
    for (rows, expected) in [
        ("id;price\n1;2,500\n", ":2.500"),
        ("id;price\n1;2.500\n", ":2500.000"),
        ("id,price\n1,\"3,500\"\n", ":3.500"),
        ("id,price\n1,4.500\n2,0.25\n", ":4.500"),
    ] {
        dir.pipe("update index", rows).ok();
        assert!(price().contains(expected), "{rows}");
    }
}

#[test]
fn a_lost_manifest_leads_to_a_repair_that_forgets_nothing() {
    let dir = Dir::new();
    dir.pipe("build index --format csv --shards 2", "sku,price\nA1,1\n")
        .ok();
    std::fs::remove_file(dir.path("index/manifest")).unwrap();
    dir.run("get index A1")
        .exits(3, &["lost its manifest", "hidx repair"]);
    dir.run("repair index saved").exits(0, &[]);
    dir.pipe("update saved", "price,sku\n2,A1\n").ok();
    assert_eq!(dir.records("saved"), records(&[("A1", "2")]));
}
