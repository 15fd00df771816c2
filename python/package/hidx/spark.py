"""Build indexes and tables from PySpark DataFrames, and add their content to others.

A path is a URL, or lies on a filesystem that the driver and all executors mount at the same place.
`filesystem` is one of `pyarrow.fs` to reach a URL through; it travels to the executors.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from . import Error, Reader, ShardBuilder, ShardPlan, _publish, _urls, _workers
from ._store import Store
from ._transfer import each
from ._workers import Pin, fresh_reader

if TYPE_CHECKING:
    from ._hidx import _OnDuplicate, _Path

__all__ = ["lookup", "value_of", "write"]

_T = TypeVar("_T")

# PySpark passes a function of over 1 MiB through a file, where credentials must not end up.
_CARRIED_BYTES = 600_000


def write(
    df: DataFrame,
    path: _Path,
    *,
    key: Column | str = "key",
    value: Column | str = "value",
    shards: int,
    on_duplicate: Literal["error", "min", "max", "all"] = "error",
    compress: bool = False,
    metadata: Mapping[str, str] | None = None,
    keep: int | None = None,
    filesystem: Any = None,
) -> None:
    """Build a sharded index on the executors, one task a shard, and publish it atomically.

    Both columns hold strings, binary or integers; integers are stored as decimal text. Rows with
    a null key or value are left out. Rows have no order in Spark, so a repeated key fails the job,
    keeps its smallest or largest value, or keeps all from the smallest up. A failed job leaves
    `path`'s old index intact. `keep` earlier generations stay: by default one at a URL, else none.
    """
    if on_duplicate not in ("error", "min", "max", "all"):
        raise ValueError(f'on_duplicate is "error", "min", "max" or "all", not {on_duplicate!r}')
    place, plan = _place(path, filesystem), ShardPlan(shards)
    rows = df.select(_column(df, key).alias("key"), _column(df, value).alias("value")).dropna()
    schema = st.StructType(list(rows.schema)).add("shard", "integer")
    rows = rows.mapInArrow(partial(_route, plan), schema).repartitionById(shards, "shard")
    if on_duplicate != "error":
        rows = rows.sortWithinPartitions("value", ascending=on_duplicate != "max")
    policy = on_duplicate if on_duplicate in ("error", "all") else "first"
    _write(rows, place, plan, policy, compress, metadata, keep)


def lookup(
    df: DataFrame,
    path: _Path,
    *,
    key: Column | str = "key",
    output: str = "value",
    shuffle: bool = False,
    filesystem: Any = None,
) -> DataFrame:
    """Add the binary column `output` with each row's value, as a left join would.

    The value is null where the key is null or absent. `path` may be any kind of index.
    `shuffle=True` sends each row to its shard's task, so that a task needs only that shard.
    """
    source = _readable(path, filesystem)
    if output.lower() in map(str.lower, df.columns):
        raise ValueError(f"the column {output!r} exists already; choose another output=")
    column = _column(df, key)
    if shuffle:
        plan = (source if isinstance(source, Pin) else Pin.of(source, _carry)).plan
        df = _by_shard(df, plan, _udf(partial(map, plan._route), st.IntegerType())(column))
    is_plain = isinstance(key, str) and key in df.columns and all(map(_is_plain, df.schema))
    if not (is_plain and isinstance(key, str) and isinstance(source, str)):
        find = _udf(partial(_workers.find, source, shuffle), st.BinaryType())
        # Unless it is told so, Spark repeats the lookup for each filter on its result.
        return df.select("*", find.asNondeterministic()(column).alias(output))
    # mapInArrow trips over names that repeat or contain dots.
    renamed = df.toDF(*(f"c{i}" for i in range(len(df.columns))))
    schema = st.StructType(list(renamed.schema)).add("v", st.BinaryType())
    find = partial(_find, source, df.columns.index(key))
    return renamed.mapInArrow(find, schema).toDF(*df.columns, output)


def value_of(path: _Path, key: Column | str, *, filesystem: Any = None) -> Column:
    """Return what `lookup` adds, as an expression. Only the keys cross into Python.

    This is the faster way for a DataFrame with many columns.
    """
    find = partial(_workers.find, _readable(path, filesystem), False)
    column: Column = _udf(find, st.BinaryType())(key)
    return column


def _write(
    rows: DataFrame,
    place: Store | str,
    plan: ShardPlan,
    on_duplicate: _OnDuplicate,
    compress: bool,
    metadata: Mapping[str, str] | None,
    keep: int | None,
) -> None:
    """Build from `key`, `value` and `shard`, where each shard has a partition to itself."""
    # A wrong argument fails here, before the shuffle.
    if keep is not None and not (isinstance(keep, int) and keep >= 0):
        raise ValueError("keep is a number of generations, from 0 on")
    if isinstance(place, str):
        os.makedirs(os.path.dirname(place), exist_ok=True)
    else:
        _publish.prepare(place)
    ShardBuilder(place, plan, 0, compress=compress, metadata=metadata).discard()
    entries = dict(metadata or {})
    carried = _carry(entries, len(repr(entries).encode()))
    start = partial(_start_shard, place, plan, on_duplicate, compress, carried)

    # Every attempt at a task writes a file of its own, and Spark returns one attempt's receipt.
    built = rows.mapInArrow(partial(_build, start), "shard integer, receipt string").collect()
    receipts = {row.shard: row.receipt for row in built}
    if len(receipts) != len(built):
        raise Error("Spark split a shard between tasks; nothing was published")
    empty = set(range(plan.shards)) - receipts.keys()
    each(lambda shard, _: receipts.update({shard: start(shard).finish()}), empty, 8)
    plan.publish(place, receipts.values(), keep=keep)


def _by_shard(df: DataFrame, plan: ShardPlan, shard: Column) -> DataFrame:
    if plan.shards == 1:
        return df
    # Null keys need no shard, and there may be too many for one task.
    target = sf.coalesce(shard, sf.spark_partition_id() % plan.shards)
    name = _spare_name(df)
    return df.select("*", target.alias(name)).repartitionById(plan.shards, name).drop(name)


def _spare_name(df: DataFrame) -> str:
    return "hidx".ljust(max(map(len, df.columns), default=0) + 1, "_")


def _udf(function: Callable[[Iterator[Any]], Iterator[Any]], kind: st.DataType) -> Any:
    # A plan shows the function's name, and nothing of what it holds.
    def hidx(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        return function(batches)

    # PySpark's stubs lack this form, in which the annotations above choose the kind of UDF.
    return sf.arrow_udf(hidx, kind)  # type: ignore[attr-defined]


def _carry(value: _T, size: int) -> Callable[[], _T]:
    """Return a small function that gives `value` on the executors."""
    if size > _CARRIED_BYTES:
        # Spark Connect has no broadcasts, and no such file.
        with suppress(PySparkException):
            return partial(getattr, SparkSession.active().sparkContext.broadcast(value), "value")
    return lambda: value


def _is_plain(field: st.StructField) -> bool:
    """Say whether a column is sure to come back from Python as it went."""
    kinds = st.NumericType | st.BooleanType | st.BinaryType | st.DateType | st.TimestampType
    return isinstance(field.dataType, kinds) or field.dataType == st.StringType()


def _readable(path: _Path, filesystem: Any) -> Pin | str:
    """A wrong path fails here, once, and not in every task."""
    if isinstance(place := _place(path, filesystem), Store):
        return Pin.of(place, _carry)
    Reader(place).close()
    return place


def _place(path: _Path, filesystem: Any) -> Store | str:
    if isinstance(place := _urls.locate(path, filesystem), Store):
        return place
    if match := re.match("([A-Za-z][A-Za-z0-9+.-]*):/", place):
        raise ValueError(f"a {match[1]}: URL is not supported; give the path where it is mounted")
    if not place:
        raise ValueError("the path is empty")
    return os.path.abspath(place)


def _named_column(df: DataFrame, given: Column | str) -> tuple[Column, st.StructField]:
    if isinstance(given, str):
        column = _named(given) if given in df.columns else sf.col(given)
    elif isinstance(given, Column):
        column = given
    else:
        raise TypeError(f"expected one column or its name, not {type(given).__name__}")
    fields = df.select(column).schema.fields
    if len(fields) != 1:
        raise ValueError(f"{given!r} stands for {len(fields)} columns, not for one")
    return column, fields[0]


def _named(name: str) -> Column:
    return sf.col("`" + name.replace("`", "``") + "`")


def _column(df: DataFrame, given: Column | str) -> Column:
    column, field = _named_column(df, given)
    kind = field.dataType
    if isinstance(kind, st.NullType | st.CharType | st.VarcharType):
        return column.cast("string")
    if not isinstance(kind, st.StringType | st.BinaryType | st.IntegralType):
        raise TypeError(
            f"the column {field.name!r} is {kind.simpleString()};"
            " cast it to string, binary or an integer"
        )
    return column


# The rest runs in the executors' Python workers.


def _route(plan: ShardPlan, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield batch.append_column("shard", plan._route(batch["key"]))


def _start_shard(
    place: Store | str,
    plan: ShardPlan,
    on_duplicate: _OnDuplicate,
    compress: bool,
    metadata: Callable[[], dict[str, str]],
    shard: int,
) -> ShardBuilder:
    task = TaskContext.get()
    return ShardBuilder(
        place,
        plan,
        shard,
        on_duplicate=on_duplicate,
        threads=task.cpus() if task else 1,
        compress=compress,
        metadata=metadata(),
    )


def _build(
    start: Callable[[int], ShardBuilder], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    builder = None
    for batch in batches:
        if batch.num_rows == 0:
            continue
        if builder is None:
            builder = start(shard := batch["shard"][0].as_py())
        builder.insert_many(batch["key"], batch["value"])
    if builder is not None:
        receipt = builder.finish()
        # At a URL it ends in the metadata, which the driver needs only once.
        receipt = receipt.partition(" ")[0] if shard else receipt
        yield pa.record_batch({"shard": pa.array([shard], pa.int32()), "receipt": [receipt]})


def _find(path: str, position: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    reader = fresh_reader(path)
    for batch in batches:
        yield batch.append_column("v", reader.get_many(batch.column(position)))
