"""Build indexes and tables from PySpark DataFrames, and add their content to others.

A path is a URL, or lies on a filesystem that the driver and all executors mount at the same place.
`filesystem` is one of `pyarrow.fs` to reach a URL through; it travels to the executors.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from . import Error, Reader, ShardBuilder, ShardPlan, _hidx
from ._spark import workers
from ._spark.schemas import to_arrow, to_spark
from ._spark.tables import Matcher, encode
from ._spark.workers import Pin
from ._store import Store, urls
from ._tables.common import names, warn_if_crossed

if TYPE_CHECKING:
    from ._hidx import _OnDuplicate, _Path
    from ._tables.common import How, Names

__all__ = ["join", "lookup", "value_of", "write", "write_table"]

_T = TypeVar("_T")

# PySpark passes a function of over 1 MiB through a file, where credentials must not end up.
# The columns that it names take room too, but less than a table's manifest has of them.
_CARRIED_BYTES = 100_000


def write_table(
    df: DataFrame,
    path: _Path,
    *,
    key: Names,
    shards: int,
    compress: bool = True,
    on_duplicate: Literal["error", "all"] = "error",
    keep: int = 1,
    filesystem: Any = None,
) -> None:
    """Write `df` as a table whose rows are found by the column or columns `key`.

    It is built and published as by `write`. A null in a key fails the job, and so does a repeated
    key, unless `on_duplicate="all"`. `keep` earlier generations stay, for joins that are running.
    """
    if on_duplicate not in ("error", "all"):
        raise ValueError(f'on_duplicate is "error" or "all", not {on_duplicate!r}')
    place, plan, key = _place(path, filesystem), ShardPlan(shards), names(key, "key")
    schema = pa.schema(map(to_arrow, df.schema))
    metadata = _hidx._Encoder(schema, key).metadata
    rows = _numbered(df).mapInArrow(
        partial(encode, schema, key, plan), "key binary, value binary, shard integer"
    )
    rows = rows.repartitionById(shards, "shard")
    _write(rows, place, plan, on_duplicate, compress, metadata, keep)


def join(
    df: DataFrame,
    path: _Path,
    *,
    on: Column | str | Sequence[Column | str] | None = None,
    how: How = "left",
    columns: Names | None = None,
    shuffle: bool = False,
    filesystem: Any = None,
) -> DataFrame:
    """Return `df` with the columns of the table at `path` added, as `Table.join` does.

    `on` has the columns or expressions that match the key; by default they have its names. All
    tasks read the generation that is there now. `shuffle=True` sends each row to its shard's task,
    so that a task needs only that shard.
    """
    pin = Pin.of(_place(path, filesystem), _carry)
    table = _hidx._Table(pin.open(ranges=True))
    on = table.key if on is None else [on] if isinstance(on, Column | str) else list(on)
    keys = [_named_column(df, it) for it in on]
    chosen = None if columns is None else names(columns, "columns")
    added = _added(table, df, [field for _, field in keys], how, chosen)

    warn_if_crossed(table.key, [field.name for _, field in keys])

    is_filter = how in ("semi", "anti")
    shape: Literal["count", "row", "list"] = "list"
    if not added:
        shape = "count"
    elif how == "left" and table.is_unique:
        shape = "row"
    matcher = Matcher(pin, pa.struct(map(to_arrow, added)), shape, is_filter, shuffle)
    arguments = [column for column, _ in keys]
    if shuffle:
        df = _by_shard(df, pin.plan, matcher.shards, arguments)
    kind = {"count": st.LongType(), "row": added, "list": st.ArrayType(added)}[shape]
    found = _once(_udf(matcher.cells, kind)(*arguments))
    name = _spare_name([*df.columns, *added.names])
    df, cell = df.select("*", found.alias(name)), sf.col(name)
    if is_filter:
        df = df.where(cell > 0 if how == "semi" else cell == 0)
    elif shape == "count":
        times = sf.greatest(cell, sf.lit(int(how == "left"))).cast("int")
        df = df.select("*", sf.explode(sf.array_repeat(sf.lit(0), times)).alias(name + "_"))
    elif shape == "row":
        df = df.select("*", f"{name}.*")
    else:
        df = df.select("*", (sf.inline_outer if how == "left" else sf.inline)(cell))
    return df.drop(name, name + "_")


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
    if shuffle and (isinstance(source, Pin) or os.path.isdir(source)):
        plan = (source if isinstance(source, Pin) else Pin.of(source, _carry)).plan
        df = _by_shard(df, plan, partial(map, plan._route), [column])
    find = _udf(partial(workers.find, source, shuffle), st.BinaryType())
    return df.select("*", _once(find(column)).alias(output))


def value_of(path: _Path, key: Column | str, *, filesystem: Any = None) -> Column:
    """Return what `lookup` adds, as an expression."""
    find = partial(workers.find, _readable(path, filesystem), False)
    column: Column = _udf(find, st.BinaryType(), "hidx_value_of")(key)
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
        _hidx._prepare(place)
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
    with ThreadPoolExecutor(8) as pool:
        rest = list(pool.map(lambda shard: start(shard).finish(), empty))
    plan.publish(place, [*receipts.values(), *rest], keep=keep)


def _added(
    table: _hidx._Table,
    df: DataFrame,
    keys: list[st.StructField],
    how: str,
    columns: list[str] | None,
) -> st.StructType:
    """Check a join, and return the columns that it adds."""
    # Under their own names, so that a wrong type is told in the user's words.
    fields = {field.name: to_arrow(field) for field in keys}
    table.join(pa.schema(fields.values()), [field.name for field in keys], "semi", None, 1)
    spare = _spare_name(pa.schema(table.schema).names)
    join = table.join(pa.schema({spare: pa.null()}), [spare] * len(keys), how, columns, 1)
    added = st.StructType([to_spark(field) for field in pa.schema(join.schema)][1:])
    is_exact = df.sparkSession.conf.get("spark.sql.caseSensitive") == "true"
    spell = str if is_exact else str.lower
    if clashes := [name for name in added.names if spell(name) in map(spell, df.columns)]:
        raise ValueError(
            f"both the input and the table have {clashes}; rename or drop them in the input,"
            " or choose the table's columns without them"
        )
    return added


def _once(lookup: Column) -> Column:
    """Keep Spark from repeating a lookup for each use of its result.

    Calling it nondeterministic would do that too, but would hold back filters on the input.
    """
    return sf.explode_outer(sf.array(lookup))


def _by_shard(
    df: DataFrame,
    plan: ShardPlan,
    route: Callable[[Iterator[Any]], Iterator[Any]],
    on: list[Column],
) -> DataFrame:
    if plan.shards == 1:
        return df
    shard = _udf(partial(_spread, route, plan.shards), st.IntegerType())(*on)
    name = _spare_name(df.columns)
    return df.select("*", shard.alias(name)).repartitionById(plan.shards, name).drop(name)


def _spare_name(taken: list[str]) -> str:
    return "hidx".ljust(max(map(len, taken), default=0) + 1, "_")


def _numbered(df: DataFrame) -> DataFrame:
    """mapInArrow trips over names that repeat or contain dots."""
    return df.toDF(*(f"c{i}" for i in range(len(df.columns))))


def _udf(
    function: Callable[[Iterator[Any]], Iterator[Any]], kind: st.DataType, name: str = "hidx"
) -> Any:
    # A plan shows the function's name, and nothing of what it holds.
    def hidx(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        return function(batches)

    hidx.__name__ = name
    # PySpark's stubs lack this form, in which the annotations above choose the kind of UDF.
    return sf.arrow_udf(hidx, kind)  # type: ignore[attr-defined]


def _carry(value: _T, size: int) -> Callable[[], _T]:
    """Return a small function that gives `value` on the executors."""
    if size > _CARRIED_BYTES:
        # Spark Connect has no broadcasts, and no such file.
        with suppress(PySparkException):
            return partial(getattr, SparkSession.active().sparkContext.broadcast(value), "value")
    return lambda: value


def _readable(path: _Path, filesystem: Any) -> Pin | str:
    """A wrong path fails here, once, and not in every task."""
    if isinstance(place := _place(path, filesystem), Store):
        return Pin.of(place, _carry)
    Reader(place).close()
    return place


def _place(path: _Path, filesystem: Any) -> Store | str:
    if isinstance(place := urls.locate(path, filesystem), Store):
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


def _spread(
    route: Callable[[Iterator[Any]], Iterator[Any]], shards: int, batches: Iterator[Any]
) -> Iterator[Any]:
    """Null keys need no shard, and there may be too many for one task."""
    task = TaskContext.get()
    return (it.fill_null(task.partitionId() % shards if task else 0) for it in route(batches))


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
