"""pandas frames into tables and joins, by way of pyarrow."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._columns import unpadded
from .common import pyarrow, without_views
from .objects import check_alike

if TYPE_CHECKING:
    from .._hidx import _Batches
    from .common import Matches

pa = pyarrow()

# Converting to Arrow copies, so a frame goes in slices.
_SLICE = 1 << 14


def parts(frame: Any) -> Iterator[Any]:
    """Give the named levels of the index and the columns, as Arrow tables."""
    columns = _levels(frame) + [(str(label), column) for label, column in frame.items()]
    columns = [(name, _with_whole_bytes(name, column)) for name, column in columns]
    names, types, empty = [name for name, _ in columns], [], {}
    for name, column in columns:
        with _converting(name):
            empty[name] = column.iloc[:0].reset_index(drop=True)
            # Without rows, nothing tells what objects they would be, and a key needs a type.
            is_unknown = column.dtype == object and column.empty
            types.append(pa.string() if is_unknown else _type_of(column))
    # This is where pyarrow, too, looks for the dtypes.
    metadata = pa.Schema.from_pandas(pd.DataFrame(empty), preserve_index=False).metadata
    sliced = [_slices(*pair, arrow_type) for pair, arrow_type in zip(columns, types, strict=True)]
    for _ in range(0, max(len(frame), 1), _SLICE):
        arrays = list(map(next, sliced))
        part = pa.Table.from_arrays(arrays, names, metadata=metadata)
        # A table without rows has no batches, and so would lose its categories.
        yield part if len(part) else _one_batch(arrays, part.schema)


def _slices(name: str, column: Any, arrow_type: Any) -> Iterator[Any]:
    starts = range(0, max(len(column), 1), _SLICE)
    with _converting(name):
        if isinstance(column.dtype, pd.CategoricalDtype):
            # Each slice would convert all the categories again.
            whole = pa.array(column)
            if getattr(categories := column.cat.categories, "tz", None):
                # Older pyarrows drop the zone.
                whole = pa.DictionaryArray.from_arrays(
                    whole.indices, pa.array(categories), ordered=whole.type.ordered
                )
            yield from (whole.slice(start, _SLICE) for start in starts)
        else:
            for start in starts:
                yield pa.array(column.iloc[start : start + _SLICE], arrow_type, from_pandas=True)


def _one_batch(arrays: list[Any], schema: Any) -> Any:
    whole = [it.combine_chunks() if isinstance(it, pa.ChunkedArray) else it for it in arrays]
    return pa.RecordBatchReader.from_batches(schema, [pa.record_batch(whole, schema=schema)])


def _levels(frame: Any) -> list[tuple[str, Any]]:
    """The named levels of the index that no column stands for."""
    labels = set(map(str, frame.columns))
    return [
        (str(name), pd.Series(frame.index.get_level_values(level)))
        for level, name in enumerate(frame.index.names)
        if name is not None and str(name) not in labels
    ]


def _with_whole_bytes(name: str, column: Any) -> Any:
    """pyarrow would cut NumPy's fixed bytes at their first zero."""
    if (
        not isinstance(column.dtype, np.dtype)
        or column.dtype.kind not in "SV"
        or column.dtype.names
    ):
        return column
    with _converting(name):
        cells = column.to_numpy()
        return pd.Series(
            unpadded(cells) if cells.dtype.kind == "S" else cells.tolist(), dtype=object
        )


def _type_of(column: Any) -> Any:
    """The Arrow type of objects, which all of them decide, or None where the dtype does."""
    if column.dtype == object:
        check_alike(column.to_numpy())
        return pa.infer_type(column.to_numpy(), from_pandas=True) if len(column) else pa.null()
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        _type_of(pd.Series(categories))
        if isinstance(pa.array(categories[:0]).type, pa.BaseExtensionType):
            raise TypeError(f"its categories are {categories.dtype}")
    else:
        pa.array(column.iloc[:0])
    return None


@contextmanager
def _converting(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        message = f"the column {name!r} has no Arrow type ({error}); cast or drop it"
        raise TypeError(message) from error


def join(frame: Any, on: list[str], matches: Matches, schema: _Batches) -> Any:
    labels, arrays, names = list(map(str, frame.columns)), [], []
    keys = [(name, frame.iloc[:, at]) for at, name in enumerate(labels) if name in on]
    if not set(on) <= set(labels):
        keys += [(name, level) for name, level in _levels(frame) if name in on]
    for name, given in keys:
        column = _with_whole_bytes(name, given)
        with _converting(name):
            array = pa.array(column, _type_of(column), from_pandas=True)
            # Floats are what pandas makes of a column without any value.
            is_blank = pa.types.is_floating(array.type) and array.null_count == len(array)
            arrays.append(pa.nulls(len(array)) if is_blank else array)
            names.append(name)
    added, rows = matches(pa.table(arrays, names), [name for name in labels if name not in on])
    if rows is not None:
        frame = frame.take(pa.table(rows).column(0).to_numpy())
    if not added.names:
        return frame.copy() if rows is None else frame
    # pandas tells pyarrow of its extension types only when it first exports one.
    pa.array(pd.array([], "period[D]"))
    dtypes, table = _dtypes(schema), pa.table(added)
    columns = {name: _series(table.column(name), dtypes.get(name, "")) for name in added.names}
    # The copy makes them writable.
    right = pd.DataFrame(columns, copy=True)
    right.index = frame.index
    return pd.concat([frame, right], axis=1)


def _dtypes(schema: _Batches) -> dict[str, str]:
    """The dtype of each column that came from pandas."""
    try:
        described = json.loads(pa.schema(schema).metadata[b"pandas"])["columns"]
        return {it.get("field_name", it["name"]): str(it["numpy_type"]) for it in described}
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        return {}


def _series(column: Any, dtype: str) -> Any:
    kind, types = column.type, pa.types
    if dtype.endswith("[pyarrow]"):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    is_masked = re.fullmatch(r"U?Int\d+|Float\d+|boolean", dtype) is not None
    # NumPy's integers would turn into floats, and its booleans into objects.
    if types.is_boolean(kind) and (is_masked or column.null_count):
        wanted = "boolean"
    elif types.is_integer(kind) and (is_masked or column.null_count):
        wanted = f"{'Int' if types.is_signed_integer(kind) else 'UInt'}{kind.bit_width}"
    elif kind in (pa.float32(), pa.float64()) and is_masked:
        wanted = f"Float{kind.bit_width}"
    elif kind in (pa.string(), pa.large_string()) and dtype == "string":
        wanted = dtype
    elif kind in (pa.string(), pa.large_string()) and dtype == "object":
        return pd.Series(column.to_numpy(), dtype=object)
    else:
        return _converted(column)
    return pd.Series(pd.api.types.pandas_dtype(wanted).__from_arrow__(column))


def _converted(column: Any) -> Any:
    """`to_pandas`, with what that refuses or gets wrong."""
    kind = column.type
    if kind.num_fields and (plain := without_views(kind)) != kind:
        column = column.cast(plain)
    if kind.num_fields and _loses_times(kind):
        return pd.Series(column.to_pylist(), dtype=object)
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        # Polars' codes, which older pyarrows do not convert.
        column = column.cast(
            pa.dictionary(pa.int64(), without_views(kind.value_type), kind.ordered)
        )
    if getattr(kind, "extension_name", "") == "pandas.interval" and column.null_count:
        # A null would come out as an interval of the least integer.
        valid = column.is_valid().to_numpy().nonzero()[0]
        return column.drop_null().to_pandas().set_axis(valid).reindex(range(len(column)))
    series = column.to_pandas(integer_object_nulls=True)
    zone = getattr(kind.value_type, "tz", None) if pa.types.is_dictionary(kind) else None
    if zone and series.cat.categories.tz is None:
        zoned = series.cat.categories.tz_localize("UTC").tz_convert(zone)
        return series.cat.rename_categories(zoned)
    return series


def _loses_times(kind: Any, *, in_struct: bool = False) -> bool:
    """`to_pandas` drops the zones in a list, and makes integers of the nanoseconds in a struct."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return kind.unit == "ns" if in_struct else getattr(kind, "tz", None) is not None
    inner = (kind.field(at).type for at in range(kind.num_fields))
    return any(_loses_times(it, in_struct=pa.types.is_struct(kind)) for it in inner)
