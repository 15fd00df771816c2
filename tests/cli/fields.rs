//! How keys and values are taken from the columns and fields of other programs' files.

use crate::support::{Dir, built, records};

#[test]
fn several_columns_make_one_key() {
    let expected = records(&[("x\t1", "p"), ("x\t2", "q")]);
    let csv = "a,b,c\nx,1,p\nx,2,q\n";
    assert_eq!(built("in.csv", "--key a --key b", csv, &[]), expected);
    let jsonl = "{\"b\":1,\"a\":\"x\",\"c\":\"p\"}\n{\"a\":\"x\",\"b\":2,\"c\":\"q\"}\n";
    let options = "--key a --key b --value c";
    assert_eq!(built("in.jsonl", options, jsonl, &[]), expected);
}

#[test]
fn a_tab_in_a_part_of_a_key_is_refused() {
    let dir = Dir::new();
    for (format, input) in [
        ("csv", "a,b\n\"x\ty\",z\nx,\"y\tz\"\n"),
        ("jsonl", "\n{\"a\":\"x\\ty\",\"b\":\"z\"}\n"),
    ] {
        let build = format!("build out --format {format} --key a --key b --keys-only");
        dir.pipe(&build, input)
            .exits(2, &["line 2:", "holds a tab"]);
    }
    dir.pipe("build out --format csv --key a --key b", "a,b\n1,2\n")
        .exits(2, &["--keys-only"]);
}

#[test]
fn composite_keys_are_looked_up_and_removed_as_columns() {
    let dir = Dir::new();
    dir.store("index", &records(&[("x\t1", "p"), ("x\t2", "q")]));
    let run = dir.pipe("get index --keys -", "x\t2\nx\t3\nb\"x\\t1\"\n");
    assert_eq!(run.ok().text(), "b\"x\\t2\"\tq\nb\"x\\t1\"\tp\n");
    dir.pipe("get index --keys -", "x\t1\tp\n")
        .exits(2, &["tab"]);
    for _ in 0..2 {
        dir.pipe("del index --keys -", "x\t1\nx\t2\n").ok();
        assert!(dir.records("index").is_empty());
    }
}

#[test]
fn a_doubtful_choice_of_columns_gets_a_note() {
    let found = built(
        "in.csv",
        "--key 1 --value x",
        "id,1,x\na,b,c\n",
        &["number"],
    );
    assert_eq!(found, records(&[("a", "c")]));
    let options = "--key k --value 2 --value 3";
    built("in.csv", options, "k,x,x\na,b,c\n", &["named \"x\""]);
    built(
        "in.csv",
        "--no-header",
        "a,b,c,\nd,e,f,g\n",
        &["of 4 columns"],
    );
    built("in.csv", "", "k,v,\nd,e,f\n", &["of 3 columns"]);
}

#[test]
fn jsonl_paths_reach_into_objects() {
    let line = r#"{"user":{"id":7,"a.b":{"c":"deep"},"x":"inner"},"user.x":"exact"}"#;
    for (options, key, value) in [
        ("--key user.id --value user.x", "7", "exact"),
        ("--key user.a.b.c --value user.id", "deep", "7"),
    ] {
        let found = built("in.jsonl", options, line, &[]);
        assert_eq!(found, records(&[(key, value)]));
    }
    let run = Dir::new().pipe("build out --format jsonl --key user.id.x", line);
    run.exits(2, &["no field \"user.id.x\""]);
}

#[test]
fn absent_jsonl_fields_are_left_out_unless_no_line_has_them() {
    let lines = r#"{"k":1,"a":null,"b":null}
        {"k":2,"b":{"c":3}}
        {"k":3}"#;
    let found = built("in.jsonl", "--key k --value a --value b.c", lines, &[]);
    let expected = [("1", r#"{"a":null}"#), ("2", r#"{"b.c":3}"#), ("3", "{}")];
    assert_eq!(found, records(&expected));
    let dir = Dir::new();
    let run = dir.pipe(
        "load out --format jsonl --key k --value a --value typo",
        lines,
    );
    run.exits(2, &["no field \"typo\""]);
    assert!(dir.names().is_empty());
}

#[test]
fn pythons_nan_and_infinity_are_kept_as_written() {
    let line = r#"{"k":"\"NaN\\","a":NaN,"b":{"c":[-Infinity,Infinity]}}"#;
    for (options, value) in [
        ("--key k", line),
        ("--key k --value a", "NaN"),
        ("--key k --value b.c", "[-Infinity,Infinity]"),
    ] {
        let found = built("in.jsonl", options, line, &[]);
        assert_eq!(found, records(&[("\"NaN\\", value)]));
    }
    let dir = Dir::new();
    let build = "build out --format jsonl --key a";
    dir.pipe(build, line).exits(2, &["NaN"]);
    dir.pipe(build, r#"{"a":1NaN}"#).exits(2, &["bad JSON"]);
}

#[test]
fn a_map_is_read_as_postfix_reads_it() {
    let table = "# access\r\na.example   REJECT go away \r\nB\tone\n  # aside\n\n\ttwo # kept\n\
                 \"x \\\" y\" quoted\nbare \nlate\n value";
    let expected = [
        ("a.example", "REJECT go away"),
        ("B", "one\ttwo # kept"),
        ("\"x \\\" y\"", "quoted"),
        ("bare", ""),
        ("late", "value"),
    ];
    assert_eq!(built("in", "--format map", table, &[]), records(&expected));
    let found = built("in", "--format map --comment ;", "; x\n#a b\n", &[]);
    assert_eq!(found, records(&[("#a", "b")]));
    built("in", "--format map", "a,b\n", &["line 1", "no white space"]);

    let dir = Dir::new();
    dir.pipe("build out --format map", "\n a b\n")
        .exits(2, &["line 2:", "indent"]);
    dir.pipe("build out", "a b\n").exits(2, &["--format map"]);
    dir.run("dump out --format map").exits(2, &["tsv"]);
}
