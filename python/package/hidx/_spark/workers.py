"""How Spark's tasks open an index: as it is now, or as it was when the driver looked."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

from .. import _hidx
from .._store import Place, locate
from .driver import carry

# The most keys, and expected bytes of values, that a task gathers: for one pass over an index that
# is too large for the cache, and in order to ask compressed shards one after another.
_FOR_A_PASS = 1_000_000, 256 << 20
_FOR_GROUPING = 100_000, 16 << 20
_ONE_DICTIONARY = 17 << 16
_MAX_READERS = 8
# An open shard takes two maps, and Linux allows a process 65,530 unless it is told otherwise.
_MAX_MAPS = 25_000

# One version of each index, by name. The least recently used comes first.
readers: dict[str, tuple[bytes | None, _hidx.Reader]] = {}


def threads() -> int:
    task = TaskContext.get()
    return task.cpus() if task else 1


@dataclass(frozen=True)
class Pin:
    """One version of an index, or without a `version` whichever is there when a task starts."""

    place: Place
    plan: _hidx.ShardPlan
    version: Callable[[], bytes] | None = field(repr=False)

    @classmethod
    def of(cls, place: Place, *, follow: bool = False) -> Pin:
        """A wrong path fails here, once, and not in every task."""
        # A link may be repointed during the job. Those above it may differ between machines.
        while not follow and isinstance(path := place.path, Path) and path.is_symlink():
            path.stat()
            place = locate(path.parent / path.readlink())
        version, plan = cls(place, _hidx.ShardPlan(1), None).open()._pin()
        return cls(place, plan, carry(version, len(version)) if version and not follow else None)

    def open(self) -> _hidx.Reader:
        reader = _hidx.Reader()
        reader._open(self.place, pin=self.version and self.version())
        return reader

    def kept_open(self) -> _hidx.Reader:
        """Return the worker's reader from an earlier task, whose pages are mapped, or a new one."""
        # The name does not tell one filesystem from another.
        if self.place.filesystem is not None:
            return self.open()
        name, wanted = self.place.name, self.version and self.version()
        version, reader = readers.pop(name, (None, None))
        if reader is None or version != wanted:
            reader = self.open()
            # An idle worker must not hold on to copies that it had to fetch.
            if not reader._is_at_hand():
                return reader
        elif self.version is None:
            reader.refresh()
        readers[name] = wanted, reader
        while len(readers) > 1 and (len(readers) > _MAX_READERS or _maps() > _MAX_MAPS):
            # Not closed: a task may still be using it.
            del readers[next(iter(readers))]
        return reader


def _maps() -> int:
    return sum(2 * reader.stats()["shards"] for _, reader in readers.values())


def find(source: Pin, shuffled: bool, batches: Iterator[Any]) -> Iterator[Any]:
    """Answer each array of keys with its values."""
    reader = source.kept_open()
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
