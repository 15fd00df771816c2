"""Build indexes and tables from PySpark DataFrames, and add their content to others.

A path is a URL, or lies on a filesystem that the driver and all executors mount at the same place.
`filesystem` is one of `pyarrow.fs` to reach a URL through; it travels to the executors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from . import ShardPlan, _hidx
from ._spark import building, updating, workers
from ._spark.driver import bytes_column, locate, named_column, numbered
from ._spark.schemas import to_arrow, to_spark
from ._spark.tables import Matcher, encode
from ._spark.workers import Pin
from ._tables.common import names, warn_if_crossed
from ._tables.writing import new_rows

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._hidx import _OnDuplicate, _Path, _Terms, _Time, _UpdateReport
    from ._tables.common import How, Names

__all__ = ["join", "lookup", "update", "update_table", "value_of", "write", "write_table"]


def write_table(
    df: DataFrame,
    path: _Path,
    *,
    key: Names,
    shards: int,
    compress: bool = True,
    on_duplicate: Literal["error", "all"] = "error",
    keep: int | None = None,
    keep_for: _Time | None = None,
    filesystem: Any = None,
) -> list[int]:
    """Write `df` as a table whose rows are found by the column or columns `key`.

    It is built and published as by `write`. A null in a key fails the job, and so does a repeated
    key, unless `on_duplicate="all"`.
    """
    if on_duplicate not in ("error", "all"):
        raise ValueError(f'on_duplicate is "error" or "all", not {on_duplicate!r}')
    place, plan, key = locate(path, filesystem), ShardPlan(shards), names(key, "key")
    schema = pa.schema(map(to_arrow, df.schema))
    metadata = _hidx._Encoder(schema, key).metadata
    rows = numbered(df).mapInArrow(partial(encode, schema, key, plan), updating.ROWS)
    rows = rows.repartitionById(shards, "shard")
    return building.build(rows, place, plan, on_duplicate, compress, metadata, keep, keep_for)


def update_table(
    path: _Path,
    *,
    upsert: DataFrame | None = None,
    delete: DataFrame | None = None,
    snapshot: DataFrame | None = None,
    on_duplicate: Literal["error", "all"] | None = None,
    metadata: Mapping[str, str] | None = None,
    **options: Unpack[_Terms],
) -> _UpdateReport:
    """Do what `hidx.update_table` does, with each shard's share built on an executor."""
    if on_duplicate not in (None, "error", "all"):
        raise ValueError(f'on_duplicate is "error" or "all", not {on_duplicate!r}')
    frames = new_rows(upsert, delete, snapshot), delete
    return updating.update(
        locate(path, options.get("filesystem")),
        partial(updating.table_changes, *frames),
        frames=frames,
        is_table=True,
        snapshot=snapshot is not None,
        on_duplicate=on_duplicate,
        metadata=metadata,
        **options,
    )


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
    pin = Pin.of(locate(path, filesystem))
    table = _hidx._Table(pin.open())
    on = table.key if on is None else [on] if isinstance(on, Column | str) else list(on)
    keys = [named_column(df, it) for it in on]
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
    keep_for: _Time | None = None,
    filesystem: Any = None,
) -> list[int]:
    """Build a sharded index on the executors, one task a shard, and publish it atomically.

    Both columns hold strings, binary or integers; integers are stored as decimal text. Rows with
    a null key or value are left out. Rows have no order in Spark, so a repeated key fails the job,
    keeps its smallest or largest value, or keeps all from the smallest up. A failed job leaves
    `path`'s old index intact. It returns the numbers of the earlier generations that were removed.
    """
    policy, ascending = _order(on_duplicate)
    place, plan = locate(path, filesystem), ShardPlan(shards)
    rows = df.select(
        bytes_column(df, key).alias("key"), bytes_column(df, value).alias("value")
    ).dropna()
    schema = st.StructType(list(rows.schema)).add("shard", "integer")
    rows = rows.mapInArrow(partial(building.route, plan), schema).repartitionById(shards, "shard")
    if ascending is not None:
        rows = rows.sortWithinPartitions("value", ascending=ascending)
    return building.build(rows, place, plan, policy, compress, metadata, keep, keep_for)


def update(
    path: _Path,
    *,
    upsert: DataFrame | None = None,
    delete: DataFrame | None = None,
    snapshot: DataFrame | None = None,
    key: Column | str = "key",
    value: Column | str = "value",
    on_duplicate: Literal["error", "min", "max", "all"] | None = None,
    metadata: Mapping[str, str] | None = None,
    **options: Unpack[_Terms],
) -> _UpdateReport:
    """Change an index of bytes, as `update_table` does a table. The columns are as for `write`."""
    policy, ascending = (None, None) if on_duplicate is None else _order(on_duplicate)
    parts = []
    for df, cell in (new_rows(upsert, delete, snapshot), value), (delete, None):
        if df is not None:
            rows = df.select(
                bytes_column(df, key), sf.lit(None) if cell is None else bytes_column(df, cell)
            )
            parts.append(rows.toDF("key", "value").dropna(subset=["key"] if cell is None else None))

    return updating.update(
        locate(path, options.get("filesystem")),
        partial(updating.byte_changes, parts),
        is_table=False,
        snapshot=snapshot is not None,
        on_duplicate=policy,
        ascending=ascending,
        metadata=metadata,
        **options,
    )


def lookup(
    df: DataFrame,
    path: _Path,
    *,
    key: Column | str = "key",
    output: str = "value",
    shuffle: bool = False,
    follow: bool = False,
    filesystem: Any = None,
) -> DataFrame:
    """Add the binary column `output` with each row's value, as a left join would.

    The value is null where the key is null or absent. `path` may be any kind of index.
    `shuffle=True` sends each row to its shard's task, so that a task needs only that shard.
    All tasks read the version that is there now. With `follow=True`, and from a live index, each
    reads what is there when it starts.
    """
    source = Pin.of(locate(path, filesystem), follow=follow)
    if output.lower() in map(str.lower, df.columns):
        raise ValueError(f"the column {output!r} exists already; choose another output=")
    column = bytes_column(df, key)
    if shuffle:
        df = _by_shard(df, source.plan, partial(map, source.plan._route), [column])
    find = _udf(partial(workers.find, source, shuffle), st.BinaryType())
    return df.select("*", _once(find(column)).alias(output))


def value_of(
    path: _Path, key: Column | str, *, follow: bool = False, filesystem: Any = None
) -> Column:
    """Return what `lookup` adds, as an expression."""
    find = partial(workers.find, Pin.of(locate(path, filesystem), follow=follow), False)
    column: Column = _udf(find, st.BinaryType(), "hidx_value_of")(key)
    return column


def _order(on_duplicate: str) -> tuple[_OnDuplicate, bool | None]:
    """Return what to do with a key's values, and whether to sort them upwards first."""
    if on_duplicate not in ("error", "min", "max", "all"):
        raise ValueError(f'on_duplicate is "error", "min", "max" or "all", not {on_duplicate!r}')
    if on_duplicate == "error":
        return "error", None
    return "all" if on_duplicate == "all" else "first", on_duplicate != "max"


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


def _udf(
    function: Callable[[Iterator[Any]], Iterator[Any]], kind: st.DataType, name: str = "hidx"
) -> Any:
    # A plan shows the function's name, and nothing of what it holds.
    def hidx(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        return function(batches)

    hidx.__name__ = name
    # PySpark's stubs lack this form, in which the annotations above choose the kind of UDF.
    return sf.arrow_udf(hidx, kind)  # type: ignore[attr-defined]


def _spread(
    route: Callable[[Iterator[Any]], Iterator[Any]], shards: int, batches: Iterator[Any]
) -> Iterator[Any]:
    """Null keys need no shard, and there may be too many for one task."""
    task = TaskContext.get()
    return (it.fill_null(task.partitionId() % shards if task else 0) for it in route(batches))
