//! What may be wrapped around text, or stand in its place. Only the content is trusted.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::GzDecoder;

use super::{ReadError, Result, Scanner, cdb, literal};

/// Enough for every mark below.
const HEAD_BYTES: usize = 512;
/// The window of `zstd --long=31`. Memory is touched only as data arrives.
const ZSTD_WINDOW_LOG: u32 = 31;

pub const PARQUET: &str = "a Parquet file. With the feature `parquet`, `hidx build --table` and \
    `hidx join` read one that is not inside gzip or zstd. Otherwise pipe it in as csv with \
    `duckdb -csv -c \"from read_parquet('FILE')\"`, and give --format csv";
const BZIP2: &str = "bzip2 data; pipe it in with `bzip2 -dc FILE`";

/// Files that we do not read: where the mark is, the mark, and what to tell the user. No mark is
/// text, so none can stand in a line of our own tsv.
#[rustfmt::skip]
const FOREIGN: &[(usize, &[u8], &str)] = &[
    (0, b"\x1f\x8b", "compressed twice; pipe it through `gzip -dcf` or `zstd -dcf` first"),
    (0, b"\x28\xb5\x2f\xfd", "compressed twice; pipe it through `zstd -dcf` first"),
    (0, b"\xfd7zXZ\0", "xz data; pipe it in with `xz -dc FILE`"),
    (0, b"\x5d\0\0\x80\0", "lzma data; pipe it in with `xz -dc FILE`"),
    (4, b"\x17rE8P\x90", BZIP2),
    (0, b"\x04\x22\x4d\x18", "lz4 data; pipe it in with `lz4 -dc FILE`"),
    (0, b"\x02\x21\x4c\x18", "lz4 data; pipe it in with `lz4 -dc FILE`"),
    (0, b"LZIP\x01", "lzip data; pipe it in with `lzip -dc FILE`"),
    (0, b"\x1f\x9d", "the output of compress; pipe it in with `gzip -dc FILE`"),
    (0, b"\xff\x06\0\0sNaPpY", "Snappy data; pipe it in with `snzip -dc FILE`"),
    (0, b"PK\x03\x04", "a zip archive or a workbook (xlsx, ods); pipe a member in with \
                        `unzip -p FILE MEMBER`, or save the sheet as csv"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive; pipe a member in with `7z e -so FILE MEMBER`"),
    (0, b"Rar!\x1a\x07", "a rar archive; pipe a member in with `unrar p -inul FILE MEMBER`"),
    (256, b"\0ustar", "a tar archive; pipe a member in with `tar -xOf FILE MEMBER`"),
    (0, b"\xd0\xcf\x11\xe0\xa1\xb1", "an Office file, such as xls; save the sheet as csv"),
    (0, b"PAR1\x15", PARQUET),
    (0, b"ARROW1\0\0", "an Arrow or Feather file; write it as csv, for example with Polars: \
                        `read_ipc(FILE).write_csv(OUT)`"),
    (0, b"Obj\x01", "an Avro file; pipe it in with `avro-tools tojson FILE`, and give --format jsonl"),
    (0, b"\x80\x04\x95", "a Python pickle; load it in Python, and write it as csv or jsonl"),
    (0, b"\x80\x05\x95", "a Python pickle; load it in Python, and write it as csv or jsonl"),
    (0, b"\x93NUMPY", "a NumPy array; write it as text with `numpy.savetxt`"),
    (0, b"SQLite format 3\0", "an SQLite database; pipe a table in with \
                               `sqlite3 -csv -header FILE 'select * from TABLE'`, and give --format csv"),
    (16, b"\xde\xc0\xef\xbe", "an LMDB database; pipe it in with `mdb_dump -n FILE`"),
    (12, b"\x61\x15\x06\0", "a Berkeley DB database; pipe it in with `db_dump FILE`"),
    (12, b"\x62\x31\x05\0", "a Berkeley DB database; pipe it in with `db_dump FILE`"),
    (1, b"\x9a\x57\x13", "a gdbm database; pipe it in with `gdbm_dump FILE`"),
    (0, b"\x89hidx", "an hidx index; the index is the first argument, and `hidx dump FILE` prints one as text"),
    (0, b"\xff\xfe\0\0", "UTF-32 text; pipe it in with `iconv -f UTF-32 -t UTF-8 FILE`"),
    (0, b"\0\0\xfe\xff", "UTF-32 text; pipe it in with `iconv -f UTF-32 -t UTF-8 FILE`"),
];

/// Decompresses gzip and zstd, and refuses what is known not to be text, whatever its encoding
/// is said to be.
pub fn unwrap(scanner: Scanner) -> Result<Scanner> {
    let mut scanner = decompress(scanner)?;
    // Only the first line is looked at, because the next may not come until it is answered.
    let len = scanner.peek_line(HEAD_BYTES)?.min(HEAD_BYTES);
    let head = &scanner.rest()[..len];
    let is_mark = |at: usize, mark| head.get(at..).is_some_and(|rest| rest.starts_with(mark));
    match FOREIGN.iter().find(|(at, mark, _)| is_mark(*at, mark)) {
        Some((.., what)) if cdb::lengths(head).is_none() => Err(ReadError::Foreign(what)),
        None if is_bzip2(head) => Err(ReadError::Foreign(BZIP2)),
        _ => Ok(scanner),
    }
}

/// Its mark is text, and so could start a key.
fn is_bzip2(line: &[u8]) -> bool {
    let has_mark = line.starts_with(b"BZh") && line.get(4..10) == Some(b"1AY&SY");
    // After the block's checksum come the top bits of a number below 900,000.
    let goes_on = match line.get(14) {
        Some(&top) => top < 7,
        None => !(line.contains(&b'\t') && literal::is_text(line, &['\t'])),
    };
    has_mark && goes_on
}

fn decompress(mut scanner: Scanner) -> Result<Scanner> {
    if scanner.starts_with(b"\x1f\x8b")? {
        return Ok(Scanner::new(Gzip(Some(GzDecoder::new(
            BufReader::with_capacity(1 << 15, scanner),
        )))));
    }
    // pzstd starts with a frame that is to be skipped.
    if scanner.starts_with(b"\x28\xb5\x2f\xfd")? || scanner.starts_with(b"P*M\x18")? {
        let mut decoder = zstd::Decoder::new(scanner).map_err(ReadError::Io)?;
        (decoder.window_log_max(ZSTD_WINDOW_LOG)).map_err(ReadError::Io)?;
        return Ok(Scanner::new(decoder));
    }
    Ok(scanner)
}

/// Members one after another. As in gzip, zeros may follow them, as tapes and `dd` leave.
struct Gzip(Option<GzDecoder<BufReader<Scanner>>>);

impl Read for Gzip {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let len = member.read(out)?;
            if len > 0 || out.is_empty() {
                return Ok(len);
            }
            let rest = member.get_mut();
            while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|&&it| it == 0).count() {
                rest.consume(zeros);
            }
            let goes_on = !rest.fill_buf()?.is_empty();
            let member = self.0.take().filter(|_| goes_on);
            self.0 = member.map(|it| GzDecoder::new(it.into_inner()));
        }
        Ok(0)
    }
}
