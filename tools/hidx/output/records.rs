//! Prints what was looked up: values as they were stored, or a table's rows.

use hidx::{Stats, Value};

use crate::formats::cells::CellWriter;
use crate::formats::sheet::Dialect;
use crate::formats::{Encoder, Format};
use crate::lookup::{Index, Table};
use crate::output::{self, Output};
use crate::process::failure::Result;
use crate::types::Types;

/// A table's rows are decoded so many at a time.
const ROWS: usize = 512;

#[derive(Clone)]
pub struct Style {
    encoder: Encoder,
    table: Option<Table>,
    pub types: Types,
}

impl Style {
    pub fn new(output: &Output, index: &Index) -> Result<Self> {
        let mut encoder = output.encoder()?;
        let types = output.types.clone();
        let as_stored =
            output.hex || types.are_given() || (output.raw && encoder.format != Format::Csv);
        let table = if as_stored { None } else { Table::open(index)? };
        if table.is_some() {
            encoder.format = output.format.unwrap_or(Format::Jsonl);
        }
        Ok(Self {
            encoder,
            table,
            types,
        })
    }

    /// For keys without their values.
    pub fn of_keys(output: &Output) -> Result<Self> {
        let mut encoder = output.encoder()?;
        encoder.keys_only = true;
        let (table, types) = (None, output.types.clone());
        Ok(Self {
            encoder,
            table,
            types,
        })
    }

    pub fn has_rows(&self) -> bool {
        self.table.is_some()
    }

    pub fn begin(&self, out: &mut Vec<u8>, stats: &Stats) {
        let Some(table) = &self.table else {
            return self.encoder.begin(out, stats.values, stats.data_bytes);
        };
        let names = table.names();
        if self.encoder.format == Format::Csv {
            let mut header = Vec::new();
            self.cells(&names).names(&mut header, &names);
            out.extend_from_slice(&header[1..]);
            return out.push(b'\n');
        }
        // Only LMDB's map is sized by this, and that can hardly be too large.
        let names: u64 = names.iter().map(|name| name.len() as u64 + 40).sum();
        let bytes = (stats.values.saturating_mul(names))
            .saturating_add(stats.data_bytes.saturating_mul(16));
        self.encoder.begin(out, stats.values, bytes);
    }

    pub fn end(&self, out: &mut Vec<u8>, records: u64) {
        self.encoder.end(out, records);
    }

    fn cells(&self, names: &[String]) -> CellWriter {
        let is_csv = self.encoder.format == Format::Csv;
        let dialect = if is_csv {
            Dialect::Csv(b',')
        } else {
            Dialect::Jsonl
        };
        CellWriter::new(dialect, names, self.encoder.raw)
    }

    pub fn printer<'a>(&self) -> Printer<'_, 'a> {
        Printer {
            style: self,
            buffer: Vec::new(),
            texts: Default::default(),
            waiting: Vec::new(),
        }
    }
}

pub struct Printer<'s, 'a> {
    style: &'s Style,
    buffer: Vec<u8>,
    texts: [Vec<u8>; 2],
    waiting: Vec<(&'a [u8], Option<Value<'a>>)>,
}

impl<'a> Printer<'_, 'a> {
    /// Appends a record, at the latest in `flush`.
    #[inline(always)]
    pub fn record(&mut self, out: &mut Vec<u8>, key: &'a [u8], value: Option<Value<'a>>) -> Result {
        if self.style.types.are_given() {
            return self.show(out, key, value);
        }
        if self.style.table.is_none() {
            let value = match value {
                Some(value) => value.read(&mut self.buffer)?,
                None => &[],
            };
            output::encode(&self.style.encoder, out, key, value);
            return Ok(());
        }
        self.queue(out, key, value)
    }

    #[inline(never)]
    fn show(&mut self, out: &mut Vec<u8>, key: &[u8], value: Option<Value<'_>>) -> Result {
        let (types, mut encoder) = (&self.style.types, self.style.encoder);
        self.texts.iter_mut().for_each(Vec::clear);
        let [key_text, value_text] = &mut self.texts;
        // A blank line among the keys has no type.
        if value.is_some() || !key.is_empty() {
            encoder.is_json[0] = types.show_key(key, key_text)?;
        }
        if let Some(value) = value {
            encoder.is_json[1] =
                types.show_value(key, value.read(&mut self.buffer)?, value_text)?;
        }
        output::encode(&encoder, out, key_text, value_text);
        Ok(())
    }

    #[inline(never)]
    fn queue(&mut self, out: &mut Vec<u8>, key: &'a [u8], value: Option<Value<'a>>) -> Result {
        self.waiting.push((key, value));
        if self.waiting.len() < ROWS {
            Ok(())
        } else {
            self.flush(out)
        }
    }

    pub fn flush(&mut self, out: &mut Vec<u8>) -> Result {
        let Style { encoder, table, .. } = self.style;
        let Some(table) = table else { return Ok(()) };
        let mut cells = self.style.cells(&table.names());
        let waiting = std::mem::take(&mut self.waiting);
        // Each cell comes with a separator before it, which the first does not need.
        table.write_rows(&waiting, &mut cells, |(key, value), row| {
            if encoder.format == Format::Csv {
                out.extend_from_slice(&row[1..]);
                return out.push(b'\n');
            }
            row[0] = b'{';
            row.push(b'}');
            match encoder.format {
                Format::Jsonl => {
                    out.extend_from_slice(row);
                    out.push(b'\n');
                }
                _ => output::encode(encoder, out, key, value.map_or(&[], |_| row)),
            }
        })?;
        if cells.altered {
            output::note_altered_cells();
        }
        Ok(())
    }
}
