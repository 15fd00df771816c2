import datetime as dt
import io
import pickle
import random
import threading
from decimal import Decimal
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hidx

USERS = {"id": list(range(200)), "name": [f"user {n}" for n in range(200)], "age": [30] * 200}
# In another order than the table's columns.
CHANGED = {"age": [31, None], "name": ["Ada", "Eve"], "id": [7, 1000]}
FRAMES = {
    "pandas": pd.DataFrame,
    "pandas with an index": lambda it: pd.DataFrame(it).convert_dtypes().set_index("id"),
    "Polars": pl.DataFrame,
    "lazy Polars": pl.LazyFrame,
    "pyarrow": pa.table,
    "DuckDB": lambda it: duckdb.connect().from_arrow(pa.table(it)),
}


def counts(report):
    return report["added"], report["replaced"], report["removed"]


def rows(path, **options):
    return {row["id"]: row for row in hidx.Table(path, **options).scan().read_all().to_pylist()}


@pytest.fixture
def users(path):
    hidx.write_table(pa.table(USERS), path, key="id", shards=4)
    return path


@pytest.mark.parametrize("shards", [None, 4])
@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_any_frame_changes_a_table(path, frame, shards):
    hidx.write_table(pa.table(USERS), path, key="id", shards=shards)
    expected, before = rows(path), hidx.Table(path)
    report = hidx.update_table(path, upsert=frame(CHANGED), delete=frame({"id": [3, 4, 5000]}))
    assert counts(report) == (1, 1, 2)
    assert (report["generation"], report["rewritten"]) == ((2, 0) if shards else (None, 1))

    del expected[3], expected[4]
    expected[7] = {"id": 7, "name": "Ada", "age": 31}
    expected[1000] = {"id": 1000, "name": "Eve", "age": None}
    assert rows(path) == expected and len(hidx.Table(path)) == 199
    assert hidx.Table(path).schema.types == before.schema.types
    assert hidx.verify(path) == []
    assert before[7]["name"] == "user 7" and before.refresh() and before[7]["name"] == "Ada"
    joined = before.join(pl.DataFrame({"id": [3, 7, 8]}))
    assert joined["name"].to_list() == [None, "Ada", "user 8"]


def test_what_a_table_gives_can_be_upserted_by_each_library(path):
    table = pa.table(
        {
            "id": pa.array([1, 2], pa.int32()),
            "at": pa.array([dt.datetime(2024, 1, 31), None], pa.timestamp("ms", "Europe/Oslo")),
            "day": [dt.date(2024, 1, 31), None],
            "price": [Decimal("1.50"), None],
            "count": pa.array([None, 7], pa.uint8()),
            "plan": pa.array(["pro", None]).dictionary_encode(),
            "tags": [["a"], None],
            "place": [{"x": 1.5, "name": None}, None],
            "blob": [b"\xff", None],
            "is_new": [True, None],
        }
    )
    hidx.write_table(table, path, key="id", shards=2)
    expected, keys = rows(path), {"id": [1, 2]}
    for back in (
        hidx.Table(path).join(pd.DataFrame(keys)),
        table.to_pandas(),
        pl.DataFrame(hidx.Table(path)),
        duckdb.connect().from_arrow(table),
    ):
        assert counts(hidx.update_table(path, upsert=back)) == (0, 2, 0)
        assert rows(path) == expected
        assert hidx.Table(path).schema.types == table.schema.types


def test_columns_are_added_and_widened(path):
    hidx.write_table(pl.DataFrame({"id": [1, 2], "n": [5, 6]}).cast(pl.Int8), path, key="id")
    hidx.update_table(path, upsert=pd.DataFrame({"id": [2], "n": [70_000], "city": ["Oslo"]}))
    found = hidx.Table(path).join(pd.DataFrame({"id": [1, 2]}))
    assert found["n"].tolist() == [5, 70_000]
    assert found["city"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"upsert": {"id": [1], "name": ["Ada"]}}, "age"),
        ({"upsert": {"id": [1], "name": ["Ada"], "age": [1.5]}}, "age"),
        ({"upsert": {"id": [1], "name": [7], "age": [1]}}, "name"),
        ({"upsert": {"id": [None], "name": ["Ada"], "age": [1]}}, "id"),
        ({"upsert": {"id": [1, 1], "name": ["Ada", "Eve"], "age": [1, 2]}}, 'key "1"'),
        ({"upsert": CHANGED, "delete": {"id": [7]}}, "id"),
        ({"delete": {"user": [7]}}, "id"),
        ({"delete": {"id": ["7"]}}, "id"),
    ],
)
def test_a_misfit_names_its_column_and_changes_nothing(users, changes, named):
    files = sorted(users.iterdir())
    with pytest.raises((TypeError, ValueError), match=named):
        hidx.update_table(users, **{name: pl.DataFrame(it) for name, it in changes.items()})
    assert sorted(users.iterdir()) == files and hidx.Table(users).generation == 1


def test_an_empty_column_fits_and_a_series_is_explained(users):
    changed = pd.read_csv(io.StringIO("id,name,age\n7,,31\n"))
    hidx.update_table(users, upsert=changed)
    assert hidx.Table(users)[7] == {"id": 7, "name": None, "age": 31}
    for keys in changed["id"], pl.Series("id", [7]):
        with pytest.raises(TypeError, match="to_frame"):
            hidx.update_table(users, delete=keys)


def test_generations(users):
    first = rows(users)
    hidx.update_table(users, upsert=pa.table(CHANGED), metadata={"day": "2"})
    second, pinned = rows(users), hidx.Table(users, generation=1)
    assert not pinned.refresh() and pickle.loads(pickle.dumps(pinned)).generation == 1
    assert hidx.Reader(users).stats()["deltas"] > 0 and hidx.Reader(users).metadata["day"] == "2"
    assert hidx.compact(users)["generation"] == 3 and hidx.Reader(users).stats()["deltas"] == 0
    assert hidx.restore(users, 1)["generation"] == 4
    assert [rows(users, generation=n) for n in (1, 2, 3, 4)] == [first, second, second, first]

    history = hidx.history(users)
    assert [it["generation"] for it in history] == [1, 2, 3, 4]
    assert [it["origin"] for it in history] == ["build", "update", "compaction", "restore"]
    assert all(dt.datetime.now(dt.timezone.utc) - it["time"] < dt.timedelta(1) for it in history)

    hidx.update_table(users, delete=pa.table({"id": [1]}), keep_for=dt.timedelta(0), keep=2)
    assert [it["generation"] for it in hidx.history(users)] == [3, 4, 5]
    for ask in lambda: hidx.Table(users, generation=1), lambda: hidx.restore(users, 1):
        with pytest.raises(ValueError, match="generation 1"):
            ask()


def test_an_updater_of_bytes_follows_a_dict(path, records):
    with hidx.Builder(path, shards=3, compress=True) as builder:
        builder.update(records)
    rng = random.Random(1)
    for turn in range(20):
        gone = rng.sample(sorted(records), 50)
        new = {b"key %d" % rng.randrange(4000): b"turn %d" % turn for _ in range(100)}
        new = {key: value for key, value in new.items() if key not in gone}
        with hidx.Updater(path, keep_for=0) as updater:
            updater.insert_many(pa.array(list(new)), pa.array(list(new.values())))
            updater.remove(gone[0])
            updater.remove_many(gone[1:])
        records = {key: value for key, value in records.items() if key not in gone} | new
        assert dict(hidx.Reader(path).items()) == records
    with pytest.raises(ZeroDivisionError), hidx.Updater(path) as updater:
        updater.insert("lost", "x")
        raise ZeroDivisionError
    assert "lost" not in hidx.Reader(path)


def test_bytes_and_rows_do_not_mix(users, tmp_path):
    with pytest.raises(ValueError, match="is a table"), hidx.Updater(users) as updater:
        updater.insert("7", "Ada")
    hidx.Builder(tmp_path / "bytes").finish()
    with pytest.raises(hidx.FormatError):
        hidx.update_table(tmp_path / "bytes", upsert=pa.table(CHANGED))


def test_a_second_writer_is_refused_or_queues(users):
    gone = pa.table({"id": [2]})
    with hidx.Updater(users) as first:
        with pytest.raises(hidx.LockedError):
            hidx.update_table(users, delete=gone)
        second = threading.Thread(target=lambda: hidx.update_table(users, delete=gone, wait=True))
        second.start()
        first.remove("1")
    second.join()
    assert set(rows(users)) == set(USERS["id"]) - {1, 2}


def test_the_tool_takes_parquet_and_csv_from_other_programs(users, tool):
    pd.DataFrame(CHANGED).to_parquet("changed.parquet")
    pl.DataFrame({"id": [3]}).write_parquet("gone.parquet")
    tool("update index changed.parquet --delete gone.parquet")
    pd.DataFrame(CHANGED | {"id": [8, 1001]}).to_csv("changed.csv", index=False)
    tool("update index changed.csv")
    pq.write_table(pa.table({"id": [3, 7, 1000, 8, 1001]}), "in.parquet")
    tool("join index in.parquet --on id -o out.parquet")
    found = pq.read_table("out.parquet").to_pydict()
    assert found["name"] == [None, "Ada", "Eve", "Ada", "Eve"]
    assert found["age"] == [None, 31, None, 31, None]


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_snapshot_counts_the_rows_that_really_changed(path, frame):
    hidx.write_table(pa.table(USERS), path, key="id", shards=3)
    # The old rows lack this column, and are equal to rows in which it is null.
    hidx.update_table(path, upsert=pa.table({**CHANGED, "city": ["Oslo", None]}))
    rows = pl.from_arrow(hidx.Table(path).scan().read_all()).filter(pl.col("id") != 3)
    rows = rows.with_columns(age=pl.when(pl.col("id") == 5).then(99).otherwise("age"))
    report = hidx.update_table(path, snapshot=frame(rows.to_dict(as_series=False)))
    assert counts(report) == (0, 1, 1) and report["written_bytes"] < 1000
    assert pl.from_arrow(hidx.Table(path).scan().read_all()).sort("id").equals(rows.sort("id"))


def test_mistakes_with_a_snapshot_change_nothing(path):
    hidx.write_table(users := pa.table(USERS), path, key="id", shards=3)
    with pytest.raises(ValueError, match="snapshot is empty"):
        hidx.update_table(path, snapshot=users.slice(0, 0))
    with pytest.raises(ValueError, match="without upsert="):
        hidx.update_table(path, upsert=users, snapshot=True)
    with pytest.raises(hidx.DuplicateKeyError):
        hidx.update_table(path, snapshot=pa.concat_tables([users, users.slice(9, 1)]))
    assert len(hidx.history(path)) == 1


def test_an_index_remembers_what_to_keep_and_that_a_key_may_repeat(path):
    with hidx.Builder(path, shards=2, on_duplicate="all", keep=2, keep_for=0) as builder:
        builder.update({"a": "1", "b": "2"})
    removed = []
    for day in range(3):
        updater = hidx.Updater(path, snapshot=True)
        updater.update([("a", "1"), ("a", str(day))])
        removed += updater.finish()["removed_generations"]
    assert removed == [1] and hidx.Reader(path).get_all("a") == [b"1", b"2"]
    assert hidx.Builder(path, shards=2).finish()["removed_generations"] == [2]
    assert hidx.restore(path, 3)["removed_generations"] == []
    last = hidx.history(path)[-1]
    assert (last["generation"], last["keep"], last["keep_for"]) == (6, 2, dt.timedelta(0))


BLANK = {
    "pandas' NaN": lambda: pd.read_csv(io.StringIO("id,x\n1,\n")),
    "pandas' None": lambda: pd.DataFrame({"id": [1], "x": [None]}),
    "pandas' names alone": lambda: pd.DataFrame(columns=["id", "x"]),
    "pandas' empty lists": lambda: pd.DataFrame({"id": [], "x": []}),
    "Polars' None": lambda: pl.DataFrame({"id": [1], "x": [None]}),
    "Polars' empty lists": lambda: pl.DataFrame({"id": [], "x": []}),
    "pyarrow's empty lists": lambda: pa.table({"id": [], "x": []}),
    "DuckDB": lambda: duckdb.connect().sql("select 1 as id, null as x"),
}


@pytest.mark.parametrize("value", ["Oslo", 1.5, dt.date(2024, 1, 31), [{"tags": ["a"]}]], ids=repr)
@pytest.mark.parametrize("blank", BLANK.values(), ids=BLANK)
def test_the_first_values_set_a_type(path, blank, value):
    hidx.write_table(blank(), path, key="id", compress=False)
    old = rows(path)
    assert hidx.Table(path).join(pl.DataFrame({"id": [2]}))["x"].to_list() == [None]
    hidx.update_table(path, upsert=pl.DataFrame({"id": [2], "x": [value]}))
    assert rows(path) == old | {2: {"id": 2, "x": value}}
    with pytest.raises(TypeError, match='"x"'):
        hidx.update_table(path, upsert=pl.DataFrame({"id": [3], "x": [True]}))


def test_a_dump_in_parquet_has_the_types_for_other_programs(path, tool):
    table = pa.table(
        {
            "id": pa.array(range(3), pa.int32()),
            "at": pa.array([dt.datetime(2024, 1, 31), None, None], pa.timestamp("us", "UTC")),
            "day": [dt.date(2024, 1, 31), None, None],
            "price": pa.array([Decimal("1.50"), None, None], pa.decimal128(9, 2)),
            "count": pa.array([None, 2**64 - 1, 0], pa.uint64()),
            "tags": [["a"], None, []],
            "place": [{"x": 1.5}, None, {"x": None}],
            "is_new": [True, None, False],
        }
    )
    types = "INTEGER|TIMESTAMP WITH TIME ZONE|DATE|DECIMAL(9,2)|UBIGINT|VARCHAR[]|STRUCT(x DOUBLE)"
    for shards, kept in (None, 0), (None, 3), (4, 3):
        name = f"of-{shards}"
        hidx.write_table(table[:kept], name, key="id", shards=shards)
        Path("out.parquet").write_bytes(tool(f"dump {name} --format parquet", text=False).stdout)
        assert pq.read_table("out.parquet").sort_by("id") == table[:kept]
        read = duckdb.connect().read_parquet("out.parquet")
        assert list(map(str, read.types)) == [*types.split("|"), "BOOLEAN"]
        assert (
            read.select("count").order("count").fetchall() == [(0,), (2**64 - 1,), (None,)][:kept]
        )


def test_a_typed_csv_joins_with_integers(path, tool):
    Path("in.csv").write_text("id,born\n7,25.03.2024\n")
    tool("build index in.csv --table --key id --type id=int64 --type born=date")
    found = hidx.Table(path).join(pl.DataFrame({"id": [7]}))
    assert found.rows() == [(7, dt.date(2024, 3, 25))]


@pytest.mark.parametrize("shards", [None, 3])
@pytest.mark.parametrize("role", ["upsert", "snapshot"])
def test_finer_decimals_and_new_fields_have_all_rows_written_anew(path, shards, role):
    def rows(ids, price, **more):
        item = {"a": 1, "cost": Decimal(price), **more}
        return [{"id": n, "price": Decimal(price), "items": [item, None], "z": "z"} for n in ids]

    hidx.write_table(pa.Table.from_pylist(rows(range(99), "1.5")), path, key="id", shards=shards)
    # The second has the bytes that its old row had, and the third comes after rows were gathered.
    parts = [rows([1], "2.5"), rows([2], "0.15"), rows([99], "12.125", b="new")]
    if role == "snapshot":
        parts.insert(0, rows([0, *range(3, 99)], "1.5"))
    with hidx.Updater(path, snapshot=role == "snapshot") as updater:
        report = updater._change_table(map(pa.Table.from_pylist, parts), [])
    assert counts(report) == (1, 2, 0) and hidx.verify(path) == []
    table = hidx.Table(path)
    for n, price, b in (0, "1.5", None), (1, "2.5", None), (2, "0.15", None), (99, "12.125", "new"):
        assert table[n] == rows([n], price, b=b)[0]


def test_a_decimal_that_cannot_be_widened_changes_nothing(path):
    hidx.write_table(pa.table({"id": [1], "n": [Decimal("9" * 38)]}), path, key="id", shards=2)
    with pytest.raises(TypeError, match=r'"n".*round'):
        hidx.update_table(path, upsert=pa.table({"id": [2], "n": [Decimal("0.5")]}))
    assert len(hidx.history(path)) == 1


def test_the_first_values_set_the_type_in_a_store(url, fs):
    empty = pa.table({"id": [1], "note": pa.array([None], pa.float64())})
    hidx.write_table(empty, url, key="id", shards=2, filesystem=fs)
    new = pa.table({"id": [2], "note": ["first"]})
    hidx.update_table(url, upsert=new, filesystem=fs, only_writer=True)
    assert hidx.Table(url, filesystem=fs)[2]["note"] == "first"
