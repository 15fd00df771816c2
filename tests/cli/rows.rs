//! No row is lost, invented or shifted in silence.

use crate::support::{Dir, built, numbered, records};

#[test]
fn a_stray_carriage_return_invents_no_record() {
    let dir = Dir::new();
    dir.store("index", &records(&[("first", "1")]));
    for (command, input, line) in [
        ("build out", "a\tok\nb\tfirst\rsecond\tthird\n", 2),
        ("build out", "b\tfirst\rsecond\tthird\na\tok\n", 1),
        ("build out --keys-only", "a\r\nfirst\rsecond", 2),
        ("build out --format csv", "k,v\nb,first\rsecond,third\n", 2),
        ("build out --format map", "a b\nc d\re f\n", 2),
        ("get index --keys -", "a\nfirst\rsecond\n", 2),
        ("del index --keys -", "first\rsecond\n", 1),
    ] {
        let run = dir.pipe(command, input);
        let run = run.exits(2, &[&format!("line {line}:"), "carriage return"]);
        assert_eq!(run.text(), "");
    }
    // However late the line feed comes.
    let late = numbered(30_000).replace('\n', "\r") + "a\tb\n";
    dir.pipe("build out", late).exits(2, &["carriage return"]);
    assert_eq!(dir.names(), ["index"]);
    assert_eq!(dir.records("index").len(), 1);
}

#[test]
fn a_quoted_cell_may_hold_the_other_line_end() {
    for (table, value) in [("k,v\na,\"x\ry\"\n", "x\ry"), ("k,v\ra,\"x\ny\"\r", "x\ny")] {
        assert_eq!(built("in.csv", "", table, &[]), records(&[("a", value)]));
    }
}

#[test]
fn a_header_with_an_unnamed_column_is_no_title() {
    let two = records(&[("k1", "a"), ("k2", "b")]);
    for (options, table, notes) in [
        ("", "id,\nk1,a\nk2,b\n", &["\"id,\" as the header"][..]),
        ("", "id,\n\nk1,a\nk2,b\n", &["as the header"]),
        ("", "id,,\nk1,a,\nk2,b,\n", &["as the header"]),
        ("--key id", "id,\nk1,a\nk2,b\n", &[]),
        ("", "Report,\nid,v\nk1,a\nk2,b\n", &["title", "\"id,v\""]),
    ] {
        assert_eq!(built("in.csv", options, table, notes), two, "{table}");
    }
    let found = built("in.csv", "", "id,\nw,\nx,a\ny,b\nz,c\n", &["header"]);
    assert_eq!(found.len(), 4);
    // Only a name that the user gives can tell this title from a header.
    let table = "Fruit,\nkind,colour\npear,green\nplum,blue\n";
    assert_eq!(built("in.csv", "", table, &["if it is a title"]).len(), 3);
    assert_eq!(built("in.csv", "--key kind", table, &["title"]).len(), 2);
}

#[test]
fn a_header_that_looks_like_data_is_named() {
    for table in [
        "1,10\n2,20\n",
        "1,10\n",
        "k1,a\nk2,b\n",
        "ann@a.example,Ann\nbo@b.example,Bo\n",
        "pear,green\nplum,blue\nlime,green\n",
        "alice,admin\nbob,guest\n",
    ] {
        let row = table.lines().next().unwrap();
        let found = built("in.csv", "", table, &["line 1", row, "--no-header"]);
        let all = built("in.csv", "--no-header", table, &[]);
        assert_eq!(all.len(), found.len() + 1);
    }
    built("in.csv", "", "col1,col2\n1,2\n", &[]);
}

#[test]
fn a_row_that_may_not_be_a_record_is_named() {
    for (file, options, text, line, word) in [
        ("in", "", "sku\tqty\na\t1\nb\t2\n", 1, "header"),
        ("in", "", "Report\t\na\tx\nb\ty\n", 1, "title"),
        ("in", "", "a\tx\n# b\ty\n", 2, "--comment"),
        ("in", "", "\na\tx\nb\t\ty\n", 3, "further tabs"),
        ("in", "", "a\t\"one\ntwo\tthree\"\n", 1, "quotes"),
        ("in", "", "a \tx\n", 1, "spaces"),
        ("in", "--keys-only", "{\"id\":1}\n", 1, "JSON"),
        ("in.csv", "", "# made by, us\nk,v\na,b\n", 1, "--comment"),
        ("in.csv", "", "k,v\na,b\n\u{feff}k,v\nc,d\n", 3, "again"),
        ("in.csv", "", "k,v\nitem,kg\na,1\nb,2\n", 2, "units"),
        ("in.csv", "", "k,v\na,1\nTotal,1\n", 3, "total"),
        ("in.csv", "", "k,v\na,1\n,2\n", 3, "empty key"),
        ("in.csv", "", "k,v,w\na,b,\nc,Doe, J,\n", 3, "shifted"),
    ] {
        built(file, options, text, &[&format!("line {line}:"), word]);
    }
    assert_eq!(built("in", "", "#f00\tred\n#00f\tblue\n", &[]).len(), 2);
}

#[test]
fn comments_are_named_or_passed_over() {
    let long = "# a \"quote, never closed\n".repeat(5000);
    for (format, head, record) in [
        ("tsv", "", "red\t1"),
        ("csv", "k;v\n", "red;1"),
        ("jsonl", "", r#"{"key":"red","value":1}"#),
    ] {
        let dir = Dir::new();
        let build = format!("build out --format {format}");
        dir.pipe(&build, format!("{head}# colours\n{record}\n"))
            .exits(2, &["looks like a comment", "--comment '#'"]);
        let text = format!("{long}{head}#\r\n{record}\n#\tend");
        dir.pipe(&format!("{build} --comment #"), text).ok();
        assert_eq!(dir.records("out"), records(&[("red", "1")]));
    }
    let run = Dir::new().pipe("build out --format csv --comment ;", "k;v\n;1\n");
    run.exits(2, &["delimiter"]);
}

#[test]
fn what_follows_the_end_of_cdb_text_is_passed_over_unless_it_is_a_record() {
    for (trailer, notes) in [("\n", &[][..]), (" \r\n\n", &[]), ("\ndone", &["line 4"])] {
        let found = built("in", "", format!("+1,1:k->v\n\n{trailer}"), notes);
        assert_eq!(found, records(&[("k", "v")]));
    }
    let run = Dir::new().pipe("build out", "+1,1:k->v\n\n\nx\n+1,1:a->b\n\n");
    run.exits(2, &["line 5:", "data after"]);
}

#[test]
fn a_left_join_gives_one_row_for_each_line() {
    let dir = Dir::new();
    dir.store("index", &records(&[("u1", "a"), ("u2", "b")]));
    let rows = "u1\ta\nb\"\"\t\nu2\tb\nb\"\"\t\n".repeat(20_000);
    for end in ["\n", "\r\n", "\r", "\r\r\n"] {
        let keys = "u1\n\nu2\n \n".replace('\n', end).repeat(20_000);
        let run = dir.pipe("get index --keys - --missing empty", keys);
        assert!(run.ok().text() == rows, "{end:?}");
    }
    for (options, expected) in [
        ("--missing empty --format csv", "key,value\n\"\",\"\"\n"),
        ("--missing empty --hex", "b\"\"\t\n"),
        ("--missing only", ""),
    ] {
        let run = dir.pipe(&format!("get index --keys - {options}"), "\n");
        assert_eq!(run.ok().text(), expected);
    }
}

#[test]
fn a_key_file_that_matches_nothing_is_described() {
    let dir = Dir::new();
    dir.store("index", &records(&[("u1", "a"), ("7", "b"), ("x,y", "c")]));
    for (keys, looks) in [
        ("id,qty\nu1,5\n", "csv"),
        ("{\"id\":\"u1\"}\n", "JSON"),
        ("id\n\"u1\"\n", "quoted"),
        ("u1 \n", "spaces"),
        ("7.0\n", "floats"),
        ("+2,1:u1->a\n\n", "dump"),
    ] {
        for command in ["get index", "get index --missing only", "del index"] {
            let run = dir.pipe(&format!("{command} --keys -"), keys);
            run.exits(0, &["no key was found", looks]);
        }
    }
    for keys in ["absent\n", "a,b\nx,y\n"] {
        dir.pipe("get index --keys -", keys).ok();
        dir.pipe("del index --keys -", keys).ok();
    }
}

#[test]
fn a_table_within_a_cell_does_not_choose_the_delimiter() {
    for end in ["\n", "\r\n", "\r"] {
        let inner = ["a;1", "b;2", "c;3", "d;4"].join(end);
        let text = format!("id,text\nk,\"{inner}\"\n");
        assert_eq!(built("in.csv", "", text, &[]), records(&[("k", &inner)]));
    }
}

#[test]
fn spaces_are_dropped_only_where_the_header_has_them() {
    for (options, text, value) in [
        ("", "k, v\na, \"x, y\"\n", "x, y"),
        ("", "k  | v\n a | x\n", "x"),
        ("--no-header", "a; x\n", "x"),
        ("", "k,v\na, x\n", " x"),
        ("", "k,\" v\"\na, x\n", " x"),
    ] {
        assert_eq!(
            built("in.csv", options, text, &[]),
            records(&[("a", value)])
        );
    }
}

#[test]
fn a_row_of_totals_is_no_record() {
    let text = |last| format!("id,name,n\na,Ada,5\nb,Eva,6\n{last}\n");
    for (key, last) in [
        ("name", "Total,,12"),
        ("id", "TOTAL:,,11\n,,"),
        ("id", ",,11"),
    ] {
        let options = format!("--key {key} --value n");
        assert_eq!(
            built("in.csv", &options, text(last), &["line 4: passed over"]).len(),
            2
        );
    }
    assert_eq!(
        built(
            "in.csv",
            "--key id --value n",
            text("Total,,11\nc,Cy,1"),
            &[]
        )
        .len(),
        4
    );
    for text in [&text("Total,,12")[..], "id,n\na,5\nb,6\nTotal,11\n"] {
        let run = Dir::new().pipe("build out --format csv --key id --value n", text);
        run.exits(2, &["line 4:", "looks like a total"]);
    }
    assert_eq!(
        built("in.csv", "", "key,value\na,5\nb,6\nsum,11\n", &[]).len(),
        3
    );
}

#[test]
fn groups_and_units_around_a_header_are_no_records() {
    let two = records(&[("a", "5"), ("b", "6")]);
    for (head, note) in [
        ("Who,,Size\nid,name,n", "title"),
        ("id,name,n\n,,kg", "passed over"),
    ] {
        let text = format!("{head}\na,Ada,5\nb,Eva,6\n");
        assert_eq!(built("in.csv", "--key id --value n", text, &[note]), two);
    }
    let run = Dir::new().pipe("build out --format csv", "```csv\nk,v\na,1\nb,2\n```\n");
    run.exits(2, &["line 5:", "Markdown"]);
}
