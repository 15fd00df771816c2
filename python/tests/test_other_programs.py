"""Other programs write seeded random tables, and judge what comes back from each door."""

import datetime as dt
import json
import random
import shutil
import uuid
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from frames import ALL, NAMES, TEXTS, random_type, random_value
from programs import FAILURES, PROGRAMS, SCALE, Arrow, DuckDB, Pandas, Polars, counted, joined_rows

import hidx

HOWS = ["left", "inner", "semi", "anti"]


def draw(rng, writer, keys, tag):
    """A table with the key `id`, and such columns as `writer` gets back from its own files."""
    rng.options = rng.random()
    columns = {"id": pa.array(keys, pa.int64())}
    for number in range(rng.choice([1, 3, 3, 6, 30])):
        kind, is_blank = random_type(rng, ALL), rng.random() < 0.1
        cells = [None if is_blank else random_value(rng, kind) for _ in keys]
        try:
            column = pa.array(cells, kind)
            if isinstance(writer, Arrow) and "_view" in str(kind) and kind.num_fields:
                continue  # It cannot write a slice of these.
            writer.write(
                writer.frame(pa.table({"c": column})), "probe.parquet", random.Random(rng.options)
            )
            assert "INTERVAL" not in writer.look("probe.parquet")["c"][0]  # Refused by name.
        except FAILURES:
            continue
        columns[f"{rng.choice(NAMES[:4])} {tag}{number}"] = column
    return pa.table(columns)


def save(rng, writer, table, name):
    """Writes one file, or a directory of parts."""
    seed, frame = rng.options, writer.frame(table)
    if rng.random() < 0.7 or len(table) < 4:
        writer.write(frame, path := f"{name}.parquet", random.Random(seed))
        return path
    Path(name).mkdir()
    for number, rows in enumerate([slice(3), slice(3, None)]):
        part = writer.frame(table[rows]) if isinstance(writer, DuckDB) else frame[rows]
        writer.write(part, f"{name}/{number}.parquet", random.Random(seed))
    if writer.look(name):
        return name
    shutil.rmtree(name)
    return save(rng, writer, table, name)


def picked(column, rows):
    return column[0], [column[1][row] for row in rows]


@pytest.mark.parametrize("writer", PROGRAMS, ids=repr)
@pytest.mark.parametrize("seed", range(8 * SCALE))
def test_the_input_s_own_columns_come_back_from_the_tool(tool, writer, seed):
    rng = random.Random(f"{writer} {seed}")
    stored, how = rng.choices(range(9), k=rng.choice([0, 12, 12])), rng.choice(HOWS)
    asked = rng.choices([None, *range(12)], k=rng.choice([0, 1, 25, 25]))
    numbers = pa.table({"id": pa.array(stored, pa.int64()), "n": counted(len(stored))})
    hidx.write_table(numbers, "table", key="id", on_duplicate="all", compress=False)
    source = save(rng, writer, draw(rng, writer, asked, "in"), "in")
    tool(f"join table {source} --on id --how {how} -o out.parquet")

    rows = joined_rows(pa.array(asked, pa.int64()), numbers["id"], how)
    if how in HOWS[:2]:
        assert pq.read_table("out.parquet", columns=["n"])[0].to_pylist() == [n for _, n in rows]
    for reader in PROGRAMS:
        # pandas chooses some dtypes by whether a column has gaps.
        if isinstance(reader, Pandas) and {row for row, _ in rows} != {*range(len(asked))}:
            continue
        if before := reader.look(source):
            after = reader.cells(reader.read("out.parquet"))
            for name, column in before.items():
                expected = picked(column, [row for row, _ in rows])
                assert len(after[name][1]) == len(rows)
                if reader is writer:
                    assert after[name] == expected, (reader, name)


@pytest.mark.parametrize("writer", PROGRAMS, ids=repr)
@pytest.mark.parametrize("seed", range(8 * SCALE))
def test_a_file_s_columns_come_back_from_a_table_that_the_tool_built(tool, writer, seed):
    rng = random.Random(f"{writer} {seed}")
    table = draw(rng, writer, range(rng.choice([0, 1, 20, 20])), "t")
    source = save(rng, writer, table, "table")
    tool(f"build built {source} --table --key id --no-compress")
    pq.write_table(table.select(["id"]), "in.parquet")
    tool("join built in.parquet --on id -o out.parquet")
    joined = hidx.Table("built").join(table.select(["id"]))
    # pandas goes by its own metadata, which belongs to the input.
    judge = Arrow() if isinstance(writer, Pandas) else writer
    for reader in PROGRAMS:
        if reader.look(source):
            assert reader.cells(reader.read("out.parquet")).keys() == set(table.schema.names)
    if expected := judge.look(source):
        assert judge.cells(judge.read("out.parquet")) == expected
    if expected := Arrow().look(source):
        found = Arrow().cells(joined)
        assert {name: it[1] for name, it in found.items()} == {
            name: it[1] for name, it in expected.items()
        }


@pytest.mark.parametrize("writer", PROGRAMS, ids=repr)
@pytest.mark.parametrize("seed", range(8 * SCALE))
def test_a_frame_comes_back_from_write_table(tool, writer, seed):
    rng = random.Random(f"{writer} {seed}")
    table = draw(rng, writer, range(rng.choice([1, 20, 20])), "t")
    if isinstance(writer, Pandas):
        # Its maps are lists of pairs of mixed kinds, which are refused by name.
        table = table.select([it.name for it in table.schema if "map<" not in str(it.type)])
    hidx.write_table(writer.frame(table), "table", key="id", compress=False)
    stored, ids = hidx.Table("table"), table.select(["id"])
    expected, found = writer.cells(writer.frame(table)), stored.join(writer.frame(ids))
    if isinstance(writer, Pandas):
        # As in its own files, objects come back as pyarrow makes them.
        own = writer.cells(pa.table(writer.frame(table)).to_pandas())
        expected = {name: own[name] if it[0] == "object" else it for name, it in expected.items()}
        # Booleans with gaps get a dtype of their own.
        kinds = [it for it in table.schema if not it.type.num_fields and it.type != pa.bool_()]
        found = found[[it.name for it in kinds]]
        expected = {name: expected[name] for name in found}
    if isinstance(writer, DuckDB):
        expected = writer.cells(pa.RecordBatchReader.from_stream(writer.frame(table)))
    assert writer.cells(found) == expected
    if isinstance(writer, Polars):
        assert writer.cells(stored.join(writer.frame(ids).lazy()).collect()) == expected

    # What the tool writes of it means to each reader what pyarrow's file of it does.
    pq.write_table(ids, "in.parquet")
    tool("join table in.parquet --on id -o out.parquet")
    with suppress(pa.ArrowNotImplementedError):
        pq.write_table(stored.join(ids), "reference.parquet")
    if isinstance(writer, Polars):
        assert writer.cells(writer.read("out.parquet")) == expected
    # pyarrow 21 marks times of day as UTC, which DuckDB then shows.
    for reader in [Arrow()] if pa.__version__.startswith("21.") else [Arrow(), DuckDB()]:
        if expected := reader.look("reference.parquet"):
            assert reader.cells(reader.read("out.parquet")) == expected, reader


DAY = dt.datetime(2024, 2, 29)
MOMENTS = [DAY + dt.timedelta(milliseconds=n) for n in (0, 1, 500, 1000, 86_400_000, -(10**12))]
KEYS = [
    (pa.int64(), [0, -1, 7, 1000, 2**53 + 1, -(2**63), 2**63 - 1]),
    (pa.uint64(), [0, 7, 2**63, 2**64 - 1]),
    (pa.int8(), [-128, 0, 1, 127]),
    (pa.decimal128(30), [Decimal(n) for n in (0, -7, 10**29, 2**64)]),
    (pa.string(), [*TEXTS[1:], " a", "A", "007", "7", 'say "a"', "a,b", "NA", "-x"]),
    (pa.bool_(), [True, False]),
    (pa.date32(), [dt.date(2024, 2, 29), dt.date(1970, 1, 1), dt.date(9999, 12, 31)]),
    (pa.timestamp("ms"), MOMENTS),
    (pa.timestamp("ns"), MOMENTS),
    (pa.timestamp("us", "Asia/Kolkata"), [it.replace(tzinfo=dt.timezone.utc) for it in MOMENTS]),
    (pa.uuid(), [uuid.UUID(int=n << 100 | 0xFF).bytes for n in range(4)]),
]


def as_text(writer, table, path):
    if isinstance(writer, Pandas):
        table.to_pandas(types_mapper=pd.ArrowDtype).to_csv(path, index=False)
    elif isinstance(writer, Polars):
        (pl.DataFrame.write_csv if "csv" in path else pl.DataFrame.write_ndjson)(
            pl.DataFrame(table), path
        )
    else:
        writer.frame(table).query("t", f"copy t to '{path}'")


@pytest.mark.parametrize(("kind", "values"), KEYS, ids=[str(kind) for kind, _ in KEYS])
@pytest.mark.parametrize("seed", range(SCALE))
def test_every_way_to_ask_for_a_key_gives_one_answer(tool, kind, values, seed):
    rng = random.Random(f"{kind} {seed}")
    stored = pa.array(rng.sample(values, len(values) // 2 + 1), kind)
    keys = pa.array([*values, None], kind)
    asked = pa.table({"k": keys, "row": counted(len(keys))})
    numbers = pa.table({"k": stored, "n": counted(len(stored))})
    hidx.write_table(numbers, "table", key="k", compress=False, shards=rng.choice([None, 3]))
    table, expected = hidx.Table("table"), [n for _, n in joined_rows(keys, stored, "left")]

    assert [table.get(key, {}).get("n") for key in keys.to_pylist()] == expected
    assert [key in table for key in keys.to_pylist()] == [n is not None for n in expected]
    frames = [asked, asked.to_reader(2), pl.DataFrame(asked), pl.DataFrame(asked).lazy()]
    for frame in [*frames, asked.to_pandas(types_mapper=pd.ArrowDtype)]:
        joined = table.join(frame)
        joined = joined.collect() if isinstance(joined, pl.LazyFrame) else joined
        assert pa.table(joined)["n"].to_pylist() == expected, type(frame)

    for writer in (Arrow(), Polars(), DuckDB()):
        writer.write(writer.frame(asked), "in.parquet", random.Random(1))
        tool("join table in.parquet --on k -o out.parquet")
        assert pq.read_table("out.parquet")["n"].to_pylist() == expected, writer
    texts = [(DuckDB(), "in.csv"), (DuckDB(), "in.jsonl")]
    if kind != pa.uuid():
        texts += [(Pandas(), "in.csv"), (Polars(), "in.csv"), (Polars(), "in.jsonl")]
    for writer, path in texts:
        as_text(writer, asked, path)
        done = tool(f"join table {path} --on k -o out{path[2:]}")
        if "csv" in path:
            found = pl.read_csv("out.csv", schema_overrides={"k": pl.String})["n"].to_list()
        else:
            found = [json.loads(line)["n"] for line in Path("out.jsonl").read_bytes().splitlines()]
        assert (found, done.stderr) == (expected, ""), (writer, path)

    spelled = DuckDB().frame(asked).select("k::varchar").fetchall()[:-1]
    for (key,), number in zip(spelled, expected, strict=False):
        done = tool("get table --", key, codes=(0, 1))
        assert (json.loads(done.stdout)["n"] if done.stdout else None) == number, key
