//! Compression and character encodings: the one place where people's text becomes UTF-8.

use std::io::{self, Read};
use std::str::FromStr;

use encoding_rs::{Decoder, DecoderResult, UTF_8};
use flate2::read::MultiGzDecoder;

use super::{Decoded, ReadError, Result, Scanner, bad, cdb};

pub const BOM: &[u8] = "\u{feff}".as_bytes();

/// How much of the first line has to look like text.
const HEAD_BYTES: usize = 512;
/// The window of `zstd --long=31`. Memory is touched only as data arrives.
const ZSTD_WINDOW_LOG: u32 = 31;

pub const NOT_TEXT: &str = "this is not text: it has a NUL byte or other binary data. Unpack an \
    archive (only gzip and zstd are read), save a workbook as csv, or dump a database with its \
    own tool. If it is text, give --encoding utf-16le for UTF-16, or --encoding bytes";

pub const PARQUET: &str = "a Parquet file. With the feature `parquet`, `hidx build --table` and \
    `hidx join` read one that is not inside gzip or zstd. Otherwise pipe it in as csv with \
    `duckdb -csv -c \"from read_parquet('FILE')\"`, and give --format csv";

const INDEX: &str =
    "an hidx index; the index is the first argument, and `hidx dump FILE` prints one as text";

/// The value of `--encoding`.
#[derive(Clone, Copy)]
pub enum Encoding {
    Bytes,
    Label(&'static encoding_rs::Encoding),
}

impl FromStr for Encoding {
    type Err = &'static str;

    fn from_str(label: &str) -> std::result::Result<Self, Self::Err> {
        if label.eq_ignore_ascii_case("bytes") {
            return Ok(Self::Bytes);
        }
        encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
            .map(Self::Label)
            .ok_or("try utf-8, utf-16le, windows-1252, shift_jis, another WHATWG label, or bytes")
    }
}

/// What the bytes of a decoded input have to be.
#[derive(Clone, Copy)]
pub struct Charset {
    encoding: Encoding,
    /// NUL is valid UTF-8, but far more often the sign of UTF-16 or of a binary file.
    pub allow_nul: bool,
    /// Whether the text began with a byte-order mark.
    pub marked: bool,
}

impl Charset {
    pub fn is_bytes(self) -> bool {
        matches!(self.encoding, Encoding::Bytes)
    }

    /// The encoding that the text was converted from.
    pub fn converted_from(self) -> Option<&'static str> {
        match self.encoding {
            Encoding::Label(label) if label != UTF_8 => Some(label.name()),
            _ => None,
        }
    }

    pub fn check(self, text: &[u8]) -> Decoded<()> {
        let Encoding::Label(encoding) = self.encoding else {
            return Ok(());
        };
        match str::from_utf8(text) {
            Ok(_) if self.allow_nul || memchr::memchr(0, text).is_none() => Ok(()),
            // Text in another encoding has hardly any control codes below the tab.
            _ if text.iter().any(|&byte| byte < b'\t') => Err(NOT_TEXT.into()),
            _ => Err(format!(
                "the text is not valid {}; name its encoding, as in --encoding windows-1252, \
                 or keep it as it is with --encoding bytes",
                encoding.name()
            )),
        }
    }
}

/// Decompresses, drops a byte-order mark and converts to UTF-8. A mark outranks the given label.
pub fn decode(scanner: Scanner, given: Option<Encoding>) -> Result<(Scanner, Charset)> {
    let mut scanner = decompress(scanner)?;
    // Only the first line is looked at, because the next may not come until it is answered.
    scanner.peek_line(HEAD_BYTES)?;
    for (mark, what) in [(b"PAR1\x15", PARQUET), (b"\x89hidx", INDEX)] {
        if scanner.rest().starts_with(mark) {
            return Err(ReadError::Foreign(what));
        }
    }
    let is_bytes = matches!(given, Some(Encoding::Bytes));
    let mark = encoding_rs::Encoding::for_bom(scanner.rest());
    let mark = mark.filter(|(label, _)| *label == UTF_8 || !is_bytes);
    scanner.consume(mark.map_or(0, |(_, len)| len));
    let encoding = match mark {
        Some((label, _)) if !is_bytes => Encoding::Label(label),
        _ => given.unwrap_or(Encoding::Label(UTF_8)),
    };
    if let Encoding::Label(label) = encoding
        && label != UTF_8
    {
        let decoder = Some(label.new_decoder_without_bom_handling());
        scanner = Scanner::new(Transcoder { scanner, decoder });
    }
    // Any bytes are valid in most encodings, so a binary file has to show by its NUL.
    let len = scanner.peek_line(HEAD_BYTES)?.min(HEAD_BYTES);
    let head = &scanner.rest()[..len];
    if !is_bytes && head.contains(&0) && cdb::lengths(head).is_none() {
        return Err(bad(1, NOT_TEXT));
    }
    let charset = Charset {
        encoding,
        allow_nul: given.is_some(),
        marked: mark.is_some(),
    };
    Ok((scanner, charset))
}

fn decompress(mut scanner: Scanner) -> Result<Scanner> {
    if scanner.starts_with(b"\x1f\x8b")? {
        return Ok(Scanner::new(MultiGzDecoder::new(scanner)));
    }
    // pzstd starts with a frame that is to be skipped.
    if scanner.starts_with(b"\x28\xb5\x2f\xfd")? || scanner.starts_with(b"P*M\x18")? {
        let mut decoder = zstd::Decoder::new(scanner).map_err(ReadError::Io)?;
        (decoder.window_log_max(ZSTD_WINDOW_LOG)).map_err(ReadError::Io)?;
        return Ok(Scanner::new(decoder));
    }
    Ok(scanner)
}

/// Turns a malformed sequence into the byte 0xFF, which is never UTF-8, so that
/// [`Charset::check`] refuses it on the right line. A replacement character would pass unseen.
struct Transcoder {
    scanner: Scanner,
    /// `None` once it has finished.
    decoder: Option<Decoder>,
}

impl Read for Transcoder {
    /// Needs room for a few characters, which a `Scanner` always offers.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let room = out.len().saturating_sub(1);
        while let Some(decoder) = &mut self.decoder {
            let last = self.scanner.rest().is_empty() && !self.scanner.read_more()?;
            let input = self.scanner.rest();
            let (result, read, mut written) =
                decoder.decode_to_utf8_without_replacement(input, &mut out[..room], last);
            self.scanner.consume(read);
            match result {
                DecoderResult::Malformed(..) => {
                    out[written] = 0xff;
                    written += 1;
                }
                DecoderResult::InputEmpty if last => self.decoder = None,
                _ => {}
            }
            if written > 0 {
                return Ok(written);
            }
        }
        Ok(0)
    }
}
