//! Which cells of a csv row make the record.

use std::collections::HashMap;

use super::rows::Row;
use crate::formats::literal::quote;
use crate::formats::{Decoded, Format, Sink, Syntax, join_key, jsonl};

pub struct Columns {
    /// The header's cells, or the columns' numbers.
    pub names: Vec<String>,
    /// At least one.
    pub keys: Vec<usize>,
    values: Vec<usize>,
    /// The number of columns up to the last that has a name, or a cell in the first rows.
    #[cfg_attr(not(feature = "table"), allow(dead_code))]
    pub filled: usize,
    /// Whether the user called a column by its name, which shows that there is a header.
    pub named: bool,
    /// The line of the first row, and the fewest cells that it allows.
    first_line: u64,
    fewest: usize,
}

impl Columns {
    /// `filled` is the number of columns that hold something, in any row seen so far.
    pub fn choose(
        first: &Row,
        filled: usize,
        syntax: &Syntax,
        sink: &mut dyn Sink,
    ) -> Decoded<Self> {
        let name = |(column, cell)| match syntax.no_header {
            true => format!("{}", column + 1usize),
            false => String::from_utf8_lossy(cell).into_owned(),
        };
        let names: Vec<String> = first.cells().enumerate().map(name).collect();
        let (mut named, syntax) = (false, &mut syntax.clone());
        if let Some(recipe) = syntax.recipe.take() {
            recipe.lend_columns(syntax, Format::Csv, &names);
            named = !recipe.syntax.no_header
                && recipe.columns[0].iter().any(|it| names.contains(&it.1));
        }
        let mut find = |wanted: &String| {
            let column = find_column(&names, wanted).map_err(|cause| match syntax.has_fixed_key {
                true => format!(
                    "the table's key is {}, so one column needs that name; add a header, or give \
                     --no-header",
                    quote(wanted.as_bytes())
                ),
                false => cause,
            })?;
            named |= column_number(wanted) != Some(column);
            if names[column] != *wanted && names.contains(wanted) {
                sink.note(&format!(
                    "{wanted} is taken as a column's number, not as the column of that name"
                ));
            }
            Ok(column)
        };
        let mut keys: Vec<_> = syntax.key.iter().map(&mut find).collect::<Decoded<_>>()?;
        let mut values: Vec<_> = syntax.value.iter().map(find).collect::<Decoded<_>>()?;

        let defaults = keys.is_empty() || (values.is_empty() && !syntax.keys_only);
        if keys.is_empty() {
            keys.push(usize::from(values == [0] && names.len() > 1));
        }
        if values.is_empty() && !syntax.keys_only {
            let mut choices = [1, 0].into_iter().chain(2..);
            let spare = choices.find(|column| !keys.contains(column));
            values.push(
                spare
                    .filter(|&it| it < names.len())
                    .ok_or(match names.len() {
                        1 => "only one column; give --delimiter, or --keys-only for a list of keys",
                        _ => "every column is part of the key; give --value or --keys-only",
                    })?,
            );
        }
        let filled = filled.clamp(first.filled(), first.len());
        let has_spare = filled > keys.len() + values.len();
        let is_doubtful = syntax.must_choose && !syntax.no_header && names != ["key", "value"];
        if defaults && (has_spare || is_doubtful) {
            if has_spare && syntax.must_choose {
                let reason = "give --key and --value, as when the index was built";
                return Err(format!("there are {filled} columns; {reason}"));
            }
            let show = |columns: &[usize]| {
                let shown = columns.iter().map(|&it| quote(names[it].as_bytes()));
                let shown = shown.reduce(|all, next| all + ", " + &next);
                shown.unwrap_or("empty".into())
            };
            sink.note(&format!(
                "of {filled} columns, the key is {} and the value is {}; \
                 choose with --key and --value",
                show(&keys),
                show(&values),
            ));
        }
        let mut seen = HashMap::new();
        let clash = |&&at: &&usize| seen.insert(&names[at], at).is_some_and(|it| it != at);
        if let Some(&column) = values.iter().find(clash) {
            sink.note(&format!(
                "several fields of each value are named {}, and most JSON readers keep only one",
                quote(names[column].as_bytes())
            ));
        }
        let with_names =
            |columns: &[usize]| Vec::from_iter(columns.iter().map(|&it| (it, names[it].clone())));
        sink.columns([with_names(&keys), with_names(&values)]);
        let needed = keys.iter().chain(&values).max().map_or(0, |last| last + 1);
        Ok(Self {
            keys,
            values,
            filled: if syntax.no_header {
                first.len()
            } else {
                filled
            },
            names,
            named,
            first_line: first.line,
            fewest: match syntax.short_rows {
                true => 0,
                false => first.filled().max(needed),
            },
        })
    }

    #[inline]
    pub fn check_width(&self, row: &Row) -> Decoded<()> {
        if row.len() < self.fewest || row.filled() > self.names.len() {
            let advice = match row.len() < self.fewest {
                true => "complete the row or give --short-rows",
                false => "shorten the row",
            };
            return Err(format!(
                "the number of cells is {}, but on line {} it is {}; {advice}, \
                 quote any cell that holds the delimiter, or give --delimiter",
                row.len(),
                self.first_line,
                self.names.len()
            ));
        }
        Ok(())
    }

    /// The key of a row of the right width, for which `joined` may be used.
    #[inline]
    pub fn key<'a>(&self, row: &'a Row, joined: &'a mut Vec<u8>) -> Decoded<&'a [u8]> {
        match self.keys.as_slice() {
            [column] => Ok(row.cell(*column)),
            several => join_key(several.iter().map(|&it| Ok(row.cell(it))), joined),
        }
    }

    /// The value of a row of the right width, for which `object` may be used.
    #[inline]
    pub fn value<'a>(&self, row: &'a Row, object: &'a mut Vec<u8>) -> Decoded<&'a [u8]> {
        match self.values.as_slice() {
            [] => Ok(&[]),
            [column] => Ok(row.cell(*column)),
            several => {
                object.clear();
                for column in several {
                    let cell = str::from_utf8(row.cell(*column)).map_err(|_| {
                        "a JSON object cannot hold bytes that are not UTF-8; name the --encoding"
                    })?;
                    jsonl::write_name(object, &self.names[*column]);
                    jsonl::write_json(object, cell);
                }
                object.push(b'}');
                Ok(object)
            }
        }
    }
}

pub fn column_number(text: &str) -> Option<usize> {
    crate::formats::decimal(text.as_bytes())?.checked_sub(1)
}

/// Finds a column that has a type. Its name goes before its number, as pandas names columns 0, 1…
#[cfg(feature = "table")]
pub fn find_field(names: &[String], wanted: &str) -> Decoded<usize> {
    let mut named = (0..names.len()).filter(|&at| names[at] == wanted);
    match (named.next(), named.next()) {
        (Some(at), None) => Ok(at),
        _ => find_column(names, wanted),
    }
}

/// Tries `wanted` as a column's number, as its exact name, then as its name in any letter case.
pub fn find_column(names: &[String], wanted: &str) -> Decoded<usize> {
    if let Some(column) = column_number(wanted).filter(|&column| column < names.len()) {
        return Ok(column);
    }
    let shown = quote(wanted.as_bytes());
    let spellings: [fn(&str) -> String; 2] = [str::to_owned, |name| name.trim().to_lowercase()];
    for spell in spellings {
        let mut found = (0..names.len()).filter(|&at| spell(&names[at]) == spell(wanted));
        match (found.next(), found.next()) {
            (Some(column), None) => return Ok(column),
            (Some(_), _) => {
                return Err(format!("several columns are named {shown}; give a number"));
            }
            _ => {}
        }
    }
    let some: Vec<_> = names.iter().take(20).map(|n| quote(n.as_bytes())).collect();
    Err(format!(
        "no column {shown} among [{}]; give one of those, or a number from 1 to {}",
        some.join(", "),
        names.len()
    ))
}
