//! Columns, and fields within them, that have no values yet.
//!
//! A null is stored alike in every type, so such a field can take any other and its rows stay valid.

use arrow_schema::{DataType, Field, FieldRef};

use super::categories::Categories;
use super::column::{self, Avro, Column};
use super::layout::Layout;
use super::wire;
use crate::Result;
use crate::handles::pinned::Pinned;
use crate::jobs::update::Recode;

/// How many old rows are read between two looks at what they have shown.
const STRETCH: usize = 1024;

/// Which of a table's fields are known to have values.
pub struct Census {
    columns: Vec<Filled>,
    old_rows: OldRows,
    recodes: Vec<Recode>,
    /// Whether a change was not made for want of the old rows.
    pub wants_rows: bool,
}

enum OldRows {
    /// As in one of Spark's tasks.
    OutOfReach,
    Unread(Pinned),
    Counted,
}

#[derive(Clone, Default)]
struct Filled {
    has_values: bool,
    children: Vec<Filled>,
}

/// A field, and the categories of the dictionaries within it.
type Typed = (FieldRef, Vec<Categories>);

impl Census {
    pub fn new(table: Option<Pinned>) -> Self {
        Self {
            columns: Vec::new(),
            old_rows: table.map_or(OldRows::OutOfReach, OldRows::Unread),
            recodes: Vec::new(),
            wants_rows: false,
        }
    }

    /// Whether any type was set on the strength of what the old rows hold.
    pub fn has_counted(&self) -> bool {
        matches!(self.old_rows, OldRows::Counted)
    }

    /// The old rows are to be read as this makes them.
    pub fn recode(&mut self, recode: Recode) {
        self.recodes.push(recode);
    }

    /// Takes note of rows that are in the table, or about to be.
    pub fn see<'r>(&mut self, layout: &Layout, rows: impl IntoIterator<Item = &'r [u8]>) {
        self.columns.resize(layout.columns.len(), Filled::default());
        let mut columns = self.columns.iter().zip(&layout.columns);
        if columns.all(|(filled, column)| filled.is_whole(column)) {
            return;
        }
        for mut row in rows {
            (layout.key.iter()).for_each(|&at| self.columns[at].has_values = true);
            // A row may end before the columns that were added.
            for &at in &layout.row {
                if !row.is_empty()
                    && self.columns[at]
                        .see(&layout.columns[at], &mut row)
                        .is_none()
                {
                    self.columns[at].fill(&layout.columns[at]);
                }
            }
        }
    }

    /// The column `at` with the types of `theirs` where it has no values, unless that is no change.
    pub fn retype(
        &mut self,
        [ours, theirs]: [&Layout; 2],
        at: usize,
        is_text: bool,
    ) -> Result<Option<Typed>> {
        let merger = Merger {
            ours,
            theirs,
            is_text,
        };
        let merge = |it: &Self| {
            let column = &ours.columns[at];
            let merged = merger.merge(column, &theirs.columns[at], it.columns.get(at));
            (merged.0 != column.field).then_some(merged)
        };
        let is_blank = self.read_old_rows(ours, |it| merge(it).is_some())?;
        Ok(merge(self).filter(|_| is_blank))
    }

    /// Reads them for as long as `goes_on`, and returns whether all are counted.
    fn read_old_rows(&mut self, layout: &Layout, goes_on: impl Fn(&Self) -> bool) -> Result<bool> {
        let table = match &self.old_rows {
            _ if !goes_on(self) => return Ok(false),
            OldRows::Counted => return Ok(true),
            OldRows::Unread(table) => table.clone(),
            OldRows::OutOfReach => {
                self.wants_rows = true;
                return Ok(false);
            }
        };
        let (mut row, mut recoded) = (Vec::new(), Vec::new());
        for shard in table.shards() {
            for (number, record) in shard?.records().enumerate() {
                row.clear();
                record?.1.append_to(&mut row)?;
                for recode in &self.recodes {
                    recode(&row, &mut recoded)?;
                    std::mem::swap(&mut row, &mut recoded);
                }
                self.see(layout, [&row[..]]);
                if number % STRETCH == 0 && !goes_on(self) {
                    return Ok(false);
                }
            }
        }
        self.old_rows = OldRows::Counted;
        Ok(true)
    }
}

impl Filled {
    /// Takes a cell off `input`.
    fn see(&mut self, column: &Column, input: &mut &[u8]) -> Option<()> {
        if !wire::is_present(input)? {
            return Some(());
        }
        self.has_values = true;
        let fields = fields(column);
        self.children.resize(fields.len(), Self::default());
        match column.avro {
            Avro::Array => wire::items(input, |it| self.children[0].see(&fields[0], it)).map(drop),
            Avro::Record => {
                (self.children.iter_mut().zip(fields)).try_for_each(|(it, of)| it.see(of, input))
            }
            _ => column.skip_value(input, &mut 0),
        }
    }

    /// For a cell that cannot be read, and so may hold anything.
    fn fill(&mut self, column: &Column) {
        self.has_values = true;
        self.children.resize(fields(column).len(), Self::default());
        (self.children.iter_mut().zip(fields(column))).for_each(|(it, of)| it.fill(of));
    }

    fn is_whole(&self, column: &Column) -> bool {
        self.has_values
            && self.children.len() == fields(column).len()
            && (self.children.iter().zip(fields(column))).all(|(it, of)| it.is_whole(of))
    }
}

/// Those of a list or a struct.
fn fields(column: &Column) -> &[Column] {
    &column.children[..column::children(column.data_type()).len()]
}

struct Merger<'a> {
    ours: &'a Layout,
    theirs: &'a Layout,
    is_text: bool,
}

impl Merger<'_> {
    fn merge(&self, ours: &Column, theirs: &Column, filled: Option<&Filled>) -> Typed {
        let kept = || (ours.field.clone(), self.ours.categories_of(ours));
        let Some(filled) = filled.filter(|it| it.has_values) else {
            if !self.gives_way(ours, theirs) {
                return kept();
            }
            let field = Field::clone(&theirs.field).with_name(ours.field.name());
            let is_nullable = field.is_nullable() || ours.field.is_nullable();
            let field = field.with_nullable(is_nullable).into();
            return (field, self.theirs.categories_of(theirs));
        };
        let is_map = |it: &Column| matches!(it.data_type(), DataType::Map(..));
        if fields(ours).is_empty() || ours.avro != theirs.avro || is_map(ours) != is_map(theirs) {
            return kept();
        }
        let merge = |(at, own): (usize, &Column)| {
            let is_it =
                |it: &&Column| ours.avro == Avro::Array || it.field.name() == own.field.name();
            let other = fields(theirs).iter().find(is_it);
            self.merge(own, other.unwrap_or(own), filled.children.get(at))
        };
        let (fields, categories): (_, Vec<_>) = fields(ours).iter().enumerate().map(merge).unzip();
        (ours.with_children(fields), categories.concat())
    }

    /// Whether a field without values should take the other's type.
    fn gives_way(&self, ours: &Column, theirs: &Column) -> bool {
        use DataType::*;
        let has_categories = ours
            .dictionary
            .is_some_and(|at| self.ours.categories[at].len() > 0);
        // Text shows no type, so it replaces only those that pandas, DuckDB and R give to nulls.
        let is_no_type = self.is_text
            && *theirs.data_type() == Utf8
            && !matches!(ours.data_type(), Null | Float64 | Int32 | Boolean);
        let is_other = ours.data_type() != theirs.data_type() && !theirs.data_type().is_null();
        is_other && !has_categories && !is_no_type
    }
}
