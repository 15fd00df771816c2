"""A table's Arrow types as Spark's, and back."""

from __future__ import annotations

from inspect import signature
from typing import Any

import pyarrow as pa
from pyspark.sql import types as st
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from .._tables.common import without_views

_STORED = (
    st.NullType,
    st.BooleanType,
    st.NumericType,
    st.StringType,
    st.BinaryType,
    st.DateType,
    st.TimeType,
    st.TimestampType,
    st.TimestampNTZType,
    st.DayTimeIntervalType,
)
# Spark's nearest type that holds every value.
_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.float16(): pa.float32(),
    pa.string_view(): pa.string(),
    pa.binary_view(): pa.binary(),
    pa.date64(): pa.date32(),
}


def to_arrow(field: st.StructField) -> Any:
    """Return the Arrow field for a column. As in Spark's own files, all of it may be null."""
    # PySpark 4.1 takes no zone, and always gives UTC.
    zone: Any = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    return pa.field(field.name, to_arrow_type(_stored(field.name, field.dataType), **zone))


def to_spark(field: Any) -> st.StructField:
    """Return the column for an Arrow field."""
    return st.StructField(field.name, _spark_type(field.name, field.type))


def convert(name: str, column: Any, kind: Any) -> Any:
    """Cast a chunked column to the Arrow form of its Spark type, as one array."""
    try:
        if column.type != kind:
            column = column.cast(without_views(column.type)).cast(kind)
        return column.combine_chunks()
    except pa.ArrowInvalid as error:
        raise ValueError(f"Spark cannot hold a value of the column {name!r}: {error}") from None


def _stored(name: str, kind: st.DataType) -> st.DataType:
    if isinstance(kind, st.ArrayType):
        return st.ArrayType(_stored(name, kind.elementType))
    if isinstance(kind, st.MapType):
        return st.MapType(_stored(name, kind.keyType), _stored(name, kind.valueType))
    if isinstance(kind, st.StructType):
        return st.StructType([st.StructField(it.name, _stored(name, it.dataType)) for it in kind])
    if isinstance(kind, st.CharType | st.VarcharType):
        return st.StringType()
    if not isinstance(kind, _STORED):
        raise TypeError(f"the column {name!r} has {kind.simpleString()}, which a table cannot hold")
    return kind


def _spark_type(name: str, kind: Any) -> st.DataType:
    types = pa.types
    if isinstance(kind, pa.BaseExtensionType):
        return _spark_type(name, kind.storage_type)
    if types.is_dictionary(kind):
        return _spark_type(name, kind.value_type)
    if types.is_map(kind):
        return st.MapType(_spark_type(name, kind.key_type), _spark_type(name, kind.item_type))
    if types.is_struct(kind):
        return st.StructType([st.StructField(it.name, _spark_type(name, it.type)) for it in kind])
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return st.ArrayType(_spark_type(name, kind.value_type))
    if types.is_time(kind):
        return st.TimeType()
    is_too_wide = types.is_decimal(kind) and not 0 <= kind.scale <= kind.precision <= 38
    if is_too_wide or types.is_nested(kind) or types.is_interval(kind):
        raise TypeError(f"the column {name!r} has {kind}, which Spark lacks; choose columns=")
    return from_arrow_type(_WIDER.get(kind, kind), prefer_timestamp_ntz=True)
