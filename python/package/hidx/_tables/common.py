"""What joins share, whatever the kind of frame."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from .. import _hidx
from .._columns import is_a
from .._errors import warn

if TYPE_CHECKING:
    from .._hidx import _Batches

How: TypeAlias = Literal["left", "inner", "semi", "anti"]
Names: TypeAlias = str | int | Sequence[str | int]
# `_Table.matches`, with all given but the frame's key columns and the names of its others.
Matches: TypeAlias = "Callable[[Any, list[str]], tuple[_Batches, _Batches | None]]"


def names(given: Names, argument: str) -> list[str]:
    """Return one name or several as a list. pandas names columns 0, 1 and so on."""
    listed: list[Any] = [given]
    if isinstance(given, Iterable) and not isinstance(given, str | bytes):
        listed = list(given)
    for name in listed:
        if not isinstance(name, str | Integral) or isinstance(name, bool):
            raise TypeError(f"{argument}= takes the names of columns, not {type(name).__name__}")
    return [name if isinstance(name, str) else str(name) for name in listed]


def warn_if_crossed(key: list[str], on: list[str]) -> None:
    if warning := _hidx._crossed_key(key, on):
        warn(warning)


def pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError as error:
        raise ImportError("this needs pyarrow: pip install pyarrow") from error
    return pyarrow


def without_views(kind: Any) -> Any:
    """Polars' strings are views, which pyarrow does not convert within another type."""
    pa = pyarrow()
    types = pa.types

    def inner(field: Any) -> Any:
        return field.with_type(without_views(field.type))

    if types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, without_views(kind.value_type), kind.ordered)
    if types.is_struct(kind):
        return pa.struct(map(inner, kind))
    if types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field), kind.keys_sorted)
    if types.is_fixed_size_list(kind):
        return pa.list_(inner(kind.value_field), kind.list_size)
    if types.is_list(kind) or types.is_large_list(kind):
        return (pa.list_ if types.is_list(kind) else pa.large_list)(inner(kind.value_field))
    if types.is_string_view(kind):
        return pa.large_string()
    return pa.large_binary() if types.is_binary_view(kind) else kind


def is_polars(data: object) -> bool:
    return is_a(data, "polars", "DataFrame") or is_a(data, "polars", "LazyFrame")


def as_stream(data: Any) -> Any:
    if is_a(data, "pyarrow.dataset", "Dataset"):
        data = data.scanner()
    if is_a(data, "pyarrow.dataset", "Scanner"):
        data = data.to_reader()
    if is_a(data, "pyspark.sql", "DataFrame"):
        raise TypeError("for a Spark DataFrame, use hidx.spark.write_table, update_table or join")
    if is_a(data, "pandas", "Series") or is_a(data, "polars", "Series"):
        raise TypeError("expected a frame, not a Series; call its to_frame()")
    if not hasattr(data, "__arrow_c_stream__"):
        raise TypeError(
            "expected a pandas, Polars or pyarrow frame, a DuckDB relation or another Arrow"
            f" stream, not {type(data).__name__}"
        )
    return data
