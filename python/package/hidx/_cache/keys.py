"""The bytes of a cache's keys. Equal keys get equal bytes, in every process.

A pickle would not do: it tells 1 from 1.0, follows a set's order, and notes which of two equal
strings are one object.
"""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Callable, Iterable, Mapping
from collections.abc import Set as AnySet
from copyreg import dispatch_table
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from hashlib import blake2b
from pathlib import PurePath
from types import BuiltinFunctionType, FunctionType
from typing import Any
from uuid import UUID

# Longer keys are stored by their digest.
_LONGEST = 250
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
DIGEST = b"#"
_STR, _INT, _TUPLE = str.__eq__, int.__eq__, tuple.__eq__
_BYTES = bytes.__eq__, bytearray.__eq__
_NUMBERS = float.__eq__, Decimal.__eq__, Fraction.__eq__
_NUMPY_SCALARS = "int", "uint", "float16", "float32", "float64", "bool", "str_", "bytes_"
# The objects of one key that have been met, by their `id`. One that is being spelled has no bytes.
_Seen = dict[int, tuple[Any, bytes]]


def encode(key: Any) -> bytes:
    """Return what `decode` makes an equal key of, or else a digest."""
    if type(key) is str and len(key) < _LONGEST:
        return b"s" + key.encode("utf-8", "surrogatepass")
    try:
        spelled = b"b" + key if type(key) is bytes else _spell(key, {})
    except RecursionError:
        spelled = b"p" + pickle.dumps(key, 5)
    if spelled[0] in b"sbi" and len(key if isinstance(key, str) else spelled) < _LONGEST:
        return spelled
    return _digest(spelled)


def decode(stored: bytes) -> Any:
    kind, rest = stored[:1], stored[1:]
    if kind == b"s":
        return rest.decode("utf-8", "surrogatepass")
    return int(rest, 16) if kind == b"i" else rest


def _digest(spelled: bytes) -> bytes:
    return DIGEST + blake2b(spelled, digest_size=24).digest()


def _joined(kind: bytes, parts: Iterable[bytes]) -> bytes:
    return kind + b"".join([b"%d:%b" % (len(part), part) for part in parts])


def _spell(key: Any, seen: _Seen) -> bytes:
    """A subclass goes by its base, unless it has its own idea of what is equal."""
    equal: Any = type(key).__eq__
    if equal is _STR:
        return b"s" + str.encode(key, "utf-8", "surrogatepass")
    if equal is _INT:
        return b"i%x" % key
    if equal is _TUPLE:
        return _joined(b"t", [_spell(it, seen) for it in key])
    if key is None:
        return b"n"
    if equal in _BYTES:
        return b"b" + bytes(key)
    if equal in _NUMBERS:
        return _number(key)
    return _once(key, seen, lambda: _spell_object(key, lambda it: _spell(it, seen)))


def _once(item: Any, seen: _Seen, spell: Callable[[], bytes]) -> bytes:
    if id(item) not in seen:
        seen[id(item)] = item, b""
        seen[id(item)] = item, spell()
    if not (spelled := seen[id(item)][1]):
        raise RecursionError
    return spelled


def argument(item: Any, typed: bool) -> Any:
    """Return what stands for a function's argument in a key.

    Being equal is not enough here, as a function can tell two time zones or two classes apart.
    """
    if item is None or type(item) in (str, int, bytes) or (type(item) is float and not typed):
        return item
    try:
        return (_exactly(item, {}),)
    except RecursionError:
        return (_digest(pickle.dumps(item, 5)),)


def _exactly(item: Any, seen: _Seen) -> bytes:
    cls = type(item)
    if item is None or cls in (str, int, bytes):
        return _spell(item, seen)
    if cls in (float, bool):
        return b"f%r" % item
    if _is_global(item):
        return b"g" + pickle.dumps(item, 2)

    def spell() -> bytes:
        is_plain = cls in (tuple, list, set, frozenset)
        inner = item if is_plain else item.items() if cls is dict else _reduced(item)
        parts = [_exactly(it, seen) for it in inner]
        name = cls.__name__.encode() if is_plain or cls is dict else b"o"
        return _digest(_joined(name, sorted(parts) if cls in (set, frozenset) else parts))

    return _once(item, seen, spell)


def _is_global(item: Any) -> bool:
    """Say whether it pickles as its name. That fails for what has none, such as a lambda."""
    if isinstance(item, BuiltinFunctionType):
        return isinstance(item.__reduce__(), str)
    return isinstance(item, type | FunctionType)


def _number(number: float | Decimal | Fraction) -> bytes:
    try:
        above, below = number.as_integer_ratio()
    except (OverflowError, ValueError):
        return b"f%r" % float(number)
    return b"i%x" % above if below == 1 else b"r%x/%x" % (above, below)


def _spell_object(key: Any, spell: Callable[[Any], bytes]) -> bytes:
    cls: Any = type(key)
    if cls.__eq__ is list.__eq__:
        return _digest(_joined(b"l", map(spell, key)))
    if cls.__eq__ in (set.__eq__, frozenset.__eq__, AnySet.__eq__):
        return _digest(_joined(b"S", sorted(map(spell, key))))
    if cls.__eq__ in (dict.__eq__, Mapping.__eq__):
        return _digest(_joined(b"D", sorted(map(spell, key.items()))))
    if cls is complex:
        return _joined(b"c", map(_number, [key.real, key.imag])) if key.imag else _number(key.real)
    if cls.__module__ == "numpy" and cls.__name__.startswith(_NUMPY_SCALARS):
        return spell(key.item())
    if cls is datetime:
        start = _EPOCH if key.utcoffset() is not None else _EPOCH.replace(tzinfo=None)
        return b"d%r%x" % (start is _EPOCH, (key - start) // timedelta(microseconds=1))
    if _is_global(key):
        return b"g" + pickle.dumps(key, 2)
    return _digest(_joined(b"o", map(spell, _state(key))))


def _state(key: Any) -> Iterable[Any]:
    """Return what tells an object from others: what it compares by, or else what it pickles."""
    cls: Any = type(key)
    if isinstance(key, Enum):
        return cls, key.value
    if isinstance(key, UUID | PurePath) and cls.__module__.startswith(("uuid", "pathlib")):
        return cls, str(key)
    # Only an `__eq__` that was generated for this very class is known to go by its fields.
    code = getattr(vars(cls).get("__eq__"), "__code__", None)
    if "__dataclass_fields__" in vars(cls) and code and code.co_filename == "<string>":
        return cls, *(getattr(key, it.name) for it in dataclasses.fields(key) if it.compare)
    return _reduced(key)


def _reduced(key: Any) -> Iterable[Any]:
    cls = type(key)
    reduced = dispatch_table[cls](key) if cls in dispatch_table else key.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [pickle.dumps(key, 2)]
    # Its items, if it has any, come as iterators.
    return [*reduced[:3], *(None if it is None else list(it) for it in reduced[3:5])]
