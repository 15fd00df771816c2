"""What Spark's tasks do to write a table and to join one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from .. import _hidx
from .schemas import convert
from .workers import Pin, answer, threads


def encode(
    schema: Any, key: list[str], plan: _hidx.ShardPlan, batches: Iterable[Any]
) -> Iterator[Any]:
    """Turn rows into keys, values and their shards."""
    encoder = _hidx._Encoder(schema, key)
    for batch in batches:
        keys, rows = map(pa.array, encoder.encode(batch.rename_columns(schema.names).cast(schema)))
        yield pa.record_batch(
            {"key": _small(keys), "value": _small(rows), "shard": plan._route(keys)}
        )


def _small(column: Any) -> Any:
    return column.cast(pa.binary())


@dataclass(frozen=True)
class Matcher:
    """Answers each row of the key's columns with one cell, of the `shape` that is asked."""

    pin: Pin
    # The struct of the table's columns to add.
    added: Any
    # The number of matches; the only one, or nulls; or a list of them all.
    shape: Literal["count", "row", "list"]
    # Whether to count no further than one.
    exists: bool
    shuffled: bool

    def shards(self, batches: Iterator[Any]) -> Iterator[Any]:
        return map(self._route, map(_as_struct, batches))

    @cached_property
    def _bare(self) -> tuple[_hidx._Table, _hidx.ShardPlan]:
        return _hidx._Table(self.pin.open()), self.pin.plan

    def _route(self, keys: Any) -> Any:
        (table, plan), batch = self._bare, pa.record_batch(keys)
        join = table.join(batch.schema, batch.schema.names, "semi", None, 1)
        return plan._route(pa.array(join.keys(batch)))

    def cells(self, batches: Iterator[Any]) -> Iterator[Any]:
        opened, cpus = self.pin.open(), threads()
        table = _hidx._Table(opened)
        how = "left" if self.shape == "row" else "semi" if self.exists else "inner"
        # The join would take a key's column of the same name for a clash.
        prefix = "k" * max((len(field.name) for field in self.added), default=0)

        def match(keys: Any) -> Any:
            on = [f"{prefix}{n}" for n in range(keys.type.num_fields)]
            batch, names = pa.record_batch(keys.flatten(), on), [it.name for it in self.added]
            added, rows = table.matches(batch, [], on, how=how, columns=names, threads=cpus)
            return self._shaped(pa.table(added), rows, len(keys))

        keys = map(_as_struct, batches)
        return answer(opened, match, self._route, keys, shuffled=self.shuffled)

    def _shaped(self, added: Any, rows: Any | None, count: int) -> Any:
        if self.shape != "count":
            columns = [convert(it.name, added[it.name], it.type) for it in self.added]
            cells = pa.StructArray.from_arrays(columns, fields=list(self.added))
            if self.shape == "row":
                return cells
        sources = np.arange(count) if rows is None else pa.table(rows).column(0).to_numpy()
        counts = np.bincount(sources, minlength=count)
        if self.shape == "count":
            return pa.array(counts, pa.int64())
        offsets = pa.array(np.concatenate([[0], np.cumsum(counts)]), pa.int32())
        return pa.ListArray.from_arrays(offsets, cells, pa.list_(pa.field("element", self.added)))


def _as_struct(columns: Any) -> Any:
    """Spark passes one column by itself, and several as a tuple."""
    columns = columns if isinstance(columns, tuple) else (columns,)
    return pa.StructArray.from_arrays(columns, [str(n) for n in range(len(columns))])
