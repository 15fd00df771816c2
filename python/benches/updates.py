"""`update_table` beside the merges of Lance, DuckDB and Delta, and what deltas cost a join."""

import argparse
import multiprocessing
import os
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from tables import save, users

import hidx


def size(path: Path) -> int:
    return sum(it.stat().st_size for it in [path, *path.rglob("*")] if it.is_file())


def timed(job: Callable[[], object]) -> float:
    os.sync()
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def read_through(path: Path) -> None:
    with path.open("rb") as file:
        while file.read(2 << 20):
            pass


def evict(path: Path) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cache_anew(path: Path) -> None:
    """Whether a table happens to be cached in huge pages moves a join's time by a third."""
    for file in path.iterdir() if path.is_dir() else [path]:
        evict(file)
    hidx.Table(path, preload=True)


def pass_a_day(path: Path) -> None:
    for file in path.iterdir():
        os.utime(file, (then := file.stat().st_mtime - 24 * 3600 - 1, then))


def stream(parquet: Path) -> Any:
    file = pq.ParquetFile(parquet, pre_buffer=False)
    return pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())


def build(parquet: Path, path: Path, shards: int | None = 16) -> None:
    hidx.write_table(stream(parquet), path, key="id", shards=shards)


def join(path: Path, events: Any, **options: Any) -> float:
    def run() -> None:
        assert hidx.Table(path, **options).join(events)["name"].null_count == 0

    return timed(run)


def build_lance(parquet: Path, path: Path) -> None:
    import_module("lance").write_dataset(stream(parquet), path).create_scalar_index("id", "BTREE")


def merge_lance(path: Path, rows: Any) -> None:
    merge = import_module("lance").dataset(path).merge_insert("id")
    merge.when_matched_update_all().when_not_matched_insert_all().execute(rows)


def build_duckdb(parquet: Path, path: Path) -> None:
    with duckdb.connect(path) as db:
        db.read_parquet(str(parquet)).create("users")


def merge_duckdb(path: Path, rows: Any) -> None:
    with duckdb.connect(path) as db:
        db.register("changed", rows)
        # Five times as quick as its MERGE or UPDATE, or as any of them with a primary key.
        db.execute(
            "begin; delete from users where id in (select id from changed);"
            " insert into users from changed; commit"
        )


def build_delta(parquet: Path, path: Path) -> None:
    import_module("deltalake").write_deltalake(path, stream(parquet))


def merge_delta(path: Path, rows: Any) -> None:
    table = import_module("deltalake").DeltaTable(path)
    merge = table.merge(rows, "old.id = new.id", source_alias="new", target_alias="old")
    merge.when_matched_update_all().when_not_matched_insert_all().execute()


def merge(path: Path, rows: Any) -> None:
    assert hidx.update_table(path, upsert=rows)["replaced"] == len(rows)


ENGINES: dict[str, tuple[str, Callable[[Path, Path], None], Callable[[Path, Any], None]]] = {
    "hidx": ("hidx", build, merge),
    "Lance": ("lance", build_lance, merge_lance),
    "DuckDB": ("duckdb", build_duckdb, merge_duckdb),
    "Delta": ("deltalake", build_delta, merge_delta),
}


class Bench:
    def __init__(self, scratch: Path, parquet: Path, count: int, before: Path | None) -> None:
        self.scratch, self.parquet, self.count = scratch, parquet, count
        self.ids = pq.read_table(parquet, columns=["id"])["id"].to_numpy()
        self.rng, self.values = np.random.default_rng(1), pa.concat_tables(users(count // 20))
        self.events = pa.table({"id": self.rng.choice(self.ids, count // 10)})
        # Each release joins in a process of its own, so that both are treated alike.
        self.pools = {"now": self._pool(None)} | ({"before": self._pool(before)} if before else {})

    @staticmethod
    def _pool(package: Path | None) -> ProcessPoolExecutor:
        usual = list(sys.path)
        sys.path[:0] = [str(package)] if package else []
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        pool.submit(int).result()
        sys.path[:] = usual
        return pool

    def changes(self) -> Any:
        """A random 1% of the keys, each with the other columns of some other row."""
        count = self.count // 100
        rows = self.values.take(self.rng.choice(len(self.values), count, replace=False))
        return rows.set_column(0, "id", pa.array(self.rng.choice(self.ids, count, replace=False)))

    def join(self, name: str, pool: str = "now", **options: Any) -> float:
        return self.pools[pool].submit(join, self.scratch / name, self.events, **options).result()

    def engines(self) -> None:
        print("| | Build, s | Size, MB | Three updates of 1%, s | The first adds, MB |")
        print("|---|--:|--:|--:|--:|")
        changes = [self.changes() for _ in range(3)]
        for name, (module, write, change) in ENGINES.items():
            if find_spec(module) is None:
                continue
            path, times = self.scratch / name, []
            built, sizes = timed(partial(write, self.parquet, path)), [size(path)]
            for rows in changes:
                times.append(f"{timed(partial(change, path, rows)):.2f}")
                sizes.append(size(path))
            first, added = sizes[0] / 1e6, (sizes[1] - sizes[0]) / 1e6
            print(f"| {name} | {built:.1f} | {first:.0f} | {', '.join(times)} | {added:.1f} |")

    def shards(self, runs: int) -> None:
        layouts = {"One file": ("now", None), "16 shards": ("now", 16), "128 shards": ("now", 128)}
        if "before" in self.pools:
            layouts |= {f"{name}, before": ("before", it[1]) for name, it in layouts.items()}
        built, joins = {}, {"16 shards, after three updates": partial(self.join, "hidx")}
        for name, (pool, shards) in layouts.items():
            job = partial(build, self.parquet, self.scratch / name, shards)
            seconds = self.pools[pool].submit(timed, job).result()
            built[name] = f"{seconds:.1f} | {size(self.scratch / name) / 1e6:.0f}"
            joins[name] = partial(self.join, name, pool)
        times: dict[str, list[float]] = {name: [] for name in joins}
        for run in range(runs):
            for name in "hidx", *layouts:
                cache_anew(self.scratch / name)
            for name, measure in random.Random(run).sample(list(joins.items()), len(joins)):
                times[name].append(1000 * measure())
        print(f"\n| | Build, s | Size, MB | Joining {len(self.events):,} rows, ms |")
        print("|---|--:|--:|--:|")
        for name, taken in times.items():
            print(f"| {name} | {built.get(name, ' | ')} | {statistics.median(taken):.0f} |")

    def larger(self) -> None:
        usual, larger, some_ids = self.scratch / "usual", self.scratch / "larger", []

        def batches() -> Iterator[Any]:
            for piece in users(10 * self.count):
                some_ids.append(piece["id"].to_numpy()[::10].copy())
                yield from piece.to_batches()

        whole = pa.RecordBatchReader.from_batches(self.values.schema, batches())
        hidx.write_table(whole, larger, key="id", shards=16)
        build(self.parquet, usual)
        print(f"\n| Updating {self.count // 100:,} rows, s | Cached | From the disk |")
        print("|---|--:|--:|")
        for path, ids in (usual, self.ids), (larger, np.concatenate(some_ids)):
            cells = []
            for prepare in read_through, evict:
                times = []
                for _ in range(3):
                    rows = self.changes()
                    keys = pa.array(self.rng.choice(ids, len(rows), replace=False))
                    for file in path.iterdir():
                        prepare(file)
                    times.append(timed(partial(merge, path, rows.set_column(0, "id", keys))))
                cells.append(f"{statistics.median(times):.2f}")
                hidx.restore(path, 1)
            print(f"| {len(hidx.Table(path)):,} rows | {' | '.join(cells)} |")
        shutil.rmtree(larger)

    def days(self, days: int) -> None:
        build(self.parquet, path := self.scratch / "daily")
        build(self.parquet, self.scratch / "fresh")
        whole, rows = size(path), []
        for _ in range(days):
            pass_a_day(path)
            changed, start = self.changes(), time.perf_counter()
            report = hidx.update_table(path, upsert=changed)
            seconds = time.perf_counter() - start
            for table in path, self.scratch / "fresh":
                cache_anew(table)
            joins = [(self.join("daily"), self.join("fresh")) for _ in range(5)]
            ratio = min(it[0] for it in joins) / min(it[1] for it in joins)
            written, rewritten = 100 * report["written_bytes"] / whole, report["rewritten"]
            rows.append((seconds, written, rewritten, ratio, size(path) / whole))
        print("\n| Days | Update, s | Written, % | Shards rewritten | Join | On disk |")
        print("|---|--:|--:|--:|--:|--:|")
        for first, last in (1, 1), (2, 10), (11, 25), (26, 50), (51, 100), (1, 100):
            if some := rows[first - 1 : last]:
                cells = (
                    f"{statistics.mean(it):.2f} ({max(it):.2f})" for it in zip(*some, strict=True)
                )
                print(f"| {first} to {min(last, days)} | {' | '.join(cells)} |")

    def small(self) -> None:
        """A new index takes turns with the old one, so that the machine treats both alike."""
        rng, reports = random.Random(1), []

        def fill(path: Path) -> int:
            with hidx.Builder(path, shards=16) as builder:
                builder.update((f"key {n:06}", rng.randbytes(56)) for n in range(200_000))
            return size(path)

        def update(path: Path) -> float:
            pairs = [(f"key {n:06}", rng.randbytes(56)) for n in rng.sample(range(200_000), 100)]
            start = time.perf_counter()
            updater = hidx.Updater(path)
            updater.update(pairs)
            reports.append(updater.finish())
            return 1000 * (time.perf_counter() - start)

        whole, first = fill(path := self.scratch / "small"), []
        times = [update(path) for _ in range(700)]
        for n in range(20):
            fill(fresh := self.scratch / f"fresh {n}")
            first.append(update(fresh))
            times.append(update(path))
        print("\n| Size | Files | The first, ms | The last | The mean | The slowest |")
        print("|--:|--:|--:|--:|--:|--:|")
        spans = statistics.median(first), statistics.median(times[-20:]), statistics.mean(times)
        cells = " | ".join(f"{it:.1f}" for it in (*spans, max(times)))
        print(f"| {size(path) / whole:.2f} | {len(list(path.iterdir()))} | {cells} |")

    def snapshots(self) -> None:
        old, changed = pq.read_table(self.parquet), self.changes()
        stay = old.filter(pc.invert(pc.is_in(old["id"], changed["id"])))
        new = pa.concat_tables([stay, changed.cast(old.schema)])
        path, times = self.scratch / "snapshots", {}

        def table(rows: Any, is_build: bool) -> object:
            if is_build:
                return hidx.write_table(rows, path, key="id", shards=16, keep=0, keep_for=0)
            return hidx.update_table(path, snapshot=rows)

        def pairs(rows: Any, is_build: bool) -> object:
            built = partial(hidx.Builder, shards=16, keep=0, keep_for=0)
            writer = built(path) if is_build else hidx.Updater(path, snapshot=True)
            writer.insert_many(rows["id"], rows["name"])
            return writer.finish()

        for name, write in ("a table", table), ("bytes, not compressed", pairs):
            jobs = [partial(write, old, True), partial(write, new, False)]
            times[name] = [[timed(job) for job in jobs] for _ in range(3)]
        print("\n| | Build, s | Snapshot with 1% changed, s |")
        print("|---|--:|--:|")
        for name, runs in times.items():
            cells = (f"{statistics.median(it):.2f}" for it in zip(*runs, strict=True))
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["engines", "shards", "larger", "days", "small", "snapshots"]
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--records", type=int, default=10_000_000, help="rows in the table")
    parser.add_argument("--runs", type=int, default=9, help="of each join; the median counts")
    parser.add_argument("--days", type=int, default=100, help="the number of daily updates")
    parser.add_argument("--parquet", type=Path, help="keep the rows here, and use them again")
    parser.add_argument("--before", type=Path, help="where an earlier release is installed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        rows = arguments.parquet or Path(directory, "users.parquet")
        if not rows.exists():
            save(rows, arguments.records)
        bench = Bench(Path(directory), rows, arguments.records, arguments.before)
        if {"engines", "shards"} & set(arguments.parts):
            bench.engines()
        if "shards" in arguments.parts:
            bench.shards(arguments.runs)
        if "larger" in arguments.parts:
            bench.larger()
        if "days" in arguments.parts:
            bench.days(arguments.days)
        if "small" in arguments.parts:
            bench.small()
        if "snapshots" in arguments.parts:
            bench.snapshots()
