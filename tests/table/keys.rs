//! How keys are spelled, and which can match.

use std::sync::Arc;

use arrow_array::types::Int8Type;
use arrow_array::*;
use hidx::table::{How, JoinOptions};

use crate::support::*;

#[test]
fn keys_are_spelled_as_the_manual_says_and_read_back() {
    let decimal = Decimal128Array::from(vec![i128::MIN / 2]).with_precision_and_scale(38, 0);
    let cases: [(ArrayRef, &[u8]); 16] = [
        (Arc::new(Int8Array::from(vec![-128])), b"-128"),
        (
            Arc::new(UInt64Array::from(vec![u64::MAX])),
            b"18446744073709551615",
        ),
        (Arc::new(UInt64Array::from(vec![128])), b"128"),
        (
            Arc::new(decimal.unwrap()),
            b"-85070591730234615865843651857942052864",
        ),
        (Arc::new(StringViewArray::from(vec!["a\tb\\"])), b"a\tb\\"),
        (Arc::new(StringArray::from(vec![""])), b""),
        (Arc::new(BinaryArray::from(vec![&b"\xff"[..]])), b"\xff"),
        (
            Arc::new(FixedSizeBinaryArray::try_from_iter([b"ab"].iter()).unwrap()),
            b"ab",
        ),
        (
            Arc::new(DictionaryArray::<Int8Type>::from_iter(["x"])),
            b"x",
        ),
        (Arc::new(BooleanArray::from(vec![true])), b"true"),
        (Arc::new(Date32Array::from(vec![19_753])), b"2024-01-31"),
        (
            Arc::new(Date32Array::from(vec![3_000_000])),
            b"+10183-09-21",
        ),
        (
            Arc::new(TimestampSecondArray::from(vec![86_400])),
            b"1970-01-02T00:00:00",
        ),
        (
            Arc::new(TimestampMicrosecondArray::from(vec![-500_000])),
            b"1969-12-31T23:59:59.500",
        ),
        (
            Arc::new(TimestampNanosecondArray::from(vec![i64::MIN])),
            b"1677-09-21T00:12:43.145224192",
        ),
        (
            Arc::new(TimestampMicrosecondArray::from(vec![1]).with_timezone("Asia/Tokyo")),
            b"1970-01-01T00:00:00.000001Z",
        ),
    ];
    for (cell, spelling) in cases {
        let written = [batch([("n", ids([7])), ("k", cell)])];
        let table = Scratch::new().write(&written, &["k"]).unwrap();
        assert!(
            table.reader().contains_key(spelling).unwrap(),
            "{written:?}"
        );
        assert_eq!(scan(&table).unwrap(), written[0]);
        let table = Scratch::new().write(&written, &["k", "n"]).unwrap();
        let tail: &[u8] = if spelling.contains(&b'\t') {
            b"\t7\t4,1"
        } else {
            b"\t7"
        };
        assert!(
            table
                .reader()
                .contains_key([spelling, tail].concat())
                .unwrap()
        );
        assert_eq!(scan(&table).unwrap(), written[0]);
    }
}

#[test]
fn different_parts_never_share_a_key() {
    let parts = [
        "", "\t", "\t\t", "1", "1\t", "\t1", "0,0", "\t0,1", "1,0", "\t\t1,0",
    ];
    let (a, b): (Vec<_>, Vec<_>) = parts.iter().flat_map(|&a| parts.map(|b| (a, b))).unzip();
    let (a, b) = (
        Arc::new(StringArray::from(a)),
        Arc::new(StringArray::from(b)),
    );
    let table = Scratch::new().write(&[batch([("a", a.clone()), ("b", b.clone())])], &["a", "b"]);
    let input = batch([("x", a), ("y", b)]);
    let options = JoinOptions::new().columns(["a", "b"]);
    let joined = join(&table.unwrap(), &input, &["x", "y"], &options).unwrap();
    assert_eq!(&joined.columns()[2..], input.columns());
}

#[test]
fn equal_values_of_one_kind_match() {
    let cases: [(ArrayRef, ArrayRef); 5] = [
        (Arc::new(UInt8Array::from(vec![200])), ids([200, 456, -56])),
        (ids([-1]), Arc::new(Int8Array::from(vec![Some(-1), None]))),
        (
            Arc::new(StringArray::from(vec![""])),
            Arc::new(DictionaryArray::<Int8Type>::from_iter([
                Some(""),
                None,
                Some("b"),
            ])),
        ),
        (
            Arc::new(TimestampMillisecondArray::from(vec![1500]).with_timezone("UTC")),
            Arc::new(
                TimestampMicrosecondArray::from(vec![1_500_000, 1500]).with_timezone("+01:00"),
            ),
        ),
        (
            Arc::new(Date32Array::from(vec![0])),
            Arc::new(Date32Array::from(vec![0, i32::MAX])),
        ),
    ];
    for (key, on) in cases {
        let table = Scratch::new()
            .write(&[batch([("k", key)])], &["k"])
            .unwrap();
        let (input, semi) = (batch([("on", on)]), JoinOptions::new().how(How::Semi));
        assert_eq!(
            join(&table, &input, &["on"], &semi).unwrap(),
            input.slice(0, 1)
        );
    }
}

#[test]
fn keys_that_could_never_match_are_refused() {
    let floats: ArrayRef = Arc::new(Float64Array::from(vec![1.0]));
    let write = |key: ArrayRef| Scratch::new().write(&[batch([("k", key)])], &["k"]);
    assert_wrong_type(write(floats.clone()), "astype(\"Int64\")");
    assert_invalid(
        write(Arc::new(Int8Array::from(vec![Some(1), None]))),
        "\"k\" has a null",
    );
    assert_invalid(
        write(Arc::new(Date32Array::from(vec![i32::MAX]))),
        "beyond the year",
    );

    let (table, options) = (write(ids([1])).unwrap(), JoinOptions::new().how(How::Inner));
    let ask = |on: ArrayRef, options| join(&table, &batch([("on", on)]), &["on"], options);
    let text: ArrayRef = Arc::new(StringArray::from(vec!["1", "01"]));
    assert_wrong_type(ask(floats, &options), "astype(\"Int64\")");
    assert_wrong_type(ask(text, &options), "cast the column to Int64");
    assert_eq!(
        ask(Arc::new(NullArray::new(2)), &options)
            .unwrap()
            .num_rows(),
        0
    );
}

#[test]
fn uuids_match_bytes_but_are_refused_beside_strings() {
    let bytes = Arc::new(FixedSizeBinaryArray::try_from_iter([[7; 16]].iter()).unwrap());
    let bytes = batch([("k", bytes)]);
    let field = bytes.schema().field(0).clone();
    let field = field.with_metadata([("ARROW:extension:name", "arrow.uuid")]);
    let schema = arrow_schema::Schema::new(vec![field]).into();
    let uuids = RecordBatch::try_new(schema, bytes.columns().to_vec()).unwrap();
    let text = batch([(
        "k",
        Arc::new(DictionaryArray::<Int8Type>::from_iter(["0707"])),
    )]);
    let ask = |stored: &RecordBatch, input| {
        let table = Scratch::new().write(std::slice::from_ref(stored), &["k"]);
        join(
            &table.unwrap(),
            input,
            &["k"],
            &JoinOptions::new().how(How::Semi),
        )
    };
    assert_wrong_type(ask(&uuids, &text), "UUIDs");
    assert_wrong_type(ask(&text, &uuids), "UUIDs");
    assert_eq!(ask(&uuids, &bytes).unwrap(), bytes);
}

#[test]
fn the_names_of_a_key_are_checked() {
    let data = [batch([("a", ids([1])), ("b", ids([1]))])];
    assert_invalid(Scratch::new().write(&data, &[]), "at least one");
    assert_invalid(Scratch::new().write(&data, &["a", "a"]), "twice");
    assert_invalid(
        Scratch::new().write(&data, &["A"]),
        r#"no column "A"; it has ["a", "b"]"#,
    );
    let twins = [batch([("a", ids([1])), ("b", ids([1])), ("b", ids([1]))])];
    assert_invalid(
        Scratch::new().write(&twins, &["a"]),
        "several columns are named \"b\"",
    );
}
