"""NumPy, pandas and Polars columns. CI runs this under pandas 2 and under pandas 3."""

import enum
import io
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hidx

TEXT, NUMBERS = ["7", None, "8", "1"], [7, None, 8, 1]
FOUND = [b"seven", None, None, b"one\0"]
PANDAS = [
    *((TEXT, kind) for kind in (None, object, "string[python]", "string[pyarrow]", "category")),
    (TEXT, pd.ArrowDtype(pa.string())),
    (TEXT, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    *((NUMBERS, kind) for kind in (object, "Int8", "UInt64", "category", "int32[pyarrow]")),
    ([7, 0, 8, 1], "uint16"),
    ([7, 0, 8, 1], "Sparse[int]"),
    (["7", np.nan, pd.NA, b"1"], object),
    ([np.int8(7), pd.NaT, np.float32("nan"), enum.IntEnum("Number", "one").one], object),
]
POLARS = [
    *((TEXT, kind) for kind in (pl.String, pl.Categorical, pl.Object)),
    ([b"7", None, b"8", b"1"], pl.Binary),
    (TEXT, pl.Enum(["1", "8", "7"])),
    *((NUMBERS, kind) for kind in (pl.Int8, pl.UInt64, pl.Int128, pl.UInt128, pl.Object)),
]


@pytest.fixture
def reader(path):
    with hidx.Builder(path) as builder:
        builder.update({"7": "seven", "1": "one\0", str(2**64 - 1): "most", "nan": "", "None": ""})
    return hidx.Reader(path)


@pytest.mark.parametrize(("keys", "kind"), PANDAS, ids=str)
def test_pandas(reader, keys, kind):
    frame = pd.DataFrame({"k": pd.Series(keys, dtype=kind)}).set_axis([5, 5, 0, 2])
    frame["v"] = reader.get_many(frame["k"])
    assert frame["v"].tolist() == FOUND
    assert reader.get_many(frame["k"].array) == reader.get_many(pd.Index(frame["k"])) == FOUND
    assert reader.get_many(frame["k"].iloc[::-2]) == FOUND[::-2]
    assert reader.get_many(frame["k"].iloc[:0]) == []


@pytest.mark.parametrize(("keys", "kind"), POLARS, ids=str)
def test_polars(reader, keys, kind):
    frame = pl.DataFrame({"k": pl.Series(keys, dtype=kind)})
    found = frame.with_columns(v=pl.Series(reader.get_many(frame["k"])))["v"]
    assert (found.dtype, found.to_list()) == (pl.Binary, FOUND)
    parts = pl.concat([frame["k"][1:], frame["k"][:1]], rechunk=False)
    assert list(reader.get_many(parts)) == FOUND[1:] + FOUND[:1]


def test_numpy(reader):
    for kind in ("U", "S", "T", "O", "i1", ">u4"):
        assert reader.get_many(np.array([7, 8, 1]).astype(kind)[::-1]) == FOUND[:1:-1] + FOUND[:1]
    assert reader.get_many(np.ma.array([7, 7], mask=[False, True])) == FOUND[:2]


def test_large_integers_beside_nulls_are_not_rounded(reader):
    numbers = pd.Series([2**64 - 1, None], dtype="UInt64")
    for keys in (numbers, numbers.astype("category"), pl.Series([2**64 - 1, None])):
        assert list(reader.get_many(keys)) == [b"most", None]


def test_columns_of_nothing_but_nulls(reader):
    for keys in (pd.Series([np.nan] * 2), pd.Series([None] * 2), pl.Series([None] * 2)):
        assert list(reader.get_many(keys)) == [None, None]


def test_a_result_from_one_library_goes_into_another(reader):
    for keys in (pl.Series(TEXT), pa.array(TEXT), pa.chunked_array([TEXT])):
        frame = pd.DataFrame({"k": TEXT})
        frame["v"] = reader.get_many(keys)
        assert frame["v"].tolist() == FOUND
    found = reader.get_many(pd.Series(TEXT))
    assert pa.array(found).to_pylist() == pl.Series(found).to_list() == FOUND


def test_floats_are_refused_with_a_cast_that_works(reader):
    ids = pd.read_csv(io.StringIO("id,x\n7,a\n,b\n8,c\n1,d\n"))["id"]
    others = [ids.astype(kind) for kind in ("Float32", "category", object, "double[pyarrow]")]
    for keys in (ids, ids.to_numpy(), ids.tolist(), pl.Series([7.0]), *others):
        with pytest.raises(TypeError, match=r'astype\("Int64"\)'):
            reader.get_many(keys)
    assert reader.get_many(ids.astype("Int64")) == FOUND


def test_what_has_no_one_spelling_is_refused(reader):
    days = pd.date_range("2020", periods=2)
    for keys in (
        *(np.array([1]).astype(kind) for kind in ("?", "M8[ns]", "m8[ns]", "c8", "i1,i1")),
        *(pd.Series([True], dtype=kind) for kind in (bool, "boolean", object, "category")),
        *(days, days.tz_localize("UTC"), days.to_period(), days.astype("category")),
        pa.array(days.to_period()),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_tuples([("7", "1")]),
        np.array([[7], [1]]),
        np.array(7),
        pd.DataFrame({"7": TEXT}),
        pl.DataFrame({"7": TEXT}),
        *(pl.Series([1]).cast(kind) for kind in (pl.Boolean, pl.Date, pl.Time, pl.Decimal(5, 0))),
        pl.Series([object()], dtype=pl.Object),
    ):
        with pytest.raises(TypeError):
            reader.get_many(keys)


def test_insert_many(path):
    rows = {"k": ["a", "b"], "n": [1, -2]}
    frame, polars = pd.DataFrame(rows), pl.DataFrame(rows)
    for keys, values in (
        (frame["k"], frame["n"]),
        (frame["k"].astype("category"), frame["n"].to_numpy()),
        (frame.set_index("k").index, frame["n"].astype("Int16")),
        (pl.Series(rows["k"], dtype=pl.Object), polars["n"]),
        (polars["k"].cast(pl.Categorical), pl.Series(["1", "-2"], dtype=pl.Object)),
    ):
        with hidx.Builder(path) as builder:
            builder.insert_many(keys, values)
            with pytest.raises(ValueError, match=r"keys\[1\] is null"):
                builder.insert_many(pd.Series(["c", np.nan]), values)
        assert hidx.Reader(path) == {b"a": b"1", b"b": b"-2"}


def test_pandas_without_pyarrow(reader, run):
    run("""
        import sys
        sys.modules["pyarrow"] = None
        import pandas as pd
        assert hidx.Reader("index").get_many(pd.Series(["7", None])) == [b"seven", None]
    """)


@pytest.mark.parametrize("how", ["left", "inner", "semi", "anti"])
@pytest.mark.parametrize("stored", [[1, 2], [1, 1, 2]])
def test_a_lazy_join_reads_only_what_the_query_needs(path, tmp_path, how, stored):
    hidx.write_table(pl.DataFrame({"id": stored, "*": "x"}), path, key="id", on_duplicate="all")
    for day in (1, 2):
        (tmp_path / f"day={day}").mkdir()
        pl.DataFrame({"id": [1, 3], "unused": 0}).write_parquet(tmp_path / f"day={day}/0.parquet")
    days = pl.scan_parquet(tmp_path / "day=*/0.parquet", hive_partitioning=True)
    query = hidx.Table(path).join(days, how=how).filter(day=1).drop("unused")
    expected = hidx.Table(path).join(days.filter(day=1).drop("unused").collect(), how=how)
    (tmp_path / "day=2/0.parquet").write_bytes(b"never read")
    assert query.collect().equals(expected)
    assert "PROJECT 2/3" in query.explain()


def test_crossed_columns_keep_their_result_and_get_a_warning(path):
    routes = pl.DataFrame({"origin": ["a", "b"], "dest": ["b", "a"], "n": [1, 2]})
    hidx.write_table(routes, path, key=["origin", "dest"])
    with pytest.warns(RuntimeWarning, match='"dest" is matched with') as caught:
        joined = hidx.Table(path).join(routes.drop("n"), on=["dest", "origin"])
    assert joined["n"].to_list() == [2, 1] and caught[0].filename == __file__


def test_uuids_as_strings_and_as_bytes_are_refused_whatever_their_types(path):
    ids = [uuid.UUID(int=2**128 - 1), uuid.UUID(int=2**127)]
    strings = pl.DataFrame({"id": [None, *map(str, ids)]})
    binary = pl.DataFrame({"id": [None, *(it.bytes for it in ids)]})
    for stored, asked in [(strings, binary), (binary, strings)]:
        hidx.write_table(stored[1:], path, key="id")
        for ask in (hidx.Table(path).join, lambda frame: hidx.Table(path).get(frame[1, 0])):
            with pytest.raises(TypeError, match="UUIDs"):
                ask(asked)


def test_a_wide_pandas_frame_keeps_its_dtypes(path):
    frame = pd.DataFrame({f"column {n}": [n] for n in range(8000)}).astype({"column 7": "Int8"})
    hidx.write_table(frame, path, key="column 0", compress=False)
    assert hidx.Table(path).join(frame[["column 0"]]).dtypes.equals(frame.dtypes)
    assert hidx.Table(path).scan().read_pandas().dtypes.equals(frame.dtypes)


def test_a_null_struct_over_a_categorical_without_categories(path):
    kind = pa.struct({"c": pa.dictionary(pa.int8(), pa.string())})
    table = pa.table({"id": [1, 2], "s": pa.array([None, {"c": None}], kind)})
    hidx.write_table(table, path, key="id")
    assert hidx.Table(path).join(table.select(["id"])).to_pylist() == table.to_pylist()


def test_fixed_bytes_keep_their_last_zeros_or_are_refused(path):
    digests = [b"\xff\0\x01\0", b"\xfe\0\x01\x02"]
    column = np.array(digests, "S4")
    with hidx.Builder(path) as builder:
        for keys, values in (column, column[::-1]), (np.array(["a", "b"]), column):
            with pytest.raises(TypeError, match=r'view\("V4"\)'):
                builder.insert_many(keys, values)
        builder.insert_many(column.view("V4"), column.view("V4"))
    found = hidx.Reader(path)
    assert dict(found.items()) == dict(zip(digests, digests, strict=True))
    assert found.get_many(column.view("V4")) == [found[it] for it in column.view("V4")] == digests
    assert found.get_many(column[1:]) == digests[1:]
    for keys in column, pd.Series(column).astype("S4"):
        with pytest.raises(TypeError, match="S4"):
            found.get_many(keys)


def test_the_advice_for_a_numpy_integer_leads_to_the_key_of_a_column(path):
    ids = np.array([7])
    with hidx.Index(path) as index:
        with pytest.raises(TypeError, match=r"use str\(\)") as refusal:
            index[ids[0]] = "a"
        assert "tobytes" not in str(refusal.value)
        index[str(ids[0])] = "a"
        assert index.get_many(ids) == [b"a"]
