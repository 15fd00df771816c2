//! Parquet whose row groups, widths or depth could mislead its reader.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int8Type;
use arrow_array::{
    ArrayRef, DictionaryArray, Int8Array, Int32Array, RecordBatch, StringArray, StringViewArray,
};
use arrow_schema::{DataType, Field, Schema};
use hidx::table::Table;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::support::{Dir, Run};
use crate::tables::{batch, users};

/// Two row groups, each with all of three ordered categories.
fn ordered(categories: ArrayRef, properties: Option<WriterProperties>) -> Vec<u8> {
    let sizes = DictionaryArray::<Int8Type>::new(Int8Array::from(vec![0, 1, 2]), categories);
    let sizes: ArrayRef = Arc::new(sizes);
    let size = Field::new("size", sizes.data_type().clone(), true).with_dict_is_ordered(true);
    let id = Field::new("id", DataType::Int32, true);
    let schema = Arc::new(Schema::new(vec![id, size]));
    let mut writer = ArrowWriter::try_new(Vec::new(), schema.clone(), properties).unwrap();
    for ids in [0..3, 3..6] {
        let columns = vec![Arc::new(Int32Array::from_iter_values(ids)), sizes.clone()];
        (writer.write(&RecordBatch::try_new(schema.clone(), columns).unwrap())).unwrap();
        writer.flush().unwrap();
    }
    writer.into_inner().unwrap()
}

#[test]
fn a_table_has_the_true_order_of_categories_or_none() {
    let dir = Dir::new();
    let table = || Table::new(hidx::Reader::open(dir.path("table")).unwrap()).unwrap();
    let names = StringArray::from(vec!["small", "medium", "large"]);
    let input = ordered(Arc::new(names.clone()), None);
    dir.pipe("build table --table --key id", input).ok();
    assert_eq!(table().schema().field(1).dict_is_ordered(), Some(true));
    let rows = table().scan().next().unwrap().unwrap();
    assert_eq!(**rows.column(1).as_any_dictionary().values(), names);

    let input = ordered(Arc::new(Int32Array::from(vec![30, 10, 20])), None);
    dir.pipe("build table --table --key id", input)
        .exits(0, &["\"size\"", "without their order"]);
    assert_eq!(table().schema().field(1).data_type(), &DataType::Int32);
    assert_eq!(dir.run("get table 4").ok().json()["size"], 10);

    let plain = WriterProperties::builder().set_dictionary_enabled(false);
    dir.pipe(
        "build table --table --key id",
        ordered(Arc::new(names), Some(plain.build())),
    )
    .exits(0, &["\"size\"", "without their order"]);
    assert_eq!(table().schema().field(1).dict_is_ordered(), Some(false));
}

/// All rows at once would take 2 GiB, which is more than one Arrow array of strings can hold.
#[test]
fn a_long_string_in_every_row_comes_in_small_batches() {
    const ROWS: i32 = 4096;
    let dir = users();
    let long = StringViewArray::from(vec!["x".repeat(512 << 10)]);
    let long = DictionaryArray::new(Int8Array::from(vec![0; ROWS as usize]), Arc::new(long));
    let ids = Arc::new(Int32Array::from_iter_values(0..ROWS));
    let rows = batch(vec![("id", ids), ("long", Arc::new(long))]);
    // Only with statistics does the footer have the decoded size.
    for statistics in [EnabledStatistics::None, EnabledStatistics::Chunk] {
        let properties = WriterProperties::builder().set_statistics_enabled(statistics);
        let options = ArrowWriterOptions::new()
            .with_properties(properties.build())
            .with_skip_arrow_metadata(true);
        let writer = ArrowWriter::try_new_with_options(Vec::new(), rows.schema(), options);
        let mut writer = writer.unwrap();
        writer.write(&rows).unwrap();
        dir.write("in", writer.into_inner().unwrap());
        dir.run("join users in --on id --how semi -o out").ok();
        dir.run("build table out --table --key id").ok();
        let row = dir.run("get table 42").ok().json();
        assert_eq!(row["long"].as_str().unwrap().len(), 512 << 10);
    }
}

/// A file without rows, whose one column lies within so many structs. The library's own writer
/// would overflow the stack.
fn nested(dir: &Dir, depth: usize) -> Run {
    let mut footer = vec![0x15, 2, 0x19, 0xfc];
    let count = depth + 3;
    footer.extend([0, 7, 14].map(|shift| (count >> shift) as u8 | 0x80));
    footer.extend(b"\x00\x48\x01m\x15\x04\x00");
    footer.extend(b"\x15\x02\x25\x02\x18\x02id\x00");
    footer.extend(b"\x35\x02\x18\x01s\x15\x02\x00".repeat(depth));
    footer.extend(b"\x15\x02\x25\x02\x18\x01n\x00");
    footer.extend(b"\x16\x00\x19\x0c\x00");
    let len = (footer.len() as u32).to_le_bytes();
    let file = [b"PAR1", &footer[..], &len, b"PAR1"].concat();
    dir.pipe("join users --on id -o out", file)
}

#[test]
fn endless_nesting_is_refused() {
    let dir = users();
    nested(&dir, 99).exits(0, &["no rows"]);
    nested(&dir, 100).exits(2, &["over 100 levels"]);
    nested(&dir, 200_000).exits(2, &["over 100 levels"]);
}
