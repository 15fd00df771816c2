//! No input makes a parser panic, and the outcome does not depend on how the bytes arrive.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../tools/hidx/formats/mod.rs"]
mod formats;

use std::io::{self, Cursor, Read};

use clap::ValueEnum;
use formats::{Batch, Format, KeyFile, ReadError, Scanner, Syntax};

/// Gives a byte at a time.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut out[..1])
    }
}

/// Each record with its line, or the line of the error.
type Outcome = Result<Vec<(u64, Vec<u8>, Vec<u8>)>, u64>;

fn parse(scanner: Scanner, format: u8, flags: u8) -> Outcome {
    let flag = |bit: u8| flags & 1 << bit != 0;
    let labels = ["utf-8", "bytes", "utf-16be", "shift_jis"];
    let syntax = Syntax {
        key: ["key", "a.b"][..usize::from(flag(0)) << (format >> 7)]
            .iter()
            .map(|&v| v.into())
            .collect(),
        value: ["2", "value"][..usize::from(flag(1)) * 2]
            .iter()
            .map(|&v| v.into())
            .collect(),
        keys_only: flag(2),
        no_header: flag(3),
        short_rows: format & 32 != 0,
        delimiter: None,
        comment: (format & 64 != 0).then_some(b'#'),
        hex: flag(4),
        encoding: flag(5).then(|| labels[usize::from(flags >> 6)].parse().unwrap()),
        as_json: [false; 2],
        must_choose: false,
        has_fixed_key: false,
    };
    let (mut records, mut batch, mut lines) = (Vec::new(), Batch::default(), 0);
    let mut keep = |batch: &Batch, lines: u64| {
        records.extend(
            batch
                .iter()
                .map(|(k, v)| (lines + k.line, k.bytes.into(), v.into())),
        );
    };
    let read = || {
        if let Some(&format) = Format::value_variants().get(usize::from(format % 8)) {
            syntax
                .open(scanner, "-".as_ref(), Some(format))?
                .read(&mut batch)?;
            keep(&batch, 0);
            return Ok(());
        }
        let mut keys = KeyFile::new(scanner, syntax.encoding, syntax.hex)?;
        keys.keep_blanks = flag(0);
        while let Some(piece) = keys.next_piece()? {
            batch.clear();
            let more = piece.read(&mut batch, |tabs| tabs == 1)?;
            keep(&batch, lines);
            lines += more;
        }
        Ok(())
    };
    match read() {
        Ok(()) => Ok(records),
        Err(ReadError::Bad { line, .. }) => Err(lines + line),
        Err(_) => Err(0),
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let &[format, flags, ref input @ ..] = data else {
        return;
    };
    let _ = Syntax::default().open(Scanner::of(input.into()), "-".as_ref(), None);
    // Where a decompressor notices damage does depend on the size of its reads.
    let exempt: [&[u8]; 3] = [b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"P*M\x18"];
    if exempt.iter().any(|start| input.starts_with(start)) {
        return;
    }
    let whole = parse(Scanner::of(input.into()), format, flags);
    let trickle = Scanner::new(Trickle(Cursor::new(input.into())));
    let trickled = parse(trickle, format, flags);
    if input.contains(&b'\r') {
        // Mixed line ends are refused as soon as both have arrived.
        assert_eq!(whole.ok(), trickled.ok());
    } else {
        assert_eq!(whole, trickled);
    }
});
