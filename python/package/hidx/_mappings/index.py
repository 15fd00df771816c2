"""`hidx.Index`, and the maps and transactions of any writer.

The native helpers are called through their class, so that subclasses are free to use their names.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, ItemsView, Iterator, Mapping, MutableMapping, ValuesView
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from inspect import isasyncgenfunction, iscoroutinefunction, isgeneratorfunction
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from .. import _hidx
from .._types import ask

if TYPE_CHECKING:
    from typing_extensions import Self

    from .._hidx import _Path, _Time

_P = ParamSpec("_P")
_T = TypeVar("_T")
_LAST_COPY = "_hidx_last_copy"
_REQUIRED = object()
_AS_IT_IS: Any = object()


class _Map(_hidx.Map, MutableMapping[Any, Any]):
    """What an index, its maps and its transactions have in common."""

    def map(
        self,
        name: str,
        *,
        key_type: str | None = None,
        value_type: str | None = None,
        max_bytes: int | None = _AS_IT_IS,
        raw: bool = False,
    ) -> Map:
        """Return the map of this name, which is made if it is missing.

        An empty map records the types, such as "u64" or "msgpack", and any other must have them.
        `max_bytes` makes it a cache of that size, for all its users, and None ends that. With
        `raw`, its calls take and give the stored bytes.
        """
        if max_bytes not in (_AS_IT_IS, None) and not 0 < operator.index(max_bytes or 0) < 1 << 64:
            raise ValueError("max_bytes is a number of bytes above 0, or None")
        lens = _hidx.Map._open_map(self, ask(name, key_type, value_type, raw))
        found = _Map._class_of_maps(self)(self, lens)
        if max_bytes is not _AS_IT_IS and max_bytes != found.maps()[name]["max_bytes"]:
            _hidx.Map._bound(found, max_bytes)
        return found

    def set_types(self, name: str, key_type: str, value_type: str) -> Map:
        """Have a map record other types, and return it with them. Nothing is converted."""
        lens = _hidx.Map._open_map(self, ask(name, key_type, value_type), retypes=True)
        return _Map._class_of_maps(self)(self, lens)

    def _class_of_maps(self) -> type[Map]:
        from .shared import SharedMap, _Shared

        return SharedMap if isinstance(self, _Shared) else Map

    def setdefault(self, key: Any, default: Any = b"") -> Any:
        if _has_own_items(self):
            if key not in self:
                self[key] = default
            return self[key]
        return _hidx.Map._setdefault(self, key, default)

    def pop(self, key: Any, default: object = _REQUIRED) -> Any:
        try:
            if _has_own_items(self):
                value = self[key]
                del self[key]
                return value
            return _hidx.Map._pop(self, key)
        except KeyError:
            if default is _REQUIRED:
                raise
            return default

    def popitem(self) -> tuple[Any, Any]:
        if _has_own_items(self):
            key = _hidx.Map._next_key(self)
            return key, self.pop(key)
        return _hidx.Map._popitem(self)

    def clear(self) -> None:
        if not _has_own_items(self):
            return _hidx.Map._clear(self)
        for key in self:
            del self[key]

    def items(self) -> ItemsView[Any, Any]:
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        return _Values(self)

    def __iter__(self) -> Iterator[Any]:
        keys, decode = _iterate(self), _hidx.Map._lens(self).key_decoder
        return map(decode, keys) if decode else keys


class Map(_Map):
    """One map of an index, from its `map`. It has the calls of a mapping, and is committed with
    the index.
    """

    __module__ = "hidx"

    def __init__(self, index: _Map, lens: _hidx._Lens) -> None:
        self._index: _Map = index._index if isinstance(index, Map) else index
        self.name = lens.asked[0]

    def transaction(self) -> Transaction:
        """Begin a transaction of the index, which yields this map. Its other maps join it too."""
        return Transaction(self)

    def __repr__(self) -> str:
        return f"{self._index!r}.map({self.name!r})"


class Index(_hidx.Index, _Map):
    """A writer that has a live file to itself. The file is created if it is missing.

    Changes show through this object at once, and reach the disk and readers on `commit` or
    `close`. As with `dbm`, leaving a `with` block keeps them even after an exception; use
    `transaction` for all or nothing. `wait=True` waits for another writer to close. `timeout`
    limits that wait, and that for another thread's transaction.
    """

    __module__ = "hidx"

    def __init__(
        self,
        path: _Path,
        *,
        create: bool = True,
        capacity: int | None = None,
        seed: int | None = None,
        sync: bool = True,
        wait: bool = False,
        timeout: _Time | None = None,
    ) -> None:
        _hidx.Index._open(
            self,
            path,
            create=create,
            capacity=capacity,
            seed=seed,
            sync=sync,
            wait=wait,
            timeout=timeout,
        )

    @cached_property
    def path(self) -> Path:
        """The absolute path of the index."""
        return _hidx.Map._path(self)

    def transaction(self) -> Transaction:
        """Commit what is pending, then commit the block, or roll it back if anything fails.

        Any thread may use the mapping that it yields. The block's own calls on this index join it
        too, while others see the last commit, and wait to write.
        """
        return Transaction(self)

    def sync(self) -> None:
        """`commit`, under the name that `dbm` and `shelve` use."""
        self.commit()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"hidx.Index({str(_hidx.Map._path(self))!r})"


@dataclass
class _Copy:
    """The keys at one moment, of which those before `start` have gone."""

    additions: int
    removals: int
    keys: list[bytes]
    start: int = 0


def _iterate(index: _Map) -> Iterator[bytes]:
    """Go over a copy of the keys, without those that go meanwhile.

    A shelf empties itself by asking for the first key again and again. So while keys only go,
    one copy serves until half of it has gone.
    """
    additions, removals = _hidx.Map._changes(index)
    copy = vars(index).get(_LAST_COPY) or _Copy(-1, -1, [])
    is_draining = copy.additions == additions and copy.removals != removals
    if not (is_draining and 0 < len(copy.keys) < 2 * _hidx.Map.__len__(index)):
        keys, removals = _hidx.Map._keys(index)
        copy = _Copy(additions, removals, keys)
        vars(index)[_LAST_COPY] = copy if is_draining else _Copy(additions, removals, [])
    keys, start = copy.keys, copy.start
    is_there = partial(_hidx.Map._still_has, index, copy.removals)
    while start < len(keys) and not is_there(keys[start]):
        start += 1
    copy.start = start
    return filter(is_there, map(keys.__getitem__, range(start, len(keys))) if start else keys)


def _has_own_items(index: _Map) -> bool:
    """Say whether a subclass overrides `[]`, which a call that is one native step would bypass."""
    cls = type(index)
    return cls not in (Index, Map, Transaction) and any(
        getattr(cls, name) is not getattr(_Map, name)
        for name in ("__getitem__", "__setitem__", "__delitem__")
    )


class Transaction(_hidx.Transaction, _Map):
    """Changes to an index that are all or nothing. `transaction()` gives one.

    It is a `with` block or a decorator, and within the block a mapping that threads may share.
    """

    __module__ = "hidx"

    def __init__(self, index: _hidx.Map) -> None:
        self._index = index

    def __call__(self, function: Callable[_P, _T]) -> Callable[_P, _T]:
        if isgeneratorfunction(function) or isasyncgenfunction(function):
            raise TypeError("a generator runs after its call; put a `with` block inside it")
        if iscoroutinefunction(function):

            @wraps(function)
            async def awaiting(*args: Any, **kwargs: Any) -> Any:
                with Transaction(self._index):
                    return await function(*args, **kwargs)

            return cast("Callable[_P, _T]", awaiting)

        @wraps(function)
        def in_transaction(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            with Transaction(self._index):
                return function(*args, **kwargs)

        return in_transaction


def _present_items(mapping: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """Pass over a key that another thread removes just before its value is read."""
    for key in mapping:
        try:
            value = mapping[key]
        except KeyError:
            continue
        yield key, value


class _Items(ItemsView[Any, Any]):
    _mapping: _Map

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return _present_items(self._mapping)


class _Values(ValuesView[Any]):
    _mapping: _Map

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in _present_items(self._mapping))
