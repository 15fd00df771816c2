"""The driver's view of paths and columns, and how it passes values to the executors."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from .. import _store
from .._store import Place

if TYPE_CHECKING:
    from .._hidx import _Path

_T = TypeVar("_T")

# PySpark passes a function of over 1 MiB through a file, where credentials must not end up.
# The columns that it names take room too, but less than a table's manifest has of them.
_CARRIED_BYTES = 100_000


def carry(value: _T, size: int) -> Callable[[], _T]:
    """Return a small function that gives `value` on the executors."""
    if size > _CARRIED_BYTES:
        # Spark Connect has no broadcasts, and no such file.
        with suppress(PySparkException):
            return partial(getattr, SparkSession.active().sparkContext.broadcast(value), "value")
    return lambda: value


def locate(path: _Path, filesystem: Any) -> Place:
    name = os.fsdecode(path)
    if filesystem is None and (match := re.match("(?!file:|hdfs:)([a-z][a-z0-9+.-]*):/[^/]", name)):
        _store.locate(name)
        raise ValueError(f"a {match[1]}: URL is not supported; give the path where it is mounted")
    if not name:
        raise ValueError("the path is empty")
    return _store.locate(name, filesystem)


def numbered(df: DataFrame) -> DataFrame:
    """mapInArrow trips over names that repeat or contain dots."""
    return df.toDF(*(f"c{i}" for i in range(len(df.columns))))


def named_column(df: DataFrame, given: Column | str) -> tuple[Column, st.StructField]:
    if isinstance(given, str):
        column = named(given) if given in df.columns else sf.col(given)
    elif isinstance(given, Column):
        column = given
    else:
        raise TypeError(f"expected one column or its name, not {type(given).__name__}")
    fields = df.select(column).schema.fields
    if len(fields) != 1:
        raise ValueError(f"{given!r} stands for {len(fields)} columns, not for one")
    return column, fields[0]


def named(name: str) -> Column:
    return sf.col("`" + name.replace("`", "``") + "`")


def bytes_column(df: DataFrame, given: Column | str) -> Column:
    column, field = named_column(df, given)
    kind = field.dataType
    if isinstance(kind, st.NullType | st.CharType | st.VarcharType):
        return column.cast("string")
    if not isinstance(kind, st.StringType | st.BinaryType | st.IntegralType):
        raise TypeError(
            f"the column {field.name!r} is {kind.simpleString()};"
            " cast it to string, binary or an integer"
        )
    return column
