"""The everyday calls of diskcache's `Cache`, on a bounded map of a `SharedIndex`."""

from __future__ import annotations

import io
import os
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from pickle import dumps, loads
from typing import TYPE_CHECKING, Any, BinaryIO, ParamSpec, TypeVar

from .. import _hidx
from .._errors import Error, WaitError
from .._mappings.index import Map
from .._mappings.shared import SharedIndex, _snapshot
from . import keys
from .keys import argument, encode

if TYPE_CHECKING:
    from typing_extensions import Self

    from .._hidx import _Path

_P = ParamSpec("_P")
_T = TypeVar("_T")

Timeout = WaitError

_FILE = "cache.hidx"
_MAP = "cache"
_SIZE_LIMIT = 1 << 30
# What an entry counts as besides its key and its value.
_ENTRY_BYTES = 64
_ABSENT: Any = object()
# These only tune how diskcache stores.
_TUNING = "sqlite_", "disk_", "cull_limit", "tag_index"
# A stored value is a pickle. After this byte, it is one of (tag, key, the value's pickle).
_WRAPPED = b"W"


class Cache:
    """Any picklable values, for any number of threads and processes, in `directory`.

    Once they take `size_limit` bytes, those that were written longest ago make room. The limit
    is stored, and is 1 GiB for a new cache. A write waits up to `timeout` seconds for its turn,
    or with `retry` for ever. It survives a kill, but perhaps not a power cut.
    """

    __module__ = "hidx"

    def __init__(
        self,
        directory: _Path | None = None,
        timeout: float = 60,
        *,
        size_limit: float | None = None,
        **settings: Any,
    ) -> None:
        for name, setting in settings.items():
            _check_setting(name, setting)
        if directory is None:
            directory = tempfile.mkdtemp(prefix="hidx-")
        path = os.path.expandvars(os.path.expanduser(os.fsdecode(directory)))
        self.directory, self.timeout = os.path.abspath(path), timeout
        self._sync = str(settings.get("sqlite_synchronous")).lower() in ("2", "3", "full", "extra")
        self._open(size_limit)

    def _open(self, size_limit: float | None = None) -> None:
        os.makedirs(self.directory, mode=0o700, exist_ok=True)
        path, store = os.path.join(self.directory, _FILE), SharedIndex.__new__(SharedIndex)
        store._open(path, sync=self._sync, timeout=self.timeout, mode=0o600)
        # Of the file that is open, which its name may no longer lead to.
        if (found := store._owner()) is not None:
            if found[0] != os.geteuid() or found[1] & 0o022:
                raise PermissionError(
                    f"{path!r} can be written by another user, who could make this program run "
                    "any code; remove it, or if you trust it, take it over with chown and chmod 600"
                )
            if found[1] & 0o077:
                os.chmod(path, 0o600)
        self._store = store
        self._map: Map = store.map(_MAP, key_type="cache key", value_type="pickle", raw=True)
        if size_limit is not None:
            self.size_limit = size_limit
        elif self.size_limit == float("inf"):
            # Another process may be about to set one.
            with self.transact():
                if self.size_limit == float("inf"):
                    self.size_limit = _SIZE_LIMIT

    @property
    def size_limit(self) -> float:
        """The most bytes that the entries take, each with 64 more. The file can be larger."""
        return self._map.maps()[_MAP]["max_bytes"] or float("inf")

    @size_limit.setter
    def size_limit(self, limit: float) -> None:
        self._store.map(_MAP, raw=True, max_bytes=int(min(max(limit, 1), 1 << 62)))

    def get(
        self,
        key: Any,
        default: Any = None,
        read: bool = False,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Return the value of `key`, or `default`. With `read`, bytes come as a file.

        With `expire_time` or `tag`, it returns a tuple that has those too. It never waits.
        """
        if expire_time or tag or read:
            entry = _entry(_snapshot(self._map), encode(key))
            return _answer(*entry, default, read, expire_time, tag)
        stored = self._map.get(encode(key))
        if stored is None:
            return default
        return loads(stored if stored[0] == 0x80 else _unwrap(stored)[2])

    def set(
        self,
        key: Any,
        value: Any,
        expire: float | None = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = False,
    ) -> bool:
        """Store a value, for `expire` seconds if that is given. With `read`, it is a file's bytes.

        Return whether it was stored, which one that is larger than the cache is not.
        """
        name = encode(key)
        stored = _wrap(name, key, value.read() if read else value, tag)
        try:
            self._turn(retry, self._map.set, name, stored, _ttl(expire))
        except ValueError:
            if self._fits(name, stored):
                raise
            self.delete(key, retry)
            return False
        return True

    def add(
        self,
        key: Any,
        value: Any,
        expire: float | None = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = False,
    ) -> bool:
        """`set` a key unless it is there, in one step. Return whether it did."""
        name = encode(key)
        stored = _wrap(name, key, value.read() if read else value, tag)
        try:
            return self._turn(retry, self._map._swap, name, None, stored, _ttl(expire))
        except ValueError:
            if self._fits(name, stored):
                raise
            return False

    def _turn(self, retry: bool, write: Callable[..., _T], *args: Any) -> _T:
        while True:
            try:
                return write(*args)
            except WaitError:
                if not retry:
                    raise
            except (Error, FileNotFoundError):
                if os.path.exists(os.path.join(self.directory, _FILE)):
                    raise
                # Somebody has emptied the cache by removing it. Open handles go on with a new file.
                Cache(self.directory, self.timeout, size_limit=self.size_limit)

    def _fits(self, name: bytes, stored: bytes) -> bool:
        return len(name) + len(stored) + _ENTRY_BYTES <= self.size_limit

    def incr(self, key: Any, delta: Any = 1, default: Any = 0, retry: bool = False) -> Any:
        """Add to a value in one step, and return the sum. The key keeps its expiry and its tag.

        An absent key starts from `default`, or with None raises `KeyError`.
        """
        name = encode(key)
        # It tries again and holds no turn, so that an exception leaves a `transact` block usable.
        while True:
            if (old := self._map.get(name)) is None and default is None:
                raise KeyError(key)
            tag, _, pickled = (None, None, None) if old is None else _unwrap(old)
            total = (default if pickled is None else loads(pickled)) + delta
            if self._turn(retry, self._map._swap, name, old, _wrap(name, key, total, tag)):
                return total

    def decr(self, key: Any, delta: Any = 1, default: Any = 0, retry: bool = False) -> Any:
        """`incr` by minus `delta`."""
        return self.incr(key, -delta, default, retry)

    def touch(self, key: Any, expire: float | None = None, retry: bool = False) -> bool:
        """Have a key expire in so many seconds, or with None never. Return whether it is there."""
        return self._turn(retry, self._map.set_ttl, encode(key), _ttl(expire))

    def pop(
        self,
        key: Any,
        default: Any = None,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Remove a key in one step, and return what `get` would have."""
        name = encode(key)
        while True:
            old, ends = _entry(self._map, name)
            answer = _answer(old, ends, default, False, expire_time, tag)
            if old is None or self._turn(retry, self._map._swap, name, old, None):
                return answer

    def delete(self, key: Any, retry: bool = False) -> bool:
        """Remove a key, and return whether it was there."""
        try:
            self._turn(retry, self._map.__delitem__, encode(key))
        except KeyError:
            return False
        return True

    def expire(self, now: float | None = None, retry: bool = False) -> int:
        """Remove what has expired, or will have by the time `now`, and return how many."""
        count = self._turn(retry, self._map.remove_expired)
        if now is None:
            return count
        return count + self._remove(retry, lambda _, ends: ends is not None and ends <= now)

    def evict(self, tag: Any, retry: bool = False) -> int:
        """Remove the entries that have this tag, and return how many. It reads them all."""
        return self._remove(retry, lambda it, _: tag is not None and _unwrap(it)[0] == tag)

    def _remove(self, retry: bool, matches: Callable[[bytes, float | None], bool]) -> int:
        def is_due(entries: Map | _hidx.Reader, name: bytes) -> bool:
            stored, ends = _entry(entries, name)
            return stored is not None and matches(stored, ends)

        # Other writers wait only for those that are removed.
        state = _snapshot(self._map)
        due = [name for name in state if is_due(state, name)]
        with self.transact(retry):
            due = [name for name in due if is_due(self._map, name)]
            for name in due:
                self._map.pop(name, None)
        return len(due)

    def clear(self, retry: bool = False) -> int:
        """Remove all entries, and return how many."""
        with self.transact(retry):
            count = len(self._map)
            self._map.clear()
        return count

    @contextmanager
    def transact(self, retry: bool = False) -> Iterator[None]:
        """Make the calls of a `with` block one step, which is undone if it raises."""
        with ExitStack() as block:
            self._turn(retry, block.enter_context, self._store.transaction())
            yield

    def memoize(
        self,
        name: str | None = None,
        typed: bool = False,
        expire: float | None = None,
        tag: Any = None,
        ignore: Collection[int | str] = (),
    ) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
        """Return a decorator that keeps a function's results by its `name` and its arguments.

        With `typed`, 1 and 1.0 are different arguments. `ignore` has the places and names of those
        that do not count. The function's `__cache_key__` gives the key of a call.
        """
        if callable(name):
            raise TypeError("write @cache.memoize(), with the brackets")

        def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
            label = f"{function.__module__}.{function.__qualname__}" if name is None else name

            def key_of(*args: Any, **kwargs: Any) -> tuple[Any, ...]:
                places = [*enumerate(args), *sorted(kwargs.items())]
                return label, *(
                    part
                    for at, it in places
                    if at not in ignore
                    for part in (at, argument(it, typed))
                )

            @wraps(function)
            def cached(*args: _P.args, **kwargs: _P.kwargs) -> _T:
                key = key_of(*args, **kwargs)
                result: _T = self.get(key, _ABSENT)
                if result is _ABSENT:
                    result = function(*args, **kwargs)
                    if expire is None or expire > 0:
                        self.set(key, result, expire, tag=tag, retry=True)
                return result

            cached.__cache_key__ = key_of  # type: ignore[attr-defined]
            return cached

        return decorate

    def read(self, key: Any, retry: bool = False) -> BinaryIO:
        """Return the bytes of a key as a file."""
        return io.BytesIO(self[key])

    def volume(self) -> int:
        """Return the size of the file."""
        return int(self._map.stats()["file_bytes"])

    def close(self) -> None:
        """Do nothing: as in diskcache, it stays usable. Its file closes with the object."""

    def __getitem__(self, key: Any) -> Any:
        if (value := self.get(key, _ABSENT)) is _ABSENT:
            raise KeyError(key)
        return value

    def __setitem__(self, key: Any, value: Any) -> None:
        self.set(key, value, retry=True)

    def __delitem__(self, key: Any) -> None:
        if not self.delete(key, retry=True):
            raise KeyError(key)

    def __contains__(self, key: Any) -> bool:
        return encode(key) in self._map

    def __len__(self) -> int:
        return len(self._map)

    def iterkeys(self) -> Iterator[Any]:
        """Go over the keys, in no order."""
        return iter(self)

    def __iter__(self) -> Iterator[Any]:
        for name, stored in self._map.items():
            yield loads(_unwrap(stored)[1]) if name.startswith(keys.DIGEST) else keys.decode(name)

    # There is no order to reverse.
    __reversed__ = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {name: it for name, it in vars(self).items() if name not in ("_store", "_map")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open()

    def __repr__(self) -> str:
        return f"hidx.Cache({self.directory!r})"


def _check_setting(name: str, setting: Any) -> None:
    is_as_ours = {"eviction_policy": setting == "least-recently-stored", "statistics": not setting}
    if not (name.startswith(_TUNING) or is_as_ours.get(name)):
        raise TypeError(
            f"Cache has no setting {name}={setting!r}; it keeps no statistics, and evicts the "
            "entries that were stored longest ago once they pass size_limit"
        )


def _ttl(expire: float | None) -> float | None:
    return 0 if isinstance(expire, int | float) and expire < 0 else expire


def _wrap(name: bytes, key: Any, value: Any, tag: Any) -> bytes:
    pickled = dumps(value, 5)
    if tag is None and name[:1] != keys.DIGEST:
        return pickled
    # The key is pickled apart, so that a `get` does not rebuild it.
    return _WRAPPED + dumps((tag, dumps(key, 5), pickled), 5)


def _unwrap(stored: bytes) -> Any:
    return loads(stored[1:]) if stored.startswith(_WRAPPED) else (None, b"", stored)


def _entry(entries: Map | _hidx.Reader, name: bytes) -> tuple[bytes | None, float | None]:
    """Return what is stored for a key, and when it expires."""
    with suppress(KeyError):
        stored, deadline = entries[name], entries.deadline(name)
        return stored, deadline.timestamp() if deadline else None
    return None, None


def _answer(
    stored: bytes | None, ends: float | None, default: Any, read: bool, expire_time: bool, tag: bool
) -> Any:
    found, value = None, default
    if stored is not None:
        found, _, pickled = _unwrap(stored)
        value = loads(pickled)
        value = io.BytesIO(value) if read and isinstance(value, bytes) else value
    more = [ends] * bool(expire_time) + [found] * bool(tag)
    return (value, *more) if more else value
