import copy
import datetime as dt
import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import hidx

USERS = {"id": [1, 2, 42], "name": ["Ada", None, "Eve"], "age": [36, 41, 7]}
EVENTS = {"user": [42, None, 5, 1], "n": [0, 1, 2, 3]}
JOINED = EVENTS | {"name": ["Eve", None, None, "Ada"], "age": [7, None, None, 36]}
KINDS = {
    "table": pa.table,
    "batch": pa.record_batch,
    "reader": lambda data: pa.table(data).to_reader(2),
    "dataset": lambda data: ds.dataset(pa.table(data)),
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "pandas": lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype),
    "duckdb": lambda data: duckdb.connect().from_arrow(pa.table(data)),
}


@pytest.fixture
def users(path):
    hidx.write_table(pa.table(USERS), path, key="id")
    with hidx.Table(path) as table:
        yield table


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_is_written_and_joined(path, kind):
    assert hidx.write_table(KINDS[kind](USERS), path, key="id")["keys"] == 3
    data = KINDS[kind](EVENTS)
    joined = hidx.Table(path).join(data, on="user")
    assert type(joined) is (pa.RecordBatchReader if kind in ("dataset", "duckdb") else type(data))
    assert pa.table(joined.collect() if kind == "lazy" else joined).to_pydict() == JOINED


@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_join_fails_at_the_call(users, kind):
    for data, arguments, error, words in [
        (EVENTS, {}, ValueError, r'no column "id"; it has \["user", "n"\]'),
        (EVENTS, {"on": ["user", "n"]}, ValueError, "not 2"),
        (EVENTS, {"on": 0.5}, TypeError, "names of columns"),
        (EVENTS, {"on": "user", "how": "outer"}, ValueError, '"semi" or "anti"'),
        (EVENTS, {"on": "user", "columns": "mail"}, ValueError, 'the table has no column "mail"'),
        ({"id": [1], "age": [2]}, {}, ValueError, r'have \["age"\]; rename'),
        ({"id": ["1"]}, {}, TypeError, "cast the column to Int64"),
        ({"id": [1.0]}, {}, TypeError, "cast them to integers"),
    ]:
        with pytest.raises(error, match=words):
            users.join(KINDS[kind](data), **arguments)


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_without_rows_has_its_columns(users, kind):
    joined = users.join(KINDS[kind]({"user": [7]}), "user", "inner", ["age", "id"])
    joined = pa.table(joined.collect() if kind == "lazy" else joined)
    assert (len(joined), joined.column_names[:3]) == (0, ["user", "age", "id"])


def test_rows_by_key(users, path):
    assert (len(users), users.key, users.path) == (3, ["id"], path)
    assert users.schema == pa.table(USERS).schema
    assert users[42] == users[np.uint8(42)] == {"id": 42, "name": "Eve", "age": 7}
    assert [key in users for key in (2, 3, None, 2**64, 10**40)] == [True] + [False] * 4
    assert (users.get(3), users.get(3, 0), users.get_all(3)) == (None, 0, [])
    assert hidx.Reader(path).stats()["compressed"]
    with pytest.raises(KeyError):
        users[3]
    for wrong in ("42", 42.0, True, (1, 2)):
        with pytest.raises(TypeError):
            users[wrong]
    with pytest.raises(TypeError):
        list(users)


def test_a_key_of_several_columns_and_rows(path):
    key = (uuid.UUID(bytes=b"\t" * 16), dt.date(2024, 1, 31), 2**64 - 1)
    columns = [
        pa.array([part] * 2, kind)
        for part, kind in zip(key, [pa.uuid(), None, pa.uint64()], strict=True)
    ]
    data = pa.table([*columns, [5, 6]], list("abcv"))
    with pytest.raises(hidx.DuplicateKeyError):
        hidx.write_table(data, path, key=("a", "b", "c"))
    hidx.write_table(data, path, key=("a", "b", "c"), on_duplicate="all", shards=2)
    table = hidx.Table(path)
    assert (len(table), table[key], table.get_all(key)) == (
        2,
        data.to_pylist()[0],
        data.to_pylist(),
    )


def test_a_table_is_an_arrow_stream(users, tmp_path):
    assert pl.DataFrame(users).sort("id").to_dict(as_series=False) == USERS
    assert duckdb.sql("select sum(age) from users").fetchall() == [(84,)]
    hidx.write_table(users, tmp_path / "by age", key="age")
    assert hidx.Table(tmp_path / "by age")[7]["id"] == 42


def test_a_stream_is_joined_as_it_is_read(users):
    def batches():
        yield pa.record_batch({"id": [1]})
        raise OSError("the source broke")

    stream = pa.RecordBatchReader.from_batches(pa.schema({"id": pa.int64()}), batches())
    joined = users.join(stream, columns="age")
    users.close()
    assert next(joined).to_pydict() == {"id": [1], "age": [36]}
    with pytest.raises(ValueError, match="the source broke"):
        next(joined)
    with pytest.raises(ValueError, match="closed"):
        users[1]


def test_a_lazy_frame_is_joined_within_its_query(users):
    events = pl.LazyFrame({"id": np.arange(300_000) % 50}).with_row_index()
    query = users.join(events, how="inner").filter(pl.col("age") < 10).select("index")
    for engine in ("streaming", "in-memory"):
        assert query.collect(engine=engine)["index"].to_list() == list(range(42, 300_000, 50))


def test_polars_objects_pass_through_but_are_not_stored(users, path):
    objects = pl.Series("odd", [object(), object()], pl.Object)
    wide = pl.Series("odd", [[1], [2]], pl.List(pl.Int128))
    for odd in (objects, wide):
        frame = pl.DataFrame({"id": [3, 1], "odd": odd})
        assert users.join(frame, how="inner")["odd"].to_list() == odd.to_list()[1:]
        with pytest.raises(TypeError, match="'odd'"):
            users.join(frame, on="odd")
        with pytest.raises(TypeError, match="'odd'"):
            hidx.write_table(frame, path, key="id")
    assert users.join(pl.DataFrame({"id": [None]}))["age"].to_list() == [None]


def test_a_failed_write_leaves_the_old_table(users, path):
    def batches():
        yield pa.record_batch({"id": [1]})
        raise OSError("the source broke")

    union = pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [pa.array([1])])
    for data, error, words in [
        (
            pa.RecordBatchReader.from_batches(pa.schema({"id": pa.int64()}), batches()),
            ValueError,
            "broke",
        ),
        (pa.table({"id": [1], "odd": union}), TypeError, '"odd", which has the type Union'),
        (pa.table({"id": [1, None]}), ValueError, "has a null"),
        (pa.table({"ID": [1]}), ValueError, "no column"),
        (pa.chunked_array([[1]]), TypeError, "not a table"),
        (USERS, TypeError, "not dict"),
    ]:
        with pytest.raises(error, match=words):
            hidx.write_table(data, path, key="id")
    assert not users.refresh()
    assert list(path.parent.iterdir()) == [path]


def test_refresh_brings_the_new_schema(users, path):
    hidx.write_table(pa.table({"code": ["x"]}), path, key="code")
    assert users.key == ["id"]
    assert users.refresh()
    assert users["x"] == {"code": "x"}


def test_it_is_shared_by_pickle_fork_and_threads(users, in_child):
    data = pa.table({"id": np.arange(50_000) % 50})
    expected = users.join(data, threads=1)

    def check(table=users):
        assert table.join(data) == expected

    check(pickle.loads(pickle.dumps(users)))
    check(copy.deepcopy(users))
    in_child(check)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, [users] * 8))


def test_other_indexes_and_forged_rows_are_errors(users, path):
    metadata = hidx.Reader(path).metadata
    with hidx.Builder(path) as builder:
        builder.insert("1", b"\x02\x7f")
    with pytest.raises(hidx.FormatError, match="not a table"):
        hidx.Table(path)
    with hidx.Builder(path, metadata=metadata) as builder:
        builder.insert("1", b"\x02\x7f")
    table = hidx.Table(path)
    for read in (
        lambda: table[1],
        table.scan().read_all,
        lambda: table.join(pl.DataFrame({"id": [1]})),
    ):
        with pytest.raises(hidx.CorruptError, match="damaged table"):
            read()


def test_polars_needs_no_pyarrow(run):
    run("""
        import sys
        sys.modules["pyarrow"] = None
        import polars as pl
        frame = pl.DataFrame({"id": [1], "v": ["a"]})
        hidx.write_table(frame, "t", key="id")
        assert hidx.Table("t").join(frame.select("id"), how="inner").equals(frame)
        try:
            hidx.Table("t")[1]
        except ImportError as error:
            assert "pip install pyarrow" in str(error)
        else:
            raise AssertionError
    """)


def test_ctrl_c_stops_a_write_and_a_join(run):
    run("""
        import os, resource, signal, threading
        import pyarrow as pa

        # Neither job would end before it ran out of this.
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        ones = pa.record_batch({"id": [1] * 100_000})
        endless = pa.Table.from_batches([ones] * 50_000)
        hidx.write_table(ones[:1], "t", key="id")
        for job in [
            lambda: hidx.write_table(endless, "t", key="id"),
            lambda: hidx.Table("t").join(endless, how="anti"),
        ]:
            try:
                threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
                job()
            except KeyboardInterrupt:
                continue
            raise AssertionError
        assert os.listdir() == ["t"] and len(hidx.Table("t")) == 1
    """)


def test_asking_for_one_row_reads_no_other(path):
    hidx.write_table(pa.schema({"id": pa.int8(), "v": pa.int8()}).empty_table(), path, key="id")
    with hidx.Builder(path, metadata=hidx.Reader(path).metadata, on_duplicate="all") as builder:
        builder.update([("1", b"\x02\x0a"), ("1", b"forged")])
    table = hidx.Table(path)
    assert (1 in table, table[1]) == (True, {"id": 1, "v": 5})
    with pytest.raises(hidx.CorruptError):
        table.get_all(1)


def test_a_stream_that_python_feeds_can_be_abandoned(run):
    run("""
        import os, time
        import pyarrow as pa, pyarrow.dataset as ds

        def scanner(batch):
            batches = (time.sleep(0.02) or batch for _ in range(100))
            return ds.Scanner.from_batches(batches, schema=batch.schema)

        hidx.write_table(pa.table({"id": [1]}), "t", key="id")
        next(hidx.Table("t").join(scanner(pa.record_batch({"id": [1]}))))
        try:
            hidx.write_table(scanner(pa.record_batch({"id": [1, None]})), "t", key="id")
        except ValueError as error:
            assert "has a null" in str(error)
        else:
            raise AssertionError
        os._exit(0)  # pyarrow's threads still read ahead, and would crash a normal exit.
    """)


def test_closing_leaves_a_lent_reader_open(path):
    hidx.write_table(pa.table({"id": [1], "n": [2]}), path, key="id")
    reader = hidx.Reader(path)
    with hidx.Table(reader) as table:
        assert table[1] == {"id": 1, "n": 2}
    assert "1" in reader


@pytest.mark.parametrize("frame", [pl.DataFrame, pl.LazyFrame])
def test_a_polars_column_may_have_no_name(path, frame):
    hidx.write_table(frame({"": [7], "v": ["a"]}), path, key="")
    found = hidx.Table(path).join(frame({"": [7, 8]}), on="")
    assert found.lazy().collect().to_dict(as_series=False) == {"": [7, 8], "v": ["a", None]}
    hidx.write_table(frame({"id": [7], "": ["a"]}), path, key="id")
    assert hidx.Table(path).join(frame({"id": [7]})).lazy().collect().columns == ["id", ""]


def test_a_key_of_39_digits_is_found_in_every_way(path):
    keys = [2**127 - 1, -(2**127) + 1]
    query = f"select unnest({keys}::hugeint[]) as id, 1 as v"
    hidx.write_table(duckdb.connect().sql(query), path, key="id")
    table = hidx.Table(path)
    assert table.join(duckdb.connect().sql(query).select("id")).read_all()["v"].null_count == 0
    for key in keys:
        assert key in table and table[key] == {"id": key, "v": 1} == table[table[key]["id"]]
    assert 2**127 not in table and Decimal("1e999999") not in table


def test_a_null_row_of_a_stream_is_refused(path):
    hidx.write_table(pa.table({"id": [7], "v": ["a"]}), path, key="id")
    rows = pa.StructArray.from_arrays([pa.array([7, 7])], ["id"], mask=pa.array([False, True]))
    stream = pa.chunked_array([rows])
    with pytest.raises(ValueError, match="row of the data is null"):
        hidx.Table(path).join(stream).read_all()
    with pytest.raises(ValueError, match="row of the data is null"):
        hidx.update_table(path, delete=stream)
    assert hidx.Table(path).join(stream.drop_null()).read_all()["v"].to_pylist() == ["a"]
