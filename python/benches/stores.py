"""`hidx.spark.join` from an S3 server on loopback, cold and warm, beside Spark's own left joins.

Spark has no S3 client of its own in PySpark's package, so it reads its Parquet from local disk.
"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cluster
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import s3
from pyspark.sql import DataFrame, Observation, SparkSession
from pyspark.sql import functions as sf
from tables import users

import hidx
import hidx.spark

CORES, SHARDS = 2, 16
Plan = Callable[[DataFrame], DataFrame]


def generate(scratch: Path, count: int, sizes: list[int]) -> None:
    """Write the table, and for each size an input of which 90% matches."""
    ids, schema = [], next(users(1)).schema
    with pq.ParquetWriter(scratch / "users", schema, compression="zstd") as out:
        for piece in users(count):
            out.write_table(piece)
            ids.append(piece["id"].to_numpy())
    for size in sizes:
        random = np.random.default_rng(size)
        asked = random.choice(np.concatenate(ids), size)
        asked[::10] = random.integers(0, 2**63, len(asked[::10]))
        events = pa.table({"event": np.arange(size), "id": asked})
        pq.write_table(events, scratch / f"input-{size}", row_group_size=max(1, size // 8))


def consume(plan: Plan, rows: DataFrame) -> tuple[float, object]:
    """Plan the join and produce every column of every row. Give the seconds and a digest."""
    start, digest = time.perf_counter(), Observation()
    joined = plan(rows).observe(digest, sf.count("*"), sf.sum(sf.length("email")))
    joined.write.format("noop").mode("overwrite").save()
    return time.perf_counter() - start, tuple(digest.get.values())


def plans(table: DataFrame, url: str, filesystem: Any, is_small: bool) -> dict[str, Plan]:
    def filtered(rows: DataFrame) -> DataFrame:
        wanted = table.join(rows.select("id").hint("broadcast"), "id", "semi")
        return rows.join(wanted.hint("shuffle_hash"), "id", "left")

    join = partial(hidx.spark.join, path=url, filesystem=filesystem)
    chosen: dict[str, Plan] = {
        "sort-merge": lambda rows: rows.join(table.hint("merge"), "id", "left"),
        "shuffled hash": lambda rows: rows.join(table.hint("shuffle_hash"), "id", "left"),
        "filtered first": filtered,
        "cold": join,
        "warm": join,
        "warm, shuffled": partial(join, shuffle=True),
    }
    if not is_small:
        del chosen["filtered first"]
    return chosen


def measure(
    spark: SparkSession, scratch: Path, url: str, filesystem: Any, size: int, rounds: int
) -> dict[str, float]:
    table, rows = (spark.read.parquet(str(scratch / it)) for it in ("users", f"input-{size}"))
    chosen = plans(table, url, filesystem, is_small=size < table.count())
    times, digests = {name: list[float]() for name in chosen}, set[object]()
    for _ in range(rounds):
        for name, plan in chosen.items():
            if name == "cold":
                shutil.rmtree(scratch / "cache", ignore_errors=True)
            seconds, digest = consume(plan, rows)
            print(f"{size:,} rows, {name}: {seconds:.1f} s", file=sys.stderr)
            times[name].append(seconds)
            digests.add(digest)
    if len(digests) != 1:
        raise SystemExit(f"the joins disagree: {digests}")
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def main(scratch: Path, count: int, sizes: list[int], rounds: int, memory_mib: int) -> None:
    generate(scratch, count, sizes)
    server = s3.Server()
    url, filesystem = server.bucket("bench") + "/users", s3.filesystem(server.port)
    conf = {"spark.executorEnv.HIDX_CACHE": str(scratch / "cache")}
    os.environ["HIDX_CACHE"] = str(scratch / "cache")
    spark = cluster.start(scratch, 1, CORES, memory_mib, **conf)
    try:
        start, table = time.perf_counter(), spark.read.parquet(str(scratch / "users"))
        hidx.spark.write_table(table, url, key="id", shards=SHARDS, filesystem=filesystem)
        written = time.perf_counter() - start
        stats = hidx.Reader(url, filesystem=filesystem).stats()
        print(f"Spark {spark.version}, {count:,} rows; `write_table` took {written:.1f} s")
        parquet = (scratch / "users").stat().st_size
        print(f"Parquet has {parquet:,} bytes, and the table {stats['file_bytes']:,}\n")
        theirs, ours = ["sort-merge", "shuffled hash", "filtered first"], ["cold", "warm"]
        names = [*theirs, *ours, "warm, shuffled"]
        print("| Input rows |", " | ".join(names), "| best / cold | best / warm |")
        print("|--:" * 9 + "|")
        for size in sizes:
            times = measure(spark, scratch, url, filesystem, size, rounds)
            best = min(times[name] for name in theirs if name in times)
            cells = [f"{times[name]:.1f}" if name in times else "\N{EN DASH}" for name in names]
            cells += [f"{best / times[name]:.1f}" for name in ours]
            print(f"| {size:,} |", " | ".join(cells), "|", flush=True)
    finally:
        spark.stop()
        server.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000_000, help="rows in the table")
    parser.add_argument(
        "--inputs", type=int, nargs="+", help="rows to join; default: a tenth as many"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--memory", type=int, default=6144, help="MiB, for driver and executor each"
    )
    arguments = parser.parse_args()
    records = arguments.records
    with tempfile.TemporaryDirectory() as directory:
        inputs = arguments.inputs or [records // 10]
        main(Path(directory), records, inputs, arguments.rounds, arguments.memory)
