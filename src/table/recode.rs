//! Storing rows anew, for the two changes of a column after which the old ones would mean something
//! else: more digits after a decimal's point, and more fields in a struct.

use std::sync::Arc;

use arrow_buffer::i256;

use super::column::{Avro, Column};
use super::layout::Layout;
use super::widen::{digits, holds};
use super::{wire, wrong_type};
use crate::jobs::update::Recode;

/// What makes rows of `old` rows of `new`, which differs in the column `at`, unless they are so already.
pub fn between(old: &Layout, new: &Layout, at: usize) -> Option<Recode> {
    let place = old.row.iter().position(|&it| it == at)?;
    let (from, to) = (old.columns[at].clone(), new.columns[at].clone());
    if !differs(&from, &to) {
        return None;
    }
    let before = Vec::from_iter(old.row[..place].iter().map(|&it| old.columns[it].clone()));
    Some(Arc::new(move |row, out| {
        let mut convert = || {
            let mut input = row;
            // A row may end before the columns that were added.
            for column in &before {
                if !input.is_empty() {
                    column.skip(&mut input, &mut { usize::MAX })?;
                }
            }
            row[..row.len() - input.len()].clone_into(out);
            if !input.is_empty() {
                cell(&from, &to, &mut input, out)?;
            }
            out.extend_from_slice(input);
            Some(())
        };
        convert().ok_or_else(|| {
            let (name, kind) = (to.field.name(), to.data_type());
            wrong_type(format!(
                "the column {name:?} would have to be {kind}, which cannot hold all of its values; \
                 round the new ones"
            ))
        })
    }))
}

/// How many digits `to` has after its point beyond those of `from`.
fn finer_by(from: &Column, to: &Column) -> u32 {
    let scales = digits(from.data_type()).zip(digits(to.data_type()));
    scales.map_or(0, |(old, new)| old.1.abs_diff(new.1).into())
}

fn differs(from: &Column, to: &Column) -> bool {
    let is_nested = from.avro == to.avro && matches!(from.avro, Avro::Array | Avro::Record);
    let mut children = from.children.iter().zip(&to.children);
    finer_by(from, to) > 0
        || is_nested
            && (from.children.len() != to.children.len() || children.any(|it| differs(it.0, it.1)))
}

/// Takes a cell off `input`, and appends its counterpart.
fn cell(from: &Column, to: &Column, input: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
    let start = *input;
    if input.first() == Some(&wire::NULL) || !differs(from, to) {
        from.skip(input, &mut { usize::MAX })?;
        out.extend_from_slice(&start[..start.len() - input.len()]);
        return Some(());
    }
    wire::is_present(input)?;
    out.push(wire::PRESENT);
    match from.avro {
        Avro::Array => {
            let (from, to, mut items) = (&from.children[0], &to.children[0], Vec::new());
            let count = wire::items(input, |input| cell(from, to, input, &mut items))?;
            if count > 0 {
                wire::put_long(out, count as i64);
                out.append(&mut items);
            }
            out.push(0);
        }
        Avro::Record => {
            let mut fields = from.children.iter().zip(&to.children);
            fields.try_for_each(|(from, to)| cell(from, to, input, out))?;
            out.extend(
                to.children
                    .iter()
                    .skip(from.children.len())
                    .map(|_| wire::NULL),
            );
        }
        _ => {
            let times = i256::from_i128(10).checked_pow(finer_by(from, to))?;
            let number = wire::decimal(input)?.checked_mul(times)?;
            holds(to.data_type(), number).then(|| wire::put_wide_decimal(out, number))?;
        }
    }
    Some(())
}
