"""`hidx.Table`. The libraries that it serves are imported on demand."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import UUID

from .. import _hidx
from .._columns import is_a
from .._mappings.reader import Computed, Reader
from .common import How, Names, as_stream, is_polars, names, pyarrow, warn_if_crossed

if TYPE_CHECKING:
    from typing_extensions import Self

    from .._hidx import _Batches, _Path


class Table:
    """A table that `write_table` wrote. `path` may also be a URL, or a `Reader` of one.

    Threads may share it, it survives `fork`, and it pickles as its path. All but `join` of
    Polars frames needs pyarrow. With `generation`, it reads that one of `hidx.history`, and stays
    with it.
    """

    __module__ = "hidx"
    __iter__ = None  # Or Python would ask for the keys 0, 1, 2 and so on.

    def __init__(
        self,
        path: _Path | Reader,
        *,
        preload: bool = False,
        filesystem: Any = None,
        generation: int | None = None,
    ) -> None:
        self._is_lent = isinstance(path, Reader)
        if not isinstance(path, Reader):
            path = Reader(path, preload=preload, filesystem=filesystem, generation=generation)
        elif generation is not None:
            raise ValueError("give generation= to the Reader")
        self._reader = path
        self._opened: _hidx._Table | None = _hidx._Table(path)

    @property
    def _native(self) -> _hidx._Table:
        if (opened := self._opened) is None:
            raise ValueError("this Table is closed")
        return opened

    @property
    def path(self) -> Any:
        """Where the table is, as `Reader.path` gives it."""
        return self._reader.path

    @property
    def schema(self) -> Any:
        """The `pyarrow.Schema` that was written, the key's columns included."""
        return pyarrow().schema(self._native.schema)

    @property
    def key(self) -> list[str]:
        """The names of the key's columns."""
        return self._native.key

    generation = Computed(
        lambda table: table._native.generation,
        "The number of the generation that it reads, or None for a single file.",
    )

    def __len__(self) -> int:
        return len(self._native)

    def join(
        self,
        data: Any,
        on: Names | None = None,
        how: How = "left",
        columns: Names | None = None,
        *,
        threads: int | None = None,
    ) -> Any:
        """Return `data`, in its order, with the table's columns added.

        `on` names the columns of `data` that match the key; by default they have its names.
        `columns` chooses among the table's, by default all but the key. A null key matches
        nothing, and several matches give several rows. "semi" and "anti" only filter `data`.

        A pandas, Polars or pyarrow frame gives one of its kind. Any other Arrow stream, such as a
        DuckDB relation, gives a `pyarrow.RecordBatchReader` that joins as it is read.
        """
        table = self._native
        on = table.key if on is None else names(on, "on")
        warn_if_crossed(table.key, on)
        chosen = None if columns is None else names(columns, "columns")
        matches = partial(table.matches, on=on, how=how, columns=chosen, threads=threads)
        if is_a(data, "pandas", "DataFrame"):
            from . import pandas_frames

            return pandas_frames.join(data, on, matches, table.schema)
        if is_polars(data):
            from . import polars_frames

            matches = partial(matches, string_views=True)
            if is_a(data, "polars", "DataFrame"):
                return polars_frames.join(data, on, matches)
            repeats = how in ("left", "inner") and not table.is_unique
            return polars_frames.join_lazily(
                data, on, matches, drops=how != "left", repeats=repeats
            )
        pa = pyarrow()
        if isinstance(data, pa.Table | pa.RecordBatch):
            joined = pa.table(table.join(data.schema, on, how, chosen, threads).collect(data))
            if isinstance(data, pa.Table):
                return joined
            empty = pa.RecordBatch.from_pylist([], joined.schema)
            return pa.concat_batches(joined.to_batches() or [empty])
        stream = _hidx._Stream(as_stream(data))
        join = table.join(stream.schema, on, how, chosen, threads)
        return _reader(join.schema, (out for batch in stream for out in join.run(batch)))

    def scan(self) -> Any:
        """Return all rows, in no promised order, as a `pyarrow.RecordBatchReader`."""
        stream = self._native.scan()
        return _reader(stream.schema, stream)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.scan().__arrow_c_stream__(requested_schema)

    def get_all(self, key: Any) -> list[dict[str, Any]]:
        """Return the rows of `key`, which is a tuple if the key has several columns."""
        rows: list[dict[str, Any]] = self._rows(key, None).to_pylist()
        return rows

    def get(self, key: Any, default: Any = None) -> Any:
        """Return the first row of `key` as a dict, or `default` if it has none."""
        rows = self._rows(key, 1)
        return rows.to_pylist()[0] if len(rows) else default

    def __getitem__(self, key: Any) -> dict[str, Any]:
        row: dict[str, Any] | None = self.get(key)
        if row is None:
            raise KeyError(key)
        return row

    def __contains__(self, key: Any) -> bool:
        return len(self._rows(key, 1)) > 0

    def _rows(self, key: Any, limit: int | None) -> Any:
        pa, table = pyarrow(), self._native
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) != len(table.key):
            raise TypeError(f"the table's key is {table.key}; give one value for each of those")
        cells = []
        for part in parts:
            is_whole = isinstance(part, Decimal) and part.is_finite() and part == part.to_integral()
            if is_whole or (isinstance(part, int) and not -(2**63) <= part < 2**63):
                cells.append(_wide(part))
            elif isinstance(part, UUID):  # Older pyarrows do not know it.
                cells.append(pa.array([part.bytes], pa.uuid()))
            elif is_a(part, "pandas", "Timestamp"):  # pyarrow would drop its nanoseconds.
                cells.append(pa.array(sys.modules["pandas"].Series([part])))
            else:
                cells.append(pa.array([part], from_pandas=True))
        return pa.table(table.rows(pa.record_batch(cells, table.key), limit))

    def refresh(self) -> bool:
        """Move on to the table that has replaced this one. Return whether there was one."""
        moved = self._reader.refresh()
        self._opened = _hidx._Table(self._reader)
        return moved

    def close(self) -> None:
        """Let go of the files. Joins and scans under way keep them until they end."""
        self._opened = None
        if not self._is_lent:
            self._reader.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None, "_is_lent": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _opened=_hidx._Table(state["_reader"]))

    def __repr__(self) -> str:
        return f"hidx.Table({str(self.path)!r})"


def _wide(number: int | Decimal) -> Any:
    """DuckDB puts all 128-bit integers in decimals of 38 digits, which pyarrow would refuse."""
    pa = pyarrow()
    if not -(2**127) <= number < 2**127:
        return pa.nulls(1, pa.decimal128(38))
    stored = int(number).to_bytes(16, sys.byteorder, signed=True)
    return pa.Array.from_buffers(pa.decimal128(38), 1, [None, pa.py_buffer(stored)])


def _reader(schema: _Batches, parts: Iterable[_Batches]) -> Any:
    pa = pyarrow()
    batches = (batch for part in parts for batch in pa.RecordBatchReader.from_stream(part))
    return pa.RecordBatchReader.from_batches(pa.schema(schema), batches)
