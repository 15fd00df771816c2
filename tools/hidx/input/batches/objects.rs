//! Batches of JSON Lines, with the types that their values show.

use std::collections::HashSet;
use std::io::{BufWriter, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use arrow_schema::Schema;

use super::{BATCH_BYTES, CELL_BYTES, Order, Rows, unfit};
use crate::formats::arrow::json_arrays;
use crate::formats::arrow::json_types::{Columns, Type};
use crate::formats::json_object::Object;
use crate::formats::literal::quote;
use crate::formats::sheet::{Dialect, Objects, Sheet};
use crate::formats::{Decoded, Scanner, bad, find_field};
use crate::input::rows::SheetInput;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// Reads the input twice, since its last line may change a type.
pub(super) fn rows(order: &Order<'_>, objects: Objects) -> Result<Option<Rows>> {
    let (mut columns, mut objects) = find_types(order, objects)?;
    if columns.fields.is_empty() {
        return Ok(None);
    }
    if let Some(name) = order
        .columns
        .iter()
        .find(|it| columns.place(it.as_bytes(), 0).is_none())
    {
        let name = quote(name.as_bytes());
        return Err(Failure::usage(format!(
            "{}: no line has a field {name}; check --value",
            order.name
        )));
    }
    // As text, their numbers keep every digit.
    let names = Vec::from_iter(columns.fields.iter().map(|it| it.0.clone()));
    for at in order
        .types
        .iter()
        .flat_map(|it| find_field(&names, it.name()))
    {
        columns.fields[at].1 = Type::String;
    }
    columns.explain("", &mut |note| {
        terminal::note(&format!("{}: {note}", order.name))
    });
    let schema = Arc::new(Schema::new(columns.arrow()));
    let (name, width) = (order.name.to_owned(), schema.flattened_fields().len());
    let mut decoder = json_arrays::decoder(schema.clone()).map_err(unfit)?;
    let paths = [order.key, order.columns].concat();
    let batches = Box::new(move |lines: &mut Vec<u64>| {
        let failure = |error| Failure::of_input(&name, 0, error);
        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && let Some(line) = objects.next().map_err(failure)?
        {
            if let Some(mut object) = line.object {
                let cells = (object.lift(&paths))
                    .and_then(|()| json_arrays::push_row(&mut decoder, &columns, &object));
                lines.push(line.number);
                let cells = cells.map_err(|cause| failure(bad(line.number, cause)))?;
                bytes += line.text.len() + CELL_BYTES * (width + cells);
            }
        }
        let batch = decoder.flush().map_err(unfit)?;
        Ok(batch.map_or(Vec::new(), |it| it.into_parts().1))
    });
    let dialect = Some(Dialect::Jsonl);
    Ok(Some(Rows::new(order, schema, order.key, batches, dialect)))
}

/// Reads all the objects. Returns their types, and the objects again.
fn find_types(order: &Order<'_>, mut objects: Objects) -> Result<(Columns, Objects)> {
    let failure = |error| Failure::of_input(order.name, 0, error);
    let beside = order.out.parent().filter(|it| it.is_dir());
    let beside = beside.unwrap_or(Path::new("."));
    let spill_failure = |error| Failure::of_io(&terminal::show(beside), error);
    let mut spill = match order.reopen {
        Some(_) => None,
        None => Some(BufWriter::new(
            tempfile::tempfile_in(beside).map_err(spill_failure)?,
        )),
    };
    let paths = [order.key, order.columns].concat();
    let chosen: HashSet<_> = paths.iter().map(String::as_bytes).collect();
    let wanted = |name: &[u8]| order.columns.is_empty() || chosen.contains(name);
    let mut columns = Columns::default();
    while let Some(mut line) = objects.next().map_err(failure)? {
        if let Some(object) = &mut line.object {
            let seen = (object.lift(&paths))
                .and_then(|()| check_key(object, order.key))
                .and_then(|()| columns.see_line(object, line.number, wanted));
            seen.map_err(|cause| failure(bad(line.number, cause)))?;
        }
        // An empty line for each that is no object keeps their numbers.
        if let Some(spill) = &mut spill {
            let text = line.object.map_or(&[][..], |object| object.text);
            (spill.write_all(text).and_then(|()| spill.write_all(b"\n"))).map_err(spill_failure)?;
        }
    }
    if let Some(mut spill) = spill {
        // This flushes it.
        spill.rewind().map_err(spill_failure)?;
        let (file, _) = spill.into_parts();
        return Ok((columns, objects.restart(Scanner::new(file))));
    }
    match order.reopen.map(|reopen| reopen()).transpose()? {
        Some(SheetInput::Text(Sheet::Objects(objects))) => Ok((columns, objects)),
        _ => Err(failure(bad(
            1,
            "the file changed while it was read; run the command again",
        ))),
    }
}

/// Here a bad key still has its line.
fn check_key(object: &Object<'_>, key: &[String]) -> Decoded<()> {
    key.iter().try_for_each(|name| {
        let json = object.fields().find(|field| field.0 == name.as_bytes());
        let is_float = |json: &[u8]| json[1..].iter().any(|byte| !byte.is_ascii_digit());
        match json.ok_or_else(|| format!("{}; choose one of those with --key", object.lacks(name)))?.1 {
            [b'"' | b't' | b'f', ..] => Ok(()),
            json @ [b'-' | b'0'..=b'9', ..] if !is_float(json) => Ok(()),
            json => Err(format!(
                "the key {} is {}, but has to be a string, an integer or a boolean; correct it, or choose another --key",
                quote(name.as_bytes()),
                quote(json).trim_matches('"')
            )),
        }
    })
}
