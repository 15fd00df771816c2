"""Tables from and for pandas, of which CI runs two major releases."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import hidx

BIG = 2**62 + 1


def all_dtypes():
    times = pd.to_datetime(["2024-01-31 01:02:03", None, "1969-12-31 00:00:00"])
    return pd.DataFrame(
        {
            "id": [3, 1, 2],
            "int8": np.array([1, -128, 127], np.int8),
            "uint64": np.array([0, 1, 2**64 - 1], np.uint64),
            "float16": np.array([0.5, np.nan, 2], np.float16),
            "float32": np.array([0.1, np.nan, np.inf], np.float32),
            "bool": [True, False, True],
            "Int64": pd.array([BIG, None, 1], "Int64"),
            "UInt8": pd.array([1, 2, 3], "UInt8"),
            "Float64": pd.array([1.5, None, 1], "Float64"),
            "boolean": pd.array([True, False, True], "boolean"),
            "text": ["a", None, "é"],
            "object": pd.Series(["a", None, ""], dtype=object),
            "string": pd.array(["a", None, ""], "string"),
            "bytes": [b"\xff", None, b""],
            "arrow": pd.array([BIG, None, 1], "int64[pyarrow]"),
            "arrow text": pd.array(["a", None, ""], pd.ArrowDtype(pa.string())),
            "arrow list": pd.array([[1, None], None, []], pd.ArrowDtype(pa.list_(pa.int8()))),
            "ordered": pd.Categorical(["a", None, "z"], ["z", "unused", "a"], ordered=True),
            "numbers": pd.Categorical([5, 7, 5], [9, 7, 5]),
            "seconds": times.as_unit("s"),
            "zoned": times.as_unit("ns").tz_localize("Europe/Oslo"),
            "span": pd.to_timedelta([1, None, -5], unit="ns"),
            "date": [dt.date(2024, 1, 31), None, dt.date(1, 1, 1)],
            "decimal": [Decimal("1.50"), None, Decimal("-100.25")],
            "period": pd.period_range("2024-01", periods=3, freq="M"),
            "interval": pd.interval_range(0, 3),
            "struct": [{"n": BIG}, {"n": None}, None],
            "nothing": [None, None, None],
        }
    )


@pytest.mark.parametrize("rows", [slice(3), slice(2, 3), slice(0)])
def test_dtypes_come_back(path, rows):
    frame = all_dtypes()
    hidx.write_table(frame, path, key="id")
    found = hidx.Table(path).join(frame[rows][["id"]])
    assert_frame_equal(found, frame[rows], check_exact=True)
    for name in ["int8", "Int64", "ordered", "seconds", "period"]:
        found.loc[found.index[:1], name] = found[name].array[-1:]  # It is writable.


def test_dtypes_come_back_in_a_new_process(path, run):
    hidx.write_table(all_dtypes(), path, key="id")
    run("""
        import pandas as pd
        found = hidx.Table("index").join(pd.DataFrame({"id": [1]}))
        assert found["period"].dtype == "period[M]"
    """)


def test_an_empty_frame_keeps_its_categories(path):
    frame = all_dtypes()[["id", "ordered", "arrow", "string"]][:0]
    hidx.write_table(frame, path, key="id")
    assert_frame_equal(hidx.Table(path).join(frame[["id"]]), frame)


def test_unmatched_rows_cost_no_precision(path):
    stored = {"id": [1], "big": [BIG], "flag": [True], "list": [[BIG, None]]}
    hidx.write_table(pa.table(stored), path, key="id")
    found = hidx.Table(path).join(pd.DataFrame({"id": [1, 2]}))
    assert (found["big"].dtype, found["big"].tolist()) == ("Int64", [BIG, pd.NA])
    assert (found["flag"].dtype, found["flag"].tolist()) == ("boolean", [True, pd.NA])
    assert list(found["list"][0]) == [BIG, None]


@pytest.mark.parametrize(
    ("how", "rows"),
    [("left", [0, 0, 1, 2, 3]), ("inner", [0, 0, 3]), ("semi", [0, 3]), ("anti", [1, 2])],
)
def test_the_input_keeps_its_index_and_its_own_columns(path, how, rows):
    stored = pd.DataFrame({"id": ["a", "b", "a"], "v": [0.0, 1.0, 2.0]})
    hidx.write_table(stored, path, key="id", on_duplicate="all")
    index = pd.MultiIndex.from_tuples([("x", 1), ("x", 1), ("y", 0), ("w", 5)], names=["p", None])
    data = pd.DataFrame({"on": ["a", None, "c", "b"], 7: [object(), 1, "", {1}], "n": 0}, index)
    before = data.copy()
    found = hidx.Table(path).join(data, "on", how)
    assert_frame_equal(found.iloc[:, :3], data.take(rows))
    if how == "inner":
        assert found["v"].tolist() == [0, 2, 1]
    found.iloc[0, 2] = 9
    assert_frame_equal(data, before)


def test_a_named_index_counts_as_columns(path):
    stored = pd.DataFrame({"shop": ["n", "s"], "sku": [1, 1], "count": [5, 6]})
    hidx.write_table(stored.set_index(["shop", "sku"]), path, key=["shop", "sku"])
    table = hidx.Table(path)
    assert table["s", 1] == {"shop": "s", "sku": 1, "count": 6}
    data = pd.DataFrame({"sku": [1, 1]}, pd.Index(["s", "n"], name="shop"))
    assert_frame_equal(table.join(data), data.assign(count=[6, 5]))
    assert table.join(data.set_index("sku", append=True))["count"].tolist() == [6, 5]
    hidx.write_table(stored[::-1], path, key="shop")
    assert hidx.Table(path).schema.names == ["shop", "sku", "count"]


def test_objects_take_their_type_from_the_whole_column(path):
    cells = pd.Series([None] * 40_000 + ["late"], dtype=object)
    hidx.write_table(pd.DataFrame({"id": range(40_001), "v": cells}), path, key="id")
    assert hidx.Table(path)[40_000]["v"] == "late"


@pytest.mark.parametrize(
    "cells",
    [
        [1, "a"],
        [object(), None],
        [1j, 2j],
        [2**70, 1],
        pd.cut([1, 2], 2),
        pd.arrays.SparseArray([1, 0]),
    ],
)
def test_other_dtypes_are_refused_by_name(path, cells):
    with pytest.raises(TypeError, match="'odd'"):
        hidx.write_table(pd.DataFrame({"id": [1, 2], "odd": cells}), path, key="id")
    assert not list(path.parent.iterdir())


def test_keys_with_gaps(path):
    hidx.write_table(pd.DataFrame({"id": [1], "v": ["a"]}), path, key="id")
    table, data = hidx.Table(path), pd.DataFrame({"id": [1, None]})
    with pytest.raises(TypeError, match=r'astype\("Int64"\)'):
        table.join(data)
    for ids in (data.astype("Int64"), data.astype("Int8").astype("category")):
        assert table.join(ids)["v"].isna().tolist() == [False, True]
        with pytest.raises(ValueError, match='"id" has a null'):
            hidx.write_table(ids, path, key="id")


def test_a_timestamp_finds_its_row_to_the_nanosecond(path):
    times = pd.to_datetime([1000, 1001], unit="ns", utc=True)
    hidx.write_table(pd.DataFrame({"at": times, "v": [0, 1]}), path, key="at")
    assert hidx.Table(path)[times[1].tz_convert("Asia/Tokyo")]["v"] == 1


NOON = dt.datetime(2024, 1, 31, 12)


@pytest.mark.parametrize(
    "cells",
    [
        [NOON.date(), NOON],
        [NOON.date(), 5],
        [NOON, NOON.replace(tzinfo=dt.timezone.utc)],
        [dt.time(1, tzinfo=dt.timezone.utc), None],
        [pd.Timestamp(1, unit="ns"), None],
        [pd.Timedelta(1, unit="ns"), None],
        [1.5, True],
        [np.float16(1.5), 7],
        [[7], [np.longdouble(0.5)]],
        ["a", b"b"],
        [[NOON.date()], [NOON]],
        [{"at": NOON.date()}, {"at": 5}],
    ],
)
def test_objects_are_never_cut_to_fit(path, cells):
    frame = pd.DataFrame({"id": [1, 2], "odd": pd.Series(cells, dtype=object)})
    with pytest.raises(TypeError, match="'odd' has no Arrow type"):
        hidx.write_table(frame, path, key="id")
    hidx.write_table(pd.DataFrame({"day": [NOON.date()]}), path, key="day")
    with pytest.raises(TypeError, match="'odd' has no Arrow type"):
        hidx.Table(path).join(frame, on="odd")


def test_objects_of_one_kind_may_have_any_gaps(path):
    cells = {
        "text": ["a", np.nan, pd.NA],
        "at": [NOON, pd.NaT, None],
        "lists": [np.ones(2), [2], None],
    }
    hidx.write_table(pd.DataFrame(cells | {"id": [1, 2, 3]}, dtype=object), path, key="id")
    assert hidx.Table(path)[2] == {"text": None, "at": None, "lists": [2.0], "id": 2}


def test_a_categorical_that_is_written_in_slices_keeps_its_categories(path):
    frame = pd.DataFrame({"id": range(40_000), "v": pd.Categorical(map(str, range(40_000)))})
    hidx.write_table(frame, path, key="id")
    pd.testing.assert_frame_equal(hidx.Table(path).join(frame[["id"]]), frame)


@pytest.mark.parametrize(
    "column",
    [
        pd.interval_range(0, 2),
        pd.period_range("2024-01", periods=2, freq="M"),
        pd.Categorical(pd.to_datetime(["2024-01-01", "2024-07-01"]).tz_localize("Europe/Berlin")),
    ],
)
def test_gaps_are_those_of_merge(path, column):
    frame, asked = pd.DataFrame({"id": [1, 2], "c": column}), pd.DataFrame({"id": [9, 2, 1]})
    hidx.write_table(frame, path, key="id")
    assert_frame_equal(hidx.Table(path).join(asked), asked.merge(frame, how="left"))


@pytest.mark.parametrize(
    ("cell", "dtype"),
    [
        (["a"], pl.List(pl.String)),
        ([b"a"], pl.List(pl.Binary)),
        (["a"], pl.Array(pl.String, 1)),
        (["a"], pl.List(pl.Categorical)),
        (["a"], pl.List(pl.Enum(["b", "a"]))),
        ({"x": "a"}, pl.Struct({"x": pl.Categorical})),
        ([{"x": "a"}], pl.List(pl.Struct({"x": pl.String}))),
    ],
)
def test_nested_strings_from_polars(path, cell, dtype):
    hidx.write_table(pl.DataFrame({"id": [1], "c": pl.Series([cell], dtype=dtype)}), path, key="id")
    absent, found = hidx.Table(path).join(pd.DataFrame({"id": [9, 1]}))["c"]
    assert absent is None and type(cell)(found) == cell


def test_frames_without_values_need_no_cast(path):
    hidx.write_table(pd.DataFrame({"id": ["a"], "n": [1]})[:0], path, key="id")
    for keys in ([], [np.nan], ["a"]):
        assert hidx.Table(path).join(pd.DataFrame({"id": keys}))["n"].isna().sum() == len(keys)


@pytest.mark.parametrize(
    "kind",
    [pa.timestamp("ns", "Europe/Oslo"), pa.timestamp("us", "UTC"), pa.duration("ns")],
    ids=str,
)
def test_nested_times_keep_their_kind_and_zone(path, kind):
    fields = pa.struct([("at", kind)])
    stored = {
        "id": [1],
        "struct": pa.array([{"at": 1001}], fields),
        "list": pa.array([[1001]], pa.list_(kind)),
        "map": pa.array([[("at", 1001)]], pa.map_(pa.string(), kind)),
        "structs": pa.array([[{"at": 1001}]], pa.list_(fields)),
    }
    hidx.write_table(pa.table(stored), path, key="id")
    found = hidx.Table(path).join(pd.DataFrame({"id": [1, 2]}))
    row, expected = found.iloc[0], pa.array([1001], kind).to_pandas()[0]
    for cell in row["struct"]["at"], row["list"][0], row["map"][0][1], row["structs"][0]["at"]:
        assert cell == expected
    assert found.iloc[1, 1:].isna().all()


def test_fixed_bytes_are_not_cut_at_a_zero(path):
    frame = pd.DataFrame({"id": [b"a\0bc", b"a\0de"], "v": [b"ab", b"abcd"]}).astype("S4")
    hidx.write_table(frame, path, key="id")
    assert hidx.Table(path).join(frame[["id"]])["v"].tolist() == [b"ab", b"abcd"]
    assert hidx.Table(path)[b"a\0de"]["v"] == b"abcd"
    with pytest.raises(TypeError, match=r"'id'.*S4"):
        hidx.write_table(pd.DataFrame({"id": [b"\xffbc\0"]}).astype("S4"), path, key="id")


def test_columns_may_be_named_by_numbers(path):
    hidx.write_table(pd.DataFrame([[7, "a", "b"]]), path, key=0)
    found = hidx.Table(path).join(pd.DataFrame([[7]]), on=0, columns=[np.int64(2)])
    assert found.to_dict("list") == {0: [7], "2": ["b"]}
