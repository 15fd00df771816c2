"""`Table.join` beside the left joins of DuckDB and Polars, each starting from a file."""

import argparse
import multiprocessing
import random
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

import hidx

FILES = "users.parquet", "users.hidx", "users.duckdb"
PIECE = 125_000
SYLLABLES = [a + b for a in "bcdfghjklmnprstvwz" for b in ("a", "e", "i", "o", "u", "an", "er")]


def words(count: int, seed: int) -> pl.Series:
    rng = np.random.default_rng(seed)
    return pl.Series(["".join(rng.choice(SYLLABLES, rng.integers(2, 5))) for _ in range(count)])


def users(count: int) -> Iterator[pa.Table]:
    """Names and cities come from lists in which some are far more common than others."""
    rng = np.random.default_rng(0)
    firsts, lasts, cities = words(2000, 1), words(20_000, 2), words(1000, 3)
    hosts, plans = words(20, 4) + ".example", pl.Series(["free", "basic", "pro", "enterprise"])

    def draw(choices: pl.Series, rows: int) -> pl.Series:
        return choices.gather((rng.random(rows) ** 3 * len(choices)).astype(np.int64))

    for start in range(0, count, PIECE):
        rows = min(PIECE, count - start)
        first, last = draw(firsts, rows), draw(lasts, rows)
        number = pl.Series(rng.integers(0, 100, rows)).cast(pl.String)
        seconds = pl.Series(rng.integers(1_500_000_000, 1_800_000_000, rows))
        columns = {
            "id": rng.integers(0, 2**63, rows),
            "name": first.str.to_titlecase() + " " + last.str.to_titlecase(),
            "email": first + "." + last + number + "@" + draw(hosts, rows),
            "city": draw(cities, rows).str.to_titlecase(),
            "plan": draw(plans, rows),
            "joined": (seconds * 1_000_000).cast(pl.Datetime("us")),
            "active": rng.random(rows) < 0.8,
            "balance": rng.exponential(200, rows).round(2),
        }
        yield pl.DataFrame(columns).to_arrow()


def save(parquet: Path, count: int) -> None:
    schema = next(users(1)).schema
    with pq.ParquetWriter(parquet, schema, compression="zstd") as writer:
        for piece in users(count):
            writer.write_table(piece)


def heap() -> int:
    """This process's memory that no file backs, in bytes."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("RssAnon:")[1].split()[0])


def write(parquet: Path, table: Path) -> tuple[float, int]:
    """Gives the seconds taken, and by how much the heap grew at most."""
    before, samples, done = heap(), [heap()], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(heap())

    threading.Thread(target=watch, daemon=True).start()
    start, file = time.perf_counter(), pq.ParquetFile(parquet, pre_buffer=False)
    batches = pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())
    hidx.write_table(batches, table, key="id")
    done.set()
    return time.perf_counter() - start, max(samples) - before


def prepare(scratch: Path, count: int) -> None:
    parquet, table, database = (scratch / name for name in FILES)
    if not parquet.exists():
        save(parquet, count)
    # In a process of its own, whose heap has no freed memory to reuse.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, grown = pool.submit(write, parquet, table).result()
    database.unlink(missing_ok=True)
    start = time.perf_counter()
    with duckdb.connect(database) as db:
        db.read_parquet(str(parquet)).create("users")
    loaded = time.perf_counter() - start
    print("| File | Bytes a row | Over Parquet | Written from Parquet in |\n|---|--:|--:|--:|")
    for name, path, took in [
        ("Parquet, zstd", parquet, ""),
        ("DuckDB", database, f"{loaded:.1f} s"),
        ("hidx", table, f"{seconds:.1f} s"),
    ]:
        size = path.stat().st_size
        print(f"| {name} | {size / count:.1f} | {size / parquet.stat().st_size:.2f} | {took} |")
    print(f"\n`write_table` and its Parquet reader took {grown / 2**20:.0f} MiB of heap.\n")


def joins(scratch: Path, events: pl.DataFrame) -> dict[str, Callable[[], Any]]:
    """Each opens its file, and makes the whole result in memory."""
    parquet, table, database = (scratch / name for name in FILES)
    arrow = events.to_arrow()

    def in_duckdb(*, own_file: bool) -> pa.Table:
        with duckdb.connect(database, read_only=True) if own_file else duckdb.connect() as db:
            db.register("events", arrow)
            if not own_file:
                db.read_parquet(str(parquet)).create_view("users")
            query = "select * exclude (id) from events left join users on user_id = id"
            return db.sql(query).to_arrow_table()

    def in_polars() -> pl.DataFrame:
        stored = pl.scan_parquet(parquet)
        return events.lazy().join(stored, left_on="user_id", right_on="id", how="left").collect()

    return {
        "DuckDB, its own file": lambda: in_duckdb(own_file=True),
        "DuckDB, Parquet": lambda: in_duckdb(own_file=False),
        "Polars, Parquet": in_polars,
        "hidx, Polars frame": lambda: hidx.Table(table).join(events, on="user_id"),
        "hidx, pyarrow table": lambda: hidx.Table(table).join(arrow, on="user_id"),
    }


def digest(joined: Any) -> tuple[Any, ...]:
    """Of every cell of the rows whose id ends in 00, in any order, and of the number of rows."""
    if isinstance(joined, pa.Table):
        some = pl.DataFrame(joined.filter(joined["user_id"].to_numpy() % 100 == 0))
    else:
        some = joined.filter(pl.col("user_id") % 100 == 0)
    return len(joined), some.hash_rows().sum()


def measure(scratch: Path, sizes: list[int], runs: int) -> None:
    ids = pl.read_parquet(scratch / FILES[0], columns=["id"])["id"].rechunk()
    for size in sizes:
        events = pl.DataFrame({"user_id": ids.sample(size, with_replacement=True, seed=size)})
        contenders, digests = joins(scratch, events), set()
        times: dict[str, list[float]] = {name: [] for name in contenders}
        for run in range(runs):
            # What one leaves behind, such as memory to give back, affects the next.
            for name, join in random.Random(run).sample(list(contenders.items()), len(times)):
                start = time.perf_counter()
                joined = join()
                times[name].append(1000 * (time.perf_counter() - start))
                digests.add(digest(joined))
                del joined
        if len(digests) != 1:
            raise SystemExit(f"the joins disagree: {digests}")
        print(size, {name: list(map(round, ms)) for name, ms in times.items()}, file=sys.stderr)
        ms = [statistics.median(taken) for taken in times.values()]
        if size == sizes[0]:
            print(f"| Input rows | {' | '.join(times)} | Best peer over hidx |\n{'|--:' * 7}|")
        cells = " | ".join(f"{taken:,.0f}" for taken in ms)
        ratios = " and ".join(f"{min(ms[:3]) / taken:.1f}" for taken in ms[3:])
        print(f"| {size:,} | {cells} | {ratios} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000_000, help="rows in the table")
    parser.add_argument("--inputs", type=int, nargs="*", help="rows to join; default: a range")
    parser.add_argument("--runs", type=int, default=3, help="of each join; the median counts")
    parser.add_argument("--dir", type=Path, help="keep the files here, and use them again")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        scratch, count = arguments.dir or Path(directory), arguments.records
        if not all((scratch / name).exists() for name in FILES):
            prepare(scratch, count)
        usual = [max(count // share, 1) for share in (10_000, 100, 10, 1)]
        measure(scratch, usual if arguments.inputs is None else arguments.inputs, arguments.runs)
