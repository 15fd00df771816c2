import pyarrow as pa
import pytest
from pyspark.errors import PythonException

import hidx
from hidx.spark import join, lookup, update, update_table, write, write_table


def users(spark, start, stop, name):
    ids = spark.range(start, stop, 1, 2)
    return ids.selectExpr("cast(id as int) as id", f"concat('{name} ', id) as name")


def contents(path, **options):
    return {row["id"]: row for row in hidx.Table(path, **options).scan().read_all().to_pylist()}


@pytest.mark.parametrize("place", ["shards", "file", "store"])
def test_spark_does_what_one_process_does(spark, tmp_path, url, fs, place):
    path, options = (url, {"filesystem": fs}) if place == "store" else (tmp_path / "theirs", {})
    table, shards = users(spark, 0, 1000, "old").toArrow(), None if place == "file" else 3
    hidx.write_table(table, path, key="id", shards=shards, **options)
    hidx.write_table(table, ours := tmp_path / "ours", key="id", shards=shards)
    # A wider key and a new column.
    changed = users(spark, 980, 1010, "new").selectExpr("name", "id * 1L as id", "id / 2 as half")
    changed = changed.union(spark.sql("select 'far', 5000000000, null"))
    gone = users(spark, 0, 5, "gone")

    report = update_table(path, upsert=changed, delete=gone, only_writer=True, **options)
    hidx.update_table(ours, upsert=changed.toArrow(), delete=gone.toArrow())
    assert (report["added"], report["replaced"], report["removed"]) == (11, 20, 5)
    assert contents(path, **options) == contents(ours)
    assert hidx.verify(path, **options) == []
    events = spark.createDataFrame([(1,), (5,), (999,)], "id long")
    found = sorted(join(events, path, shuffle=place == "store", **options).collect())
    assert found == [(1, None, None), (5, "old 5", None), (999, "new 999", 499.5)]


def test_a_failed_job_changes_nothing(spark, path):
    hidx.write_table(users(spark, 0, 100, "old").toArrow(), path, key="id", shards=2)
    some = users(spark, 0, 10, "new")
    with pytest.raises(PythonException, match="both"):
        update_table(path, upsert=some, delete=some.limit(1))
    with pytest.raises(ValueError, match="'id'"):
        update_table(path, delete=some.select("name"))
    with pytest.raises(ValueError, match="'name'"):
        update_table(path, upsert=some.select("id"))
    assert hidx.Table(path).generation == 1 and hidx.Table(path)[1]["name"] == "old 1"


def test_bytes(spark, path):
    write(users(spark, 0, 100, "old"), path, key="id", value="name", shards=2)
    changed, gone = users(spark, 99, 101, "new"), users(spark, 0, 1, "gone")
    update(path, upsert=changed, delete=gone, key="id", value="name")
    found = dict(lookup(spark.range(101), path, key="id").collect())
    assert [found[n] for n in (0, 1, 99, 100)] == [None, b"old 1", b"new 99", b"new 100"]


def test_executors_share_one_dictionary(spark, path):
    write_table(users(spark, 0, 20_000, "a name that repeats"), path, key="id", shards=2)
    assert len(list(path.glob("dictionary-*"))) == 1 and hidx.verify(path) == []
    found = hidx.Table(path).join(pa.table({"id": [19_999]}))
    assert found["name"].to_pylist() == ["a name that repeats 19999"]


def test_an_index_with_types(spark, path):
    hidx.Builder(path, shards=3, key_type="u64", value_type="string").finish()
    update(path, upsert=users(spark, 0, 40, "new"), key="id", value="name")
    assert dict(hidx.Reader(path)) == {n: f"new {n}" for n in range(40)}


@pytest.mark.parametrize("shards", [None, 3, 40])
def test_a_snapshot_also_empties_the_shards_that_it_has_no_row_for(spark, path, shards):
    hidx.write_table(users(spark, 0, 300, "old").toArrow(), path, key="id", shards=shards)
    today = users(spark, 0, 10, "old").union(users(spark, 298, 301, "new"))
    report = update_table(path, snapshot=today)
    assert (report["added"], report["replaced"], report["removed"]) == (1, 2, 288)
    assert contents(path) == {row["id"]: row for row in today.toArrow().to_pylist()}
    assert update_table(path, snapshot=today)["written_bytes"] == 0
    with pytest.raises(ValueError, match="snapshot is empty"):
        update_table(path, snapshot=today.limit(0))
    assert hidx.verify(path) == [] and len(hidx.Table(path)) == 13


def test_spark_goes_by_what_the_index_remembers(spark, path):
    def rows(*pairs):
        return spark.createDataFrame(pairs, "key string, value string")

    assert write(rows(("a", "1")), path, shards=2, on_duplicate="all", keep=2, keep_for=0) == []
    update(path, upsert=rows(("b", "3"), ("b", "2")))
    assert update(path, snapshot=rows(("b", "2"), ("b", "3")))["removed"] == 1
    assert hidx.Reader(path).get_all("b") == [b"2", b"3"]
    assert write(rows(("a", "1")), path, shards=2) == [1]


@pytest.mark.parametrize("shards", [None, 3])
def test_the_driver_makes_the_changes_that_take_the_old_rows(spark, path, shards):
    columns = "id, cast({} as decimal(9, {})) as price, cast({} as {}) as note"
    old = spark.sql(f"select {columns.format('id / 2', 1, 'null', 'double')} from range(50)")
    write_table(old, path, key="id", shards=3)
    hidx.write_table(old.toArrow(), path.with_name("other"), key="id", shards=shards)
    new = spark.sql(f"select {columns.format('12.25', 2, 'id', 'string')} from range(48, 52)")
    for table in path, path.with_name("other"):
        report = update_table(table, upsert=new, delete=old.where("id = 0"))
        assert (report["added"], report["replaced"], report["removed"]) == (2, 2, 1)
        rows = contents(table)
        assert (str(rows[3]["price"]), rows[3]["note"]) == ("1.50", None)
        assert (str(rows[51]["price"]), rows[51]["note"]) == ("12.25", "51")
