"""A table in a store, behind the interface of the native one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from .. import _hidx

if TYPE_CHECKING:
    from .._hidx import _Batches
    from .._store.remote import Held, Remote

_T = TypeVar("_T")


class RemoteTable:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        # Of a sharded table, this reader has no shard, and so keeps no copy on disk.
        version = remote.version
        bare = _hidx._Table(version.reader()) if version.generation else remote.run((), _table)
        self._bare, self.schema, self.key = bare, bare.schema, bare.key
        self.is_unique = bare.is_unique

    def __len__(self) -> int:
        return len(self._bare)

    def scan(self) -> _Scan:
        scans = (_hidx._Table(shard).scan() for shard in self._remote.each_shard())
        return _Scan(self.schema, chain.from_iterable(scans))

    def rows(self, keys: Any, limit: int | None) -> _Batches:
        return self.run(keys, self.key, lambda table: table.rows(keys, limit))

    def join(self, schema: Any, on: list[str], *options: Any) -> _Join:
        return _Join(self, self._bare.join(schema, on, *options).schema, schema, on, options)

    def matches(
        self, keys: Any, others: list[str], on: list[str], **options: Any
    ) -> tuple[_Batches, _Batches | None]:
        return self.run(keys, on, lambda table: table.matches(keys, others, on, **options))

    def run(self, data: Any, on: list[str], job: Callable[[_hidx._Table], _T]) -> _T:
        """Call `job` with a table that has the rows for the columns `on` of `data`."""

        def keys() -> Any:
            whole = pa.table(data)
            join = self._bare.join(whole.schema, on, "semi", None, 1)
            spelled = [pa.array(join.keys(batch)) for batch in whole.to_batches()]
            return pa.chunked_array(spelled, pa.large_binary()).combine_chunks()

        return self._remote.for_keys(keys, lambda held: job(_table(held)))


def _table(held: Held) -> _hidx._Table:
    if held.table is None:
        held.table = _hidx._Table(held.reader)
    return held.table


@dataclass
class _Scan:
    schema: _Batches
    batches: Iterator[_Batches]

    def __iter__(self) -> Iterator[_Batches]:
        return self.batches


@dataclass
class _Join:
    table: RemoteTable
    schema: _Batches
    input: Any
    on: list[str]
    options: tuple[Any, ...]

    def collect(self, data: Any) -> _Batches:
        def collect(table: _hidx._Table) -> _Batches:
            return table.join(self.input, self.on, *self.options).collect(data)

        return self.table.run(data, self.on, collect)

    def run(self, data: Any) -> Iterator[_Batches]:
        # At once, so that it can start over if a copy is damaged.
        return iter([self.collect(data)])
