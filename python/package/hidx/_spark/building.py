"""Building a sharded index from the columns `key`, `value` and `shard`, one task a shard."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from .. import _hidx
from .._errors import Error
from .._hidx import ShardBuilder, ShardPlan
from .._store import Place
from .driver import carry
from .workers import threads

if TYPE_CHECKING:
    from .._hidx import _OnDuplicate, _Time


def build(
    rows: DataFrame,
    place: Place,
    plan: ShardPlan,
    on_duplicate: _OnDuplicate,
    compress: bool,
    metadata: Mapping[str, str] | None,
    keep: int | None,
    keep_for: _Time | None,
) -> list[int]:
    """Each shard has a partition of `rows` to itself."""
    # A wrong argument fails here, before the shuffle.
    since = _hidx._begin(place, keep, keep_for)
    ShardBuilder(place, plan._with(since, None), 0, compress=compress, metadata=metadata).discard()
    if shares := compress and plan.shards > 1:
        # They are read twice, and the input may be dear.
        rows = rows.persist(StorageLevel.DISK_ONLY)
    try:
        dictionary, entries = (
            _dictionary(rows, plan.shards) if shares else None,
            dict(metadata or {}),
        )
        common = carry((entries, dictionary), len(repr(entries).encode()) + len(dictionary or b""))
        start = partial(_start, place, plan, on_duplicate, compress, since, common)
        # Every attempt at a task writes a file of its own, and Spark returns one attempt's receipt.
        built = rows.mapInArrow(partial(_build, start), "shard integer, receipt string").collect()
    finally:
        if shares:
            rows.unpersist()
    receipts = {row.shard: row.receipt for row in built}
    if len(receipts) != len(built):
        raise Error("Spark split a shard between tasks; nothing was published")
    empty = set(range(plan.shards)) - receipts.keys()
    with ThreadPoolExecutor(8) as pool:
        rest = list(pool.map(lambda shard: start(shard).finish(), empty))
    everything = [*receipts.values(), *rest]
    return plan._with(since, dictionary).publish(place, everything, keep=keep, keep_for=keep_for)


def _dictionary(rows: DataFrame, shards: int) -> bytes | None:
    """Any shard is a fair sample of all, so the first few will do."""
    first = min(4, 1 + shards // 16)
    sample = rows.where(sf.col("shard") < first).repartition(1)
    trained = sample.mapInArrow(partial(_train, first / shards), "file binary").collect()
    return bytes(trained[0].file) if trained else None


# The rest runs in the executors' Python workers.


def route(
    plan: ShardPlan, batches: Iterable[pa.RecordBatch], key_type: str = "bytes"
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield batch.append_column("shard", plan._route(batch["key"], key_type))


def _train(share: float, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    trainer = _hidx._Trainer()
    for batch in batches:
        trainer.see(batch["key"], batch["value"])
    if file := trainer.finish(share):
        yield pa.record_batch({"file": [file]})


def _start(
    place: Place,
    plan: ShardPlan,
    on_duplicate: _OnDuplicate,
    compress: bool,
    since: int,
    common: Callable[[], tuple[dict[str, str], bytes | None]],
    shard: int,
) -> ShardBuilder:
    metadata, dictionary = common()
    return ShardBuilder(
        place,
        plan._with(since, dictionary),
        shard,
        on_duplicate=on_duplicate,
        threads=threads(),
        compress=compress,
        metadata=metadata,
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
        yield pa.record_batch({"shard": pa.array([shard], pa.int32()), "receipt": [receipt]})
