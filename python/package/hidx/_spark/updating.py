"""Updating an index from the columns `key`, `value` and `shard`, one task a shard.

A null value removes its key. A null key has a note of what a task changed in a table's schema.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as st

from .. import _hidx
from .._errors import ConflictError
from .._hidx import ShardPlan, Updater
from .._store import Place
from .building import route
from .driver import carry, named, numbered
from .schemas import to_arrow
from .workers import threads

if TYPE_CHECKING:
    from .._hidx import _OnDuplicate, _UpdateReport

ROWS = "key binary, value binary, shard integer"
# The note of a task whose rows change a column in a way that takes the table's old rows.
ON_THE_DRIVER = b"null"


def update(
    place: Place,
    changes: Callable[[ShardPlan, dict[str, str]], list[DataFrame]],
    *,
    is_table: bool,
    snapshot: bool,
    on_duplicate: _OnDuplicate | None,
    ascending: bool | None = None,
    frames: tuple[DataFrame | None, DataFrame | None] = (None, None),
    **options: Any,
) -> _UpdateReport:
    """`changes` gives the rows for the plan and the metadata that the index has.

    `frames` are a table's upserts and deletes, which those are made from.
    """
    limit, start = options.get("timeout"), time.monotonic()
    limit = limit.total_seconds() if isinstance(limit, timedelta) else limit
    while True:
        try:
            with Updater(place, snapshot=snapshot, **options) as it:
                done = _attempt(it, place, changes, is_table, snapshot, on_duplicate, ascending)
                if done is not None:
                    return done
            with Updater(place, snapshot=snapshot, on_duplicate=on_duplicate, **options) as it:
                return it._change_table(*map(_streams, frames))
        except ConflictError:
            # Each conflict is another writer's success, so the queue moves on.
            if not options.get("wait") or (limit is not None and time.monotonic() - start >= limit):
                raise


def _attempt(
    updater: Updater,
    place: Place,
    changes: Callable[[ShardPlan, dict[str, str]], list[DataFrame]],
    is_table: bool,
    snapshot: bool,
    on_duplicate: _OnDuplicate | None,
    ascending: bool | None,
) -> _UpdateReport | None:
    """Return `None` if the tasks cannot do it."""
    shares, metadata, has_several = updater._pin()
    on_duplicate = on_duplicate or ("all" if has_several else "error")
    updater._on_duplicate(on_duplicate)
    # Rows have no order here, and a key's values in another order would be written again.
    if on_duplicate == "all" and (snapshot or not is_table):
        ascending = True
    pin, plan = shares or (None, ShardPlan(1))
    fitter = _hidx._Fitter(metadata, place.label) if is_table else None
    key = fitter.key if fitter else None
    if not (parts := changes(plan, metadata)):
        return updater.finish()
    rows = reduce(lambda one, other: one.union(other), parts).repartitionById(plan.shards, "shard")
    if ascending is not None:
        rows = rows.sortWithinPartitions("value", ascending=ascending)
    if pin is None:
        # A single file is one piece of work, whoever does it.
        notes = _feed(updater, key, rows.toArrow().to_batches())
    else:
        start = partial(_start, place, carry(pin, len(pin)), snapshot, on_duplicate)
        done = rows.mapInArrow(partial(_share, start, key), "receipt binary, note binary").collect()
        notes = {bytes(row.note) for row in done if row.note}
    if ON_THE_DRIVER in notes:
        updater.discard()
        return None
    if fitter:
        for note in sorted(notes):
            fitter.absorb(json.loads(note))
        updater._take_rows(fitter.key, fitter.changes)
    if pin is None:
        return updater.finish()
    return updater._finish_shares([bytes(row.receipt) for row in done if row.receipt])


def _streams(df: DataFrame | None) -> Iterator[Any]:
    """Its rows, a partition at a time."""
    if df is not None:
        schema = pa.schema(map(to_arrow, df.schema))
        for row in (
            numbered(df).mapInArrow(partial(_packed, schema), "rows binary").toLocalIterator()
        ):
            yield pa.ipc.open_stream(bytes(row.rows))


def table_changes(
    upsert: DataFrame | None, delete: DataFrame | None, plan: ShardPlan, metadata: dict[str, str]
) -> list[DataFrame]:
    carried, parts = carry(metadata, len(repr(metadata).encode())), []
    table = _hidx._Fitter(metadata, "")
    for role, df, needed in ("upsert", upsert, table.columns), ("delete", delete, table.key):
        if df is not None and (missing := sorted(set(needed) - set(df.columns))):
            raise ValueError(f"`{role}` needs the column {missing[0]!r}; it has {df.columns}")
    if delete is not None:
        delete = delete.select(*map(named, table.key))
    for df, encode in (upsert, _upserts), (delete, _deletes):
        if df is not None:
            schema = pa.schema(map(to_arrow, df.schema))
            parts.append(numbered(df).mapInArrow(partial(encode, carried, schema, plan), ROWS))
    return parts


def byte_changes(
    parts: list[DataFrame], plan: ShardPlan, metadata: dict[str, str]
) -> list[DataFrame]:
    """The values keep their type, which decides their order."""
    if not parts:
        return []
    kind = parts[0].schema["value"].dataType
    kind = st.BinaryType() if isinstance(kind, st.NullType) else kind
    schema = st.StructType().add("key", "binary").add("value", kind).add("shard", "integer")

    key_type = metadata.get("hidx.types", "").partition("\t")[0] or "bytes"

    def routed(rows: DataFrame) -> DataFrame:
        is_number = isinstance(rows.schema["key"].dataType, st.IntegralType)
        key = rows["key"].cast("string") if is_number else rows["key"]
        rows = rows.select(key.cast("binary").alias("key"), rows["value"].cast(kind).alias("value"))
        return rows.mapInArrow(partial(route, plan, key_type=key_type), schema)

    return list(map(routed, parts))


# The rest runs in the executors' Python workers.


def _upserts(
    metadata: Callable[[], dict[str, str]], schema: Any, plan: ShardPlan, batches: Iterable[Any]
) -> Iterator[Any]:
    fitter = _hidx._Fitter(metadata(), "")
    for batch in batches:
        try:
            encoded = fitter.encode(batch.rename_columns(schema.names).cast(schema))
        except TypeError:
            if not fitter.wants_rows:
                raise
            yield _note(ON_THE_DRIVER)
            return
        keys, rows = map(pa.array, encoded)
        yield _rows(keys, rows, plan._route(keys))
    if changes := fitter.changes:
        yield _note(json.dumps(changes).encode())


def _note(text: bytes) -> Any:
    return _rows(pa.nulls(1), pa.array([text]), pa.array([0], pa.int32()))


def _packed(schema: Any, batches: Iterable[Any]) -> Iterator[Any]:
    for batch in batches:
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), schema) as writer:
            writer.write(batch.rename_columns(schema.names).cast(schema))
        yield pa.record_batch({"rows": [sink.getvalue().to_pybytes()]})


def _deletes(
    metadata: Callable[[], dict[str, str]], schema: Any, plan: ShardPlan, batches: Iterable[Any]
) -> Iterator[Any]:
    fitter = _hidx._Fitter(metadata(), "")
    for batch in batches:
        keys = pa.array(fitter.keys(batch.rename_columns(schema.names).cast(schema))).drop_null()
        yield _rows(keys, pa.nulls(len(keys)), plan._route(keys))


def _rows(keys: Any, values: Any, shards: Any) -> Any:
    return pa.record_batch(
        {"key": keys.cast(pa.binary()), "value": values.cast(pa.binary()), "shard": shards}
    )


def _start(place: Place, pin: Callable[[], bytes], snapshot: bool, policy: _OnDuplicate) -> Updater:
    return Updater._share(place, pin(), snapshot, policy, threads())


def _share(
    start: Callable[[], Updater], key: list[str] | None, batches: Iterable[Any]
) -> Iterator[Any]:
    batches = iter(batches)
    if (first := next((it for it in batches if it.num_rows), None)) is None:
        return
    with start() as updater:
        notes = _feed(updater, key, (it for part in ([first], batches) for it in part))
        receipts = updater._finish_share()
    columns = [receipts + [None] * len(notes), [None] * len(receipts) + list(notes)]
    yield pa.record_batch([pa.array(it, pa.binary()) for it in columns], ["receipt", "note"])


def _feed(updater: Updater, key: list[str] | None, batches: Iterable[Any]) -> set[bytes]:
    """Return the notes among the rows. `key` is a table's."""
    notes = set()
    if key is not None:
        updater._take_rows(key, {})
    for batch in batches:
        notes.update(batch["value"].filter(batch["key"].is_null()).to_pylist())
        if len(gone := batch["key"].filter(batch["value"].is_null())):
            updater.remove_many(gone)
        whole = batch.drop_null()
        updater.insert_many(whole["key"], whole["value"])
    return notes
