import os
import shutil
from collections import Counter
from pathlib import Path

import pytest
from pyspark import TaskContext
from pyspark.errors import PythonException
from pyspark.sql import functions as sf

import hidx
from hidx.spark import lookup, value_of, write


@pytest.fixture
def table(spark):
    return spark.range(0, 2000, 2, 2).selectExpr(
        "case id when 0 then null when 2 then '' else concat('é', id) end as key",
        "if(id = 4, null, concat(x'ff', cast(repeat('v', id % 7) as binary), unhex(id))) as value",
    )


@pytest.fixture
def rows(spark):
    return spark.range(0, 3000, 1, 2).selectExpr(
        "id", "case id % 100 when 0 then null when 1 then '' else concat('é', id % 2100) end as key"
    )


def assert_joins_alike(rows, table, path):
    found = lookup(rows, path)
    joined = rows.join(table, "key", "left").select(found.columns).collect()
    assert any(row.value for row in joined) and any(row.value is None for row in joined)
    assert Counter(found.collect()) == Counter(joined)
    assert Counter(rows.withColumn("value", value_of(path, "key")).collect()) == Counter(joined)
    assert rows.select(value_of(path, "key")).columns == ["hidx_value_of(key)"]


def test_matches_a_left_join_without_a_shuffle(rows, table, path, capsys):
    write(table, path, shards=3)
    assert hidx.Reader(path).stats()["shards"] == 3
    assert_joins_alike(rows, table, path)
    lookup(rows, path).explain()
    plan = capsys.readouterr().out
    assert plan.count("ArrowEvalPython") == 1 and "Exchange" not in plan


def test_large_arrow_types(spark, rows, table, path):
    spark.conf.set("spark.sql.execution.arrow.useLargeVarTypes", "true")
    try:
        write(table, path, shards=2)
        assert_joins_alike(rows, table, path)
    finally:
        spark.conf.unset("spark.sql.execution.arrow.useLargeVarTypes")


def test_empty_shards_and_integers(spark, path):
    ids = spark.range(-1, 2, 1, 1)
    write(ids.where("id < 1"), path, key="id", value="id", shards=6)
    assert hidx.Reader(path) == {b"-1": b"-1", b"0": b"0"}
    assert lookup(ids, path, key="id").collect() == [(-1, b"-1"), (0, b"0"), (1, None)]
    write(ids.where("id > 5"), path, key="id", value="id", shards=2)
    assert hidx.Reader(path) == {}


def test_keeps_other_columns_as_they_are(spark, path):
    with hidx.Index(path) as index:
        index["a"] = "1"
    rows = spark.sql(
        "select 'a' `k.ey`, named_struct('k', 'a') s, 1 x, 2 x,"
        " array(1.5) l, map('m', date'2020-01-02') m"
    )
    for key in ("k.ey", "S.k"):
        found = lookup(rows, path, key=key, output="o.ut")
        assert found.columns == [*rows.columns, "o.ut"]
        assert found.schema.fields[:-1] == rows.schema.fields
        assert found.collect() == [(*rows.first(), b"1")]


def test_columns_that_python_cannot_carry(spark, path):
    with hidx.Index(path) as index:
        index["a"] = "1"
    columns = {
        "months": "interval 14 months",
        "mixed": "make_interval(1, 2, 3, 4)",
        "span": "interval 3 days",
        "nothing": "null",
        "variant": "parse_json('[1]')",
        "twins": "named_struct('a', 1, 'a', 2)",
        "collated": "'É' collate utf8_lcase",
        "local": "timestamp_ntz'2020-01-02 03:04:05'",
    }
    rows = spark.range(1, numPartitions=1).selectExpr(
        "'a' key", *(f"{value} {name}" for name, value in columns.items())
    )
    found = lookup(rows, path).where("value is not null")
    assert found.schema.fields[:-1] == rows.schema.fields
    as_text = [sf.col(name).cast("string") for name in rows.columns]
    assert found.select(*as_text, "value").collect() == [(*rows.select(as_text).first(), b"1")]
    assert found._jdf.queryExecution().optimizedPlan().toString().count("EvalPython") == 1


def test_plain_columns_come_back_as_they_went(spark, path):
    hidx.Builder(path).finish()
    rows = spark.range(1, numPartitions=1).selectExpr(
        "cast(x'ff' as string) key",
        "cast('nan' as float) f",
        "cast(repeat('9', 38) as decimal(38, 0)) d",
        "timestamp'0001-01-01 00:00:00.000001' t",
        "date'9999-12-31' day",
        "cast(null as boolean) b",
    )
    found = lookup(rows, path)
    assert found.schema.fields[:-1] == rows.schema.fields
    digest = sf.xxhash64(*rows.columns)
    assert found.select(digest, "value").collect() == [(*rows.select(digest).first(), None)]


def test_expressions_urls_and_missing_directories(spark, tmp_path):
    path, rows = tmp_path / "out/day=1/t", spark.range(3, numPartitions=1)
    key = sf.col("id").cast("tinyint")
    write(rows, f"file:{path}", key=key, value=sf.concat(sf.lit("v"), "id"), shards=1)
    assert hidx.Reader(path) == {b"0": b"v0", b"1": b"v1", b"2": b"v2"}
    found = lookup(rows, f"file://{path}", key=key + 1)
    found = lookup(found, bytes(path), key=sf.lit(None), output="none")
    assert found.collect() == [(0, b"v1", None), (1, b"v2", None), (2, None, None)]


def test_the_manual_s_example(spark, path, examples):
    (example,) = (block for block in examples("spark.md") if "value_of" in block)
    names = {
        "users": spark.range(1, numPartitions=1).selectExpr("id", "'Ada' name"),
        "events": spark.range(2, numPartitions=1).toDF("user_id"),
    }
    exec(example.replace("/mnt/shared", str(path)).replace("shards=64", "shards=1"), names)
    assert names["named"].collect() == [(0, "Ada"), (1, None)]


def test_duplicate_keys(spark, path):
    table = spark.range(0, 900, 1, 2).selectExpr("id % 3 as key", "id * 37 % 1000 as value")
    for policy, pick in (("min", sf.min), ("max", sf.max)):
        write(table, path, shards=2, on_duplicate=policy)
        picked = table.groupBy("key").agg(pick("value")).collect()
        kept = {b"%d" % key: b"%d" % value for key, value in picked}
        assert hidx.Reader(path) == kept
    with pytest.raises(PythonException, match="DuplicateKeyError"):
        write(table, path, shards=1)
    assert hidx.Reader(path) == kept


def test_all_values_compressed_and_with_metadata(spark, path):
    table = spark.range(0, 90, 1, 2).selectExpr("id % 3 as key", "id * 37 % 100 as value")
    write(table, path, shards=5, on_duplicate="all", compress=True, metadata={"a": "b"})
    reader = hidx.Reader(path)
    assert reader.get_all("1") == [b"%d" % n for n in sorted(n * 37 % 100 for n in range(1, 90, 3))]
    assert reader.metadata == {"a": "b"} and reader.stats()["compressed"]
    found = lookup(table.selectExpr("nullif(key, 2) as key"), path, shuffle=True)
    assert Counter(found.collect()) == {(0, b"0"): 30, (1, reader["1"]): 30, (None, None): 30}


def test_tasks_that_fail_once(rows, table, path, tmp_path, around_tasks):
    def build(task, batches):
        attempt, shard = TaskContext.get().attemptNumber(), TaskContext.get().partitionId()
        first = attempt == 0
        (tmp_path / f"attempt-{shard}-{attempt}").touch()

        def input_of_a_dying_worker():
            yield next(batches)
            os._exit(1)

        if first and shard == 0:
            batches = input_of_a_dying_worker()
        yield from task(batches)
        if first:
            raise RuntimeError("fails after it wrote its shard")

    around_tasks(build)
    write(table, path, shards=2)
    assert len(list(tmp_path.glob("attempt-*"))) == 4
    assert_joins_alike(rows, table, path)
    assert len(list(path.glob("shard-*"))) == 2 and len(list(path.iterdir())) == 2 + 2


def test_tasks_that_run_twice(rows, table, path, around_tasks):
    def build(task, batches):
        batches, receipts = list(batches), []

        def input_with_a_rival_midway():
            yield batches[0]
            receipts.extend(task(reversed(batches)))
            yield from batches[1:]

        receipts.extend(list(task(input_with_a_rival_midway())))
        yield receipts[TaskContext.get().partitionId()]

    around_tasks(build)
    write(table, path, shards=2)
    assert_joins_alike(rows, table, path)
    assert len(list(path.glob("shard-*"))) == 2 and len(list(path.iterdir())) == 2 + 2


def test_reused_workers_see_a_rewritten_index(spark, path):
    def run(value, shards):
        with hidx.Builder(path, shards=shards) as builder:
            builder.update((str(i), value) for i in range(60))
        found = lookup(rows, path, key="id").collect()
        found += rows.select(value_of(path, "id").alias("value")).collect()
        assert {row.value for row in found} == {value}

    def workers_with_a_reader(batches):
        for batch in batches:
            yield batch.slice(0, int(str(path) in Path("/proc/self/maps").read_text()))

    rows = spark.range(0, 60, 1, 6)
    run(b"old", 2)
    run(b"new", 3)
    shutil.rmtree(path)
    run(b"a file now", None)
    assert rows.mapInArrow(workers_with_a_reader, rows.schema).count() > 0


def test_a_lookup_stays_with_its_generation_unless_it_follows(spark, path):
    def build(value):
        with hidx.Builder(path, shards=2) as builder:
            builder.update((str(i), value) for i in range(60))

    build(b"old")
    rows = spark.range(0, 60, 1, 2)
    pinned, following = (lookup(rows, path, key="id", follow=it) for it in (False, True))
    build(b"new")
    assert {row.value for row in pinned.collect()} == {b"old"}
    assert {row.value for row in following.collect()} == {b"new"}


def test_bad_arguments_fail_on_the_driver(spark, table, path):
    with pytest.raises(FileNotFoundError):
        lookup(table, path, output="found")
    for url in ("wasb://bucket/index", "dbfs:/index", "file://elsewhere/index"):
        with pytest.raises(ValueError, match="URL"):
            write(table, url, shards=1)
    with pytest.raises(ValueError, match="2 columns"):
        write(table, path, key="*", shards=1)
    with pytest.raises(TypeError, match="one column"):
        write(table, path, key=["key", "value"], shards=1)
    for bad in ("true", "date'2020-01-02'", "interval 1 year", "1.0", "array(1)"):
        with pytest.raises(TypeError, match="cast it"):
            write(table, path, value=sf.expr(bad), shards=1)
    with pytest.raises(ValueError, match="on_duplicate"):
        write(table, path, shards=1, on_duplicate="last")
    with pytest.raises(TypeError, match="double"):
        write(table.withColumn("key", sf.lit(0.5)), path, shards=1)
    hidx.Builder(path).finish()
    with pytest.raises(FileExistsError):
        write(table, path, shards=1)
    with pytest.raises(ValueError, match="exists already"):
        lookup(table, path)
