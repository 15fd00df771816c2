//! Tables of any schema and rows, with sound checksums. The fuzz target shares this file.

use std::path::Path;
use std::sync::Arc;

use hidx::table::arrow_array::{Array, ArrayRef, BinaryArray, Int64Array, RecordBatch};
use hidx::table::{JoinOptions, Table};
use hidx::{BuildOptions, OnDuplicate, Reader, Result};

pub fn forge(path: &Path, schema: &str, records: &[(&[u8], &[u8])]) -> Result<Table> {
    let options = BuildOptions::new()
        .on_duplicate(OnDuplicate::All)
        .threads(1);
    let mut builder = options.metadata("hidx.table", schema).create(path)?;
    records
        .iter()
        .try_for_each(|(key, row)| builder.insert(key, row))?;
    builder.finish()?;
    Table::new(Reader::open(path)?)
}

/// Scans and joins, and says whether the scan worked. Whatever comes out must be valid Arrow.
pub fn read_every_way(table: &Table) -> bool {
    let check = |batch: Result<RecordBatch>| {
        let columns = batch.iter().flat_map(RecordBatch::columns);
        columns.for_each(|column| column.to_data().validate_full().unwrap());
        batch.is_ok()
    };
    let keys = Vec::from_iter(table.reader().records().map(|record| record.unwrap().0));
    let numbers = (keys.iter()).map(|key| str::from_utf8(key).ok()?.parse().ok());
    let numbers: ArrayRef = Arc::new(Int64Array::from_iter(numbers.chain([None])));
    let (schema, on) = (table.schema(), vec!["\0"; table.key().len()]);
    for (keys, skipped) in [numbers, Arc::new(BinaryArray::from(keys))]
        .iter()
        .flat_map(|it| [(it, 0), (it, 1)])
    {
        let input = RecordBatch::try_from_iter([("\0", keys.clone())]).unwrap();
        let names = schema.fields().iter().map(|field| field.name());
        let options = JoinOptions::new().columns(names.skip(skipped).step_by(1 + skipped));
        // The key may be of another kind.
        if let Ok(join) = table.join(input.schema(), &on, &options.threads(1)) {
            join.run([input]).for_each(|batch| _ = check(batch));
        }
    }
    table.scan().all(check)
}
