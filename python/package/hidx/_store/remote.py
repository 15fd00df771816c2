"""Reading one version of an index in a store, with no more of it mapped than the cache may hold.

The shards that a call needs are fetched before it begins, so native code never waits for the
network or calls back into Python.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from .. import _hidx
from .._errors import CorruptError, GoneError
from .cache import Cache, scratch
from .transfer import Check, Progress, each
from .version import Version, current

if TYPE_CHECKING:
    from .._hidx import _Data
    from .client import Store

_T = TypeVar("_T")

_SHARDS_AT_ONCE = 4


@dataclass
class Held:
    """A native reader and the shards that it maps. It only grows; to let go, it is dropped."""

    reader: _hidx.Reader
    shards: set[int] = field(default_factory=set)
    table: _hidx._Table | None = None


class Remote:
    """Threads may share it without a lock: a race costs no more than mapping a shard twice."""

    def __init__(self, version: Version) -> None:
        self.version = version
        with Cache() as cache:
            self._limit = cache.limit
        self._held = Held(version.reader())

    @property
    def fits(self) -> bool:
        """Whether all shards can be held at once."""
        return len(self._passes(set(range(len(self.version.files))))) == 1

    def run(self, shards: Iterable[int], job: Callable[[Held], _T]) -> _T:
        """Call `job` with these shards at hand, and once more if a copy turns out damaged."""
        needed = set(shards) if self.version.generation else {0}
        held = self._hold(needed, whole=False)
        try:
            return job(held)
        except CorruptError:
            self._held = held = Held(self.version.reader())
        return job(self._hold(needed, whole=True))

    def for_keys(self, keys: Callable[[], Any], job: Callable[[Held], _T]) -> _T:
        """Call `job` with a reader that can answer for the pyarrow array that `keys` gives."""
        if len(needed := self._held.shards) == len(self.version.files):
            return self.run(needed, job)
        wanted = keys().drop_null()
        passes = self._passes(set(pc.unique(self.version.plan._route(wanted)).to_pylist()))
        if len(passes) == 1:
            return self.run(passes[0], job)
        return job(Held(self._excerpt(pc.unique(wanted), [shard for (shard,) in passes])))

    def find(self, keys: Any) -> Any:
        """`get_many` for a pyarrow array."""
        return self.for_keys(lambda: keys, lambda held: held.reader.get_many(keys))

    def preload(self) -> None:
        for shards in self._passes(set(range(len(self.version.files)))):
            self._hold(shards, whole=True)

    def each_shard(self) -> Iterator[_hidx.Reader]:
        """Yield a reader of each shard by itself, checked in full: a scan cannot start over."""
        for shard, (name, size) in enumerate(self.version.files):
            reader = _hidx.Reader()
            with (
                Progress(self.version.store.label(name), size) as progress,
                self.version.copy(shard, progress, lambda: None, whole=True) as copy,
            ):
                reader._open(f"/dev/fd/{copy}")
            yield reader

    def _excerpt(self, keys: Any, shards: list[int]) -> _hidx.Reader:
        """Copy the records of `keys` into an index of their own, holding one shard at a time."""
        bare, reader = self.version.reader(), _hidx.Reader()
        stats, rows = bare.stats(), _rows_by_shard(self.version.plan._route(keys))
        records = _all_records if stats["values"] > stats["keys"] else _only_records
        with tempfile.TemporaryDirectory(prefix="hidx-", dir=scratch()) as directory:
            path = os.path.join(directory, "excerpt")
            options: dict[str, Any] = {"on_duplicate": "all", "metadata": bare._metadata()}
            with _hidx.Builder(path, threads=1, **options) as builder:
                for shard in shards:
                    builder.insert_many(
                        *self.run([shard], partial(records, keys.take(rows[shard])))
                    )
            reader._open(path)
        return reader

    def _size(self, shards: Iterable[int]) -> int:
        return sum(self.version.files[shard][1] for shard in shards)

    def _passes(self, needed: set[int]) -> list[set[int]]:
        if len(needed) <= 1 or self._size(needed) <= self._limit:
            return [needed]
        # Those in the cache first, or each would be evicted just before its turn.
        with Cache() as cache:
            order = sorted(needed, key=lambda n: (not cache.has(self.version.cache_name(n)), n))
        return [{shard} for shard in order]

    def _hold(self, needed: set[int], *, whole: bool) -> Held:
        held = self._held
        if needed <= held.shards and not whole:
            return held
        # An evicted copy keeps its disk space for as long as it is mapped.
        if whole or self._size(held.shards | needed) > self._limit:
            self._held = held = Held(self.version.reader())

        def attach(shard: int, check: Check) -> None:
            with self.version.copy(shard, progress, check, whole=whole) as copy:
                self.version.attach(held.reader, shard, copy)
            held.shards.add(shard)

        missing = sorted(needed - held.shards)
        with Cache() as cache:
            absent = {n for n in missing if not cache.has(self.version.cache_name(n))}
        with Progress(self.version.store.label(), self._size(absent)) as progress:
            # Before any download can evict them.
            each(attach, [n for n in missing if n not in absent], 1)
            each(attach, sorted(absent), _SHARDS_AT_ONCE)
        return held


def _only_records(keys: Any, held: Held) -> tuple[Any, Any]:
    values = held.reader.get_many(keys)
    return keys.filter(values.is_valid()), values.drop_null()


def _all_records(keys: Any, held: Held) -> tuple[Any, Any]:
    spelled = keys.cast(pa.string()) if pa.types.is_integer(keys.type) else keys
    found = map(held.reader.get_all, spelled.cast(pa.large_binary()).to_pylist())
    lists = pa.array(found, pa.large_list(pa.large_binary()))
    return keys.take(pc.list_parent_indices(lists)), lists.flatten()


def _rows_by_shard(shards: Any) -> dict[int, Any]:
    order, rows, start = pc.sort_indices(shards), {}, 0
    for shard, count in sorted(tuple(row.values()) for row in pc.value_counts(shards).to_pylist()):
        rows[shard], start = order.slice(start, count), start + count
    return rows


def open_current(store: Store, preload: bool = False) -> Remote:
    """Open what is published now. A single file is fetched at once: it may be replaced any time."""

    def attempt() -> Remote:
        remote = Remote(current(store))
        if preload:
            remote.preload()
        else:
            remote.run((), lambda _: None)
        return remote

    try:
        return attempt()
    except GoneError:
        return attempt()


class RemoteReader:
    """What the methods of a `Reader` of a URL pass their calls to."""

    def __init__(self, store: Store, preload: bool) -> None:
        self.store, self._preload = store, preload
        self._remote: Remote | None = open_current(store, preload)

    @property
    def remote(self) -> Remote:
        if (remote := self._remote) is None:
            raise ValueError("this Reader is closed")
        return remote

    def for_key(self, method: str, key: _Data) -> object:
        remote = self.remote
        shard = remote.version.plan.shard_of(key)
        return remote.run([shard], lambda held: getattr(held.reader, method)(key))

    def for_all(self, method: str) -> object:
        return self.remote.run((), lambda held: getattr(held.reader, method)())

    def find(self, keys: object) -> Any:
        return self.remote.find(pa.array(keys))

    def scan(self, with_values: bool) -> Iterator[object]:
        shards = self.remote.each_shard()
        return chain.from_iterable(map(_hidx.Reader._items, shards) if with_values else shards)

    def refresh(self) -> bool:
        old = self.remote
        if current(self.store).head == old.version.head:
            return False
        new = open_current(self.store, self._preload)
        # Another thread may have closed it meanwhile, or moved it on.
        if self._remote is old:
            self._remote = new
        return True

    def close(self) -> None:
        self._remote = None
