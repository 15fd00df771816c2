//! A table from an earlier release stays readable. As in `library/compat.rs`, its file is never
//! written again: if this fails, mend the code.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::builder::{Int8Builder, MapBuilder, StringBuilder};
use arrow_array::types::{Int8Type, Int64Type};
use arrow_array::*;
use arrow_buffer::NullBuffer;
use arrow_data::ArrayData;
use arrow_schema::{DataType, Field, Schema};
use hidx::table::{Encoder, How, JoinOptions, Table, TableBuilder};
use hidx::{OnDuplicate, Reader};

use crate::random::flat_types;
use crate::support::*;

const KEY: [&str; 3] = ["shop", "day", "sku"];
const FLAT_TYPES: usize = 47;

fn path() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/typed-table.hidx")
}

/// A small number, a null and all bits set, or their like.
fn flat(data_type: DataType) -> ArrayRef {
    let texts = [Some("é, and over twelve bytes"), None, Some("")];
    let bytes = texts.map(|text| text.map(str::as_bytes));
    match data_type {
        DataType::Null => Arc::new(NullArray::new(3)),
        DataType::Boolean => Arc::new(BooleanArray::from_iter([Some(true), None, Some(false)])),
        DataType::Utf8 => Arc::new(StringArray::from_iter(texts)),
        DataType::LargeUtf8 => Arc::new(LargeStringArray::from_iter(texts)),
        DataType::Utf8View => Arc::new(StringViewArray::from_iter(texts)),
        DataType::Binary => Arc::new(BinaryArray::from_iter(bytes)),
        DataType::LargeBinary => Arc::new(LargeBinaryArray::from_iter(bytes)),
        DataType::BinaryView => Arc::new(BinaryViewArray::from_iter(bytes)),
        _ => {
            let width = data_type.primitive_width().unwrap_or(3);
            let mut bytes = [vec![0; 2 * width], vec![0xff; width]].concat();
            bytes[0] = 100;
            let data = ArrayData::builder(data_type)
                .len(3)
                .add_buffer(bytes.into());
            let data = data.nulls(Some(NullBuffer::from(&[true, false, true])));
            make_array(data.align_buffers(true).build().unwrap())
        }
    }
}

fn contents() -> RecordBatch {
    let lists = || {
        [
            Some(vec![Some(1), None]),
            None,
            Some(vec![Some(-1), Some(0)]),
        ]
    };
    let mut maps = MapBuilder::new(None, StringBuilder::new(), Int8Builder::new());
    maps.keys().append_value("k");
    maps.values().append_null();
    [true, false, true]
        .map(|valid| maps.append(valid))
        .into_iter()
        .for_each(Result::unwrap);
    let categories = Arc::new(StringArray::from(vec!["low", "unused", "high"]));
    let levels = DictionaryArray::new(Int8Array::from(vec![Some(2), None, Some(0)]), categories);
    let level = Field::new("level", levels.data_type().clone(), true).with_dict_is_ordered(true);
    let fields = vec![level, Field::new("1 more", DataType::Int64, false)];
    let structs = StructArray::new(fields.into(), vec![Arc::new(levels), ids(0..3)], None);

    let keyed = batch([
        ("sku", ids([-7, -7, 113])),
        (
            "shop",
            Arc::new(StringArray::from(vec!["north", "north", "a\ttab"])),
        ),
        ("day", Arc::new(Date32Array::from(vec![19_753; 3]))),
        (
            "list",
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists())),
        ),
        (
            "large",
            Arc::new(LargeListArray::from_iter_primitive::<Int64Type, _, _>(
                lists(),
            )),
        ),
        (
            "pair",
            Arc::new(FixedSizeListArray::from_iter_primitive::<Int64Type, _, _>(
                lists(),
                2,
            )),
        ),
        ("map", Arc::new(maps.finish())),
        ("struct", Arc::new(structs)),
        (
            "coded",
            Arc::new(DictionaryArray::<Int8Type>::from_iter(["b", "a", "b"])),
        ),
    ]);
    let (mut fields, mut arrays) = (keyed.schema().fields().to_vec(), keyed.columns().to_vec());
    for (n, data_type) in flat_types().into_iter().take(FLAT_TYPES).enumerate() {
        let field = Field::new(n.to_string(), data_type.clone(), true);
        fields.push(field.with_metadata([("n", n.to_string())]).into());
        arrays.push(flat(data_type));
    }
    RecordBatch::try_new(
        Schema::new_with_metadata(fields, [("é", "\n")]).into(),
        arrays,
    )
    .unwrap()
}

#[test]
fn the_golden_table_reads_as_it_was_written() {
    let (table, contents) = (
        Table::new(Reader::open(path()).unwrap()).unwrap(),
        contents(),
    );
    assert_eq!(table.key(), KEY);
    assert_eq!(
        format!("{:?}", table.schema()),
        format!("{:?}", contents.schema())
    );
    let keys = contents.slice(1, 2).project(&[0, 1, 2]).unwrap();
    let joined = join(&table, &keys, &KEY, &JoinOptions::new().how(How::Inner)).unwrap();
    // With the dictionaries in full, which equality would pass over.
    assert_eq!(
        format!("{:?}", joined.columns()),
        format!("{:?}", contents.columns())
    );
    assert_eq!(scan(&table).unwrap().num_rows(), 3);
}

/// An update must fit the table that an earlier release built.
#[test]
fn the_same_data_still_gives_the_same_keys_rows_and_metadata() {
    let (reader, contents) = (Reader::open(path()).unwrap(), contents());
    let mut encoder = Encoder::new(&contents, &KEY).unwrap();
    let as_version_1 = |(name, text): (&String, &String)| {
        let text = text.replace(r#""version":2"#, r#""version":1"#);
        (name.clone(), text.replace(r#","added":0"#, ""))
    };
    assert_eq!(
        BTreeMap::from_iter(encoder.metadata().iter().map(as_version_1)),
        reader.metadata().unwrap()
    );
    let check = |key: &[u8], row: &[u8]| {
        assert!(
            reader
                .get_all(key)
                .any(|value| value.unwrap().to_vec().unwrap() == row)
        );
        Ok(())
    };
    encoder.encode(&contents, check).unwrap();
}

#[test]
#[ignore = "only to make a file that is missing"]
fn make_the_golden_table() {
    let options = TableBuilder::options()
        .on_duplicate(OnDuplicate::All)
        .seed(1);
    assert!(!path().exists());
    write(&path(), &[contents()], &KEY, &options).unwrap();
}

fn widened_path() -> PathBuf {
    path().with_file_name("typed-widened")
}

/// What the update of that table gave it.
fn wider_row() -> RecordBatch {
    batch([
        ("id", ids([1])),
        ("n", ids([1 << 40])),
        ("note", Arc::new(StringArray::from(vec!["new"]))),
    ])
}

#[test]
fn the_golden_table_with_an_added_column_reads_as_it_was_written() {
    let table = Table::new(Reader::open(widened_path()).unwrap()).unwrap();
    let joined = join(
        &table,
        &batch([("id", ids([1, 2]))]),
        &["id"],
        &JoinOptions::new(),
    )
    .unwrap();
    assert_eq!(joined.slice(0, 1), wider_row());
    let old = batch([
        ("id", ids([2])),
        ("n", ids([2])),
        ("note", Arc::new(StringArray::new_null(1))),
    ]);
    assert_eq!(joined.slice(1, 1), old);
}

#[test]
#[ignore = "only to make a file that is missing"]
fn make_the_golden_table_with_an_added_column() {
    assert!(!widened_path().exists());
    let rows = batch([
        ("id", ids(0..40)),
        ("n", Arc::new(Int8Array::from_iter_values(0..40))),
    ]);
    write(
        &widened_path(),
        &[rows],
        &["id"],
        &TableBuilder::options().shards(1),
    )
    .unwrap();
    let mut updater = hidx::table::TableUpdater::open(widened_path()).unwrap();
    updater
        .upsert(&wider_row())
        .and_then(|()| updater.finish())
        .unwrap();
}
