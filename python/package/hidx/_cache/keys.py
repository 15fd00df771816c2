"""The bytes of a cache's keys. Equal keys get equal bytes, in every process.

A pickle would not do: it tells 1 from 1.0, follows a set's order, and notes which of two equal
strings are one object.
"""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Iterable, Mapping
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


def encode(key: Any) -> bytes:
    """Return what `decode` makes an equal key of, or else a digest."""
    if type(key) is str and len(key) < _LONGEST:
        return b"s" + key.encode("utf-8", "surrogatepass")
    spelled = b"b" + key if type(key) is bytes else _spell(key)
    if spelled[0] in b"sbi" and len(key if isinstance(key, str) else spelled) < _LONGEST:
        return spelled
    return DIGEST + blake2b(spelled, digest_size=24).digest()


def decode(stored: bytes) -> Any:
    kind, rest = stored[:1], stored[1:]
    if kind == b"s":
        return rest.decode("utf-8", "surrogatepass")
    return int(rest, 16) if kind == b"i" else rest


def _joined(kind: bytes, parts: Iterable[bytes]) -> bytes:
    return kind + b"".join([b"%d:%b" % (len(part), part) for part in parts])


def _spell(key: Any) -> bytes:
    if isinstance(key, str):
        return b"s" + str.encode(key, "utf-8", "surrogatepass")
    if isinstance(key, int):
        return b"i%x" % key
    if key is None:
        return b"n"
    if type(key) is tuple:
        return _joined(b"t", map(_spell, key))
    if isinstance(key, bytes | bytearray):
        return b"b" + key
    if isinstance(key, float | Decimal | Fraction):
        return _number(key)
    return _spell_object(key)


def _number(number: float | Decimal | Fraction) -> bytes:
    try:
        above, below = number.as_integer_ratio()
    except (OverflowError, ValueError):
        return b"f%r" % float(number)
    return b"i%x" % above if below == 1 else b"r%x/%x" % (above, below)


def _spell_object(key: Any) -> bytes:
    cls: Any = type(key)
    if cls.__eq__ is tuple.__eq__ or cls.__eq__ is list.__eq__:
        return _joined(b"t" if isinstance(key, tuple) else b"l", map(_spell, key))
    if isinstance(key, AnySet):
        return _joined(b"S", sorted(map(_spell, key)))
    if cls.__eq__ is dict.__eq__ or cls.__eq__ is Mapping.__eq__:
        return _joined(b"D", sorted(map(_spell, key.items())))
    if isinstance(key, complex):
        return _joined(b"c", map(_number, [key.real, key.imag])) if key.imag else _number(key.real)
    if cls.__module__ == "numpy" and cls.__name__.startswith(("int", "uint", "float", "bool")):
        return _spell(key.item()) if type(key.item()) is not cls else _number(key)
    if cls is datetime:
        start = _EPOCH if key.utcoffset() is not None else _EPOCH.replace(tzinfo=None)
        return b"d%r%x" % (start is _EPOCH, (key - start) // timedelta(microseconds=1))
    if isinstance(key, type | FunctionType) or (
        isinstance(key, BuiltinFunctionType) and isinstance(key.__reduce__(), str)
    ):
        # It fails for what a name does not identify, such as a lambda.
        return b"g" + pickle.dumps(key, 2)
    return _joined(b"o", map(_spell, _state(key)))


def _state(key: Any) -> Iterable[Any]:
    """Return what tells an object from others: what it compares by, or else what it pickles."""
    cls = type(key)
    if isinstance(key, Enum):
        return cls, key.value
    if isinstance(key, UUID | PurePath):
        return cls, str(key)
    if dataclasses.is_dataclass(cls) and cls.__dataclass_params__.eq:  # type: ignore[attr-defined]
        return cls, *(getattr(key, it.name) for it in dataclasses.fields(key) if it.compare)
    reduced = dispatch_table[cls](key) if cls in dispatch_table else key.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [pickle.dumps(key, 2)]
    # Its items, if it has any, come as iterators.
    return [*reduced[:3], *(None if it is None else list(it) for it in reduced[3:5])]
