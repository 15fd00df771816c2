//! Signals, locks, pipes, full devices and odd names.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};

use crate::support::{Dir, Run, eventually, gzip, numbered, records};

fn kill(dir: &Dir, signal: &str, child: &Child) {
    let mut shell = dir.program("sh", "-c");
    Run::of(shell.arg(format!("kill -{signal} {}", child.id())), b"").ok();
}

/// Feeds a command more than all the buffers hold, so that it must be at work.
fn feed(child: &mut Child) {
    let stdin = child.stdin.as_mut().unwrap();
    stdin.write_all(numbered(200_000).as_bytes()).unwrap();
}

#[test]
fn an_interrupt_leaves_the_old_index_and_no_other_file() {
    let dir = Dir::new();
    let before = records(&[("key1", "old")]);
    dir.store("live", &before);
    dir.run("freeze live frozen").ok();
    for command in [
        "load live",
        "load new",
        "build frozen",
        "build new --shards 2",
        "join frozen --on 1 --no-header -o joined",
    ] {
        let mut child = dir.spawn(command);
        feed(&mut child);
        // Not SIGINT, which is ignored if the tests run as a shell's background job.
        kill(&dir, "TERM", &child);
        // This closes the input, as the death of a pipeline's producer would.
        assert_eq!(child.wait().unwrap().signal(), Some(15), "{command}");
        assert_eq!(dir.names(), ["frozen", "live"], "{command}");
        assert_eq!(dir.records("live"), before);
        assert_eq!(dir.records("frozen"), before);
    }
}

/// No stack is this large, so no thread can start. Unlike `ulimit -u`, this binds root too.
fn threadless(dir: &Dir, arguments: &str) -> Command {
    let mut command = dir.command(arguments);
    command.env("RUST_MIN_STACK", (1u64 << 60).to_string());
    command
}

#[test]
fn every_command_works_without_threads() {
    let dir = Dir::new();
    let run = |arguments, input: &str| Run::of(&mut threadless(&dir, arguments), input.as_bytes());
    let text = numbered(50_000);
    let keys: String = (0..50_000).map(|n| format!("key{n}\n")).collect();
    for command in ["load live", "build frozen", "build sharded --shards 3"] {
        run(command, &format!("{text}oops")).exits(2, &["line 50001:"]);
        run(command, &text).ok();
    }
    for command in [
        "put live a 1",
        "del live --keys -",
        "compact live",
        "freeze live copy",
        "thaw sharded thawed",
        "repair frozen saved",
        "verify copy",
    ] {
        run(command, "a\n").ok();
    }
    run("join copy --on 1 --no-header -o joined", "key1\n").ok();
    for index in ["copy", "thawed", "saved"] {
        let mut get = threadless(&dir, &format!("get {index} --keys -"));
        assert!(Run::of(&mut get, keys.as_bytes()).ok().text() == text);
    }
    run("load live --on-duplicate error", &text.repeat(2)).exits(2, &["duplicate"]);
}

#[test]
fn without_threads_an_interrupt_ends_a_wait_for_input_or_a_lock() {
    let dir = Dir::new();
    let _writer = hidx::Index::open(dir.path("held")).unwrap();
    for command in ["load new", "build other --shards 2", "put held a 1 --wait"] {
        let mut child = threadless(&dir, command).spawn().unwrap();
        if command.contains("--wait") {
            let mut stderr = BufReader::new(child.stderr.as_mut().unwrap());
            stderr.read_line(&mut String::new()).unwrap();
        } else {
            feed(&mut child);
        }
        let _still_open = child.stdin.take();
        kill(&dir, "TERM", &child);
        assert_eq!(child.wait().unwrap().signal(), Some(15), "{command}");
    }
    // Nothing was cleaned up, but nothing was committed either.
    assert!(dir.records("new").is_empty());
    dir.pipe("build other --shards 2", "a\t1\n").ok();
}

#[test]
fn an_interrupt_that_may_be_too_late_says_so() {
    let dir = Dir::new();
    dir.write("in", numbered(300_000));
    let died = (0..20).any(|_| {
        let _ = std::fs::remove_file(dir.path("out"));
        dir.store("out", &records(&[("a", "1")]));
        let mut child = dir.command("load out in").spawn().unwrap();
        // The commit's rebuild has begun.
        while !dir.path(".out.hidx-tmp").exists() && child.try_wait().unwrap().is_none() {}
        if child.try_wait().unwrap().is_none() {
            kill(&dir, "TERM", &child);
        }
        let output = child.wait_with_output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr).contains("all of it or none");
        assert!(said || output.status.success());
        !output.status.success()
    });
    assert!(died && [1, 300_001].contains(&dir.records("out").len()));
}

#[test]
fn a_failed_pipe_does_not_empty_an_index() {
    let before = records(&[("a", "1")]);
    for build in ["build out", "build out --shards 2", "build out /dev/stdin"] {
        let dir = Dir::new();
        // While there are no keys, there is nothing to lose.
        for _ in 0..2 {
            dir.run(build).exits(0, &["no records"]);
        }
        dir.pipe(build, "a\t1\n").ok();
        for nothing in [Vec::new(), gzip(b""), "\u{feff}".into()] {
            for format in ["tsv", "csv", "jsonl"] {
                let run = dir.pipe(&format!("{build} --format {format}"), &nothing);
                run.exits(2, &["is empty", "--force"]);
            }
        }
        assert_eq!(dir.names(), ["out"]);
        assert_eq!(dir.records("out"), before);
        dir.run(&format!("{build} --force")).exits(0, &[]);
        assert!(dir.records("out").is_empty());
    }
    let dir = Dir::new();
    dir.store("live", &before);
    dir.run("load live").exits(0, &["no records"]);
    assert_eq!(dir.records("live"), before);
    dir.run("put live a").exits(0, &["\"a\" is now empty"]);
    // A file that is named was not written by a pipe that just failed.
    dir.run("freeze live out").ok();
    dir.run("build out /dev/null").exits(0, &["no records"]);
    assert!(dir.records("out").is_empty());
}

#[test]
fn a_hint_fits_the_error() {
    let dir = Dir::new();
    std::os::unix::fs::symlink("loop", dir.path("loop")).unwrap();
    dir.run("load out loop").exits(4, &["symbolic links"]);
    dir.run(&format!("dump {}", "x".repeat(300)))
        .exits(4, &["shorter name"]);
}

#[test]
fn nohup_is_respected() {
    let dir = Dir::new();
    let mut nohup = dir.program("nohup", "");
    nohup.args([env!("CARGO_BIN_EXE_hidx"), "load", "index"]);
    let mut child = nohup.spawn().unwrap();
    feed(&mut child);
    kill(&dir, "HUP", &child);
    Run::wait(child).ok();
    assert_eq!(dir.records("index").len(), 200_000);
}

#[test]
fn a_second_writer_waits_up_to_its_limit() {
    let dir = Dir::new();
    let mut first = dir.spawn("load index");
    eventually("the index exists", || dir.path("index").exists());
    for command in [
        "put index b 2",
        "del index b",
        "load index",
        "compact index",
    ] {
        let run = dir.run(&format!("{command} --timeout 30ms"));
        run.exits(4, &["30ms for another process", "--wait"]);
    }
    dir.run("put index b 2 --wait --timeout 30ms")
        .exits(4, &["30ms for another process"]);
    let mut second = dir.spawn("put index b 2");
    let mut note = String::new();
    let mut stderr = BufReader::new(second.stderr.take().unwrap());
    stderr.read_line(&mut note).unwrap();
    assert!(note.contains("waiting"), "{note}");
    first.stdin.as_mut().unwrap().write_all(b"a\t1\n").unwrap();
    Run::wait(first).ok();
    Run::wait(second).ok();
    assert_eq!(dir.records("index"), records(&[("a", "1"), ("b", "2")]));
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_device_is_a_failure() {
    let dir = Dir::new();
    dir.pipe("load index", numbered(10)).ok();
    for command in [
        "dump index",
        "get index key1",
        "get index --keys -",
        "join index --on key1",
        "stat index",
        "--help",
    ] {
        let (reader, closed) = std::io::pipe().unwrap();
        drop(reader);
        Run::of(dir.command(command).stdout(closed), b"key1\n").ok();
        if cfg!(target_os = "linux") {
            let full = std::fs::File::options().write(true).open("/dev/full");
            let run = Run::of(dir.command(command).stdout(full.unwrap()), b"key1\n");
            run.exits(4, &["standard output", "make room"]);
        }
    }
}

#[test]
fn a_file_size_limit_is_an_error_that_leaves_nothing() {
    let dir = Dir::new();
    for command in ["load", "build"] {
        let mut shell = dir.program("sh", "-c");
        shell.arg(format!("ulimit -f 2000; exec \"$0\" {command} index"));
        shell.arg(env!("CARGO_BIN_EXE_hidx"));
        Run::of(&mut shell, numbered(200_000).as_bytes()).exits(4, &["ulimit -f"]);
        assert!(dir.names().is_empty());
    }
}

#[test]
fn a_missing_file_is_not_created() {
    let dir = Dir::new();
    for command in [
        "get x a",
        "get x --keys -",
        "join x --on a -o y",
        "dump x",
        "stat x",
        "verify x",
        "del x a",
        "compact x",
        "freeze x y",
        "thaw x y",
        "repair x y",
        "load y x",
        "build y x",
    ] {
        dir.run(command).exits(4, &["x: ", "check the path"]);
        assert!(dir.names().is_empty(), "{command}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn paths_and_keys_are_any_bytes_and_are_escaped_in_messages() {
    let dir = Dir::new();
    let odd = OsStr::from_bytes(b"\xff\x1b[2J\xc2\x9b");
    let run = |command, times| Run::of(dir.command(command).args(vec![odd; times]), b"");
    let mut messages = run("get", 2).exits(4, &[]).stderr;
    run("put", 3).ok();
    assert_eq!(run("get --raw", 2).ok().stdout, odd.as_bytes());
    run("del", 2).ok();
    messages += &run("get", 2).exits(1, &[]).stderr;
    messages += &run("get", 3).exits(2, &[]).stderr;
    messages += &run("verify", 1).ok().text();
    assert!(!messages.contains(['\x1b', '\u{9b}']), "{messages:?}");
}
