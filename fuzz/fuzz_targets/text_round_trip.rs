//! Whatever an encoder writes is recognised and read back to the same bytes.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../tools/hidx/formats/mod.rs"]
mod formats;

use clap::ValueEnum;
use formats::{Batch, Encoder, Encoding, Format, Scanner, Syntax};

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<(&[u8], &[u8])>)| {
    let (format, hex, records) = input;
    let format = Format::value_variants()[usize::from(format % 6)];
    let hex = hex && format == Format::Tsv;
    let encoder = Encoder {
        format,
        hex,
        raw: true,
        ..Encoder::default()
    };
    let mut text = Vec::new();
    encoder.begin(&mut text, 0, 0);
    for (key, value) in &records {
        assert!(encoder.record(&mut text, key, value));
    }
    encoder.end(&mut text, records.len() as u64);

    let name = format!("dump.{}", format.name());
    let encoding = (format == Format::Csv).then_some(Encoding::Bytes);
    let syntax = Syntax {
        hex,
        encoding,
        ..Syntax::default()
    };
    let mut batch = Batch::default();
    let parser = syntax.open(Scanner::of(text), name.as_ref(), None).unwrap();
    parser.read(&mut batch).unwrap();
    assert!(
        batch
            .iter()
            .map(|(key, value)| (key.bytes, value))
            .eq(records)
    );
});
