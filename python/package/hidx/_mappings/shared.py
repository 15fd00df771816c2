"""`hidx.SharedIndex` and its maps."""

from __future__ import annotations

from collections.abc import ItemsView, Iterator, ValuesView
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import _hidx
from .._store import locate
from .._types import Asked
from .index import Map, Transaction, _has_own_items, _Map
from .reader import Reader, _state

if TYPE_CHECKING:
    from typing_extensions import Self

    from .._hidx import _Path, _Time


class _Shared(_Map):
    """What a shared index and its maps have in common."""

    def snapshot(self) -> Reader:
        """Return the present state, for reads that must agree. No writer waits for it."""
        return _snapshot(self)

    def update(self, other: Any = (), /, **more: Any) -> None:
        """Store the pairs in one transaction."""
        with Transaction(self):
            super().update(other, **more)

    def items(self) -> ItemsView[Any, Any]:
        return super().items() if _has_own_items(self) else _Items(self)

    def values(self) -> ValuesView[Any]:
        return super().values() if _has_own_items(self) else _Values(self)

    def __iter__(self) -> Iterator[Any]:
        return iter(_snapshot(self))


class SharedMap(_Shared, Map):
    """A map of a `SharedIndex`. It works after `fork`, and pickles with the index."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen_map, (self._index, _hidx.Map._lens(self).asked)


def _reopen_map(store: SharedIndex, asked: tuple[Any, ...]) -> SharedMap:
    return SharedMap(store, _hidx.Map._lens_for(store, Asked(*asked)))


class SharedIndex(_hidx.SharedIndex, _Shared):
    """A live file for any number of threads and processes, which is created if it is missing.

    Each write is a transaction of its own: durable when it returns, and seen by all. With
    `sync=False` it survives a kill, but perhaps not a power cut. Writers take turns, and `timeout`
    limits the wait for one. It works after `fork`, and pickles as its path and attributes.
    """

    __module__ = "hidx"

    def __init__(
        self,
        path: _Path,
        *,
        create: bool = True,
        capacity: int | None = None,
        sync: bool = True,
        timeout: _Time | None = None,
    ) -> None:
        _hidx.SharedIndex._open(
            self, path, create=create, capacity=capacity, sync=sync, timeout=timeout
        )
        self.__terms = sync, timeout

    @cached_property
    def path(self) -> Path:
        """The absolute path of the index."""
        return _hidx.Map._path(self)

    def transaction(self) -> Transaction:
        """Wait for the turn, then commit the block, or roll it back if anything fails.

        Any thread may use the mapping that it yields. The block's own calls on this index join it
        too, while others see the last commit, and wait to write.
        """
        return Transaction(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (type(self), _hidx.Map._path(self), *self.__terms), _state(self)

    def __repr__(self) -> str:
        return f"hidx.SharedIndex({str(_hidx.Map._path(self))!r})"


def _reopen(cls: type[SharedIndex], path: Path, sync: bool, timeout: _Time | None) -> SharedIndex:
    store = _hidx.SharedIndex.__new__(cls)
    _hidx.SharedIndex._open(store, path, create=False, sync=sync, timeout=timeout)
    return store


def _snapshot(store: _Map) -> Reader:
    reader = _hidx.Reader.__new__(Reader)
    _hidx.Map._snapshot(store, reader, locate(_hidx.Map._path(store)))
    return reader


class _Items(ItemsView[Any, Any]):
    _mapping: _Shared

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return iter(_snapshot(self._mapping).items())


class _Values(ValuesView[Any]):
    _mapping: _Shared

    def __iter__(self) -> Iterator[Any]:
        return iter(_snapshot(self._mapping).values())
