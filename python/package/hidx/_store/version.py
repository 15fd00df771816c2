"""One version of an index in a store, and sound local copies of its files."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

from .. import _hidx
from .._errors import CorruptError, FormatError, GoneError
from .cache import Cache, name_for
from .client import Store
from .transfer import Check, Progress

# Downloads of one file, before damage is put down to the store.
_ATTEMPTS = 3
# More than any manifest has.
_MANIFEST_LIMIT = 16 << 20
_DAMAGE = CorruptError, FormatError


@dataclass(frozen=True)
class Version:
    """A manifest in the directory `store`, or the header of the frozen file `store`.

    Either one determines all of the content. A frozen file counts as one shard.
    """

    store: Store
    head: bytes = field(repr=False)
    # Of a frozen file; None for a sharded index.
    size: int | None

    @cached_property
    def generation(self) -> _hidx.Generation | None:
        label = self.store.label(_hidx.MANIFEST)
        return _hidx.Generation(self.head, label) if self.size is None else None

    @cached_property
    def files(self) -> list[tuple[str, int]]:
        """The name and size of each shard."""
        return self.generation.files() if self.generation else [("", self.size or 0)]

    @cached_property
    def plan(self) -> _hidx.ShardPlan:
        return self.generation.plan if self.generation else _hidx.ShardPlan(1, 0)

    def __reduce__(self) -> tuple[object, ...]:
        return Version, (self.store, self.head, self.size)

    def cache_name(self, shard: int) -> str:
        return name_for(self.store.identity, self.files[shard][0] or self.head)

    def reader(self) -> _hidx.Reader:
        """Return a reader that has no shard yet."""
        return self.generation.open(self.store.label()) if self.generation else _hidx.Reader()

    def attach(self, reader: _hidx.Reader, shard: int, copy: int) -> None:
        """Have `reader` map `copy`, if its header and its size are those of the shard."""
        if self.generation:
            reader._attach(shard, _path(copy))
        elif os.pread(copy, len(self.head), 0) == self.head:
            reader._open(_path(copy))
        else:
            raise CorruptError("its header has changed")

    @contextmanager
    def copy(self, shard: int, progress: Progress, check: Check, *, whole: bool) -> Iterator[int]:
        """Give a descriptor of the shard's copy in the cache, which is downloaded if need be.

        A download is checked in full, and so is an older copy if `whole` is set. Otherwise its
        blocks are checked as they are read.
        """
        name, size = self.cache_name(shard), self.files[shard][1]
        downloaded = 0

        def advance(count: int) -> None:
            nonlocal downloaded
            downloaded += count
            check()
            progress.advance(count)

        def fill(out: int) -> None:
            self._download(shard, out, advance)

        with Cache() as cache:
            for attempts_left in reversed(range(_ATTEMPTS)):
                copy = cache.fetch(name, size, fill, lambda: advance(0))
                try:
                    try:
                        self._check(shard, copy, whole=whole and not downloaded)
                    except _DAMAGE:
                        cache.discard(name, copy)
                        if attempts_left:
                            continue
                        raise
                    yield copy
                    return
                finally:
                    os.close(copy)

    def verify(self) -> list[str]:
        """Check what the store has now, whatever is in the cache."""
        warnings = []
        with Progress(self.store.label(), sum(size for _, size in self.files)) as progress:
            for shard, (name, _) in enumerate(self.files):
                with tempfile.TemporaryFile() as file:
                    self._download(shard, file.fileno(), progress.advance)
                    try:
                        warnings += _hidx.verify(_path(file.fileno()))
                    except CorruptError as error:
                        raise self._damage(name, file.fileno(), error) from None
        return warnings

    def _check(self, shard: int, copy: int, *, whole: bool) -> None:
        self.attach(self.reader(), shard, copy)
        if whole:
            _hidx.Reader()._open(_path(copy), preload=True)

    def _download(self, shard: int, out: int, advance: Callable[[int], None]) -> None:
        name, size = self.files[shard]
        for _ in range(_ATTEMPTS):
            try:
                if self.store.download(name, out, size, advance):
                    return self._check(shard, out, whole=True)
                damage = CorruptError(f"{self.store.label(name)} does not have its {size} bytes")
            except FileNotFoundError:
                raise self._gone(name) from None
            except _DAMAGE as error:
                damage = self._damage(name, out, error)
            if not self.generation and self.store.read("", len(self.head)) != (self.head, size):
                raise self._gone(name)
        raise damage

    def _damage(self, name: str, copy: int, error: Exception) -> CorruptError:
        label = self.store.label(name)
        return CorruptError(f"a download failed its check: {error}".replace(_path(copy), label))

    def _gone(self, name: str) -> GoneError:
        reason = (
            "The shard is missing. If the index was replaced, open it again; a larger keep="
            " keeps earlier generations longer"
            if self.generation
            else "The file was replaced or removed while in use; open it again. Only an index"
            " with shards= keeps earlier generations"
        )
        return GoneError(errno.ENOENT, reason, self.store.label(name))


def current(store: Store) -> Version:
    """Return the version that is published now."""
    try:
        return Version(store, read_manifest(store, _hidx.MANIFEST), None)
    except (FileNotFoundError, PermissionError) as error:
        # To those who may not list a bucket, S3 denies what is missing.
        denied = error if isinstance(error, PermissionError) else None
    try:
        head, size = store.read("", _hidx.HEADER_LEN)
    except FileNotFoundError:
        missing = FileNotFoundError(errno.ENOENT, "No index in the store", store.label())
        raise denied or missing from None
    kind = _hidx.kind_of(head, store.label())
    if kind == "live":
        raise ValueError(f"{store.label()} is a live index, which needs a local path; freeze it")
    if kind == "sharded":
        directory, name = store.parent()
        return Version(directory, read_manifest(directory, name), None)
    return Version(store, head, size)


def read_manifest(store: Store, name: str) -> bytes:
    """Return an intact manifest. One that is replaced while it is read may come cut short."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        data = store.read(name, _MANIFEST_LIMIT)[0]
        try:
            _hidx.Generation(data, store.label(name))
            break
        except _DAMAGE:
            if not attempts_left:
                raise
    return data


def _path(descriptor: int) -> str:
    """Name an open file, even one that has been evicted since."""
    return f"/dev/fd/{descriptor}"
