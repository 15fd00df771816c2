//! Joins csv, tsv and JSON Lines. The input's bytes are copied, and the new cells put between them.

use super::Job;
use super::tally::Tally;
use crate::formats::BOM;
use crate::formats::cells::CellWriter;
use crate::formats::notation::{Notation, Respeller};
use crate::formats::sheet::{Dialect, Sheet};
use crate::input::pieces::{Cutter, Piece};
use crate::output;
use crate::output::destination::Destination;
use crate::process::failure::{Failure, Result};
use crate::process::relay::{self, OUTPUT_BYTES, Turn};
use crate::process::terminal;

pub(super) fn run(
    job: Job,
    sheet: Sheet,
    notation: Notation,
    mut destination: Destination,
) -> Result {
    let (lookup, name) = (&job.lookup, &job.name);
    let dialect = match &sheet {
        Sheet::Grid(grid) => grid.dialect,
        _ => Dialect::Jsonl,
    };
    if let Some(encoding) = sheet.charset().and_then(|it| it.converted_from()) {
        terminal::note(&format!("{name} is {encoding}, and the output is UTF-8"));
    }
    let mut cells = CellWriter::new(dialect, &lookup.names, job.raw);
    let (mut head, mut end) = (Vec::new(), &b"\n"[..]);
    if let Sheet::Grid(grid) = &sheet {
        if grid.is_padded() {
            cells.pad();
        }
        // Spreadsheets need the mark to know UTF-8.
        if grid.charset.marked && !destination.guarded {
            head.extend_from_slice(BOM);
        }
        head.extend_from_slice(&grid.preamble);
        if let Some((header, its_end)) = &grid.header {
            // A column without a name, such as pandas' index, hides no other.
            let names = grid.columns.names.iter().filter(|it| !it.is_empty());
            job.check_names(&Vec::from_iter(names.cloned()))?;
            end = if its_end.is_empty() { end } else { its_end };
            head.extend_from_slice(header);
            cells.names(&mut head, &lookup.names);
            head.extend_from_slice(end);
        }
    }
    destination.print(&head)?;
    if cells.altered {
        output::note_altered_cells();
    }

    let (end, checker) = (end.to_vec(), lookup.clone());
    let check_name = Box::new(move |name: &[u8]| checker.check_name(name));
    let sorts = lookup.table.iter().flat_map(|it| it.0.key_sorts());
    let columns = Vec::from_iter(job.on.iter().cloned().zip(sorts));
    let mut respeller = Respeller::new(notation, dialect);
    let pieces = Cutter::new(sheet, check_name, &job.on, &end)
        .map(move |piece| piece.respelled(&mut respeller, &columns));
    let mut out = Vec::new();
    let work = move |piece: Piece, turn: &mut Turn<(Destination, Tally)>| {
        let (cells, out) = (&mut cells, &mut out);
        let mut asides = piece.asides.iter().peekable();
        let mut catch_up = |out: &mut Vec<u8>, row: usize| {
            while let Some((_, line)) = asides.next_if(|aside| aside.0 <= row) {
                out.extend_from_slice(&piece.text[line.clone()]);
            }
        };
        let mut written = 0;
        out.clear();
        let mut seen = lookup.add_cells(piece.parts, cells, |number, added| {
            catch_up(out, number);
            let row = &piece.rows[number];
            out.extend_from_slice(&piece.text[row.start..row.cut]);
            out.extend_from_slice(added.get(usize::from(row.bare)..).unwrap_or_default());
            out.extend_from_slice(&piece.text[row.cut..row.end]);
            written += 1;
            if out.len() > OUTPUT_BYTES {
                turn.wait()?.0.print(out)?;
                out.clear();
            }
            Ok(())
        })?;
        seen.locate(|row| piece.rows[row].line);
        catch_up(out, piece.rows.len());
        let (destination, tally) = turn.wait()?;
        destination.print(out)?;
        tally.add(piece.rows.len(), written, seen);
        if cells.altered {
            output::note_altered_cells();
        }
        (piece.error).map_or(Ok(()), |error| Err(Failure::of_input(name, 0, error)))
    };
    let (destination, tally) = relay::run(pieces, (destination, Tally::default()), work)?;
    tally.finish(&job, destination)
}
