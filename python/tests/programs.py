"""pyarrow, pandas, Polars and DuckDB, as writers and readers of Parquet."""

import os
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

# `HIDX_LONG=n` makes the seeded tests 20 n times as many.
SCALE = 20 * int(os.environ.get("HIDX_LONG", "0")) or 1
FAILURES = (Exception, pl.exceptions.PanicException)


def counted(count):
    return pa.array(range(count), pa.int64())


def _source(path):
    return f"{path}/*.parquet" if Path(path).is_dir() else str(path)


class Program:
    """`cells` gives each column's type and its cells, as text in which NaN equals NaN."""

    def __repr__(self):
        return type(self).__name__

    def look(self, path):
        """The cells of a file, or None if the program cannot read it."""
        try:
            return self.cells(self.read(path))
        except FAILURES:
            return None


class Arrow(Program):
    def frame(self, table):
        return table

    def write(self, frame, path, rng):
        options = rng.choice([{}, {}, {"store_schema": False}, {"version": "2.4"}])
        pq.write_table(frame, path, row_group_size=rng.choice([None, 7]), **options)

    def read(self, path):
        return pq.read_table(path)

    def cells(self, frame):
        # The names of lists' items, and of maps' entries, are not data.
        def kind(column):
            text = str(column.type).replace("item:", "element:")
            return text.split(" ('")[0] if "map<" in text else text

        columns = zip(frame.schema.names, frame.columns, strict=True)
        return {name: (kind(it), [*map(repr, it.to_pylist())]) for name, it in columns}


class Pandas(Program):
    def frame(self, table):
        nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        return table.to_pandas(types_mapper=nullable.get)

    def write(self, frame, path, rng):
        frame.to_parquet(path, row_group_size=rng.choice([None, 7]))

    def read(self, path):
        return pd.read_parquet(path)

    def cells(self, frame):
        return {name: (str(it.dtype), [*map(repr, it)]) for name, it in frame.items()}


class Polars(Program):
    def frame(self, table):
        return pl.DataFrame(table)

    def write(self, frame, path, rng):
        frame.write_parquet(path, row_group_size=rng.choice([None, 7]))

    def read(self, path):
        return pl.read_parquet(_source(path))

    def cells(self, frame):
        return {it.name: (str(it.dtype), [*map(repr, it.to_list())]) for it in frame.get_columns()}


class DuckDB(Program):
    db = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})

    def frame(self, table):
        return self.db.cursor().from_arrow(table)

    def write(self, frame, path, rng):
        frame.write_parquet(str(path))

    def read(self, path):
        return self.db.cursor().read_parquet(_source(path))

    def cells(self, frame):
        if isinstance(frame, pa.RecordBatchReader):
            frame = self.frame(frame.read_all())
        rows = frame.select("columns(*)::varchar").fetchall()
        columns = enumerate(zip(frame.columns, frame.types, strict=True))
        return {name: (str(kind), [row[at] for row in rows]) for at, (name, kind) in columns}


PROGRAMS = [Arrow(), Pandas(), Polars(), DuckDB()]


def joined_rows(asked, stored, how):
    """The numbers of the rows that DuckDB's join pairs, for two lists of keys."""
    db = DuckDB.db.cursor()
    for name, keys in {"a": asked, "s": stored}.items():
        db.register(name, pa.table({"k": keys, "n": counted(len(keys))}))
    right = "s.n" if how in ("left", "inner") else "null"
    return db.sql(f"select a.n, {right} from a {how} join s on a.k = s.k order by all").fetchall()
