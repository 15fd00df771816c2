"""Gets at the cells of NumPy, pandas and Polars columns, without importing any of the three."""

import sys
from typing import Any


def unwrap(column: Any) -> tuple[object, bool]:
    """Return Arrow data or a list with the same cells, and whether to answer in Arrow.

    An object of another library comes back as it is.
    """
    # Polars, or a wrapper of it, would hand Arrow the objects' addresses.
    if type(column.dtype).__name__ == "Object":
        return column.to_list(), True
    # It exports these in ways of its own.
    if is_a(column, "polars", "Series") and str(column.dtype) in ("Null", "Int128", "UInt128"):
        return column.cast(str), True
    if is_a(column, "pandas", "Series") or is_a(column, "pandas", "Index"):
        column = column.to_numpy() if column.dtype == object else column.array
    if is_a(column, "pandas.arrays", "ArrowExtensionArray"):
        return column.__arrow_array__(), False
    if is_a(column, "numpy", "ndarray") or is_a(column, "pandas.api.extensions", "ExtensionArray"):
        if column.ndim != 1:
            raise TypeError(f"a column has one dimension, not {column.ndim}")
        # As a list, NumPy's nanoseconds would pass for integers.
        if column.dtype.kind in "bcmM":
            raise TypeError(
                f"a column must be string or binary, or integers, not {column.dtype};"
                " cast it to string"
            )
        return column.tolist(), False
    return column, True


def is_a(column: object, module: str, name: str) -> bool:
    return isinstance(column, getattr(sys.modules.get(module), name, ()))
