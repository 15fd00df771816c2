//! Character encodings: the one place where people's text becomes UTF-8.

use std::io::{self, Read};
use std::str::FromStr;

use encoding_rs::{Decoder, DecoderResult, UTF_8, UTF_16BE, UTF_16LE};

use super::{Decoded, Result, Scanner, container};

pub const BOM: &[u8] = "\u{feff}".as_bytes();

pub const NUL: &str = "a NUL byte, so this may not be text; dump a database with its own tool \
    (such as `cdb -d`) first, or give --encoding utf-16le for UTF-16, or --encoding bytes to keep it";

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
        if str::from_utf8(text).is_err() {
            return Err(format!(
                "the text is not valid {}; name its encoding, as in --encoding windows-1252, \
                 or keep it as it is with --encoding bytes",
                encoding.name()
            ));
        }
        if !self.allow_nul && memchr::memchr(0, text).is_some() {
            return Err(NUL.into());
        }
        Ok(())
    }
}

/// Decompresses, drops a byte-order mark and converts to UTF-8. A mark outranks the given label.
pub fn decode(scanner: Scanner, given: Option<Encoding>) -> Result<(Scanner, Charset)> {
    let mut scanner = container::unwrap(scanner)?;
    let mut encoding = given;
    let mut marked = scanner.starts_with(BOM)?;
    if marked {
        scanner.consume(BOM.len());
        encoding = given.filter(|given| matches!(given, Encoding::Bytes));
    } else if !matches!(given, Some(Encoding::Bytes)) {
        marked = scanner.starts_with(b"\xff\xfe")? || scanner.starts_with(b"\xfe\xff")?;
        // Without a mark, UTF-16 shows in its first two characters, if they are ASCII.
        // A line feed alone may be a whole question, so no more is waited for.
        if scanner.rest() != b"\n" && scanner.need(2)? && scanner.rest()[..2].contains(&0) {
            scanner.need(4)?;
        }
        encoding = match (scanner.rest(), given) {
            ([0xff, 0xfe, ..], _) | ([1..0x80, 0, 1..0x80, 0, ..], None) => {
                Some(Encoding::Label(UTF_16LE))
            }
            ([0xfe, 0xff, ..], _) | ([0, 1..0x80, 0, 1..0x80, ..], None) => {
                Some(Encoding::Label(UTF_16BE))
            }
            _ => given,
        };
        scanner.consume(if marked { 2 } else { 0 });
    }
    let encoding = encoding.unwrap_or(Encoding::Label(UTF_8));
    if let Encoding::Label(label) = encoding
        && label != UTF_8
    {
        let decoder = Some(label.new_decoder_without_bom_handling());
        scanner = Scanner::new(Transcoder { scanner, decoder });
    }
    let charset = Charset {
        encoding,
        allow_nul: given.is_some(),
        marked,
    };
    Ok((scanner, charset))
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
