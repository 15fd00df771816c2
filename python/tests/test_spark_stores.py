import os
import shutil
from collections import Counter

import pytest
import s3
from pyspark import TaskContext
from pyspark.errors import PythonException
from pyspark.sql import functions as sf
from s3 import Fault
from stored import SHARD_GET, build, names

import hidx
from hidx.spark import lookup, value_of, write


@pytest.fixture(autouse=True)
def cold(executors_cache):
    shutil.rmtree(executors_cache, ignore_errors=True)


@pytest.fixture
def table(spark):
    return spark.range(0, 1000, 2, 2).selectExpr("id as key", "concat('v', id) as value")


@pytest.fixture
def rows(spark):
    return spark.range(0, 600, 1, 2).selectExpr("id", "nullif(id * 7 % 1100, 14) as key")


def assert_joined(found, rows, table):
    joined = rows.join(table.withColumn("value", sf.col("value").cast("binary")), "key", "left")
    assert Counter(found.collect()) == Counter(joined.select(found.columns).collect())


def test_writing_and_reading_through_faults(rows, table, url, fs, server, capsys):
    server.faults.append(upload := Fault("^PUT .*/shard-", 500, 2))
    write(table, url, shards=3, compress=True, metadata={"day": "1"}, filesystem=fs)
    reader = hidx.Reader(url, filesystem=fs)
    assert reader.metadata == {"day": "1"} and reader.stats()["compressed"]
    downloads = [Fault(SHARD_GET, effect, 1) for effect in ("cut", 503, "flip")]
    server.faults += downloads
    found = lookup(rows, url.replace("s3:", "s3a:"), filesystem=fs)
    assert_joined(found, rows, table)
    assert not any(fault.times for fault in [upload, *downloads])
    assert len(server.seen(SHARD_GET)) == 1 + 3 + 3  # The metadata, the shards, the faults.

    found.explain("extended")
    plan = capsys.readouterr().out
    assert "Exchange" not in plan and s3.SECRET not in plan and "dummy" not in plan
    warm = rows.withColumn("value", value_of(url, "key", filesystem=fs))
    server.requests.clear()
    assert_joined(warm, rows, table)
    assert not server.requests


def test_a_failed_upload_leaves_the_old_index(table, url, fs, server):
    build(url, fs)
    server.faults.append(Fault("^PUT .*/shard-00001", 403))
    with pytest.raises(PythonException, match="PermissionError") as caught:
        write(table, url, shards=2, filesystem=fs)
    assert s3.SECRET not in str(caught.value)
    assert len(hidx.Reader(url, filesystem=fs)) == 400 and hidx.verify(url, filesystem=fs) == []


def test_retried_and_doubled_tasks(table, url, fs, around_tasks):
    def build(shard_of, batches):
        batches, task = list(batches), TaskContext.get()
        receipts = [next(shard_of(batches)) for _ in range(2)]
        if task.attemptNumber() == 0 and task.partitionId() == 0:
            os._exit(1)
        yield receipts[task.partitionId()]

    around_tasks(build)
    write(table, url, shards=2, filesystem=fs)
    assert len(names(url, fs)) == 2 + 2 + 4 and hidx.verify(url, filesystem=fs) == []
    assert hidx.Reader(url, filesystem=fs) == {b"%d" % n: b"v%d" % n for n in range(0, 1000, 2)}


def test_a_lookup_stays_with_the_generation_that_it_was_given(spark, url, fs):
    rows = spark.range(0, 400, 1, 2).selectExpr("concat('key ', id) as key")
    found = {}
    for value in (b"a", b"b"):
        build(url, fs, value)
        found[value] = lookup(rows, url, shuffle=True, filesystem=fs)
    build(url, fs, b"c", shards=3, keep=1, keep_for=0)
    assert [row.value[-1:] for row in found[b"b"].collect()] == [b"b"] * 400
    with pytest.raises(PythonException, match="keep_for="):
        found[b"a"].collect()


def test_a_replaced_file_fails_the_job(spark, url, fs):
    build(url, fs, shards=None)
    found = lookup(spark.range(1, numPartitions=1), url, key="id", shuffle=True, filesystem=fs)
    build(url, fs, shards=None)
    with pytest.raises(PythonException, match="replaced"):
        found.collect()


def test_credentials_stay_out_of_pyspark_s_files(spark, table, rows, url, fs, monkeypatch):
    broadcast, sent = type(spark.sparkContext).broadcast, []
    monkeypatch.setattr(
        type(spark.sparkContext), "broadcast", lambda sc, it: sent.append(it) or broadcast(sc, it)
    )
    metadata = {"notes": "n" * ((1 << 20) - 5)}
    write(table, url, shards=2, metadata=metadata, filesystem=fs)
    assert_joined(lookup(rows, url, shuffle=True, filesystem=fs), rows, table)
    assert len(sent) == 2 and s3.SECRET not in repr(sent)
    assert hidx.Reader(url, filesystem=fs).metadata == metadata


def test_a_bad_place_fails_on_the_driver(table, url, fs, server):
    with pytest.raises(FileNotFoundError):
        lookup(table, url, output="found", filesystem=fs)
    with pytest.raises(FileNotFoundError):
        write(table, "s3://no-such-bucket/index", shards=1, filesystem=fs)
    for bad, error in (({"keep": -1}, ValueError), ({"metadata": {"a": 1}}, TypeError)):
        with pytest.raises(error):
            write(table, url, shards=1, filesystem=fs, **bad)
    server.faults.append(Fault("", 403))
    with pytest.raises(PermissionError):
        value_of(url, "key", filesystem=fs)
