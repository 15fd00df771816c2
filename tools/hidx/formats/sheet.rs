//! Text that is read as whole rows, for `join` and for tables: csv, tsv or JSON Lines.

use hidx::{MAX_KEY_LEN, MAX_VALUE_LEN};

use super::comments::{self, is_comment};
use super::csv::shape::Shape;
use super::grid::Grid;
use super::json_object::Object;
use super::{Charset, Format, ReadError, Result, Scanner, Sink, Syntax, bad, jsonl, text, tsv};

/// How rows are spelled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    /// With this delimiter, and quotes.
    Csv(u8),
    /// With tabs and byte strings; quotes are ordinary characters.
    Tsv,
    Jsonl,
}

pub enum Sheet {
    /// Not even a header.
    Empty,
    Grid(Box<Grid>),
    Objects(Objects),
}

/// What the user or the file's name says of its format.
#[derive(Clone, Copy)]
pub enum Claim {
    Given(Format),
    Named(Format),
    None,
}

impl Sheet {
    /// Reads up to the first row.
    pub fn open(
        scanner: Scanner,
        claim: Claim,
        syntax: &Syntax,
        sink: &mut dyn Sink,
    ) -> Result<Self> {
        let (mut scanner, charset) = text::decode(scanner, syntax.encoding)?;
        if !scanner.need(1)? {
            return Ok(Self::Empty);
        }
        let format = match claim {
            Claim::Named(Format::Tsv) if syntax.delimiter.is_some() => Format::Csv,
            Claim::Given(format) | Claim::Named(format) => format,
            Claim::None if starts_like_json(&mut scanner, syntax.comment)? => Format::Jsonl,
            Claim::None => Format::Csv,
        };
        // Rows of tsv have a header and cells as those of csv have, but no choice of delimiter.
        let is_like_csv = format == Format::Tsv && syntax.delimiter.is_none();
        syntax.check_rows(if is_like_csv { Format::Csv } else { format })?;
        if format == Format::Jsonl {
            let comment = syntax.comment;
            let objects = Objects {
                scanner,
                charset,
                comment,
            };
            return Ok(Self::Objects(objects));
        }
        let mut syntax = syntax.clone();
        syntax.keys_only = true;
        // A file that is named .tsv may have been saved as csv with tabs, as pandas does.
        let may_be_tsv = syntax.delimiter.is_none()
            && !matches!(claim, Claim::Given(Format::Csv) | Claim::Named(Format::Csv));
        if format == Format::Tsv {
            syntax.delimiter = Some(b'\t');
        }
        let pick = |shape: &Shape| match claim {
            Claim::Given(Format::Tsv) => Dialect::Tsv,
            _ if may_be_tsv && shape.delimiter == b'\t' && !shape.uses_quotes => Dialect::Tsv,
            _ => Dialect::Csv(shape.delimiter),
        };
        let grid = Grid::open(scanner, charset, &syntax, pick, sink)?;
        Ok(grid.map_or(Self::Empty, |mut grid| {
            grid.is_guessed_tsv = grid.dialect == Dialect::Tsv && !matches!(claim, Claim::Given(_));
            Self::Grid(grid.into())
        }))
    }

    pub fn charset(&self) -> Option<Charset> {
        match self {
            Self::Empty => None,
            Self::Grid(grid) => Some(grid.charset),
            Self::Objects(objects) => Some(objects.charset),
        }
    }
}

/// Refuses a row that no index could hold, as `build` does, or that there is no memory for.
#[inline]
pub fn check_room(line: u64, len: usize) -> Result<()> {
    // The copies that a row's way takes, with their buffers' spare room.
    const COPIES: usize = 6;
    if len < 1 << 24 {
        return Ok(());
    }
    if len > MAX_KEY_LEN + MAX_VALUE_LEN {
        let cause =
            format!("a row of {len} bytes is over the limit of 1 GiB; shorten or remove it");
        return Err(bad(line, cause));
    }
    let mut room = Vec::<u8>::new();
    let reserved = room.try_reserve_exact(COPIES * len);
    std::hint::black_box(room);
    reserved.map_err(|error| ReadError::Io(error.into()))
}

/// Looks at the first line that is neither blank nor a comment.
fn starts_like_json(scanner: &mut Scanner, comment: Option<u8>) -> Result<bool> {
    loop {
        let lines = scanner.rest().split(|&byte| byte == b'\n' || byte == b'\r');
        let mut lines = lines.filter(|line| !is_comment(line, comment));
        match lines.find_map(tsv::content).map(<[u8]>::trim_ascii) {
            Some([b'{', rest @ ..]) if !rest.is_empty() => {
                return Ok(matches!(rest.trim_ascii_start(), [b'"' | b'}', ..]));
            }
            Some([b'[', b'{' | b'"', ..]) => return Ok(true),
            Some([b'{' | b'[']) | None => {}
            Some(_) => return Ok(false),
        }
        if scanner.rest().len() > MAX_KEY_LEN || !scanner.fill()? {
            return Ok(scanner.rest().trim_ascii_start().starts_with(b"{"));
        }
    }
}

/// The lines of JSON Lines.
pub struct Objects {
    scanner: Scanner,
    charset: Charset,
    comment: Option<u8>,
}

pub struct ObjectLine<'a> {
    pub number: u64,
    pub text: &'a [u8],
    pub end: &'a [u8],
    /// `None` for a blank line or a comment.
    pub object: Option<Object<'a>>,
}

impl Objects {
    /// Goes on with other text, which needs no decoding.
    #[cfg(feature = "table")]
    pub fn restart(self, scanner: Scanner) -> Self {
        Self { scanner, ..self }
    }

    /// Whether the next line may have to be waited for.
    pub fn is_drained(&self) -> bool {
        self.scanner.rest().is_empty()
    }

    pub fn next(&mut self) -> Result<Option<ObjectLine<'_>>> {
        self.scanner.keep();
        let line = self.scanner.next_line(jsonl::line_limit)?;
        let Some((number, len)) = line.map(|(number, text)| (number, text.len())) else {
            return Ok(None);
        };
        let (text, end) = self.scanner.kept().split_at(len);
        let at = |cause| bad(number, comments::explain(text, cause));
        check_room(number, len)?;
        self.charset.check(text).map_err(at)?;
        let content = tsv::content(text).filter(|text| !is_comment(text, self.comment));
        Ok(Some(ObjectLine {
            number,
            text: content.unwrap_or(text),
            end,
            object: content.map(Object::parse).transpose().map_err(at)?,
        }))
    }
}
