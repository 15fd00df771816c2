"""Tables beside independent implementations, on seeded random schemas and data."""

import datetime as dt
import io
import json
import random

import duckdb
import fastavro
import polars as pl
import pyarrow as pa
import pytest
from frames import ALL, COMMON, INTEGERS, TEXTS, random_columns, shown
from polars.testing import assert_frame_equal

import hidx

HOWS = ["left", "inner", "semi", "anti"]
KEYS = [
    (INTEGERS[:7], range(12)),
    ([pa.string(), pa.large_string(), pa.string_view()], [*TEXTS, "\t", "a\t", "\ta"]),
    ([pa.date32()], [dt.date(2024, 2, day) for day in range(20, 30)]),
]


def case(seed, path):
    """Writes a table with repeated keys, and gives it, an input and the names that match."""
    rng = random.Random(seed)
    stored, asked = rng.choice([0, 1, 30, 30]), rng.choice([0, 1, 60, 60, 2500])
    table = random_columns(rng, COMMON, stored) | {"t": pa.array(range(stored), pa.int64())}
    data = {"n": pa.array(range(asked), pa.int64())}
    key, on = ["k0", "k1"][: rng.randint(1, 2)], []
    for name in key:
        types, values = rng.choice(KEYS)
        on.append(name.upper() + "_")
        table[name] = pa.array(rng.choices(values[1:], k=stored), rng.choice(types))
        data[on[-1]] = pa.array(rng.choices([None, *values], k=asked), rng.choice(types))
    table, data = pa.table(table), pa.table(data)
    options = {"shards": rng.choice([None, 3]), "compress": seed % 8 == 0}
    hidx.write_table(table.to_reader(7), path, key=key, on_duplicate="all", **options)
    return table, key, data, on


@pytest.mark.parametrize("seed", range(40))
def test_joins_are_those_of_polars(path, seed):
    table, key, data, on = case(seed, path)
    table, data = pl.DataFrame(table), pl.DataFrame(data)
    for how in HOWS:
        expected = data.join(table, left_on=on, right_on=key, how=how)
        expected = expected.sort(["n", "t"] if how in HOWS[:2] else "n")
        # Polars widens the input's key columns to a type that fits both sides.
        expected = expected.cast(dict(data.schema))
        for found in [
            hidx.Table(path).join(data, on, how),
            hidx.Table(path).join(data.lazy(), on, how).collect(),
            pl.DataFrame(hidx.Table(path).join(data.to_arrow(), on, how)),
        ]:
            assert found.schema == expected.schema
            assert shown(found.rows()) == shown(expected.rows())


@pytest.mark.parametrize("seed", range(40, 70))
def test_joins_are_those_of_duckdb(path, seed):
    table, key, data, on = case(seed, path)
    db = duckdb.connect()
    db.register("stored", table)
    db.register("asked", data)
    equal = " and ".join(f"{a} = {b}" for a, b in zip(on, key, strict=True))
    for how in HOWS:
        added, order = (
            (f", stored.* exclude ({', '.join(key)})", ", t") if how in HOWS[:2] else ("", "")
        )
        query = f"select asked.* {added} from asked {how} join stored on {equal} order by n {order}"
        expected = db.sql(query).to_arrow_table()
        db.register("joined", hidx.Table(path).join(data.to_reader(1100), on, how).read_all())
        found = db.sql("from joined").to_arrow_table()
        assert found.schema == expected.schema
        assert shown(found.to_pylist()) == shown(expected.to_pylist())


@pytest.mark.parametrize("seed", range(60))
def test_pyarrow_s_types_come_back(path, seed):
    rng = random.Random(seed)
    table = pa.table(random_columns(rng, ALL, 25) | {"id": range(25)}, metadata={"by": "é"})
    hidx.write_table(table, path, key="id", compress=False)
    stored = hidx.Table(path)
    assert stored.schema.equals(table.schema, check_metadata=True)
    scanned = stored.scan().read_all()
    scanned.validate(full=True)
    assert scanned.schema == table.schema
    rows = table.to_pylist()
    assert shown(sorted(scanned.to_pylist(), key=lambda row: row["id"])) == shown(rows)
    assert shown(stored[n] for n in range(25)) == shown(rows)


@pytest.mark.parametrize("seed", range(20))
def test_polars_types_come_back(path, seed):
    rng = random.Random(seed)
    frame = pl.DataFrame(pa.table({"id": range(25)} | random_columns(rng, COMMON, 25)))
    hidx.write_table(frame.lazy() if seed % 2 else frame, path, key="id", compress=False)
    found = hidx.Table(path).join(frame.select("id"))
    assert found.schema == frame.schema
    assert shown(found.rows()) == shown(frame.rows())


def test_polars_own_types_come_back(path):
    level = pl.Enum(["low", "unused", "high"])
    frame = pl.DataFrame(
        [
            pl.Series("id", ["b", "a"], pl.Categorical),
            pl.Series("enum", ["high", None], level),
            pl.Series("enums", [["high", "low"], None], pl.List(level)),
            pl.Series("category", ["y", "x"], pl.Categorical),
            pl.Series("nothing", [None, None]),
            pl.Series("nothings", [[None], []]),
            pl.Series("array", [[1, 2], None], pl.Array(pl.Int8, 2)),
            pl.Series("time", [dt.time(1, 2, 3, 4), None]),
            pl.Series("span", [dt.timedelta(3), None], pl.Duration("ms")),
            pl.Series("when", [1, None], pl.Datetime("ns", "America/Lima")),
            pl.Series("half", [0.5, None], pl.Float16),
        ]
    )
    for rows in (frame, frame[1:], frame.clear()):
        hidx.write_table(rows, path, key="id")
        assert_frame_equal(hidx.Table(path).join(rows.select("id")), rows)


def as_avro_has_it(scalar):
    """What the manual says that a cell is in Avro, as fastavro gives it, with records as lists."""
    kind, types = scalar.type, pa.types
    if not scalar.is_valid:
        return None
    if types.is_struct(kind):
        return [as_avro_has_it(scalar[at]) for at in range(kind.num_fields)]
    if types.is_nested(kind):
        return list(map(as_avro_has_it, scalar.values))
    plain = kind in (pa.date64(), pa.time32("s"), pa.time64("ns")) or types.is_duration(kind)
    if plain or (types.is_timestamp(kind) and kind.unit in ("s", "ns")):
        return scalar.value
    return scalar.as_py()


def comparable(value):
    if isinstance(value, dict | list):
        return list(map(comparable, value.values() if isinstance(value, dict) else value))
    return repr(value) if isinstance(value, float) else value


@pytest.mark.parametrize("seed", range(60))
def test_another_avro_library_reads_the_rows(path, seed):
    columns = random_columns(random.Random(seed), ALL, 25)
    hidx.write_table(pa.table(columns | {"id": range(25)}), path, key="id", compress=seed < 3)
    reader = hidx.Reader(path)
    described = json.loads(reader.metadata["hidx.table"])
    assert described["key"] == ["id"]
    assert [field["name"] for field in described["fields"]] == [*columns, "id"]
    schema = fastavro.parse_schema(json.loads(reader.metadata["avro.schema"]))
    for n in range(25):
        row = io.BytesIO(reader[str(n)])
        found = fastavro.schemaless_reader(row, schema)
        assert row.read() == b""
        assert comparable(found) == comparable([as_avro_has_it(it[n]) for it in columns.values()])
