//! Adding a table's columns to record batches.

use std::collections::HashSet;
use std::iter::FusedIterator;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, LargeBinaryArray, RecordBatch, StringViewArray, UInt32Array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use arrow_select::take::take_arrays;

use super::decode::{BATCH_BYTES, Decoder};
use super::layout::{Layout, check_columns, positions, repeated};
use super::matching::check_kinds;
use super::options::{How, JoinOptions};
use super::waves::{Step, Waves};
use super::{invalid, keys, size};
use crate::base::pool;
use crate::base::progress::Watcher;
use crate::{Reader, Result, Value};

/// The input rows of one task: enough to be worth a thread, and few enough to share out.
const FEWEST_ROWS: usize = 1 << 10;
const MOST_ROWS: usize = 1 << 15;

/// How large a task's input may grow by repeating its rows before each repeat is measured.
const UNMEASURED_BYTES: usize = 32 << 20;

/// A join whose names and types are checked, from [`Table::join`](super::Table::join).
#[derive(Clone)]
pub struct Join {
    reader: Reader,
    layout: Arc<Layout>,
    input: SchemaRef,
    output: SchemaRef,
    /// Positions in the input.
    on: Vec<usize>,
    /// Positions in the table.
    added: Vec<usize>,
    how: How,
    threads: usize,
    watcher: Watcher,
}

impl Join {
    pub(super) fn new(
        reader: Reader,
        layout: Arc<Layout>,
        input: SchemaRef,
        on: &[impl AsRef<str>],
        options: &JoinOptions,
    ) -> Result<Self> {
        if on.len() != layout.key.len() {
            let (key, given) = (layout.key_names(), on.len());
            return Err(invalid(format!(
                "the table's key is {key:?}; name one column for each of those, not {given}"
            )));
        }
        let on = positions(&input, on, "the input")?;
        for (&ours, &theirs) in layout.key.iter().zip(&on) {
            // The first rows of an empty table will set the type of its key.
            let ours = match reader.stats().values {
                0 => input.field(theirs),
                _ => layout.schema.field(ours),
            };
            check_kinds(ours, input.field(theirs))?;
        }
        let added = added(&layout, &input, options)?;
        let fields = added.iter().map(|&at| {
            let mut field = layout.schema.field(at).clone();
            // An extension type may insist on its storage.
            if options.string_views
                && field.data_type().is_string()
                && field.extension_type_name().is_none()
            {
                field.set_data_type(DataType::Utf8View);
            }
            let nullable = field.is_nullable() || options.how == How::Left;
            Arc::new(field.with_nullable(nullable))
        });
        let fields = Vec::from_iter(input.fields().iter().cloned().chain(fields));
        Ok(Self {
            output: Arc::new(Schema::new_with_metadata(fields, input.metadata().clone())),
            threads: pool::cores(options.threads),
            how: options.how,
            watcher: options.watcher.clone(),
            reader,
            layout,
            input,
            on,
            added,
        })
    }

    /// The same join on another reader of the same table.
    pub(crate) fn reading(&self, reader: &Reader) -> Self {
        Self {
            reader: reader.clone(),
            ..self.clone()
        }
    }

    /// The schema of the result: the input's columns, then the table's.
    pub fn schema(&self) -> SchemaRef {
        self.output.clone()
    }

    /// The key that each row would be looked up by, or null if it has none.
    /// [`ShardPlan::shard_of`](crate::ShardPlan::shard_of) tells which shard it needs.
    ///
    /// # Errors
    /// [`WrongType`](crate::Error::WrongType) or [`InvalidInput`](crate::Error::InvalidInput)
    /// if the batch does not have the input's schema, or has UUIDs as strings where the key has
    /// them as bytes, or the reverse.
    pub fn keys(&self, batch: &RecordBatch) -> Result<LargeBinaryArray> {
        check_columns(&self.input, batch.schema_ref())?;
        for (part, &at) in self.on.iter().enumerate() {
            let ours = self.layout.key_part(&self.reader, part);
            ours.check_uuids(self.input.field(at), batch.column(at))?;
        }
        keys::spell(&Vec::from_iter(self.on.iter().map(|&at| batch.column(at))))
    }

    /// Joins some batches. For a stream, call it for each of its batches.
    ///
    /// The result is in the input's order, and several matches in the order of their writing.
    /// It comes in batches of at most 65,536 rows or about 32 MiB, none of them empty. Only a few
    /// are made ahead of their use.
    pub fn run(&self, batches: impl Into<Vec<RecordBatch>>) -> Joined<'_> {
        let (batches, most) = (batches.into(), self.most_rows());
        let total: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let shares = (total.div_ceil(most)).next_multiple_of(self.threads.min(1 << 16));
        let share = total.div_ceil(shares.max(1)).max(FEWEST_ROWS.min(most));
        let mut tasks = Vec::new();
        for batch in batches {
            for start in (0..batch.num_rows()).step_by(share) {
                let input = batch.slice(start, share.min(batch.num_rows() - start));
                tasks.push(Task { input, next: None });
            }
        }
        let threads = self.threads.min(total.div_ceil(share)).max(1);
        Joined {
            join: self,
            waves: Waves::new(tasks, threads),
            matched: AtomicU64::new(0),
        }
    }

    /// The input rows whose matches fill half a batch, if they are as the table's on average.
    /// A task that overflows its batch leaves less work to share.
    fn most_rows(&self) -> usize {
        if matches!(self.how, How::Semi | How::Anti) {
            return MOST_ROWS;
        }
        let stats = self.reader.stats();
        let len = (stats.data_bytes / stats.values.max(1)).min(1 << 30) as usize;
        let rows = MOST_ROWS.min(BATCH_BYTES / 2 / (len + self.layout.most_weight(len)));
        (rows / (stats.values / stats.keys.max(1)).max(1) as usize).max(16)
    }

    /// Makes one batch, and gives it with the tasks for the rows that it had no room for.
    fn work<'a>(
        &'a self,
        task: Task<'a>,
        matched: &AtomicU64,
    ) -> Result<Vec<Step<Task<'a>, Result<RecordBatch>>>> {
        let (input, keys) = (&task.input, self.keys(&task.input)?);
        let path = self.reader.path();
        let mut decoder = Decoder::new(path, &self.layout, &self.added, input.num_rows());
        let mut answers = self.reader.find_many(keys.iter().flatten());
        // The input's row for each of the result's.
        let mut sources = Vec::with_capacity(input.num_rows());
        let (mut repeats, mut missing, mut rest) = (Repeats::new(input), 0, None);
        let mut hits = 0;
        'rows: for (row, key) in keys.iter().enumerate() {
            let mut found = key.and_then(|_| answers.next()).transpose()?.flatten();
            if row == 0 {
                found = task.next.or(found);
            }
            if decoder.is_full() {
                rest = Some((row, None));
                break;
            }
            hits += u64::from(found.is_some() && (row > 0 || task.next.is_none()));
            match (self.how, found, key) {
                (How::Left | How::Inner, Some(mut value), Some(key)) => loop {
                    decoder.push(key, value)?;
                    sources.push(row as u32);
                    if value.is_last() {
                        break;
                    }
                    let Some(next) = value.onward().nth(1).transpose()? else {
                        break;
                    };
                    decoder.charge(repeats.bytes(row));
                    if decoder.is_full() {
                        rest = Some((row, Some(next)));
                        break 'rows;
                    }
                    value = next;
                },
                (How::Left, ..) => {
                    decoder.push_missing()?;
                    sources.push(row as u32);
                    missing += 1;
                }
                (How::Semi, Some(_), _) | (How::Anti, None, _) => sources.push(row as u32),
                _ => {}
            }
        }
        matched.fetch_add(hits, Relaxed);
        let mut steps = Vec::new();
        if !sources.is_empty() {
            let mut columns = match sources.iter().copied().eq(0..sources.len() as u32) {
                true => input.slice(0, sources.len()).columns().to_vec(),
                false => take_arrays(input.columns(), &UInt32Array::from(sources), None)
                    .map_err(invalid)?,
            };
            let added = decoder.finish(missing)?.into_iter();
            let fields = &self.output.fields()[columns.len()..];
            columns.extend(
                added
                    .zip(fields)
                    .map(|(array, field)| as_announced(array, field)),
            );
            let batch = RecordBatch::try_new(self.schema(), columns).map_err(invalid)?;
            steps.push(Step::Result(Ok(batch)));
        }
        if let Some((row, next)) = rest {
            // In halves, so that the threads can share rows with many matches too.
            let (left, half) = (input.num_rows() - row, (input.num_rows() - row).div_ceil(2));
            let task = |input, next| Step::Task(Task { input, next });
            steps.push(task(input.slice(row, half), next));
            steps.extend((left > half).then(|| task(input.slice(row + half, left - half), None)));
        }
        Ok(steps)
    }
}

debug!(Join, |it| path: it.reader.path(), how: it.how);

fn as_announced(array: ArrayRef, field: &Field) -> ArrayRef {
    use DataType::{LargeUtf8, Utf8, Utf8View};
    match (array.data_type(), field.data_type()) {
        (Utf8, Utf8View) => Arc::new(StringViewArray::from(array.as_string::<i32>())),
        (LargeUtf8, Utf8View) => Arc::new(StringViewArray::from(array.as_string::<i64>())),
        _ => array,
    }
}

/// The positions of the table's columns that the join adds.
fn added(layout: &Layout, input: &Schema, options: &JoinOptions) -> Result<Vec<usize>> {
    let added = match (options.how, &options.columns) {
        (How::Semi | How::Anti, Some(names)) if !names.is_empty() => {
            return Err(invalid(
                "a semi or anti join adds no columns; choose none, or an inner join",
            ));
        }
        (How::Semi | How::Anti, _) => Vec::new(),
        (_, None) => layout.row.clone(),
        (_, Some(names)) => positions(&layout.schema, names, "the table")?,
    };
    let names = added.iter().map(|&at| &layout.schema.field(at).name()[..]);
    if let Some(name) = repeated(names.clone()) {
        return Err(invalid(format!("the column {name:?} is chosen twice")));
    }
    let own: HashSet<_> = input.fields().iter().map(|it| &it.name()[..]).collect();
    let clashes = Vec::from_iter(names.filter(|name| own.contains(name)));
    if !clashes.is_empty() {
        return Err(invalid(format!(
            "both the input and the table have {clashes:?}; rename or drop them in the input, \
             or choose the table's columns without them"
        )));
    }
    Ok(added)
}

struct Task<'a> {
    input: RecordBatch,
    /// The first row's next match, if the earlier ones are in another batch.
    next: Option<Value<'a>>,
}

/// What repeating the input's rows adds to a batch. Measuring a row is slow, so it waits until
/// repeating all of them that often would matter.
struct Repeats<'a> {
    input: &'a RecordBatch,
    unmeasured: Option<usize>,
    row: usize,
    count: usize,
    bytes: Option<usize>,
}

impl<'a> Repeats<'a> {
    fn new(input: &'a RecordBatch) -> Self {
        Self {
            input,
            unmeasured: None,
            row: 0,
            count: 0,
            bytes: None,
        }
    }

    fn bytes(&mut self, row: usize) -> usize {
        if row != self.row {
            (self.row, self.count, self.bytes) = (row, 0, None);
        }
        self.count += 1;
        let unmeasured = || UNMEASURED_BYTES / size::of_batch(self.input).max(1);
        if self.count <= *self.unmeasured.get_or_insert_with(unmeasured) {
            return 0;
        }
        *(self.bytes).get_or_insert_with(|| size::of_batch(&self.input.slice(row, 1)))
    }
}

/// The batches of [`Join::run`]. It ends after an error.
#[must_use = "iterators are lazy"]
pub struct Joined<'a> {
    join: &'a Join,
    waves: Waves<Task<'a>, Result<RecordBatch>>,
    matched: AtomicU64,
}

impl Joined<'_> {
    /// How many of the input's rows had a match, once the last batch has been taken.
    pub fn matched(&self) -> u64 {
        self.matched.load(Relaxed)
    }
}

impl Iterator for Joined<'_> {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let failed = |error| vec![Step::Result(Err(error))];
        let work = |task| self.join.work(task, &self.matched).unwrap_or_else(failed);
        let stop = || self.join.watcher.check().err().map(Err);
        let batch = self.waves.next(work, stop)?;
        Some(batch.inspect_err(|_| self.waves.clear()))
    }
}

impl FusedIterator for Joined<'_> {}

debug!(Joined<'_>);
