"""The types that a map may record, as Python's values. The bytes are those of Rust's codecs."""

from __future__ import annotations

import json
import operator
import re
import struct
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from . import _hidx
from ._errors import printable

_KNOWN = (
    "the types are bytes, string, u8 to u128, i8 to i128, f32, f64, arrays such as u8[16], "
    "msgpack, json and none, or several joined by commas, such as string,u32"
)
_NUMBER = re.compile(r"([ui](?:8|16|32|64|128)|f32|f64)(?:\[(0|[1-9][0-9]{0,8})\])?")
_LENGTH = struct.Struct("<I")
_MAX_DEPTH = 128


class Asked(NamedTuple):
    """What the user has said of a map."""

    name: str
    key_type: str | None = None
    value_type: str | None = None
    raw: bool = False


class _Part(NamedTuple):
    encode: Callable[[Any], bytes]
    decode: Callable[[bytes], Any]
    width: int | None = None


def ask(name: str, key_type: str | None, value_type: str | None, raw: bool = False) -> Asked:
    if not isinstance(name, str):
        raise TypeError(f"a map's name is a str, not {type(name).__name__}")
    return Asked(name, _checked(key_type, raw), _checked(value_type, raw), raw)


def _checked(name: str | None, is_raw: bool) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str):
        raise TypeError(f"give a type by its name: {_KNOWN}")
    # With bytes, the user does the encoding, and may have a name of their own for it.
    if is_raw:
        return name
    parts = [part.strip().lower() for part in name.split(",")]
    if None in map(_part, parts):
        raise ValueError(f"{name!r} is not a type; {_KNOWN}")
    return ",".join(parts)


@cache
def codec(name: str, is_key: bool) -> tuple[Callable[[Any], bytes], Callable[[bytes], Any]] | None:
    """Return how to encode and decode a type, or None if Python gets its bytes."""
    parts = [part for word in name.split(",") if (part := _part(word))]
    if len(parts) <= name.count(","):
        return None
    to_bytes, from_bytes, _ = parts[0] if len(parts) == 1 else _tuple(parts)
    has_lists = is_key and ("json" in name or "msgpack" in name)

    def encode(item: Any) -> bytes:
        try:
            return to_bytes(item)
        except (TypeError, ValueError, OverflowError, RecursionError) as cause:
            kind = TypeError if isinstance(cause, TypeError) else ValueError
            what = printable(type(item).__name__)
            raise kind(f"this {what} does not fit the map's type {name}: {cause}") from None

    def decode(stored: bytes) -> Any:
        try:
            return _hashable(from_bytes(stored)) if has_lists else from_bytes(stored)
        except (TypeError, ValueError, struct.error, RecursionError) as cause:
            raise ValueError(
                f"the stored {stored[:40]!r} does not fit the map's type {name}: {cause}; "
                "map(name, raw=True) gives the bytes"
            ) from None

    return encode, decode


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list | tuple) else key


def _part(name: str) -> _Part | None:
    if not (number := _NUMBER.fullmatch(name)):
        return _PLAIN.get(name)
    if number[2] is None:
        return _number(name)
    return _array(number[1], int(number[2]))


def _sized(stored: bytes, width: int) -> bytes:
    if len(stored) != width:
        raise ValueError(f"it has {len(stored)} bytes, and not {width}")
    return stored


def _number(name: str) -> _Part:
    width, signed = int(name[1:]) // 8, name[0] == "i"
    if name[0] == "f":
        form = struct.Struct("<f" if width == 4 else "<d")
        return _Part(lambda it: form.pack(_real(it)), lambda it: form.unpack(it)[0], width)
    return _Part(
        lambda it: operator.index(it).to_bytes(width, "little", signed=signed),
        lambda it: int.from_bytes(_sized(it, width), "little", signed=signed),
        width,
    )


def _real(item: Any) -> float:
    if not hasattr(item, "__float__"):
        raise TypeError("it takes a number")
    return float(item)


def _array(name: str, count: int) -> _Part:
    number, step = _number(name), int(name[1:]) // 8
    width = step * count

    def encode(items: Any) -> bytes:
        if len(items) != count:
            raise ValueError(f"it takes {count} numbers, not {len(items)}")
        return b"".join(map(number.encode, items))

    def decode(stored: bytes) -> Any:
        _sized(stored, width)
        if name == "u8":
            return stored
        return tuple(number.decode(stored[at : at + step]) for at in range(0, width, step))

    return _Part(encode, decode, width)


def _tuple(parts: list[_Part]) -> _Part:
    """A part of no fixed width comes after its length, unless it is the last."""
    *first, last = parts

    def encode(items: Any) -> bytes:
        if not isinstance(items, tuple | list) or len(items) != len(parts):
            raise TypeError(f"it takes a tuple of {len(parts)}")
        pieces = []
        for part, item in zip(first, items, strict=False):
            piece = part.encode(item)
            pieces += [_LENGTH.pack(len(piece)) if part.width is None else b"", piece]
        return b"".join([*pieces, last.encode(items[-1])])

    def decode(stored: bytes) -> Any:
        items, at = [], 0
        for part in first:
            if (width := part.width) is None:
                (width,), at = _LENGTH.unpack_from(stored, at), at + _LENGTH.size
            items.append(part.decode(_sized(stored[at : at + width], width)))
            at += width
        return (*items, last.decode(stored[at:]))

    return _Part(encode, decode)


def _text(item: Any) -> bytes:
    if isinstance(item, str):
        return item.encode()
    if not isinstance(item, bytes):
        raise TypeError("it takes a str")
    item.decode()
    return item


def _bytes(item: Any) -> bytes:
    return item.encode() if isinstance(item, str) else bytes(memoryview(item))


def _nothing(item: Any) -> bytes:
    if item is not None:
        raise TypeError("it takes None")
    return b""


def _no_bytes(stored: bytes) -> None:
    _sized(stored, 0)


_dumps = partial(json.dumps, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def _json(item: Any) -> bytes:
    text = _dumps(item)
    # Rust's reader stops at this depth.
    if text.count("[") + text.count("{") >= _MAX_DEPTH and _depth(item) >= _MAX_DEPTH:
        raise ValueError(f"it has {_MAX_DEPTH} or more levels of nesting")
    return text.encode()


def _depth(item: Any) -> int:
    if not isinstance(item, dict | list | tuple):
        return 0
    return 1 + max(map(_depth, item.values() if isinstance(item, dict) else item), default=0)


_PLAIN = {
    "bytes": _Part(_bytes, bytes),
    "string": _Part(_text, bytes.decode),
    "none": _Part(_nothing, _no_bytes, 0),
    "msgpack": _Part(_hidx._pack, _hidx._unpack),
    "json": _Part(_json, lambda it: json.loads(it.decode())),
}
