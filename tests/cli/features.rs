//! Compression, several values a key, and metadata.

use serde_json::json;

use crate::support::{Dir, awkward, records, sorted};

fn profiles(count: usize) -> String {
    let line = |n| format!("user{n}\t{{\"id\":{n},\"plan\":\"free\",\"city\":\"Springfield\"}}\n");
    (0..count).map(line).collect()
}

const SEVERAL: &str = "a\t1\nb\t2\na\t3\na\t\nc\t4\na\t1\n";

#[test]
fn no_command_shows_that_an_index_is_compressed() {
    let dir = Dir::new();
    let text = profiles(5000);
    dir.write("in", &text);
    dir.run("build plain in").ok();
    dir.run("build built in --compress --seed 1").ok();
    dir.run("freeze plain frozen --compress").ok();
    dir.run("freeze built sharded --compress --shards 2").ok();
    assert!(dir.read("built").len() < dir.read("plain").len() / 3 * 2);
    let keys: String = (0..5000).map(|n| format!("user{n}\n")).collect();
    let value = text.lines().nth(7).unwrap().split_once('\t').unwrap().1;
    for index in ["built", "frozen", "sharded"] {
        let run = |command: &str| dir.pipe(&command.replace('@', index), &keys).ok();
        assert_eq!(run("stat @ --json").json()["compressed"], true);
        assert_eq!(run("get @ user7").text(), format!("{value}\n"));
        assert!(run("get @ --keys -").text() == text);
        assert_eq!(run("get @ --keys - --missing only").text(), "");
        assert!(sorted(&run("dump @").text()) == sorted(&text));
        run("verify @");
        run("thaw @ @.live");
        assert!(dir.records(&format!("{index}.live")) == dir.records("plain"));
    }
    dir.run("freeze built copy")
        .exits(0, &["the copy is not", "--compress"]);
    dir.run("freeze built copy --no-compress").ok();
    assert_eq!(dir.run("stat copy --json").ok().json()["compressed"], false);
}

#[test]
fn any_bytes_and_composite_keys_survive_compression() {
    let dir = Dir::new();
    dir.store("live", &awkward());
    dir.run("freeze live small --compress").ok();
    dir.pipe("build copy", dir.run("dump small").ok().stdout)
        .exits(0, &[]);
    assert!(dir.records("copy") == awkward());

    dir.write("in.csv", "shop,sku,count\nnorth,A,3\n");
    dir.run("build stock in.csv --key shop --key sku --compress")
        .ok();
    let found = dir.pipe("get stock --keys -", "north\tA\n").ok();
    assert_eq!(found.text(), "b\"north\\tA\"\t3\n");
}

#[test]
fn every_value_of_a_key_is_kept_in_order() {
    for options in ["", "--compress", "--shards 3"] {
        let dir = Dir::new();
        dir.pipe(
            &format!("build index --on-duplicate all {options}"),
            SEVERAL,
        )
        .ok();
        let run = |command| dir.pipe(command, "c\nx\na\n").ok().text();
        assert_eq!(run("get index a"), "1\n");
        assert_eq!(run("get index a --all"), "1\n3\n\n1\n");
        assert_eq!(run("get index 61 --all --hex"), "31\n33\n\n31\n");
        dir.run("get index x --all").exits(1, &["not found"]);
        let of_a = "a\t1\na\t3\na\t\na\t1\n";
        assert_eq!(run("get index --keys -"), format!("c\t4\n{of_a}"));
        assert_eq!(
            run("get index --keys - --missing empty"),
            format!("c\t4\nx\t\n{of_a}")
        );
        assert_eq!(run("get index --keys - --missing only"), "x\n");
        let dump = run("dump index");
        assert!(
            dump.contains(of_a) && sorted(&dump) == sorted(SEVERAL),
            "{dump}"
        );
        assert!(run("dump index --format gdbm").contains("#:count=6\n"));
        let stat = dir.run("stat index --json").ok().json();
        assert_eq!((&stat["keys"], &stat["values"]), (&json!(3), &json!(6)));
    }
}

#[test]
fn one_key_may_have_more_values_than_a_buffer_holds() {
    let dir = Dir::new();
    let values = (0..50_000).map(|n| format!("{n:0100}\n"));
    let text: String = values.clone().map(|value| format!("k\t{value}")).collect();
    dir.pipe("build index --on-duplicate all", &text).ok();
    assert!(dir.run("get index k --all").ok().text() == values.collect::<String>());
    assert!(dir.pipe("get index --keys -", "k\nk\n").ok().text() == text.repeat(2));
    let joined = dir.pipe("join index --on 1 --no-header --format tsv", "k\nk\n");
    assert!(joined.ok().text() == text.repeat(2));
}

#[test]
fn values_are_dropped_only_with_a_word() {
    let dir = Dir::new();
    dir.pipe("build index", SEVERAL)
        .exits(0, &["3 duplicate keys", "--on-duplicate all"]);
    dir.pipe("build index --on-duplicate all", "a\t1\nb\t2\na\t3\n")
        .ok();
    dir.pipe("load live --on-duplicate all", SEVERAL)
        .exits(2, &["one value a key", "hidx build"]);
    for policy in ["", "--on-duplicate all", "--on-duplicate error"] {
        dir.run(&format!("thaw index live {policy}"))
            .exits(2, &["3 values for 2 keys", "first or last"]);
    }
    dir.run("freeze index copy --on-duplicate error")
        .exits(2, &["\"a\""]);
    assert_eq!(dir.names(), ["index"]);

    dir.run("freeze index copy").ok();
    assert_eq!(dir.run("get copy a --all").ok().text(), "1\n3\n");
    for (policy, value) in [("first", "1"), ("last", "3")] {
        for command in ["thaw", "freeze"] {
            let out = format!("{command}-{policy}");
            dir.run(&format!("{command} index {out} --on-duplicate {policy}"))
                .ok();
            assert_eq!(dir.records(&out), records(&[("a", value), ("b", "2")]));
        }
    }
}

#[test]
fn metadata_is_shown_carried_over_and_never_dropped_in_silence() {
    let dir = Dir::new();
    dir.pipe(
        "build index --meta source=a=b --meta day= --meta \x1b[2J=\u{9b}é",
        "a\t1\n",
    )
    .ok();
    let mut expected = json!({"source": "a=b", "day": "", "\x1b[2J": "\u{9b}é"});
    let stat = dir.run("stat index --json").ok();
    let text = dir.run("stat index").ok().text();
    for output in [str::from_utf8(&stat.stdout).unwrap(), &text] {
        assert!(!output.contains(['\x1b', '\u{9b}']), "{output}");
    }
    assert!(text.contains("source") && text.contains("a=b"), "{text}");
    assert_eq!(stat.json()["metadata"], expected);

    dir.run("freeze index copy --shards 2 --meta day=monday")
        .ok();
    expected["day"] = json!("monday");
    assert_eq!(
        dir.run("stat copy --json").ok().json()["metadata"],
        expected
    );
    dir.run("thaw copy live")
        .exits(0, &["left behind", "\"source\""]);
    assert_eq!(
        dir.run("stat live --json").ok().json()["metadata"],
        json!({})
    );

    for bad in ["--meta source", "--meta =x", "--meta a=1 --meta a=2"] {
        dir.pipe(&format!("build other {bad}"), "a\t1\n")
            .exits(2, &["--meta"]);
    }
    assert_eq!(dir.names(), ["copy", "index", "live"]);
}

#[test]
fn the_sections_add_up_with_every_feature() {
    let dir = Dir::new();
    let text = profiles(2000).repeat(2);
    dir.pipe("build index --compress --on-duplicate all --meta a=b", text)
        .ok();
    let stat = dir.run("stat index --json").ok().json();
    let sections = [
        "header",
        "slot",
        "pilot",
        "record",
        "checksum",
        "dictionary",
        "metadata",
    ];
    let sizes = sections.map(|name| stat[format!("{name}_bytes")].as_u64().unwrap());
    assert!(!sizes.contains(&0), "{stat}");
    assert_eq!(sizes.iter().sum::<u64>(), dir.read("index").len() as u64);
    let text = dir.run("stat index").ok().text();
    assert!(
        text.contains("values            4000\n") && text.contains("compressed        yes\n"),
        "{text}"
    );
}

#[test]
fn repair_says_what_it_wrote() {
    for (options, kind) in [
        ("", "to out\n"),
        ("--compress", "a frozen index\n"),
        ("--meta a=b --shards 2", "a sharded index\n"),
        ("--on-duplicate all", "a frozen index with 6 values\n"),
    ] {
        let dir = Dir::new();
        dir.pipe(&format!("build index {options}"), SEVERAL)
            .exits(0, &[]);
        let report = dir.run("repair index out").ok().text();
        assert!(
            report.starts_with("saved 3 keys of 3 to out\n") && report.ends_with(kind),
            "{report}"
        );
        let dump = |index| sorted(&dir.run(&format!("dump {index}")).ok().text());
        assert_eq!(dump("out"), dump("index"));
    }
}
