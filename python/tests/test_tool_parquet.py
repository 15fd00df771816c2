"""The tool on Parquet as other programs write it. `HIDX_TOOL` names a build that reads it."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from programs import DuckDB

import hidx

IDS = pd.DataFrame({"id": [1, 2, 3]})
SIZES = ["small", "medium", "large"]


@pytest.fixture
def run(tool):
    return lambda arguments: tool(arguments).stderr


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


@pytest.fixture
def through(run):
    """Sends a file's columns through `join`, both as the input's and as a table's."""

    def through(source):
        hidx.write_table(IDS, "ids", key="id")
        IDS.to_parquet("ids.parquet")
        run(f"join ids {source} --on id -o own.parquet")
        run(f"build table {source} --table --key id")
        run("join table ids.parquet --on id --how inner -o added.parquet")
        return ["own.parquet", "added.parquet"]

    return through


def parts(*frames):
    Path("parts").mkdir()
    for number, frame in enumerate(frames):
        frame = pa.table(frame) if isinstance(frame, dict) else pa.Table.from_pandas(frame)
        pq.write_table(frame, f"parts/{number}.parquet")
    return "parts"


@pytest.mark.parametrize("options", [{}, {"coerce_timestamps": "us"}])
def test_seconds_stay_times_and_keep_their_zone(run, through, options):
    kinds = [pa.timestamp("s"), pa.timestamp("s", "Asia/Tokyo"), pa.time32("s"), pa.date64()]
    columns = {str(kind): pa.array([0], kind) for kind in kinds}
    table = pa.table({"id": [1], **columns, "list": pa.array([[0]], pa.list_(kinds[1]))})
    pq.write_table(table, "in.parquet", **options)
    for out in through("in.parquet"):
        assert pq.read_table(out) == pq.read_table("in.parquet")
    hidx.write_table(table, "table", key="id")
    pq.write_table(table, "in.parquet")
    run("join table ids.parquet --on id --how inner -o out.parquet")
    assert pq.read_table("out.parquet") == pq.read_table("in.parquet")


def test_codes_widen_for_the_categories_of_all_parts(through):
    names = [f"c{n}" for n in range(200)]
    frames = [
        pd.DataFrame({"id": range(at, at + 100), "c": pd.Categorical(names[at : at + 100])})
        for at in (0, 100)
    ]
    own, _ = through(parts(*frames))
    assert pd.read_parquet(own)["c"].tolist() == pl.read_parquet(own)["c"].to_list() == names


def test_int96_keeps_its_digits_or_its_far_years(run, through):
    table = pa.table({"id": [1], "t": pa.array([1_000_000_001], pa.timestamp("ns"))})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(table, "in.parquet", **options)
    assert [pq.read_table(out) for out in through("in.parquet")] == [table] * 2
    far = pa.table({"id": [2], "t": [dt.datetime(9999, 12, 31)]})
    pq.write_table(far, "far.parquet", **options)
    assert [pq.read_table(out) for out in through("far.parquet")] == [far] * 2
    parts()
    Path("in.parquet").rename("parts/0"), Path("far.parquet").rename("parts/1")
    assert '"t" is cut to microseconds' in run("build table parts --table --key id")


def test_types_that_only_parquet_has(run, through):
    db = DuckDB.db.cursor()
    select = "select 1 id, '[1]'::json j, uuid() u, [timetz '12:00:00+00'] t"
    has_shapes = db.sql("from duckdb_types() where type_name = 'geometry'").fetchall()
    db.sql(select + ", 'POINT (1 2)'::geometry g" * bool(has_shapes)).write_parquet("in.parquet")
    assert DuckDB().look(through("in.parquet")[0]) == DuckDB().look("in.parquet")
    assert not has_shapes or '"g" holds shapes' in run("build table in.parquet --table --key id")


def test_a_footer_that_counts_no_rows(through):
    pq.write_table(pa.table({"id": [1, 2, 3] * 37, "n": range(111)})[:3], "in.parquet")
    data = Path("in.parquet").read_bytes()
    # The file's count of 3 stands just before its list of one row group.
    assert data.count(b"\x16\x06\x19\x1c\x19") == 1
    Path("in.parquet").write_bytes(data.replace(b"\x16\x06\x19\x1c\x19", b"\x16\x00\x19\x1c\x19"))
    assert pq.read_metadata("in.parquet").num_rows == 0
    assert [pq.read_table(out)["n"].to_pylist() for out in through("in.parquet")] == [[0, 1, 2]] * 2


@pytest.mark.parametrize(
    ("mark", "inner", "advice"),
    [
        ("_delta_log/0.json", ".", "deltalake"),
        ("_delta_log/0.json", "day=1", "deltalake"),
        ("metadata/v1.metadata.json", "data", "pyiceberg"),
        (".hoodie/hoodie.properties", "paris", "hudi"),
    ],
)
def test_a_lake_s_files_are_refused(tool, mark, inner, advice):
    for directory in (Path("lake", mark).parent, Path("lake", inner)):
        directory.mkdir(parents=True, exist_ok=True)
    Path("lake", mark).touch()
    IDS.to_parquet(f"lake/{inner}/0.parquet")
    for source in ("lake", f"lake/{inner}"):
        assert advice in tool(f"build table {source} --table --key id", codes=[2]).stderr


def test_parts_that_differ_in_form_only(through):
    coded = pa.array(["z"]).dictionary_encode()
    source = parts(
        {"id": pa.array([1], pa.int8()), "s": [None], "n": [1], "f": pa.nulls(1, pa.float64())},
        {"n": [0.5], "s": pa.array(["y"], pa.large_string()), "id": [2], "f": ["a"]},
        pd.DataFrame({"id": [3], "s": coded.to_pandas()[0], "n": [2], "f": ["b"]}, index=["label"]),
    )
    expected = {"id": [1, 2, 3], "s": [None, "y", "z"], "n": [1, 0.5, 2], "f": [None, "a", "b"]}
    assert [pq.read_table(out).to_pydict() for out in through(source)] == [expected] * 2


@pytest.mark.parametrize("other", [{"x": ["a"]}, {}, {"x": [2**53 + 1]}])
def test_a_real_difference_names_the_column(tool, other):
    source = parts({"id": [1], "x": [0.5]}, {"id": [2], **other})
    assert '"x"' in tool(f"build table {source} --table --key id", codes=[2]).stderr


def test_sound_files_are_not_called_damaged(tool):
    def refusal(name):
        stderr = tool(f"build table {name} --table --key id", codes=[2]).stderr
        assert "damaged" not in stderr
        return stderr

    wide = pl.DataFrame({"id": [1], "big": pl.Series([[1]], dtype=pl.List(pl.Int128))})
    wide.write_parquet("wide.parquet")
    assert '"big" holds 128-bit' in refusal("wide.parquet")

    encryption = pytest.importorskip("pyarrow.parquet.encryption")

    class Keys(encryption.KmsClient):
        def wrap_key(self, key, name):
            return key.hex()

    factory = encryption.CryptoFactory(lambda _: Keys())
    for is_plain in (True, False):
        how = encryption.EncryptionConfiguration(
            "k", column_keys={"k": ["secret"]}, plaintext_footer=is_plain
        )
        keys = factory.file_encryption_properties(encryption.KmsConnectionConfig(), how)
        pq.write_table(pa.table({"id": [1], "secret": [2]}), "hidden", encryption_properties=keys)
        assert "it is encrypted" in refusal("hidden")


def test_other_rows_do_not_get_the_input_s_labels(run):
    hidx.write_table(pa.table({"id": [2, 2, 3]}), "table", key="id", on_duplicate="all")
    IDS.set_axis(range(100, 103)).to_parquet("in.parquet")
    run("join table in.parquet --on id --how inner -o out.parquet")
    assert pd.read_parquet("out.parquet")["id"].to_dict() == {0: 2, 1: 2, 2: 3}


def test_spark_s_old_calendar(tool, through, spark, tmp_path):
    days = ["0001-01-01", "1000-02-28", "1500-03-10", "1582-10-04", "1582-10-15", "2024-02-29"]
    rows = spark.createDataFrame(enumerate(days, 1), "id long, text string").coalesce(1)
    cells = "date(text) day", "array(timestamp(text || ' 12:00:00')) times"
    shown = "id", "string(day)", "string(times)"
    modes = [f"spark.sql.parquet.{kind}RebaseModeInWrite" for kind in ("datetime", "int96")]

    def write(zone, mode):
        spark.conf.set("spark.sql.session.timeZone", zone)
        for name in modes:
            spark.conf.set(name, mode)
        rows.selectExpr("id", *cells).write.parquet(str(tmp_path / "parts"), mode="overwrite")
        return spark.read.parquet(str(tmp_path / "parts")).selectExpr(*shown).collect()

    try:
        expected = write("UTC", "LEGACY")
        own, added = (spark.read.parquet(str(tmp_path / out)) for out in through("parts"))
        assert own.selectExpr(*shown).collect() == expected
        assert added.selectExpr(*shown).collect() == expected[:3]
        assert [str(row["day"]) for row in hidx.Table("table").join(IDS).iloc] == days[:3]
        write("Europe/Paris", "LEGACY")
        stderr = tool("build table parts --table --key id", codes=[2]).stderr
        assert '"times"' in stderr and all(mode in stderr for mode in modes)
        write("Europe/Paris", "CORRECTED")
        tool("build table parts --table --key id")
    finally:
        for name in ["spark.sql.session.timeZone", *modes]:
            spark.conf.unset(name)
