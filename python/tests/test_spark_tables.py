import datetime as dt
import random
import shutil
from collections import Counter
from decimal import Decimal
from functools import reduce

import pyarrow as pa
import pytest
from pyspark.errors import PythonException
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from stored import SHARD_GET

import hidx
from hidx.spark import join, lookup, write_table

# Each makes a cell from the integer `#`.
CELLS = [
    "cast(# % 128 as tinyint)",
    "cast(# % 30000 as smallint)",
    "#",
    "xxhash64(#)",
    "# % 2 = 0",
    "cast(element_at(array('nan', '-inf', '-0.0', '1e-40'), pmod(#, 4) + 1) as float)",
    "# / 7",
    "cast(# / 1000 as decimal(12, 3))",
    "cast(repeat('9', pmod(#, 38) + 1) as decimal(38, 0))",
    "repeat('é\\t', pmod(#, 4))",
    "unhex(hex(#))",
    "date_from_unix_date(# % 700000)",
    "timestamp_micros(# * 1000003L)",
    "cast(timestamp_micros(# * 999983L) as timestamp_ntz)",
    "make_dt_interval(# % 1000, 0, 0, 0.000001)",
]
KEYS = [
    "#",
    "repeat('a\\t', # % 3) || #",
    "unhex(hex(#))",
    "date_from_unix_date(#)",
    "timestamp_micros(#)",
    "cast(# as decimal(20, 0))",
]
HOWS = ["left", "inner", "semi", "anti"]


def cell(rng, depth=0):
    number = f"hash(id, {rng.randrange(1000)})"
    shape = rng.choice(["plain"] * 3 + ["list", "struct", "map"] * (depth < 2))
    if shape == "plain":
        value = rng.choice(CELLS).replace("#", number)
    elif shape == "list":
        value = f"array_repeat({cell(rng, depth + 1)}, pmod({number}, 3))"
    elif shape == "struct":
        value = f"named_struct('a', {cell(rng, depth + 1)}, 'b.c', {cell(rng, depth + 1)})"
    else:
        value = f"map(cast({number} as string), {cell(rng, depth + 1)})"
    return f"if(pmod(hash(id, {rng.randrange(1000)}), 5) = 0, null, {value})"


def as_text(frames):
    """All rows of all frames, from one job."""
    texts = [it.select(sf.lit(n), sf.to_json(sf.struct("*"))) for n, it in enumerate(frames)]
    return Counter(reduce(DataFrame.union, texts).collect())


@pytest.mark.parametrize("seed", range(3))
def test_joins_are_those_of_spark(spark, path, url, fs, seed):
    rng = random.Random(seed)
    place, options = (url, {"filesystem": fs}) if seed == 1 else (path, {})
    keys = rng.sample(KEYS, seed + 1)
    names = [f"k{n}" for n in range(len(keys))]

    def spelled(number):
        return [f"{key.replace('#', number)} k{n}" for n, key in enumerate(keys)]

    columns = [f"{cell(rng)} `c.{n}`" for n in range(6)]
    columns += [
        f"{it.replace('#', 'hash(id)')} p{n}" for n, it in enumerate(CELLS) if n % 3 == seed
    ]
    columns.append("repeat('something to compress ', 5) text")
    table = spark.range(0, 300, 1, 2).selectExpr(*spelled(f"int(id % {300 - 90 * seed})"), *columns)
    rows = spark.range(0, 400, 1, 1).selectExpr(
        "id", *spelled("int(nullif(pmod(hash(id), 400), id % 400 div 2))"), f"{cell(rng)} own"
    )
    rows = rows.withColumn("k0", sf.when(sf.col("id") % 9 > 0, sf.col("k0")))
    policy = "all" if seed else "error"
    write_table(table, place, key=names, shards=2, on_duplicate=policy, **options)
    stats = hidx.Reader(place, **options).stats()
    assert stats["values"] == 300 and stats["dictionary_bytes"]

    found = [join(rows, place, how=how, shuffle=seed == 1, **options) for how in HOWS]
    quoted = [[f"`{name}`" for name in it.columns] for it in found]
    expected = [rows.join(table, names, how).select(c) for how, c in zip(HOWS, quoted, strict=True)]
    assert found[0].columns == rows.columns + table.columns[len(keys) :]
    assert [it.dtypes for it in found] == [it.dtypes for it in expected]
    texts = as_text(expected)
    assert {n for n, _ in texts} == {0, 1, 2, 3} and as_text(found) == texts


def test_columns_expressions_and_what_python_cannot_carry(spark, path, capsys):
    data = pa.table({"id": [1, 1, 2], "name": ["a", "b", None], "hidx": [4, 5, 6]})
    hidx.write_table(data, path, key="id", on_duplicate="all")
    rows = spark.range(0, 3, 1, 1).selectExpr("id n", "1 x", "2 x", "interval 1 year y")
    chosen = join(rows, path, on=sf.col("n").cast("tinyint"), columns=["name", "id"])
    assert chosen.columns == ["n", "x", "x", "y", "name", "id"]
    found = chosen.select("n", "name", "id").collect()
    assert found == [(0, None, None), (1, "a", 1), (1, "b", 1), (2, None, 2)]
    counted = [join(rows, path, on="n", how=how, columns=[]).select("n") for how in HOWS[:2]]
    assert [row.n for row in counted[0].union(counted[1]).collect()] == [0, 1, 1, 2, 1, 1, 2]
    chosen.where("name > '' and id > 0").explain()
    plan = capsys.readouterr().out
    assert plan.count("EvalPython") == 1 and "Exchange" not in plan


def test_types_that_spark_lacks_become_its_nearest(spark, path):
    noon = dt.datetime(2020, 1, 2, 12)
    columns = {
        "u8": (pa.array([255], pa.uint8()), "smallint"),
        "u64": (pa.array([2**64 - 1], pa.uint64()), "decimal(20,0)"),
        "view": (pa.array(["é"], pa.string_view()), "string"),
        "kind": (pa.array(["a"]).dictionary_encode(), "string"),
        "nanos": (pa.array([noon], pa.timestamp("ns")), "timestamp_ntz"),
        "pairs": (
            pa.array([[[1, 2]]], pa.large_list(pa.list_(pa.uint16(), 2))),
            "array<array<int>>",
        ),
        "nothing": (pa.nulls(1), "void"),
    }
    data = pa.table({"id": [0]} | {name: array for name, (array, _) in columns.items()})
    data = data.append_column("fine", pa.array([1], pa.timestamp("ns")))
    data = data.append_column("wide", pa.array([Decimal(1)], pa.decimal256(50)))
    hidx.write_table(data, path, key="id")
    rows = spark.range(2, numPartitions=1)
    found = join(rows, path, columns=list(columns))
    assert found.dtypes[1:] == [(name, kind) for name, (_, kind) in columns.items()]
    assert found.collect() == [
        (0, 255, 2**64 - 1, "é", "a", noon, [[1, 2]], None),
        (1, *[None] * 7),
    ]
    with pytest.raises(TypeError, match=r"'wide'.*columns="):
        join(rows, path)
    with pytest.raises(PythonException, match="'fine'"):
        join(rows, path, columns="fine").collect()


@pytest.mark.parametrize("remote", [False, True])
def test_a_join_sees_one_generation(spark, path, url, fs, remote):
    place, options = (url, {"filesystem": fs}) if remote else (path, {})

    def publish(value, shards):
        data = pa.table({"id": range(60), "value": [value] * 60})
        hidx.write_table(data, place, key="id", shards=shards, **options)

    publish("old", 4)
    found = join(spark.range(0, 60, 1, 4), place, **options).toLocalIterator()
    values = [next(found).value]
    publish("new", 3)  # Only the first task has run.
    assert values + [row.value for row in found] == ["old"] * 60


def test_a_replaced_file_fails_a_join(spark, path):
    hidx.write_table(pa.table({"id": [0], "a": [1]}), path, key="id")
    found = join(spark.range(1, numPartitions=1), path)
    hidx.write_table(pa.table({"id": [0], "a": [2]}), path, key="id")
    with pytest.raises(PythonException, match="replaced or removed while in use"):
        found.collect()


def test_a_table_four_times_the_cache(spark, url, fs, server, executors_cache):
    rng, limit = random.Random(1), 256 << 10
    blobs = [rng.randbytes(500) for _ in range(2100)]
    data = pa.table({"id": range(2100), "blob": blobs})
    report = hidx.write_table(data, url, key="id", shards=8, compress=False, filesystem=fs)
    assert report["file_bytes"] > 4 * limit
    rows = spark.range(0, 2400, 1, 2).selectExpr("nullif(id, 7) id")
    expected = {n: blob for n, blob in enumerate(blobs + [None] * 300) if n != 7} | {None: None}

    def downloads_of(found):
        shutil.rmtree(executors_cache, ignore_errors=True)
        server.requests.clear()
        result = dict(found.collect())
        assert sum(file.stat().st_size for file in executors_cache.iterdir()) <= limit
        return result, Counter(server.seen(SHARD_GET))

    result, downloads = downloads_of(join(rows, url, shuffle=True, filesystem=fs))
    assert result == expected and list(downloads.values()) == [1] * 8
    # Each of the two tasks goes through the shards once, for all of its twelve batches.
    result, downloads = downloads_of(join(rows, url, filesystem=fs))
    assert result == expected and max(downloads.values()) <= 2
    result, downloads = downloads_of(lookup(rows, url, key="id", filesystem=fs))
    assert blobs[9] in result[9] and result[2100] is None and max(downloads.values()) <= 2


def test_bad_arguments_fail_on_the_driver(spark, path):
    rows = spark.range(2, numPartitions=1).selectExpr("id", "'a' NAME", "0.5d ratio")
    for bad, error, words in (
        ({"key": "absent"}, ValueError, "absent"),
        ({"key": "ratio"}, TypeError, "ratio"),
        ({"key": "id", "on_duplicate": "last"}, ValueError, "on_duplicate"),
    ):
        with pytest.raises(error, match=words):
            write_table(rows, path, shards=1, **bad)
    for bad in ("interval 1 year", "array(parse_json('1'))"):
        with pytest.raises(TypeError, match="'odd'"):
            write_table(rows.withColumn("odd", sf.expr(bad)), path, key="id", shards=1)
    with pytest.raises(FileNotFoundError):
        join(rows, path)
    hidx.write_table(pa.table({"id": [0], "name": ["a"]}), path, key="id", shards=1)
    for bad, error, words in (
        ({}, ValueError, "rename or drop"),
        ({"on": "NAME"}, TypeError, "NAME.*cast"),
        ({"on": ["id", "id"]}, ValueError, "one column for each"),
        ({"how": "outer"}, ValueError, "how"),
        ({"columns": "absent"}, ValueError, "absent"),
    ):
        with pytest.raises(error, match=words):
            join(rows, path, **bad)
    hidx.Builder(path, shards=1).finish()
    with pytest.raises(hidx.FormatError, match="table"):
        join(rows, path)


def test_bad_keys_fail_the_job_and_leave_the_old_table(spark, path):
    hidx.write_table(pa.table({"id": [5]}), path, key="id", shards=1)
    for key, words in (("nullif(id, 1)", "null"), ("id * 0", "DuplicateKeyError")):
        with pytest.raises(PythonException, match=words):
            write_table(
                spark.range(2, numPartitions=1).selectExpr(f"{key} id"), path, key="id", shards=1
            )
    assert 5 in hidx.Table(path)


def test_the_manual_s_example(spark, path, examples):
    (example,) = (block for block in examples("spark.md") if "write_table" in block)
    names = {
        "users": spark.range(1, numPartitions=1).selectExpr("id", "'Ada' name", "'Rome' city"),
        "changed": spark.sql("select 1 id, 'Eve' name, 'Oslo' city"),
        "gone": spark.range(1),
        "events": spark.range(2, numPartitions=1).toDF("user_id"),
    }
    exec(example.replace("s3://shop", str(path)).replace("shards=64", "shards=1"), names)
    assert names["named"].collect() == [(0, None, None), (1, "Eve", "Oslo")]


def test_frames_without_rows(spark, tmp_path):
    empty, three = (spark.range(n).withColumn("n", sf.col("id") * 2) for n in (0, 3))
    write_table(empty, tmp_path / "empty", key="id", shards=2)
    write_table(three, tmp_path / "three", key="id", shards=2)
    assert sorted(join(spark.range(2), tmp_path / "empty").collect()) == [(0, None), (1, None)]
    joined = join(spark.range(0), tmp_path / "three")
    assert (joined.columns, joined.collect()) == (["id", "n"], [])


def test_polars_categories_and_crossed_columns(spark, path):
    import polars as pl

    kinds = {"c": pl.Categorical, "e": pl.Enum(["x"]), "l": pl.List(pl.Categorical)}
    frame = pl.DataFrame({"a": [1], "b": [2], "c": ["x"], "e": ["x"], "l": [["x"]]})
    hidx.write_table(frame.cast(kinds), path, key=["a", "b"])
    with pytest.warns(RuntimeWarning, match='"b" is matched with the key\'s "a"'):
        joined = join(spark.sql("select 2 a, 1 b"), path, on=["b", "a"])
    assert joined.first() == (2, 1, "x", "x", ["x"])


@pytest.mark.parametrize("shuffle", [False, True])
def test_the_input_keeps_its_columns_and_its_filters(spark, path, tmp_path, shuffle):
    rows = spark.range(8).selectExpr("id", "string(id) s", "id % 4 day")
    rows.write.partitionBy("day").parquet(str(tmp_path / "days"))
    df = spark.read.parquet(str(tmp_path / "days"))
    hidx.write_table(pa.table({"id": [3, 4], "x": [1, 2], "y": [1, 2]}), path, key="id", shards=2)
    for joined, wanted in [
        (lookup(df, path, key="id", shuffle=shuffle), "value is not null"),
        (join(df, path, shuffle=shuffle), "x + y = 2"),
        (join(df, path, how="inner", shuffle=shuffle), "x = y"),
        (join(df, path, how="semi", shuffle=shuffle), "true"),
    ]:
        joined = joined.where(f"day = 3 and {wanted}")
        plan = joined._jdf.queryExecution().executedPlan().toString()
        assert "day" in plan.split("PartitionFilters: [")[1].split("]")[0]
        assert plan.count("ArrowEvalPython") == 1 + shuffle
        assert joined.select(df["s"]).collect() == [("3",)]
