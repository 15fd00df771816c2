//! Which rows an update takes, and what becomes of the schema.

use std::sync::Arc;

use arrow_array::builder::{Int8Builder, ListBuilder};
use arrow_array::types::{Int8Type, Int64Type};
use arrow_array::*;
use arrow_schema::{DataType, Field};
use hidx::table::{JoinOptions, Table, TableBuilder, TableUpdater};
use hidx::{Error, ReadOptions, Reader, Result, UpdateReport, Updater};

use crate::random;
use crate::support::*;

fn array(array: impl Array + 'static) -> ArrayRef {
    Arc::new(array)
}

/// A table of the ids from 0, and this column `x`.
fn start(column: ArrayRef) -> Scratch {
    start_with(&batch([("id", ids(0..column.len() as i64)), ("x", column)]))
}

fn pair(names: [&str; 2]) -> ArrayRef {
    let field = |name| (Field::new(name, DataType::Int64, false).into(), ids([1]));
    array(StructArray::from(names.map(field).to_vec()))
}

fn start_with(rows: &RecordBatch) -> Scratch {
    let (scratch, options) = (
        Scratch::new(),
        TableBuilder::options().compress(false).shards(1),
    );
    write(
        &scratch.path(),
        std::slice::from_ref(rows),
        &["id"],
        &options,
    )
    .unwrap();
    scratch
}

fn upsert(scratch: &Scratch, rows: &RecordBatch) -> Result<UpdateReport> {
    let mut updater = TableUpdater::open(scratch.path())?;
    updater.upsert(rows)?;
    updater.finish()
}

fn rows(scratch: &Scratch, keys: impl IntoIterator<Item = i64>) -> RecordBatch {
    hidx::verify(scratch.path()).unwrap();
    let table = Table::new(Reader::open(scratch.path()).unwrap()).unwrap();
    scan(&table).unwrap();
    join(
        &table,
        &batch([("id", ids(keys))]),
        &["id"],
        &JoinOptions::new(),
    )
    .unwrap()
}

/// The column `x` once a row with `new` has followed one with `old`.
fn both(old: ArrayRef, new: ArrayRef) -> Result<ArrayRef> {
    let scratch = start(old);
    upsert(&scratch, &batch([("x", new), ("id", ids([1]))]))?;
    Ok(rows(&scratch, 0..2).column(1).clone())
}

fn decimals(values: &[i128], digits: u8, scale: i8) -> ArrayRef {
    array(
        Decimal128Array::from(values.to_vec()).with_data_type(DataType::Decimal128(digits, scale)),
    )
}

macro_rules! of {
    ($kind:ident: $($value:expr),*) => { array($kind::from(vec![$($value),*])) };
}

#[test]
fn values_take_the_tables_type_or_widen_it() {
    let lists = |items: &[i64]| {
        array(ListArray::from_iter_primitive::<Int64Type, _, _>(
            items.iter().map(|&it| Some([Some(it)])),
        ))
    };
    let mut small = ListBuilder::new(Int8Builder::new());
    small.append_value([Some(1)]);
    let cases = [
        (
            of!(Int64Array: 1),
            of!(Int8Array: -2),
            of!(Int64Array: 1, -2),
        ),
        (
            of!(Int8Array: 1),
            of!(Int64Array: -128),
            of!(Int8Array: 1, -128),
        ),
        (
            of!(Int8Array: 1),
            of!(Int32Array: 128),
            of!(Int32Array: 1, 128),
        ),
        (
            of!(UInt32Array: u32::MAX),
            of!(Int8Array: -1),
            of!(Int64Array: u32::MAX.into(), -1),
        ),
        (
            of!(UInt64Array: u64::MAX),
            of!(Int8Array: 7),
            of!(UInt64Array: u64::MAX, 7),
        ),
        (
            of!(Int16Array: 1),
            of!(Float64Array: 3.0),
            of!(Int16Array: 1, 3),
        ),
        (
            of!(Float32Array: 0.5),
            of!(Float64Array: 0.25),
            of!(Float32Array: 0.5, 0.25),
        ),
        (
            of!(Float64Array: 0.1),
            of!(Int64Array: 3),
            of!(Float64Array: 0.1, 3.0),
        ),
        (
            decimals(&[150], 5, 2),
            decimals(&[-2500], 9, 3),
            decimals(&[150, -250], 5, 2),
        ),
        (
            decimals(&[150], 5, 2),
            of!(Int32Array: 1000),
            decimals(&[150, 100_000], 38, 2),
        ),
        (
            decimals(&[150], 5, 2),
            of!(Float64Array: 19.99),
            decimals(&[150, 1999], 5, 2),
        ),
        (
            of!(Float64Array: 0.5),
            decimals(&[-1999], 5, 2),
            of!(Float64Array: 0.5, -19.99),
        ),
        (
            of!(TimestampMillisecondArray: 5),
            of!(TimestampNanosecondArray: -2_000_000),
            of!(TimestampMillisecondArray: 5, -2),
        ),
        (
            of!(Date32Array: 5),
            of!(TimestampSecondArray: 86_400),
            of!(Date32Array: 5, 1),
        ),
        (
            of!(StringArray: "a"),
            of!(StringViewArray: "é"),
            of!(StringArray: "a", "é"),
        ),
        (
            of!(StringArray: "a"),
            array(DictionaryArray::<Int8Type>::from_iter(["b"])),
            of!(StringArray: "a", "b"),
        ),
        (
            array(NullArray::new(1)),
            of!(BooleanArray: true),
            of!(BooleanArray: None, Some(true)),
        ),
        (
            of!(BooleanArray: true),
            array(NullArray::new(1)),
            of!(BooleanArray: Some(true), None),
        ),
        (
            of!(StringArray: "a"),
            of!(Float64Array: None),
            of!(StringArray: Some("a"), None),
        ),
        (
            array(small.finish()),
            lists(&[1 << 40]),
            lists(&[1, 1 << 40]),
        ),
    ];
    for (old, new, expected) in cases {
        assert_eq!(&both(old, new).unwrap(), &expected);
    }
}

#[test]
fn any_loss_is_an_error_that_names_the_column() {
    let cases = [
        (of!(Int64Array: 1), of!(UInt64Array: u64::MAX)),
        (of!(UInt64Array: 1), of!(Int8Array: -1)),
        (of!(Int64Array: 1), of!(Float64Array: 1.5)),
        (of!(Int64Array: 1), of!(Float64Array: f64::NAN)),
        (of!(Int64Array: 1), of!(Float64Array: 1e17)),
        (of!(Float32Array: 1.0), of!(Float64Array: 0.1)),
        (of!(Float64Array: 1.0), of!(Int64Array: (1 << 53) + 1)),
        (of!(Float64Array: 1.0), of!(Int64Array: i64::MAX)),
        (decimals(&[10i128.pow(37)], 38, 2), decimals(&[1], 5, 3)),
        (decimals(&[1], 5, 2), of!(Float64Array: 0.1 + 0.2)),
        (decimals(&[1], 5, 2), of!(Float64Array: f64::NAN)),
        (of!(Float64Array: 1.0), decimals(&[(1 << 53) + 1], 20, 2)),
        (
            of!(TimestampSecondArray: 1),
            of!(TimestampMillisecondArray: 1),
        ),
        (
            of!(TimestampNanosecondArray: 1),
            of!(TimestampSecondArray: 1 << 40),
        ),
        (
            of!(TimestampSecondArray: 1),
            array(TimestampSecondArray::from(vec![1]).with_timezone("UTC")),
        ),
        (of!(DurationSecondArray: 1), of!(Int64Array: 1)),
        (of!(Int64Array: 1), of!(StringArray: "1")),
        (of!(StringArray: "1"), of!(BinaryArray: &b"\xff"[..])),
        (of!(BooleanArray: true), of!(Int8Array: 1)),
        (pair(["a", "b"]), pair(["c", "d"])),
        (pair(["a", "a"]), pair(["a", "b"])),
    ];
    for (old, new) in cases {
        assert_wrong_type(both(old, new), "the column \"x\"");
    }
}

#[test]
fn rows_of_any_type_come_back_as_they_were_upserted() {
    for seed in 0..150 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let field = random::field(rng, "x", 3);
        let schema = Arc::new(arrow_schema::Schema::new(vec![
            Field::new("id", DataType::Int64, false).into(),
            field.clone(),
        ]));
        let all =
            RecordBatch::try_new(schema, vec![ids(0..12), random::array(rng, &field, 12)]).unwrap();
        let scratch = start_with(&all.slice(0, 9));
        upsert(&scratch, &all.slice(8, 4)).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let expected = rows(&start_with(&all), 0..12);
        assert_eq!(
            format!("{:?}", rows(&scratch, 0..12)),
            format!("{expected:?}"),
            "seed {seed}"
        );
    }
}

#[test]
fn tasks_that_widen_a_decimal_differently_agree_on_the_widest() {
    use DataType::*;
    use hidx::table::wider_type;
    for (narrow, wide) in [
        (Decimal32(5, 2), Decimal128(38, 2)),
        (Decimal64(15, 2), Decimal128(38, 2)),
        (Decimal256(40, 2), Decimal256(76, 2)),
    ] {
        assert_eq!(wider_type(&narrow, &wide).as_ref(), Some(&wide));
        assert_eq!(wider_type(&wide, &narrow), Some(wide));
    }
    assert_eq!(
        wider_type(&Decimal32(9, 0), &Decimal32(9, 2)),
        Some(Decimal64(11, 2))
    );
}

#[test]
fn the_entries_that_describe_the_rows_cannot_be_set() {
    let scratch = start(ids(0..2));
    for name in ["hidx.table", "avro.schema"] {
        let options = hidx::UpdateOptions::new().metadata(name, "{}");
        assert_invalid(options.open(scratch.path()), name);
    }
}

#[test]
fn a_new_column_is_null_in_the_old_rows() {
    let scratch = start(ids(0..100));
    let first = batch([
        ("y", of!(StringArray: "new")),
        ("id", ids([1])),
        ("x", ids([-1])),
    ]);
    upsert(&scratch, &first).unwrap();
    let coded = array(DictionaryArray::<Int8Type>::from_iter(["c"]));
    upsert(
        &scratch,
        &batch([
            ("id", ids([2])),
            ("x", ids([-2])),
            ("y", of!(StringArray: "")),
            ("z", coded),
        ]),
    )
    .unwrap();
    for _ in 0..2 {
        let found = rows(&scratch, [0, 1, 2, 100]);
        assert_eq!(
            found.column(1),
            &of!(Int64Array: Some(0), Some(-1), Some(-2), None)
        );
        assert_eq!(
            found.column(2),
            &of!(StringArray: None, Some("new"), Some(""), None)
        );
        assert_eq!(found.column(3).null_count(), 3);
        hidx::compact(scratch.path()).unwrap();
    }
    let earlier = Table::new(
        ReadOptions::new()
            .generation(1)
            .open(scratch.path())
            .unwrap(),
    );
    assert_eq!(scan(&earlier.unwrap()).unwrap().num_columns(), 2);
    assert_invalid(upsert(&scratch, &first), "no column \"z\"");
}

#[test]
fn a_column_that_cannot_be_null_stays_so() {
    let required = RecordBatch::try_from_iter([("id", ids([0])), ("x", ids([0]))]).unwrap();
    let scratch = start_with(&required);
    upsert(&scratch, &batch([("id", ids([1])), ("x", ids([1]))])).unwrap();
    assert_wrong_type(
        upsert(
            &scratch,
            &batch([("id", ids([1])), ("x", of!(Int64Array: None))]),
        ),
        "\"x\" has a null",
    );
    let wider = RecordBatch::try_from_iter([("id", ids([0])), ("x", ids([0])), ("y", ids([0]))]);
    assert_wrong_type(upsert(&scratch, &wider.unwrap()), "\"y\" is new");
}

#[test]
fn categories_outgrow_their_codes_but_not_their_order() {
    let names = Vec::from_iter((0..300).map(|n| n.to_string()));
    let scratch = start(array(DictionaryArray::<Int8Type>::from_iter(["a"])));
    upsert(
        &scratch,
        &batch([("id", ids(1..301)), ("x", array(StringArray::from(names)))]),
    )
    .unwrap();
    assert_eq!(rows(&scratch, 0..301).column(1).null_count(), 0);

    let levels = array(DictionaryArray::<Int8Type>::from_iter(["low", "high"]));
    let field = Field::new("x", levels.data_type().clone(), true).with_dict_is_ordered(true);
    let schema = arrow_schema::Schema::new(vec![Field::new("id", DataType::Int64, true), field]);
    let scratch =
        start_with(&RecordBatch::try_new(schema.into(), vec![ids(0..2), levels]).unwrap());
    let level = |name: &str| {
        upsert(
            &scratch,
            &batch([("id", ids([0])), ("x", of!(StringArray: name))]),
        )
    };
    level("high").unwrap();
    assert_wrong_type(level("middle"), "\"x\" has a new category");
}

#[test]
fn keys_are_matched_across_types() {
    let scratch = start_with(&batch([("id", of!(Int8Array: 1, 2)), ("x", ids([1, 2]))]));
    let mut updater = TableUpdater::open(scratch.path()).unwrap();
    updater
        .upsert(&batch([("id", ids([1, 1000])), ("x", ids([7, 8]))]))
        .unwrap();
    updater
        .delete(&batch([
            ("other", ids([0, 0, 0])),
            ("id", of!(UInt64Array: Some(2), None, Some(9))),
        ]))
        .unwrap();
    let report = updater.finish().unwrap();
    assert_eq!((report.added, report.replaced, report.removed), (1, 1, 1));
    assert_eq!(
        rows(&scratch, [1, 2, 1000]).column(1),
        &of!(Int64Array: Some(7), None, Some(8))
    );

    let one = |id: ArrayRef| batch([("id", id), ("x", ids([0]))]);
    assert_wrong_type(upsert(&scratch, &one(of!(StringArray: "1"))), "\"id\"");
    assert_invalid(
        upsert(&scratch, &one(of!(Int64Array: None))),
        "\"id\" has a null",
    );
    let twice = upsert(&scratch, &batch([("id", ids([5, 5])), ("x", ids([0, 1]))]));
    assert!(matches!(twice, Err(Error::DuplicateKey { .. })));
    let mut updater = TableUpdater::open(scratch.path()).unwrap();
    updater
        .upsert(&one(ids([1])))
        .and_then(|()| updater.delete(&one(ids([1]))))
        .unwrap();
    assert_invalid(updater.finish(), "\"1\" (of the columns [\"id\"]) is both");
    let mut updater = TableUpdater::open(scratch.path()).unwrap();
    assert_wrong_type(updater.delete(&one(of!(StringArray: "1"))), "\"id\"");
    assert!(matches!(updater.finish(), Err(Error::Poisoned { .. })));
    assert_invalid(
        Updater::open(scratch.path()).unwrap().insert("1", "bytes"),
        "is a table",
    );
    assert_eq!(hidx::history(scratch.path()).unwrap().len(), 2);
}

fn record(fields: &[(&str, ArrayRef)]) -> ArrayRef {
    let field = |(name, it): &(&str, ArrayRef)| {
        (
            Field::new(*name, it.data_type().clone(), true).into(),
            it.clone(),
        )
    };
    array(StructArray::from(Vec::from_iter(fields.iter().map(field))))
}

fn lists(items: ArrayRef, lengths: &[usize]) -> ArrayRef {
    let item = Field::new_list_field(items.data_type().clone(), true);
    let offsets = arrow_buffer::OffsetBuffer::from_lengths(lengths.iter().copied());
    array(ListArray::new(item.into(), offsets, items, None))
}

#[test]
fn a_field_without_values_fits_and_takes_any_type() {
    let none = |kind: DataType| new_empty_array(&kind);
    let (one, two) = (ids([1]), ids([1, 1]));
    let cases = [
        (
            of!(Float64Array: None),
            of!(StringArray: "a"),
            of!(StringArray: None, Some("a")),
        ),
        (
            of!(Int32Array: None),
            of!(Float64Array: 1.5),
            of!(Float64Array: None, Some(1.5)),
        ),
        // A type that holds the values stays.
        (
            of!(Float64Array: None),
            ids([7]),
            of!(Float64Array: None, Some(7.0)),
        ),
        (
            lists(none(DataType::Utf8), &[0]),
            lists(ids([7]), &[1]),
            lists(ids([7]), &[0, 1]),
        ),
        (
            lists(ids([7]), &[1]),
            lists(none(DataType::Boolean), &[0]),
            lists(ids([7]), &[1, 0]),
        ),
        (
            record(&[("a", one.clone()), ("b", of!(Int32Array: None))]),
            record(&[("b", of!(StringArray: "x")), ("a", one.clone())]),
            record(&[("a", two.clone()), ("b", of!(StringArray: None, Some("x")))]),
        ),
        (
            record(&[("a", one.clone()), ("b", of!(StringArray: "x"))]),
            record(&[("a", one)]),
            record(&[("a", two), ("b", of!(StringArray: Some("x"), None))]),
        ),
        (
            of!(Int32Array: None),
            array(DictionaryArray::<Int8Type>::from_iter(["b"])),
            array(DictionaryArray::<Int8Type>::from_iter([None, Some("b")])),
        ),
    ];
    for (old, new, expected) in cases {
        assert_eq!(&both(old, new).unwrap(), &expected);
    }
}

#[test]
fn one_value_anywhere_keeps_a_type() {
    let row = |id, x| batch([("id", ids([id])), ("x", x)]);
    let sparse = Float64Array::from_iter((0..5000).map(|n| (n == 4321).then_some(1.5)));
    let scratch = start(array(sparse));
    assert_wrong_type(upsert(&scratch, &row(0, of!(StringArray: "a"))), "\"x\"");

    let scratch = start(of!(Float64Array: None));
    let mut updater = TableUpdater::open(scratch.path()).unwrap();
    updater.upsert(&row(1, of!(Float64Array: 1.5))).unwrap();
    assert_wrong_type(updater.upsert(&row(2, of!(StringArray: "a"))), "\"x\"");
    drop(updater);
    upsert(&scratch, &row(1, of!(Float64Array: 1.5))).unwrap();
    assert_wrong_type(upsert(&scratch, &row(2, of!(StringArray: "a"))), "\"x\"");
}

#[test]
fn an_avro_name_stays_with_its_column() {
    let mut columns = vec![("id", ids([0]), true), ("net price", ids([0]), true)];
    let table = |columns: &[_]| RecordBatch::try_from_iter_with_nullable(columns.to_vec()).unwrap();
    let scratch = start_with(&table(&columns));
    for name in ["net_price", "net_price_1", "net-price"] {
        columns.push((name, ids([0]), true));
        upsert(&scratch, &table(&columns)).unwrap();
    }
    let metadata = Reader::open(scratch.path()).unwrap().metadata().unwrap();
    let avro: serde_json::Value = metadata["avro.schema"].parse().unwrap();
    let names = avro["fields"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| &it["name"]);
    let expected = ["net_price", "net_price_1", "net_price_1_2", "net_price_3"];
    assert_eq!(Vec::from_iter(names), expected);
}
