"""Gets at the cells of NumPy, pandas and Polars columns, without importing any of the three."""

import re
import sys
from typing import Any

# Control codes, and bytes that are not UTF-8.
_BINARY = re.compile("[\x00-\x08\x0e-\x1f\udc80-\udcff]")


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
        return unpadded(column) if column.dtype.kind == "S" else column.tolist(), False
    return column, True


def unpadded(column: Any) -> list[bytes | None]:
    """The cells of NumPy's type `S`, which drops their last zeros. Only in text is that safe."""
    cells: list[bytes | None] = column.tolist()
    present, width = [cell for cell in cells if cell is not None], column.dtype.itemsize
    is_cut = any(len(cell) < width for cell in present)
    if is_cut and _BINARY.search(b" ".join(present).decode(errors="surrogateescape")):
        raise TypeError(
            f"in binary data of the type S{width}, zeros at the end of a cell may be data or"
            f' padding; call view("V{width}") on the array to keep them, or astype(object) to'
            " drop them"
        )
    return cells


def is_a(column: object, module: str, name: str) -> bool:
    return isinstance(column, getattr(sys.modules.get(module), name, ()))
