//! Parquet, as the input of a table and of a join.

use std::fs::{self, File};
use std::sync::Arc;

use arrow_array::types::Int8Type;
use arrow_array::{
    Array, ArrayRef, BinaryArray, DictionaryArray, Float64Array, Int32Array, RecordBatch,
    StringArray, TimestampMicrosecondArray,
};
use arrow_schema::{DataType, Field, Schema};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Compression;
use parquet::data_type::{Int32Type, Int96, Int96Type};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::support::Dir;
use crate::tables::{batch, users};

fn encode(batch: &RecordBatch, compression: Compression) -> Vec<u8> {
    let properties = WriterProperties::builder()
        .set_compression(compression)
        .build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn open(dir: &Dir, name: &str) -> ParquetRecordBatchReaderBuilder<File> {
    ParquetRecordBatchReaderBuilder::try_new(File::open(dir.path(name)).unwrap()).unwrap()
}

fn decode(dir: &Dir, name: &str) -> RecordBatch {
    let builder = open(dir, name).with_batch_size(1 << 20);
    let empty = RecordBatch::new_empty(builder.schema().clone());
    builder
        .build()
        .unwrap()
        .next()
        .map_or(empty, Result::unwrap)
}

fn integers(values: impl IntoIterator<Item = impl Into<Option<i32>>>) -> ArrayRef {
    Arc::new(Int32Array::from_iter(values.into_iter().map(Into::into)))
}

fn strings(values: impl IntoIterator<Item = Option<impl AsRef<str>>>) -> ArrayRef {
    Arc::new(StringArray::from_iter(values))
}

#[test]
fn every_compression_is_read_and_written_back() {
    let dir = Dir::new();
    let name = |n| (n < 15_000).then(|| format!("user {n}"));
    let table = batch(vec![
        ("id", integers(0..15_000)),
        ("name", strings((0..15_000).map(name))),
    ]);
    let asked = || (0..20_000).map(|n| n * 7919 % 20_000);
    let expected = batch(vec![
        ("user", integers(asked())),
        ("name", strings(asked().map(name))),
    ]);
    for compression in [
        Compression::UNCOMPRESSED,
        Compression::SNAPPY,
        Compression::ZSTD(Default::default()),
        Compression::GZIP(Default::default()),
        Compression::LZ4,
        Compression::LZ4_RAW,
    ] {
        dir.pipe("build table --table --key id", encode(&table, compression))
            .ok();
        dir.write("in", encode(&expected.project(&[0]).unwrap(), compression));
        dir.run("join table in --on user -o out.parquet").ok();
        assert!(decode(&dir, "out.parquet") == expected);
        let written = open(&dir, "out.parquet")
            .metadata()
            .row_group(0)
            .column(1)
            .compression();
        assert_eq!(written, compression);
    }
}

#[test]
fn an_index_adds_its_values() {
    let dir = Dir::new();
    dir.pipe(
        "build index --on-duplicate all",
        "1\ta\n1\tb\n2\tb\"\\xff\"\n",
    )
    .ok();
    let join = |options: &str, keys: ArrayRef| {
        let input = encode(&batch(vec![("k", keys)]), Compression::SNAPPY);
        dir.pipe(&format!("join index --on k -o out {options}"), input)
    };
    let keys = || integers([Some(3), Some(1), None]);
    join("", keys()).ok();
    let values = strings([None, Some("a"), Some("b"), None]);
    let expected = batch(vec![
        ("k", integers([Some(3), Some(1), Some(1), None])),
        ("value", values),
    ]);
    assert_eq!(decode(&dir, "out"), expected);
    join("--how anti", keys()).ok();
    assert_eq!(
        decode(&dir, "out"),
        batch(vec![("k", integers([Some(3), None]))])
    );
    join("--how inner", integers([9])).exits(0, &["no key was found"]);
    assert_eq!(decode(&dir, "out"), expected.slice(0, 0));
    join("", strings([Some("2")])).exits(2, &["--raw"]);
    join("--raw", strings([Some("2")])).ok();
    assert_eq!(
        **decode(&dir, "out").column(1),
        BinaryArray::from(vec![&b"\xff"[..]])
    );
    join("", Arc::new(Float64Array::from(vec![1.0]))).exits(2, &["Float64", "cast"]);
}

#[test]
fn clashes_of_names_and_types_say_what_to_do() {
    let dir = users();
    let input = batch(vec![("id", integers([7])), ("name", strings([Some("x")]))]);
    dir.write("in", encode(&input, Compression::SNAPPY));
    dir.run("join users in --on id -o out")
        .exits(2, &["\"name\"", "--prefix"]);
    dir.run("join users in --on name --columns score -o out")
        .exits(2, &["holds integers", "cast"]);
    dir.run("join users in --on id --how semi -o out.csv")
        .exits(2, &["another format"]);
    dir.run("join users in --on id --delimiter ,")
        .exits(2, &["--delimiter"]);
    dir.run("build out in --key id").exits(2, &["--table"]);
    assert_eq!(dir.names(), ["in", "users"]);
    dir.run("join users in --on id --columns name,id --prefix its_ -o out")
        .ok();
    let out = decode(&dir, "out");
    assert_eq!(out.project(&[0, 1]).unwrap(), input);
    assert_eq!(
        out.column_by_name("its_name"),
        Some(&strings([Some("=Bob")]))
    );
}

#[test]
fn a_name_goes_before_a_number() {
    let dir = users();
    let input = batch(vec![("0", integers([42])), ("1", integers([7]))]);
    dir.write("in", encode(&input, Compression::SNAPPY));
    dir.run("join users in --on 1 --columns name -o out").ok();
    assert_eq!(decode(&dir, "out").column(2), &strings([Some("=Bob")]));
    dir.run("build table in --table --key 1").ok();
    assert_eq!(dir.run("get table 7").ok().json()["0"], 42);
}

#[test]
fn categories_get_no_false_order() {
    let dir = users();
    let sizes: DictionaryArray<Int8Type> = ["large", "small"].into_iter().collect();
    let size = Field::new("size", sizes.data_type().clone(), true).with_dict_is_ordered(true);
    let schema = Schema::new(vec![Field::new("id", DataType::Int32, true), size]);
    let input = RecordBatch::try_new(schema.into(), vec![integers([7, 8]), Arc::new(sizes)]);
    let input = encode(&input.unwrap(), Compression::SNAPPY);
    dir.pipe("join users --on id -o out", input)
        .exits(0, &["\"size\"", "without their order"]);
    assert_eq!(
        open(&dir, "out").schema().field(1).dict_is_ordered(),
        Some(false)
    );
}

#[test]
fn types_that_arrow_lacks_are_kept() {
    let dir = users();
    let text = "message m { optional int32 id; optional int64 at (TIME(MICROS, true));
        optional group v (VARIANT) { required binary metadata; optional binary value; } }";
    let schema = Arc::new(parse_message_type(text).unwrap());
    let writer = SerializedFileWriter::new(Vec::new(), schema.clone(), Default::default());
    dir.pipe(
        "join users --on id -o out",
        writer.unwrap().into_inner().unwrap(),
    )
    .exits(0, &[]);
    let written = open(&dir, "out").parquet_schema().root_schema_ptr();
    assert_eq!(written.get_fields()[1..3], schema.get_fields()[1..]);
}

const SPARK_SCHEMA: &str = "org.apache.spark.sql.parquet.row.metadata";

/// One row as Spark writes it, with the last day of the year 9999.
fn spark_part(id: i32) -> Vec<u8> {
    let schema = parse_message_type("message spark { required int32 id; required int96 until; }");
    let pairs = [SPARK_SCHEMA, "origin"];
    let pairs = pairs.map(|key| KeyValue::new(key.into(), r#"{"fields":["own"]}"#.to_owned()));
    let properties = WriterProperties::builder().set_key_value_metadata(Some(pairs.into()));
    let writer = SerializedFileWriter::new(
        Vec::new(),
        schema.unwrap().into(),
        properties.build().into(),
    );
    let mut writer = writer.unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column
        .typed::<Int32Type>()
        .write_batch(&[id], None, None)
        .unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let day = Int96::from(vec![0, 0, 5_373_484]);
    column
        .typed::<Int96Type>()
        .write_batch(&[day], None, None)
        .unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn a_directory_from_spark_is_one_input() {
    let dir = users();
    fs::create_dir(dir.path("parts")).unwrap();
    dir.run("join users parts --on id")
        .exits(2, &["no Parquet files"]);
    dir.write("parts/part-1", spark_part(42));
    dir.write("parts/part-0", spark_part(7));
    dir.write("parts/_SUCCESS", "");
    dir.write("parts/.part-0.crc", "crc");
    dir.run("build table parts --table --key id").ok();
    assert_eq!(
        dir.run("get table 42").ok().json()["until"],
        "9999-12-31T00:00:00.000000Z"
    );

    dir.run("join users parts --on id -o out").ok();
    let out = decode(&dir, "out");
    let until = TimestampMicrosecondArray::from(vec![253_402_214_400_000_000; 2]);
    assert_eq!(out.column(0), &integers([7, 42]));
    assert_eq!(**out.column(1), until.with_timezone("UTC"));
    let footer = open(&dir, "out").metadata().file_metadata().clone();
    let keys: Vec<_> = footer
        .key_value_metadata()
        .unwrap()
        .iter()
        .map(|it| &it.key)
        .collect();
    assert_eq!(keys, [SPARK_SCHEMA, "origin", "ARROW:schema"]);
    let spark = &open(&dir, "out").schema().metadata()[SPARK_SCHEMA].clone();
    let spark: serde_json::Value = serde_json::from_str(spark).unwrap();
    let fields = spark["fields"].as_array().unwrap();
    assert!(fields.len() == 4 && fields[0] == "own", "{spark}");
    assert!(fields[1]["name"] == "name" && fields[3]["type"]["elementType"] == "string");
    dir.run("join users parts --on id -o parts/part-1")
        .exits(4, &["part of the input"]);

    fs::rename(dir.path("out"), dir.path("parts/part-2")).unwrap();
    dir.run("join users parts --on id")
        .exits(2, &["part-2 has other columns", "\"name\" is only here"]);
    fs::create_dir(dir.path("parts/day=1")).unwrap();
    dir.run("join users parts --on id")
        .exits(2, &["day=1", "partition"]);
}

#[test]
fn damage_is_an_error_and_never_a_panic() {
    let dir = users();
    let names = strings((0..40).map(|n| (n % 7 > 0).then(|| format!("n{}", n % 5))));
    let whole = encode(
        &batch(vec![("id", integers(0..40)), ("x", names)]),
        Compression::UNCOMPRESSED,
    );
    for len in [5, whole.len() / 2, whole.len() - 1] {
        dir.pipe("join users --on id -o out", &whole[..len])
            .exits(2, &["cut short"]);
    }
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..300 {
        let mut bytes = whole.clone();
        for _ in 0..3 {
            bytes[random.usize(..whole.len())] = random.u8(..);
        }
        dir.write("in.parquet", bytes);
        let run = dir.run("join users in.parquet --on 1");
        assert!(
            matches!(run.code, Some(0 | 2)) && !run.stderr.contains("panicked"),
            "{}",
            run.stderr
        );
        refused += usize::from(run.code == Some(2));
    }
    assert!(refused > 100, "{refused}");
}
