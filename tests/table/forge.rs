//! Tables of any schema and rows, with sound checksums. The fuzz target shares this file.

use std::path::Path;

use hidx::table::arrow_array::{Array, LargeBinaryArray, RecordBatch};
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
    let keys = table
        .reader()
        .records()
        .map(|record| Some(record.unwrap().0));
    let keys = LargeBinaryArray::from_iter(keys.chain([None]));
    let keys = std::sync::Arc::new(keys) as _;
    let input = RecordBatch::try_from_iter([("\0", keys)]).unwrap();
    let (schema, on) = (table.schema(), vec!["\0"; table.key().len()]);
    for skipped in 0..2 {
        let names = schema.fields().iter().map(|field| field.name());
        let options = JoinOptions::new().text_keys(true).threads(1);
        let options = options.columns(names.skip(skipped).step_by(1 + skipped));
        let join = table.join(input.schema(), &on, &options).unwrap();
        join.run([input.clone()]).for_each(|batch| _ = check(batch));
    }
    table.scan().all(check)
}
