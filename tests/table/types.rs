//! Types come back as they went in, or are refused by name.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int8Type, Int32Type, Int64Type};
use arrow_array::*;
use arrow_buffer::OffsetBuffer;
use arrow_schema::{DataType, Field, Schema, UnionFields, UnionMode};
use arrow_select::take::take_record_batch;
use fastrand::Rng;
use hidx::Error;
use hidx::table::{How, JoinOptions, TableBuilder};

use crate::random;
use crate::support::*;

#[track_caller]
fn assert_round_trip(written: &RecordBatch) {
    let table = Scratch::new()
        .write(std::slice::from_ref(written), &["id"])
        .unwrap();
    // Equality would pass over whether a dictionary is ordered.
    assert_eq!(
        format!("{:?}", table.schema()),
        format!("{:?}", written.schema())
    );
    let scanned = scan(&table).unwrap();
    let order = scanned["id"].as_primitive::<Int64Type>();
    assert_eq!(scanned.num_rows(), written.num_rows());
    for (row, &id) in order.values().iter().enumerate() {
        assert_eq!(scanned.slice(row, 1), written.slice(id as usize, 1));
    }
}

#[test]
fn every_flat_type_comes_back() {
    let mut rng = Rng::with_seed(1);
    for data_type in random::flat_types() {
        let cells = random::array(&mut rng, &Field::new("", data_type, true), 300);
        assert_round_trip(&batch([("id", ids(0..300)), ("cell", cells)]));
    }
}

#[test]
fn random_schemas_come_back() {
    for seed in 0..150 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let rows = rng.choice([0, 1, 20, 20, 300]).unwrap();
        assert_round_trip(&random::batch(&mut rng, rows));
    }
}

#[test]
fn any_column_can_be_left_out_and_any_row_be_missing() {
    for seed in 0..100 {
        let mut rng = Rng::with_seed(seed);
        let written = random::batch(&mut rng, 20);
        let table = Scratch::new()
            .write(std::slice::from_ref(&written), &["id"])
            .unwrap();
        let mut chosen = Vec::from_iter((0..written.num_columns()).filter(|_| rng.bool()));
        rng.shuffle(&mut chosen);
        let schema = written.schema();
        let options = JoinOptions::new().columns(chosen.iter().map(|&at| schema.field(at).name()));
        let joined = join(&table, &batch([("on", ids([7, -1, 3]))]), &["on"], &options).unwrap();
        assert_eq!(joined.num_columns(), 1 + chosen.len());
        for (found, &at) in joined.columns()[1..].iter().zip(&chosen) {
            assert_eq!(
                &found.slice(0, 1),
                &written.column(at).slice(7, 1),
                "seed {seed}"
            );
            assert_eq!(found.slice(1, 1).logical_null_count(), 1, "seed {seed}");
            assert_eq!(
                &found.slice(2, 1),
                &written.column(at).slice(3, 1),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_slice_of_lists_of_booleans_comes_back() {
    let items = Arc::new(BooleanArray::from(vec![false, true, false, true, true]));
    let item = Field::new("item", DataType::Boolean, true).into();
    let lists = ListArray::new(item, OffsetBuffer::from_lengths([1, 2, 2]), items, None);
    assert_round_trip(&batch([
        ("id", ids(0..2)),
        ("lists", Arc::new(lists.slice(1, 2))),
    ]));
}

fn nested(levels: usize, wrap: impl Fn(Field) -> DataType) -> DataType {
    (0..levels).fold(DataType::Int8, |inner, _| {
        wrap(Field::new("x", inner, true))
    })
}

#[test]
fn the_deepest_nesting_comes_back() {
    let structs = nested(24, |field| DataType::Struct(vec![field].into()));
    for data_type in [structs, nested(24, |field| DataType::List(field.into()))] {
        assert_round_trip(&batch([
            ("id", ids(0..2)),
            ("deep", new_null_array(&data_type, 2)),
        ]));
    }
}

#[test]
fn other_types_are_refused_by_name() {
    use DataType::*;
    let item = Arc::new(Field::new("item", Int32, false));
    let union = Union(UnionFields::from_fields([item.clone()]), UnionMode::Dense);
    for (data_type, words) in [
        (union.clone(), "Union"),
        (List(Field::new("item", union, true).into()), "Union"),
        (ListView(item.clone()), "ListView"),
        (RunEndEncoded(item.clone(), item.clone()), "RunEndEncoded"),
        (
            Dictionary(Int8.into(), List(item.clone()).into()),
            "Dictionary",
        ),
        (FixedSizeBinary(-1), "FixedSizeBinary"),
        (FixedSizeList(item, 2 << 20), "4 MiB"),
        (nested(25, |field| List(field.into())), "24 levels"),
    ] {
        let (dir, options) = (Scratch::new(), TableBuilder::options());
        let fields = vec![
            Field::new("id", Int8, true),
            Field::new("odd", data_type, true),
        ];
        let schema = Arc::new(Schema::new(fields));
        for words in [words, "\"odd\""] {
            let builder = TableBuilder::create(dir.path(), schema.clone(), &["id"], &options);
            assert_wrong_type(builder, words);
        }
        assert!(dir.is_empty());
    }
}

fn coded(
    first_id: i64,
    categories: &[impl AsRef<str>],
    codes: &[i8],
    ordered: bool,
) -> RecordBatch {
    let values = Arc::new(StringArray::from_iter_values(categories));
    let cells = DictionaryArray::new(Int8Array::from(codes.to_vec()), values);
    let field = Field::new("cell", cells.data_type().clone(), true).with_dict_is_ordered(ordered);
    let schema = Schema::new(vec![Field::new("id", DataType::Int64, true), field]);
    let ids = ids(first_id..first_id + codes.len() as i64);
    RecordBatch::try_new(schema.into(), vec![ids, Arc::new(cells)]).unwrap()
}

#[test]
fn categories_keep_their_order_and_later_ones_follow() {
    let batches = [
        coded(0, &[""; 0], &[], false),
        coded(0, &["z", "unused", "a"], &[2, 0], false),
        coded(2, &["new", "a"], &[0, 1], false),
    ];
    let table = Scratch::new().write(&batches, &["id"]).unwrap();
    let joined = join(
        &table,
        &batch([("id", ids(0..4))]),
        &["id"],
        &JoinOptions::new(),
    )
    .unwrap();
    let cells = joined["cell"].as_dictionary::<Int8Type>();
    assert_eq!(cells.keys().values(), &[2, 0, 3, 2]);
    assert_eq!(
        **cells.values(),
        StringArray::from(vec!["z", "unused", "a", "new"])
    );
}

#[test]
fn categories_that_could_not_come_back_are_refused() {
    let first = coded(0, &["low", "mid", "high"], &[0], true);
    let write = |later| Scratch::new().write(&[first.clone(), later], &["id"]);
    write(coded(1, &["low", "high"], &[1], true)).unwrap();
    assert_wrong_type(write(coded(1, &["high", "low"], &[1], true)), "ordered");
    assert_wrong_type(write(coded(1, &["low", "top"], &[1], true)), "ordered");

    let many = |from: i64, to: i64| {
        coded(
            from,
            &Vec::from_iter((from..to).map(|n| n.to_string())),
            &[0],
            false,
        )
    };
    let table = Scratch::new()
        .write(&[many(0, 100), many(100, 128)], &["id"])
        .unwrap();
    assert_eq!(scan(&table).unwrap().num_rows(), 2);
    let too_many = Scratch::new().write(&[many(0, 100), many(100, 129)], &["id"]);
    assert_wrong_type(too_many, "more categories");

    let long = ["x".repeat(400 << 10), "y".into()];
    assert_wrong_type(
        Scratch::new().write(&[coded(0, &long, &[0], true)], &["id"]),
        "384 KiB",
    );
    assert_round_trip(&coded(0, &long, &[1, 0], false));
}

#[test]
fn a_row_that_would_be_refused_when_read_is_refused_when_written() {
    let lists = |nulls: usize| {
        let items = new_null_array(&DataType::FixedSizeBinary(1 << 10), nulls);
        let item = Field::new("item", items.data_type().clone(), true);
        let lists = ListArray::new(
            item.into(),
            OffsetBuffer::from_lengths([nulls]),
            items,
            None,
        );
        batch([("id", ids([0])), ("lists", Arc::new(lists))])
    };
    assert_round_trip(&lists(4200));
    assert_invalid(
        Scratch::new().write(&[lists(4400)], &["id"]),
        "nulls in its lists",
    );
}

#[test]
fn a_failed_batch_poisons_the_builder_and_leaves_the_old_table() {
    let dir = Scratch::new();
    let good = batch([("id", ids(0..3))]);
    dir.write(std::slice::from_ref(&good), &["id"]).unwrap();
    let options = TableBuilder::options();
    let mut builder = TableBuilder::create(dir.path(), good.schema(), &["id"], &options).unwrap();
    builder.insert(&good.slice(0, 1)).unwrap();
    let other = batch([("id", Arc::new(Int32Array::from(vec![5])))]);
    assert_wrong_type(builder.insert(&other), "Int32");
    assert!(matches!(builder.insert(&good), Err(Error::Poisoned { .. })));
    assert!(matches!(builder.finish(), Err(Error::Poisoned { .. })));
    assert_eq!(hidx::Reader::open(dir.path()).unwrap().len(), 3);
}

#[test]
fn a_large_batch_of_uneven_rows_is_written_whole() {
    let lengths = Vec::from_iter((0..20_000).map(|n| if n % 7001 == 5 { 400_000 } else { n % 3 }));
    let items = Arc::new(Int32Array::from_iter_values(
        0..lengths.iter().sum::<usize>() as i32,
    ));
    let item = Field::new("item", DataType::Int32, true).into();
    let lists = ListArray::new(item, OffsetBuffer::from_lengths(lengths), items, None);
    let written = batch([("id", ids(0..20_000)), ("lists", Arc::new(lists))]);
    let (dir, options) = (Scratch::new(), TableBuilder::options().shards(3));
    let table = write(
        &dir.path(),
        std::slice::from_ref(&written),
        &["id"],
        &options,
    )
    .unwrap();
    assert!(table.reader().stats().compressed);
    let backwards = PrimitiveArray::<Int32Type>::from_iter_values((0..20_000).rev());
    let expected = take_record_batch(&written, &backwards).unwrap();
    let (input, options) = (
        expected.project(&[0]).unwrap(),
        JoinOptions::new().how(How::Inner),
    );
    assert_eq!(join(&table, &input, &["id"], &options).unwrap(), expected);
}
