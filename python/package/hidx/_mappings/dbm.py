"""`hidx.open`: an index behind the interface of the `dbm` modules."""

from __future__ import annotations

import errno
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar, cast

from .. import _hidx
from .._errors import Error, LockedError, WaitError, warn
from .index import Index
from .reader import Reader

if TYPE_CHECKING:
    from typing_extensions import Self

    from .._hidx import _Data, _Path, _Time

_T = TypeVar("_T")

# A commit is due after this much was written, or this long after the last one.
_COMMIT_BYTES = 1 << 20
_COMMIT_SECONDS = 1.0

_SHELF_ITERATION = "shelve", "__iter__"

error = (Error, OSError)


class UsageError(Error, OSError, ValueError):
    """A closed or read-only database, or a bad flag. The `dbm` modules differ in the class."""


class BusyError(LockedError, BlockingIOError):
    """Another writer has the database. Users of `dbm.gnu` look for EAGAIN."""


def open(
    path: _Path,
    flag: str = "r",
    mode: int = 0o666,
    *,
    wait: bool = False,
    timeout: _Time | None = None,
) -> Database:
    """Open an index as `dbm.open` opens a database.

    `flag` is "r" to read, "w" to write too, "c" to create it if it is missing, or "n" to start
    empty. A new file gets `mode`, less the umask. `wait` and `timeout` are those of `Index`.
    """
    if flag == "rw":  # As `dbm.ndbm` spells it.
        flag = "w"
    if not re.fullmatch("[rwcn][fsu]*", flag):
        raise UsageError(f"Flag must be one of 'r', 'w', 'c', or 'n', not {flag!r}")
    if flag[0] != "n" and not os.path.exists(path):
        _warn_of_old_files(path)
    if flag[0] == "r":
        return Database(Reader(path), synchronous=False)
    index = Index.__new__(Index)
    try:
        _hidx.Index._open(
            index,
            path,
            create=flag[0] != "w",
            truncate=flag[0] == "n",
            mode=mode,
            wait=wait,
            timeout=timeout,
        )
    except WaitError:
        raise
    except LockedError:
        raise BusyError(errno.EAGAIN, "locked by another writer", os.fspath(path)) from None
    return Database(index, synchronous="s" in flag)


def _warn_of_old_files(path: _Path) -> None:
    """Some `dbm` modules add suffixes, so their data would seem to have vanished."""
    name = os.fsdecode(path)
    for old in (f"{name}.dat", f"{name}.pag", f"{name}.db"):
        if os.path.exists(old) and (old.endswith(".db") or os.path.exists(f"{name}.dir")):
            warn(f"hidx does not read {old!r}; if dbm or shelve wrote it, copy its records over")


class Database(MutableMapping[bytes, bytes]):
    """What `hidx.open` returns. It commits by itself, and on `sync` and `close`."""

    def __init__(self, index: Index | Reader, *, synchronous: bool) -> None:
        self._index: Index | Reader | None = index
        self._synchronous = synchronous
        self._committed_at = time.monotonic()
        self._overdue = False
        self._first: bytes | None = None
        self._successors: dict[Any, bytes] | None = None

    def _readable(self) -> Index | Reader:
        if (index := self._index) is None:
            raise UsageError("DBM object has already been closed")
        return index

    def _writable(self) -> Index:
        index = self._readable()
        if not isinstance(index, Index):
            raise UsageError("The database is opened for reading only")
        return index

    def _change(self, change: Callable[..., _T], *args: object) -> _T:
        """A change that raises was not made, so that it is safe to try again."""
        index = self._writable()
        if self._synchronous:
            with index.transaction():
                return change(index, *args)
        if self._overdue or index._pending_bytes() >= _COMMIT_BYTES:
            self.sync()
        result = change(index, *args)
        if time.monotonic() - self._committed_at >= _COMMIT_SECONDS:
            # This change stays pending. If the failure lasts, the next one reports it.
            self._overdue = True
            with suppress(*error):
                self.sync()
        return result

    def __getitem__(self, key: _Data) -> Any:
        return self._readable()[key]

    def __contains__(self, key: object) -> bool:
        return key in self._readable()

    def __len__(self) -> int:
        return len(self._readable())

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._readable())

    def __setitem__(self, key: _Data, value: _Data) -> None:
        self._change(Index.__setitem__, key, value)

    def __delitem__(self, key: _Data) -> None:
        self._change(Index.__delitem__, key)

    def get(self, key: _Data, default: Any = None) -> Any:
        return self._readable().get(key, default)

    def setdefault(self, key: _Data, default: _Data = b"") -> Any:
        found = self._readable().get(key)
        return self._change(Index.setdefault, key, default) if found is None else found

    def popitem(self) -> tuple[bytes, bytes]:
        return self._change(Index.popitem)

    def clear(self) -> None:
        with self._writable().transaction() as index:
            index.clear()

    def keys(self) -> list[bytes]:  # type: ignore[override]
        # A standard shelf only iterates over the result, and asks anew for each key that it pops.
        caller = sys._getframe().f_back
        if caller and (caller.f_globals.get("__name__"), caller.f_code.co_name) == _SHELF_ITERATION:
            return cast("list[bytes]", iter(self))
        return list(self)

    def items(self) -> list[tuple[bytes, bytes]]:  # type: ignore[override]
        return list(self._readable().items())

    def firstkey(self) -> bytes | None:
        """Start a walk over the keys, as in `dbm.gnu`."""
        index = self._readable()
        self._first = self._successors = None
        with suppress(KeyError, StopIteration):
            self._first = index._next_key() if isinstance(index, Index) else next(iter(index))
        return self._first

    def nextkey(self, key: bytes | str) -> bytes | None:
        """Return the key that follows `key` in the walk, or None after the last."""
        index = self._readable()
        if self._successors is None:
            first = [] if self._first is None else [self._first]
            self._successors = dict(pairwise(dict.fromkeys([*first, *index])))
        if index._lens().key_decoder is None:
            key = key.encode() if isinstance(key, str) else bytes(key)
        found = self._successors.get(key)
        while found is not None and found not in index:
            found = self._successors.get(found)
        return found

    def reorganize(self) -> None:
        """Commit, and give back the space of removed and replaced records."""
        self._writable().compact()

    def sync(self) -> None:
        """Commit. A shelf calls this whatever the flag."""
        if isinstance(index := self._index, Index):
            index.commit()
            self._committed_at, self._overdue = time.monotonic(), False

    def close(self) -> None:
        """Commit and release the file. Closing again does nothing."""
        self._successors = None
        if (index := self._index) is not None:
            try:
                index.close()
            finally:
                # One whose file is gone stays open the first time, so that it can be copied.
                self._index = index if isinstance(index, Index) and index._is_open() else None

    def __enter__(self) -> Self:
        self._readable()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
