"""How Spark's tasks open an index: as it is now, or as it was when the driver looked."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

from .. import _hidx
from .._errors import GoneError
from .._mappings.reader import Reader
from .._store import Store

# The most keys, and expected bytes of values, that a task gathers: for one pass over an index that
# is too large for the cache, and in order to ask compressed shards one after another.
_FOR_A_PASS = 1_000_000, 256 << 20
_FOR_GROUPING = 100_000, 16 << 20
_ONE_DICTIONARY = 17 << 16
_MAX_READERS = 8
# An open shard takes two maps, and Linux allows a process 65,530 unless it is told otherwise.
_MAX_MAPS = 25_000

# Of local paths, kept between tasks with their pages mapped. The least recently used comes first.
readers: dict[str, Reader] = {}


def threads() -> int:
    task = TaskContext.get()
    return task.cpus() if task else 1


def fresh_reader(path: str) -> Reader:
    """Return a reader of the index as it is now."""
    reader = readers.pop(path, None)
    if reader is None:
        reader = Reader(path)
    else:
        reader.refresh()
    readers[path] = reader
    while len(readers) > 1 and (len(readers) > _MAX_READERS or _maps() > _MAX_MAPS):
        # Not closed: a task may still be using it.
        del readers[next(iter(readers))]
    return reader


def _maps() -> int:
    return sum(2 * reader.stats()["shards"] for reader in readers.values())


@dataclass(frozen=True)
class Pin:
    """One version of an index: its manifest, or its header if it is one file."""

    place: Store | str
    head: Callable[[], bytes] = field(repr=False)
    # Whether a URL names the manifest itself.
    is_named: bool = False

    @classmethod
    def of(cls, place: Store | str, carry: Callable[[bytes, int], Callable[[], bytes]]) -> Pin:
        if isinstance(place, Store):
            (reader := _hidx.Reader())._open_remote(place, ranges=True)
            head, is_named = reader._pin()
            return cls(place, carry(head, len(head)), is_named)
        # A link may be repointed during the job. Those above it may differ between machines.
        while os.path.islink(place) and os.path.exists(place):
            place = os.path.join(os.path.dirname(place), os.readlink(place))
        entry = os.path.join(place, _hidx.MANIFEST) if os.path.isdir(place) else place
        with open(entry, "rb") as file:
            head, size = file.read(_hidx.HEADER_LEN), os.fstat(file.fileno()).st_size
            if _hidx.kind_of(head, entry) != "sharded":
                return cls(place, carry(head, len(head)))
            return cls(os.path.dirname(entry), carry(head + file.read(), size))

    @property
    def plan(self) -> _hidx.ShardPlan:
        return _hidx.Generation(self.head(), "").plan if self._is_sharded else _hidx.ShardPlan(1)

    @property
    def _is_sharded(self) -> bool:
        return len(self.head()) > _hidx.HEADER_LEN

    def open(self, *, ranges: bool = False) -> _hidx.Reader:
        """Open it for one task, so that an idle worker holds no file."""
        reader = _hidx.Reader()
        if isinstance(self.place, Store):
            reader._open_remote(self.place, ranges=ranges, pin=(self.head(), self.is_named))
            return reader
        if self._is_sharded:
            return _hidx.Generation(self.head(), self.place).open(self.place)
        with open(self.place, "rb") as file:
            if file.read(_hidx.HEADER_LEN) != self.head():
                reason = "The file was replaced during the job; shards= keeps earlier generations"
                raise GoneError(errno.ENOENT, reason, self.place)
            reader._open(self.place)
            if not os.path.samestat(os.fstat(file.fileno()), os.stat(self.place)):
                return self.open()
        return reader


def find(source: Pin | str, shuffled: bool, batches: Iterator[Any]) -> Iterator[Any]:
    """Answer each array of keys with its values."""
    if isinstance(source, str):
        return map(fresh_reader(source).get_many, batches)
    reader = source.open()
    return answer(reader, reader.get_many, source.plan._route, batches, shuffled=shuffled)


def answer(
    opened: _hidx.Reader,
    job: Callable[[Any], Any],
    route: Callable[[Any], Any],
    batches: Iterator[Any],
    *,
    shuffled: bool,
) -> Iterator[Any]:
    """Map `job` over arrays of keys, but give it many at once where that saves work."""

    def grouped(keys: Any) -> Any:
        order = np.argsort(route(keys).fill_null(0).to_numpy().astype(np.uint16), kind="stable")
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return job(keys.take(order)).take(back)

    stats = opened.stats()
    if shuffled or stats["shards"] <= 1:
        return map(job, batches)
    if not opened._fits():
        whole, (rows, size) = job, _FOR_A_PASS
    elif stats["dictionary_bytes"] > _ONE_DICTIONARY:
        # Each shard has its own, and the CPU's cache holds only about one.
        whole, (rows, size) = grouped, _FOR_GROUPING
    else:
        return map(job, batches)
    return _gathered(whole, batches, min(rows, size * stats["keys"] // (stats["data_bytes"] + 1)))


def _gathered(job: Callable[[Any], Any], batches: Iterator[Any], rows: int) -> Iterator[Any]:
    while True:
        gathered, count = [], 0
        for batch in batches:
            gathered.append(batch)
            if (count := count + len(batch)) >= rows:
                break
        if not gathered:
            return
        answers, start = job(pa.concat_arrays(gathered)), 0
        for batch in gathered:
            yield answers.slice(start, len(batch))
            start += len(batch)
