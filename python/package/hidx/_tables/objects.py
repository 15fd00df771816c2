"""Whether a pandas column of objects fits one Arrow type.

pyarrow takes the type from the first few, and then cuts the others to fit without a word.
"""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

# The first that fits counts: a bool is an int, and a datetime a date.
_KINDS: list[tuple[Any, str]] = [
    (bool | np.bool_, "bool"),
    (np.timedelta64, "timedelta64"),
    (int | float | np.integer | np.floating, "number"),
    (str, "str"),
    (bytes | bytearray | memoryview, "bytes"),
    (dt.datetime, "datetime"),
    (dt.timedelta, "timedelta"),
    (list | tuple | set | np.ndarray, "list"),
    (dict, "dict"),
]
_NULLS = {type(None), type(pd.NA), type(pd.NaT)}


def check_alike(cells: Collection[Any]) -> None:
    """Raise `TypeError` unless all that are not null are of one kind, at every depth."""
    types = set(map(type, cells)) - _NULLS
    floats = {it for it in types if issubclass(it, float)}
    if floats and all(cell != cell for cell in cells if type(cell) in floats):
        types -= floats
    kinds = {
        next((name for base, name in _KINDS if issubclass(it, base)), it.__name__) for it in types
    }
    if len(kinds) > 1:
        raise TypeError(f"it mixes {' and '.join(sorted(kinds))}")
    # Beside an integer, pyarrow cuts these to integers.
    if len(types) > 1 and (odd := types & {np.float16, np.longdouble}):
        raise TypeError(f"it mixes {odd.pop().__name__} and other numbers")
    present = (cell for cell in cells if type(cell) in types)
    if kinds == {"list"}:
        # One item can speak for a typed array.
        lists = (it[:1] if getattr(it, "dtype", object) != object else it for it in present)  # noqa: E721
        check_alike([item for items in lists for item in items])
    elif kinds == {"dict"}:
        fields = defaultdict(list)
        for cell in present:
            for name, value in cell.items():
                fields[name].append(value)
        for values in fields.values():
            check_alike(values)
    elif kinds & {"datetime", "timedelta", "time"}:
        _check_times(list(present))


def _check_times(cells: list[Any]) -> None:
    zoned = {getattr(cell, "tzinfo", None) is not None for cell in cells}
    if len(zoned) > 1:
        raise TypeError("it mixes times with and without a zone")
    if True in zoned and isinstance(cells[0], dt.time):
        raise TypeError("its times of day have a zone")
    if any(getattr(it, "nanosecond", 0) or getattr(it, "nanoseconds", 0) for it in cells):
        raise TypeError("as objects, its times would lose their nanoseconds")
