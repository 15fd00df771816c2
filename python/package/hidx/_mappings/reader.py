"""`hidx.Reader`.

The native helpers are called through their class, so that subclasses are free to use their names.
"""

from __future__ import annotations

from collections.abc import Callable, ItemsView, Iterator, KeysView, Mapping, ValuesView
from functools import cached_property
from types import MemberDescriptorType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from .. import _hidx
from .._store import Place, locate
from .._types import Asked, ask

if TYPE_CHECKING:
    from typing_extensions import Self

    from .._hidx import _Path


_T = TypeVar("_T")


class Computed(Generic[_T]):
    """Not a property, which would keep a subclass from setting an attribute of the same name."""

    def __init__(self, get: Callable[[Any], _T], doc: str) -> None:
        self._get, self.__doc__ = get, doc

    def __get__(self, instance: object, _: object = None) -> _T:
        return self if instance is None else self._get(instance)  # type: ignore[return-value]


class Reader(_hidx.Reader, Mapping[Any, Any]):
    """A read-only view of a live file, a frozen file or a sharded directory.

    It sees one committed state until `refresh`. Threads may share it, it survives `fork`, and it
    pickles as its path and attributes. `preload=True` reads and checks the whole index up front.
    `path` may be a URL, and `filesystem` one of `pyarrow.fs` to reach it through.
    With `generation`, it reads that one of `hidx.history`, and stays with it.

    A key with several values gives its first, and comes once for each when iterating.
    """

    __module__ = "hidx"

    def __init__(
        self,
        path: _Path,
        *,
        preload: bool = False,
        filesystem: Any = None,
        generation: int | None = None,
    ) -> None:
        _hidx.Reader._open(self, locate(path, filesystem), preload, generation)

    @cached_property
    def path(self) -> Any:
        """The absolute `Path` of the index, or its URL as a `str`."""
        return _hidx.Reader._origin(self)[0].path

    metadata = Computed(
        _hidx.Reader._metadata, "The names and values that the index was built with, as a new dict."
    )
    generation = Computed(
        _hidx.Reader._generation,
        "The number of the generation that it reads, if the index is sharded.",
    )

    def map(
        self,
        name: str,
        *,
        key_type: str | None = None,
        value_type: str | None = None,
        raw: bool = False,
    ) -> Reader:
        """Return a reader of the map of this name, in the state that this one has now.

        The map must have the types that are given, unless it is the unnamed one and has recorded
        none. With `raw`, its calls take and give the stored bytes.
        """
        reader = _hidx.Reader.__new__(Reader)
        _hidx.Reader._open_beside(reader, self, ask(name, key_type, value_type, raw))
        return reader

    def keys(self) -> KeysView[Any]:
        return _Keys(self)

    def items(self) -> ItemsView[Any, Any]:
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        return _Values(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        if isinstance(other, Reader):
            return _grouped(self) == _grouped(other)
        # A plain mapping has room for what `get` gives.
        return {key: values[0] for key, values in _grouped(self).items()} == dict(other.items())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        origin = *_hidx.Reader._origin(self), _hidx.Reader._lens(self).asked
        return _reopen, (type(self), *origin), _state(self)

    def __repr__(self) -> str:
        label, name = _hidx.Reader._origin(self)[0].label, _hidx.Reader._lens(self).asked[0]
        return f"hidx.Reader({label!r})" + (f".map({name!r})" if name else "")


def _reopen(
    cls: type[Reader],
    place: Place,
    preload: bool,
    generation: int | None,
    asked: tuple[Any, ...] = ("",),
) -> Reader:
    reader = _hidx.Reader.__new__(cls)
    _hidx.Reader._open(reader, place, preload, generation, asked=Asked(*asked))
    return reader


def _state(reader: object) -> object:
    if getstate := getattr(reader, "__getstate__", None):
        return getstate()
    # Python 3.10 has no default.
    cls = type(reader)
    slots = (name for name in dir(cls) if isinstance(getattr(cls, name), MemberDescriptorType))
    filled = {name: getattr(reader, name) for name in slots if hasattr(reader, name)}
    return (vars(reader), filled) if filled else vars(reader)


def _grouped(reader: Reader) -> dict[Any, list[Any]]:
    grouped: dict[Any, list[Any]] = {}
    for key, value in reader.items():
        grouped.setdefault(key, []).append(value)
    return grouped


def _count(reader: Reader) -> int:
    stats = _hidx.Reader.stats(reader)
    return int(stats["values"]) if stats["values"] > stats["keys"] else len(reader)


class _Keys(KeysView[Any]):
    _mapping: Reader

    def __len__(self) -> int:
        return _count(self._mapping)


# The standard views would look every key up again, and so miss a key's later values.
class _Items(ItemsView[Any, Any]):
    _mapping: Reader

    def __len__(self) -> int:
        return _count(self._mapping)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return _hidx.Reader._items(self._mapping)

    def __contains__(self, item: Any) -> bool:
        key, value = item
        return super().__contains__(item) or value in _hidx.Reader.get_all(self._mapping, key)[1:]


class _Values(ValuesView[Any]):
    _mapping: Reader

    def __len__(self) -> int:
        return _count(self._mapping)

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in _hidx.Reader._items(self._mapping))

    def __contains__(self, value: object) -> bool:
        return any(value == found for found in self)
