"""The tool on Parquet as pandas and Polars write it. `HIDX_TOOL` names a build that reads it."""

import os
import subprocess
from decimal import Decimal

import pandas as pd
import polars as pl
import pytest

import hidx

IDS = pd.DataFrame({"id": [1, 2, 3]})
SIZES = ["small", "medium", "large"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    tool = os.environ.get("HIDX_TOOL") or pytest.skip("HIDX_TOOL is not set")
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        done = subprocess.run([tool, *arguments.split()], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    return run


@pytest.fixture
def built(run):
    def built():
        run("build table in.parquet --table --key id")
        return hidx.Table("table").join(IDS)

    return built


def test_row_groups_keep_the_order_of_categories(built):
    frame = IDS.assign(c=pd.Categorical(["large", None, "small"], SIZES, ordered=True))
    frame.to_parquet("in.parquet", row_group_size=1)
    pd.testing.assert_frame_equal(built(), frame)


@pytest.mark.parametrize("cells", [[True, False, True], [Decimal("1.5")] * 3, [3, 1, 2]])
def test_other_categories_are_plain_values(built, cells):
    IDS.assign(c=pd.Categorical(cells)).to_parquet("in.parquet")
    assert built()["c"].tolist() == cells


def test_a_row_group_of_nulls_adds_no_category(built):
    column = pl.Series([None, None, "a"], dtype=pl.Categorical)
    pl.DataFrame({"id": [1, 2, 3], "c": column}).write_parquet("in.parquet", row_group_size=2)
    assert built()["c"].cat.categories.tolist() == ["a"]


def test_an_enum_stays_one_and_shows_pandas_no_false_order(run):
    hidx.write_table(IDS, "table", key="id")
    frame = pl.DataFrame({"id": [1, 2, 3], "c": pl.Series(SIZES[::-1], dtype=pl.Enum(SIZES))})
    frame.write_parquet("in.parquet")
    assert "only Polars" in run("join table in.parquet --on id -o out.parquet")
    assert pl.read_parquet("out.parquet").schema == frame.schema
    assert pl.read_parquet("out.parquet").equals(frame)
    assert not pd.read_parquet("out.parquet")["c"].cat.ordered


def test_the_index_of_a_frame(run, built):
    IDS.set_axis([5, 3, 4]).to_parquet("in.parquet")
    assert built().columns.tolist() == ["id"]
    IDS.rename_axis("row").to_parquet("in.parquet")
    assert "index=True" in run("build table in.parquet --table --key id")
    IDS.rename_axis("row").to_parquet("in.parquet", index=True)
    assert built()["row"].tolist() == [0, 1, 2]


def test_spark_still_knows_its_types(run, spark, tmp_path):
    rows = spark.sql("select 1 id, make_dt_interval(1, 2) span, map(1, 'x') pairs")
    rows.write.parquet(str(tmp_path / "parts"))
    run("build table parts --table --key id --value pairs")
    assert run("join table parts --on id --prefix its_ -o out.parquet") == ""
    joined = spark.read.parquet(str(tmp_path / "out.parquet"))
    assert joined.first() == (*rows.first(), {1: "x"})
