//! What each format reads and writes.

use crate::support::{Dir, Records, awkward, built, gzip, records};

#[test]
fn whatever_dump_writes_load_reads_back() {
    let mut sets = vec![awkward(), Records::new(), records(&[("", "")])];
    // Alone, a record is the first line, from which the format and the encoding are detected.
    let firsts = [
        "+1,3:a->b",
        "VERSION=3",
        "# GDBM dump file",
        "\u{feff}",
        "BZh91AY&SY",
        &format!("BZh91AY&SY{}", "é".repeat(300)),
        &format!("code1AY&SY{}", "x".repeat(600)),
        " ",
    ];
    sets.extend(firsts.map(|key| records(&[(key, "x")])));
    for set in sets {
        let dir = Dir::new();
        dir.store("index", &set);
        for (write, read) in [
            ("", ""),
            ("--hex", "--hex"),
            ("--format csv --raw", "--format csv --encoding bytes"),
            ("--format jsonl", "--format jsonl"),
            ("--format cdb", ""),
            ("--format db", ""),
            ("--format gdbm", ""),
        ] {
            let text = dir.run(&format!("dump index {write}")).ok().stdout;
            dir.pipe(&format!("build copy {read}"), text).exits(0, &[]);
            assert!(
                dir.records("copy") == set,
                "{write}: {:?}",
                set.keys().next()
            );
        }
    }
}

#[test]
fn each_format_has_its_spelling() {
    let dir = Dir::new();
    dir.store("index", &[(b"k\t\xff".into(), b"a\\\"b".into())].into());
    for (options, expected) in [
        ("", &b"b\"k\\t\\xff\"\ta\\\"b\n"[..]),
        ("--hex", b"6b09ff\t615c2262\n"),
        (
            "--format csv --raw",
            b"key,value\n\"k\t\xff\",\"a\\\"\"b\"\n",
        ),
        (
            "--format jsonl",
            b"{\"key_base64\":\"awn/\",\"value\":\"a\\\\\\\"b\"}\n",
        ),
        ("--format cdb", b"+3,4:k\t\xff->a\\\"b\n\n"),
        ("--format db", b"HEADER=END\n 6b09ff\n 615c2262\nDATA=END\n"),
        (
            "--format gdbm",
            b"#:len=3\nawn/\n#:len=4\nYVwiYg==\n#:count=1\n# End of data\n",
        ),
    ] {
        let text = dir.run(&format!("dump index {options}")).ok().stdout;
        assert!(text.ends_with(expected), "{}", text.escape_ascii());
    }
}

#[test]
fn no_control_code_is_dumped() {
    let dir = Dir::new();
    let mut set = awkward();
    // One at each place in fields of each length, for the check that goes by blocks.
    for len in 1..40 {
        for at in 0..len {
            let mut key = vec![b'a'; len];
            key[at] = [0x1b, 0x7f][at % 2];
            set.insert(key.clone(), key);
        }
    }
    dir.store("index", &set);
    for format in ["tsv", "csv", "jsonl"] {
        let run = dir.run(&format!("dump index --format {format}"));
        let text = run.exits(0, &[]).text();
        let control = text
            .chars()
            .find(|&c| c.is_control() && !"\t\r\n".contains(c));
        assert_eq!(control, None, "{format}");
    }
}

#[test]
fn csv_formulas_stay_text() {
    let dir = Dir::new();
    let set = [
        ("a", "=1+1"),
        ("b", " @x"),
        ("c", "-1.5"),
        ("d", "-1+x"),
        ("e", "x;=1"),
    ];
    dir.store("index", &records(&set));
    let run = dir.pipe("get index --keys - --format csv", "a\nb\nc\nd\ne\n");
    let expected = "key,value\na,'=1+1\nb,' @x\nc,-1.5\nd,'-1+x\ne,\"x;=1\"\n";
    assert_eq!(run.exits(0, &["--raw"]).text(), expected);
}

#[test]
fn files_as_people_save_them_give_the_same_index() {
    let expected = records(&[("007", "Zoë"), ("b", " 1.50 ")]);
    for (file, clean) in [
        ("in.tsv", "007\tZoë\nb\t 1.50 \n"),
        ("in.CSV", "id,name\n007,Zoë\nb, 1.50 \n"),
        ("in.csv.gz", "id;name\n007;Zoë\n\"b\";\" 1.50 \"\n"),
        ("in.csv", "id\tname\n007\tZoë\n\t\nb\t 1.50 \n"),
        ("in.csv", "id|name|\n007|Zoë|\nb| 1.50 |\n"),
        (
            "in.ndjson",
            "{\"key\":\"007\",\"value\":\"Zoë\"}\n{\"value\":\" 1.50 \",\"key\":\"b\"}\n",
        ),
    ] {
        let marked = format!("\u{feff}{clean}");
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(bytes).collect()
        };
        let (head, tail) = clean.as_bytes().split_at(9);
        let variants = [
            clean.into(),
            clean.trim_end_matches('\n').into(),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.replace('\n', "\r\r\n").into(),
            clean.replacen('\n', "\r\n", 1).into(),
            format!("\n{}", clean.replace('\n', "\n\r\n  \n")).into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            [gzip(head), gzip(tail)].concat(),
            marked.into(),
        ];
        for bytes in variants {
            assert_eq!(
                built(file, "", &bytes, &[]),
                expected,
                "{}",
                bytes.escape_ascii()
            );
        }
        let unmarked = utf16(clean, u16::to_le_bytes);
        assert_eq!(built(file, "--encoding utf-16le", unmarked, &[]), expected);
        let legacy: Vec<u8> = clean.chars().map(|c| c as u8).collect();
        assert_eq!(
            built(file, "--encoding windows-1252", legacy, &[]),
            expected
        );
    }
}

#[test]
fn tsv_text_is_literal() {
    let found = built(
        "in",
        "",
        "a\\t\t\"x\"\ty\\n\nb\"\\x41\"\t\n",
        &["--format csv"],
    );
    assert_eq!(found, records(&[("a\\t", "\"x\"\ty\\n"), ("A", "")]));
    let found = built("in", "--keys-only", "it's\ntwo words\n", &[]);
    assert_eq!(found, records(&[("it's", ""), ("two words", "")]));
    let found = built("in", "--encoding bytes", b"\xff\t\0\n", &[]);
    assert_eq!(found, [(vec![0xff], vec![0])].into());
}

#[test]
fn what_may_surprise_gets_a_note() {
    let found = built("in", "", "a\t1\nb\t\"2\"\n", &["line 2", "--format csv"]);
    assert_eq!(found, records(&[("a", "1"), ("b", "\"2\"")]));
    assert!(built("in.csv", "", "k,v\n", &["no records"]).is_empty());
}

#[test]
fn csv_columns_are_chosen() {
    let table = "Id,Full Name ,2024\n1,\"Line\r\nbreak, \"\"x\"\"\",007\n";
    let name = "Line\r\nbreak, \"x\"";
    let object = r#"{"2024":"007","Full Name ":"Line\r\nbreak, \"x\""}"#;
    for (options, notes, key, value) in [
        ("", &["3 columns", "\"Id\""][..], "1", name),
        ("--key 2", &["3 columns"], name, "1"),
        ("--key 2024 --value ID", &[], "007", "1"),
        ("--key id --value 3 --value 2", &[], "1", object),
        ("--key 3 --keys-only", &[], "007", ""),
    ] {
        assert_eq!(
            built("in.csv", options, table, notes),
            records(&[(key, value)])
        );
    }
    let found = built(
        "in.csv",
        "--no-header --delimiter :",
        "a:\nb:1,2\nc:3\n",
        &[],
    );
    assert_eq!(found, records(&[("a", ""), ("b", "1,2"), ("c", "3")]));
    let found = built("in.csv", "--keys-only", "word\nx\ny\n", &[]);
    assert_eq!(found, records(&[("x", ""), ("y", "")]));
}

#[test]
fn csv_preambles_are_passed_over_with_a_note() {
    for (preamble, note) in [
        ("", &[][..]),
        ("sep=;\r\n", &["line 1", "sep="]),
        ("\nPrices, 2024\n\n", &["line 2", "title"]),
        ("Prices;\n;\n", &["line 1", "title"]),
        ("# a; b; c\n# d\n", &["line 1", "line 2"]),
    ] {
        let found = built("in.csv", "", format!("{preamble}k;v\na;1,5\nb;2\n"), note);
        assert_eq!(found, records(&[("a", "1,5"), ("b", "2")]));
    }
}

#[test]
fn jsonl_fields_are_chosen_and_numbers_keep_their_digits() {
    let line = r#"{"id": 12345678901234567890123, "n\u0061me": "\u00e9", "x": [1.50, 1e3]}"#;
    for (options, key, value) in [
        ("--key id", "12345678901234567890123", line),
        ("--key name --value x", "é", "[1.50, 1e3]"),
        (
            "--key name --value name --value x",
            "é",
            r#"{"name":"\u00e9","x":[1.50, 1e3]}"#,
        ),
    ] {
        assert_eq!(
            built("in.jsonl", options, line, &[]),
            records(&[(key, value)])
        );
    }
    let found = built("in.jsonl", "", r#"{"key":1,"value":2,"x":3}"#, &["--key"]);
    assert_eq!(found, records(&[("1", "2")]));
}

#[test]
fn older_and_newer_dumps_are_read() {
    let print =
        "VERSION=3\nformat=print\ntype=recno\nkeys=1\nHEADER=END\n 1\n a\\\\\\0a\nDATA=END\n";
    assert_eq!(built("in", "", print, &[]), records(&[("1", "a\\\n")]));
    // As PowerShell saves what a command prints.
    let saved = format!("\u{feff}{}", print.replace('\n', "\r\n"));
    let saved: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(built("in", "", saved, &[]), records(&[("1", "a\\\n")]));
    let new = "#:version=1.2\n#:len=0\n#\n#:len=1\nYQ==\n#:count=1\n";
    assert_eq!(built("in", "", new, &[]), records(&[("", "a")]));
    let old = "# GDBM dump file created by GDBM version 1.18.1.\n#:len=1\nYQ==\n#:len=0\n";
    assert_eq!(built("in", "", old, &["no count"]), records(&[("a", "")]));
}

#[test]
fn repeated_keys_follow_the_policy() {
    let (tsv, cdb) = ("a\t1\nb\t2\na\t3\n", "+1,1:a->1\n+1,1:b->2\n+1,1:a->3\n\n");
    for command in ["load", "build"] {
        for (input, options, kept, words) in [
            (tsv, "", "3", &["1 duplicate key", "\"a\"", "last"][..]),
            (cdb, "", "1", &["1 duplicate key", "first"]),
            (tsv, "--format map", "1", &["1 duplicate key", "first"]),
            (tsv, "--on-duplicate first", "1", &[]),
            (cdb, "--on-duplicate last", "3", &[]),
        ] {
            let dir = Dir::new();
            dir.pipe(&format!("{command} out {options}"), input)
                .exits(0, words);
            assert_eq!(dir.records("out"), records(&[("a", kept), ("b", "2")]));
        }
        let dir = Dir::new();
        dir.write("in", tsv);
        let run = dir.run(&format!("{command} out in --on-duplicate error"));
        run.exits(2, &["line 3", "\"a\""]);
        assert_eq!(dir.names(), ["in"]);
    }
}

#[test]
fn a_repeat_in_a_pipe_has_its_line_in_a_new_index_and_in_an_old_one() {
    let dir = Dir::new();
    let many: String = (0..100_000).map(|n| format!("{n}\t\n")).collect();
    for _ in 0..2 {
        let input = format!("a\t1\n\n\n{many}\na\t2\n");
        let run = dir.pipe("load out --memory 0 --on-duplicate error", &input);
        run.exits(2, &["line 100005", "\"a\""]);
        let run = dir.pipe("load out --memory 0", &input);
        run.exits(0, &["1 duplicate key"]);
        assert_eq!(dir.run("get out a").ok().text(), "2\n");
    }
}

#[test]
fn a_key_from_an_earlier_load_is_no_repeat() {
    let dir = Dir::new();
    for (policy, value) in [("last", "1"), ("first", "2"), ("error", "3")] {
        let load = format!("load out --on-duplicate {policy}");
        dir.pipe(&load, format!("a\t{value}\n")).ok();
        assert_eq!(dir.records("out"), records(&[("a", value)]));
    }
}
