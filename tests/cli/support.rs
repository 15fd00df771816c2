use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use hidx::{Index, Reader};
use tempfile::TempDir;

pub type Records = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn records(pairs: &[(&str, &str)]) -> Records {
    let bytes = |&(key, value): &(&str, &str)| (key.into(), value.into());
    pairs.iter().map(bytes).collect()
}

/// `key0<TAB>value0` and so on.
pub fn numbered(count: usize) -> String {
    (0..count).map(|n| format!("key{n}\tvalue{n}\n")).collect()
}

pub fn sorted(text: &str) -> Vec<String> {
    let mut lines: Vec<_> = text.lines().map(String::from).collect();
    lines.sort();
    lines
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Every field that some format has to take care over, as a key and as a value.
pub fn awkward() -> Records {
    let texts = [
        "",
        " ",
        " a ",
        "\t",
        "a\tb",
        "\n",
        "a\r\nb",
        "\r",
        "\0",
        "a\0b\0",
        "\"",
        "a\"b",
        "\\",
        "\\0a",
        "b\"",
        "b\"x\"",
        "\u{feff}x",
        "é€😀",
        "\u{9b}31m",
        "\x1b[2J",
        "\x7f",
        "=1+1",
        "-1",
        "a,b",
        "a;b|c",
        "#:len=1",
        "# x",
        "+1,3:a->b",
        "VERSION=3",
        "DATA=END",
        "sep=;",
        "007",
    ];
    let mut fields: Vec<Vec<u8>> = texts.map(Vec::from).into();
    fields.extend([b"\xff\xfe".into(), b"\x1f\x8b".into(), (0..=255).collect()]);
    fields.push(b"long\xff\n\"".repeat(50_000));
    let values = fields.iter().cycle().skip(7).cloned();
    fields.iter().cloned().zip(values).collect()
}

/// Builds an index from a file, expecting `notes` on standard error, or nothing if there are none.
#[track_caller]
pub fn built(file: &str, options: &str, bytes: impl AsRef<[u8]>, notes: &[&str]) -> Records {
    let dir = Dir::new();
    dir.write(file, bytes);
    let run = dir.run(&format!("build out {file} {options}"));
    let run = run.exits(0, notes);
    assert_eq!(run.stderr.is_empty(), notes.is_empty(), "{}", run.stderr);
    dir.records("out")
}

/// Waits for something that another process is about to do.
pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "never: {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A directory to run commands in.
pub struct Dir(TempDir);

impl Dir {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap());
        let mut names: Vec<String> = entries
            .map(|e| e.file_name().display().to_string())
            .collect();
        names.sort();
        names
    }

    /// Makes a live index through the library.
    pub fn store(&self, name: &str, records: &Records) {
        let mut index = Index::open(self.path(name)).unwrap();
        index.extend(records).unwrap();
        index.close().unwrap();
    }

    /// Reads an index through the library.
    pub fn records(&self, name: &str) -> Records {
        let reader = Reader::open(self.path(name)).unwrap();
        let records = reader.iter().map(Result::unwrap);
        records.map(|(k, v)| (k.to_vec(), v.to_vec())).collect()
    }

    /// `program` with arguments separated by spaces, and all its streams piped.
    pub fn program(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments.split_whitespace())
            .current_dir(&self.0);
        command.stdin(Stdio::piped());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn command(&self, arguments: &str) -> Command {
        self.program(env!("CARGO_BIN_EXE_hidx"), arguments)
    }

    pub fn spawn(&self, arguments: &str) -> Child {
        self.command(arguments).spawn().unwrap()
    }

    pub fn run(&self, arguments: &str) -> Run {
        self.pipe(arguments, "")
    }

    pub fn pipe(&self, arguments: &str, input: impl AsRef<[u8]>) -> Run {
        Run::of(&mut self.command(arguments), input.as_ref())
    }
}

/// A command that has ended.
pub struct Run {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let mut child = (command.spawn()).unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let mut stdin = child.stdin.take().unwrap();
        thread::scope(|scope| {
            // A command that fails need not read all its input.
            scope.spawn(move || stdin.write_all(input));
            Self::wait(child)
        })
    }

    pub fn wait(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Checks the exit code, and that standard error holds each of `words`.
    #[track_caller]
    pub fn exits(self, code: i32, words: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "{words:?}: {}", self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "no {word:?} in {}", self.stderr);
        }
        self
    }

    /// Checks for a silent success.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!((self.code, self.stderr.as_str()), (Some(0), ""));
        self
    }

    pub fn text(self) -> String {
        String::from_utf8(self.stdout).unwrap()
    }

    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }
}
