//! `join` on an index that is no table.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use crate::support::{Dir, Run, awkward, gzip, numbered, records};

fn dir() -> Dir {
    let dir = Dir::new();
    let text = "a\tone\nb\ttwo\nb\tdeux\n7\tseven\nb\"\"\tempty\nb\"a\\tx\"\tboth\n";
    dir.pipe("build index --on-duplicate all", text)
        .exits(0, &[]);
    dir
}

#[track_caller]
fn joins(file: &str, options: &str, input: &str, expected: &str) {
    let dir = dir();
    dir.write(file, input);
    let run = dir.run(&format!("join index {file} {options}"));
    assert_eq!(run.exits(0, &[]).text(), expected);
}

#[test]
fn the_four_kinds() {
    let input = "n,k\n1,b\n2,x\n3,\n4,a\n";
    for (how, expected) in [
        ("left", "n,k,value\n1,b,two\n1,b,deux\n2,x,\n3,,\n4,a,one\n"),
        ("inner", "n,k,value\n1,b,two\n1,b,deux\n4,a,one\n"),
        ("semi", "n,k\n1,b\n4,a\n"),
        ("anti", "n,k\n2,x\n3,\n"),
    ] {
        let options = format!("--on k --how {how}");
        joins("in.csv", &options, input, expected);
        let tabs = |text: &str| text.replace(',', "\t");
        joins("in.tsv", &options, &tabs(input), &tabs(expected));
        // With no name to go by, the content tells.
        joins("in", &options, input, expected);
        joins("in", &options, &tabs(input), &tabs(expected));
    }
}

#[test]
fn csv_keeps_its_cells_and_its_dialect() {
    #[rustfmt::skip]
    let cases = [
        ("", "\"k\";\"n\"\r\n\"a\";1,50\r\n7;\"x\r\n\"\"y\"\"\"\r\n",
             "\"k\";\"n\";value\r\n\"a\";1,50;one\r\n7;\"x\r\n\"\"y\"\"\";seven\r\n"),
        ("", "k|n\ra|=1+1\r7| 007 ", "k|n|value\ra|=1+1|one\r7| 007 |seven\r"),
        ("", "\u{feff}sep=;\nk;n\na;1\n", "\u{feff}sep=;\nk;n;value\na;1;one\n"),
        ("", "Report\n\nk,n\na,1\n\n7,2\n", "Report\n\nk,n,value\na,1,one\n\n7,2,seven\n"),
        ("--comment #", "# x\nk,n\n# \"y\na,1\n#z", "# x\nk,n,value\n# \"y\na,1,one\n#z\n"),
        // The new cells stay under their name.
        ("", "k,n,\na,1\n7,2,,\"\",\n", "k,n,,value\na,1,,one\n7,2,,seven\n"),
        // Rows of nulls are rows, and only quotes make the empty key.
        ("", "k,n\n,\n\"\",1\n", "k,n,value\n,,\n\"\",1,empty\n"),
        ("", "K\na\n\n7\n", "K,value\na,one\n,\n7,seven\n"),
        ("--as price", "k,value\n", "k,value,price\n"),
        ("--prefix its_", "k,value", "k,value,its_value\n"),
        ("--on j", "j,k\nx,a\n,a\n", "j,k,value\nx,a,both\n,a,\n"),
        ("--delimiter e", "ken\nae1\n", "kene\"value\"\nae1e\"one\"\n"),
    ];
    for (options, input, expected) in cases {
        joins("in.csv", &format!("--on k {options}"), input, expected);
    }
    joins(
        "in.csv",
        "--on 2 --no-header",
        "1,a\n2,x\n",
        "1,a,one\n2,x,\n",
    );
}

#[test]
fn tsv_has_byte_strings_unless_it_was_saved_with_quotes() {
    let plain = "k\tn\nb\"a\\tx\"\t\"5\" nail\n";
    joins(
        "in.tsv",
        "--on k",
        plain,
        "k\tn\tvalue\nb\"a\\tx\"\t\"5\" nail\tboth\n",
    );
    let quoted = "\"k\"\tn\n\"a\"\t\"x\ty\nz\"\n";
    joins(
        "in.tsv",
        "--on k",
        quoted,
        "\"k\"\tn\tvalue\n\"a\"\t\"x\ty\nz\"\tone\n",
    );
    joins(
        "in.tsv",
        "--on k --delimiter ;",
        "k;n\na;1\n",
        "k;n;value\na;1;one\n",
    );
    joins("in.tsv", "--on k", "k\na\n", "k\tvalue\na\tone\n");
    dir()
        .pipe("join index --on 1 --format tsv", quoted)
        .exits(2, &["line 2:", "--format csv"]);
}

#[test]
fn jsonl_keeps_its_fields_as_written() {
    let input = "{\"n\": 1.50e0, \"k\": \"\\u0061\" } \r\n\n{}\n{\"k\":7,\"f\":NaN}\n{\"k\":null}";
    let expected = "{\"n\": 1.50e0, \"k\": \"\\u0061\",\"value\":\"one\" } \r\n\n{\"value\":null}\n\
                    {\"k\":7,\"f\":NaN,\"value\":\"seven\"}\n{\"k\":null,\"value\":null}\n";
    joins("in.jsonl", "--on k", input, expected);
    joins("in", "--on k", input, expected);
    joins("in", "--on k --how anti", input, "\n{}\n{\"k\":null}\n");
    let nested = "{\"u\":{\"k\":\"b\"}}\n";
    joins("in", "--on u.k --how semi", nested, nested);
}

#[test]
fn any_value_stays_one_cell_and_stays_text() {
    let dir = Dir::new();
    let values: Vec<_> = awkward().into_values().collect();
    let numbered = (0..).map(|n: u32| n.to_string().into_bytes());
    let stored = numbered.zip(values.clone()).collect();
    dir.store("index", &stored);
    let keys: String = (0..values.len()).map(|n| format!("{n}\n")).collect();
    let objects = keys.lines().map(|n| format!("{{\"key\":{n}}}\n"));
    for (join, build, input) in [
        (
            "--format csv --raw --on key",
            "--format csv --encoding bytes",
            format!("key\n{keys}"),
        ),
        ("--format tsv --no-header --on 1", "", keys.clone()),
        ("--on key", "--format jsonl", objects.collect()),
    ] {
        let joined = dir.pipe(&format!("join index {join}"), input).ok().stdout;
        dir.pipe(&format!("build copy {build}"), joined)
            .exits(0, &[]);
        assert!(dir.records("copy") == stored, "{join}");
    }
    dir.store(
        "risky",
        &records(&[("a", "=1+1"), ("b", "\x1b"), ("c", ""), ("d", "-5")]),
    );
    let run = dir.pipe("join risky --on k --as @x", "k\na\nb\nc\nd\n");
    let expected = "k,'@x\na,'=1+1\nb,\"b\"\"\\x1b\"\"\"\nc,\"\"\nd,-5\n";
    assert_eq!(run.exits(0, &["--raw"]).text(), expected);
}

#[test]
fn other_encodings_come_out_as_utf_8() {
    let dir = Dir::new();
    dir.store("index", &records(&[("é", "€")]));
    let utf16 = "\u{feff}k\né\n".encode_utf16().flat_map(u16::to_le_bytes);
    let run = dir.pipe("join index --on k", gzip(&utf16.collect::<Vec<_>>()));
    assert_eq!(run.exits(0, &["UTF-16LE"]).text(), "\u{feff}k,value\né,€\n");
    dir.pipe("join index --on k", b"k\n\xe9\n")
        .exits(2, &["line 2:", "--encoding"]);
    let run = dir.pipe("join index --on k --encoding latin1", b"k\n\xe9\n");
    assert_eq!(run.exits(0, &["UTF-8"]).text(), "k,value\né,€\n");
}

#[test]
fn many_rows_keep_their_order_up_to_a_bad_one() {
    let dir = Dir::new();
    dir.pipe("load live", numbered(20_000)).ok();
    dir.run("freeze live sharded --shards 3 --compress").ok();
    let keys = || (0..60_000).map(|n: u64| n * 7919 % 30_000);
    let input: String = keys().map(|n| format!("\"{n}\n\",key{n}\r\n")).collect();
    let row = |n| match n {
        ..20_000 => format!("\"{n}\n\",key{n},value{n}\r\n"),
        _ => format!("\"{n}\n\",key{n},\r\n"),
    };
    let expected = format!("n,k,value\r\n{}", keys().map(row).collect::<String>());
    for index in ["live", "sharded --preload"] {
        let command = format!("join {index} --on k");
        assert!(dir.pipe(&command, format!("n,k\r\n{input}")).ok().text() == expected);
        let run = dir.pipe(&command, format!("n,k\r\n{input}1,2,3\r\n{input}"));
        assert!(run.exits(2, &["line 120002:", "cells"]).text() == expected);
    }
}

#[test]
fn each_object_is_answered_before_the_next_is_sent() {
    let dir = dir();
    let mut child = dir.spawn("join index --on k");
    let mut stdin = child.stdin.take().unwrap();
    let stdout = BufReader::new(child.stdout.take().unwrap());
    let (sender, answers) = mpsc::channel();
    thread::spawn(move || {
        stdout
            .lines()
            .try_for_each(|line| sender.send(line.unwrap()))
    });
    for _ in 0..3 {
        stdin.write_all(b"{\"k\":7}\n").unwrap();
        let answer = answers.recv_timeout(Duration::from_secs(60)).unwrap();
        assert_eq!(answer, r#"{"k":7,"value":"seven"}"#);
    }
    stdin.write_all(b"{\n").unwrap();
    Run::wait(child).exits(2, &["line 4:"]);
}

#[test]
fn mistakes_are_named() {
    let dir = dir();
    for (options, input, words) in [
        (
            "--on id",
            "k,n\na,1\n",
            &["no column \"id\"", "\"k\", \"n\""][..],
        ),
        (
            "--on id",
            "{\"k\":1}\n{\"k\":2}\n",
            &["line 1:", "no field \"id\"", "--on"],
        ),
        ("--on k", "k,value\na,1\n", &["\"value\"", "--as"]),
        (
            "--on k",
            "{\"k\":1}\n{\"k\":2,\"value\":3}\n",
            &["line 2:", "--as"],
        ),
        ("--on k", "{\"k\":[1]}\n", &["line 1:", "an array"]),
        ("--on k", "[{\"k\":1}]\n", &["line 1:", "jq"]),
        ("--on k", "k,n\n\"a,1\n", &["line 2:", "never closed"]),
        ("--on k --no-header", "{\"k\":1}\n", &["--no-header"]),
        ("--on k --columns a", "k\n", &["not a table"]),
        ("--on k --how semi --as x", "k\n", &["adds no columns"]),
        ("--on k -o out.parquet", "k\n", &["another format"]),
        ("--on k --format cdb", "k\n", &["csv"]),
    ] {
        dir.pipe(&format!("join index {options}"), input)
            .exits(2, words);
    }
    assert_eq!(dir.names(), ["index"]);
    dir.pipe("join index --on k", "k\n7.0\n")
        .exits(0, &["no key was found", "floats"]);
    dir.pipe("join index --on k", "k,n\n,1\n")
        .exits(0, &["no key was found", "--on"]);
    dir.pipe("join index --on 1", "7,1\n8,2\n")
        .exits(0, &["--no-header"]);
    assert_eq!(
        dir.run("join index --on k").exits(0, &["no rows"]).text(),
        ""
    );
}

#[test]
fn an_output_file_appears_whole_or_not_at_all() {
    let dir = dir();
    let (input, expected) = ("k\na\n", "k,value\na,one\n");
    dir.write("out", "old");
    fs::set_permissions(dir.path("out"), fs::Permissions::from_mode(0o660)).unwrap();
    std::os::unix::fs::symlink("out", dir.path("link")).unwrap();
    dir.pipe("join index --on k -o link", "k\na\nb,c\n")
        .exits(2, &["line 3:"]);
    dir.run("join index --on k -o link").exits(2, &["is empty"]);
    assert_eq!(dir.read("out"), b"old");
    assert_eq!(dir.pipe("join index --on k -o link", input).ok().text(), "");
    assert_eq!(dir.read("out"), expected.as_bytes());
    assert_eq!(
        dir.path("out").metadata().unwrap().permissions().mode() & 0o777,
        0o660
    );
    assert_eq!(dir.names(), ["index", "link", "out"]);

    assert_eq!(
        dir.pipe("join index --on k -o /dev/stdout", input)
            .ok()
            .text(),
        expected
    );
    dir.pipe("join index --on k -o out.csv.gz", input).ok();
    let mut text = String::new();
    flate2::read::GzDecoder::new(&dir.read("out.csv.gz")[..])
        .read_to_string(&mut text)
        .unwrap();
    assert_eq!(text, expected);
    dir.pipe("join index --on k -o out.csv.zst", input).ok();
    assert_eq!(
        zstd::decode_all(&dir.read("out.csv.zst")[..]).unwrap(),
        expected.as_bytes()
    );
}

#[test]
fn no_input_and_no_index_is_overwritten() {
    let dir = dir();
    dir.write("in", "k\na\n");
    fs::hard_link(dir.path("in"), dir.path("alias")).unwrap();
    dir.run("freeze index sharded --shards 2").ok();
    for (out, what) in [
        ("in", "also the input"),
        ("alias", "also the input"),
        ("index", "also the index"),
        ("sharded/manifest", "an index"),
    ] {
        dir.run(&format!("join index in --on k -o {out}"))
            .exits(4, &[what]);
    }
    let appended = fs::File::options()
        .append(true)
        .open(dir.path("in"))
        .unwrap();
    Run::of(dir.command("join index in --on k").stdout(appended), b"")
        .exits(4, &["also the input"]);
    assert_eq!(dir.read("in"), b"k\na\n");
    dir.run("verify sharded").ok();
}
