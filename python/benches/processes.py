"""Processes that share a store: `hidx.SharedIndex` beside LMDB, SQLite and diskcache.

Each call is its own transaction, and each read sees every write that has returned.
"""

import argparse
import multiprocessing
import os
import random
import sqlite3
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import Any, NamedTuple

import diskcache
import lmdb

import hidx

Pairs = Iterable[tuple[bytes, bytes]]
# Whether writes are durable, and how many in a hundred calls are writes.
CASES = {
    "durable writes": (True, 100),
    "unsynced writes": (False, 100),
    "unsynced, 95% reads": (False, 5),
    "reads": (False, 0),
}
PATIENCE = 600


class Store(NamedTuple):
    get: Callable[[bytes], bytes | None]
    put: Callable[[bytes, bytes], object]
    load: Callable[[Pairs], object]
    close: Callable[[], object]


def open_hidx(path: Path, sync: bool) -> Store:
    store = hidx.SharedIndex(path, sync=sync)
    return Store(store.get, store.__setitem__, store.update, store.close)


def open_lmdb(path: Path, sync: bool) -> Store:
    env = lmdb.open(str(path), map_size=16 << 30, sync=sync, metasync=sync)

    def get(key: bytes) -> bytes | None:
        with env.begin() as txn:
            return txn.get(key)

    def put(key: bytes, value: bytes) -> None:
        with env.begin(write=True) as txn:
            txn.put(key, value)

    def load(pairs: Pairs) -> None:
        with env.begin(write=True) as txn:
            txn.cursor().putmulti(sorted(pairs))

    return Store(get, put, load, env.close)


def open_sqlite(path: Path, sync: bool) -> Store:
    db = sqlite3.connect(path, timeout=PATIENCE, isolation_level=None)
    db.executescript(f"""
        pragma journal_mode = wal;
        pragma synchronous = {"full" if sync else "normal"};
        pragma mmap_size = {16 << 30};
        create table if not exists t (k blob primary key, v blob) without rowid;
    """)
    insert = "insert or replace into t values (?, ?)"

    def get(key: bytes) -> Any:
        return db.execute("select v from t where k = ?", (key,)).fetchall()[0][0]

    def load(pairs: Pairs) -> None:
        db.execute("begin")
        db.executemany(insert, sorted(pairs))
        db.execute("commit")

    return Store(get, lambda key, value: db.execute(insert, (key, value)), load, db.close)


def open_diskcache(path: Path, sync: bool) -> Store:
    cache = diskcache.Cache(
        str(path),
        timeout=PATIENCE,
        eviction_policy="none",
        sqlite_synchronous=2 if sync else 1,
        sqlite_mmap_size=16 << 30,
    )

    def load(pairs: Pairs) -> None:
        with cache.transact():
            for key, value in pairs:
                cache.set(key, value)

    return Store(cache.get, cache.set, load, cache.close)


STORES = {"hidx": open_hidx, "LMDB": open_lmdb, "SQLite": open_sqlite, "diskcache": open_diskcache}


def key_of(number: int) -> bytes:
    return b"%020d" % (number * 0x9E3779B97F4A7C15 % 2**64)


def mix(
    store: Store, ready: Barrier, worker: int, keys: int, writes: int, seconds: float
) -> tuple[float, float]:
    """Give the number of calls, and their seconds."""
    rng = random.Random(worker)
    plan = [(key_of(rng.randrange(keys)), rng.randrange(100) < writes) for _ in range(200_000)]
    hundreds = [plan[at : at + 100] for at in range(0, len(plan), 100)]
    get, put, calls = store.get, store.put, 0
    for key, _ in plan[:20_000]:
        get(key)
    ready.wait()
    start = last = time.perf_counter()
    while last < start + seconds:
        for key, is_write in hundreds[calls // 100 % len(hundreds)]:
            if is_write:
                put(key, key * 10)
            elif get(key) != key * 10:
                raise SystemExit("a wrong answer")
        calls, last = calls + 100, time.perf_counter()
    return calls, last - start


def grow(store: Store, ready: Barrier, worker: int, keys: int) -> tuple[float, float]:
    """Give the seconds of the slowest write, and of all."""
    put, slowest = store.put, 0.0
    ready.wait()
    start = last = time.perf_counter()
    for number in range(worker, keys, ready.parties):
        put(key := key_of(number), key * 10)
        now = time.perf_counter()
        slowest, last = max(slowest, now - last), now
    return slowest, last - start


def together(
    count: int, name: str, path: Path, sync: bool, job: Callable[..., Any], *arguments: Any
) -> list[tuple[float, float]]:
    """Run `job` in `count` processes, each with a handle of its own."""
    context = multiprocessing.get_context("fork")
    ready, results = context.Barrier(count), context.SimpleQueue()

    def work(worker: int) -> None:
        store = STORES[name](path, sync)
        results.put(job(store, ready, worker, *arguments))
        ready.wait()
        store.close()

    os.sync()
    workers = [context.Process(target=work, args=(n,)) for n in range(count)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    if any(worker.exitcode for worker in workers):
        raise SystemExit(f"a worker of {name} has failed")
    return [results.get() for _ in workers]


def create(name: str, path: Path, keys: int) -> None:
    store = STORES[name](path, True)
    store.load((key, key * 10) for key in map(key_of, range(keys)))
    store.close()


def report(label: str, samples: dict[str, list[float]], best: Callable[..., float]) -> None:
    medians = {name: statistics.median(it) for name, it in samples.items()}
    peers = [figure for name, figure in medians.items() if name != "hidx"]
    ratio = f"{medians['hidx'] / best(peers):.2f}" if peers and "hidx" in medians else ""
    cells = [f"{it:,.0f}" if it >= 100 else f"{it:.3g}" for it in medians.values()]
    print("|", " | ".join([label, *cells, ratio]), "|", flush=True)
    print(samples, file=sys.stderr)


def main(scratch: Path, options: argparse.Namespace) -> None:
    names, count = options.stores, options.processes
    print("| |", " | ".join(names), "| hidx / best peer |\n|---" + "|--:" * (len(names) + 1) + "|")
    for name in names:
        create(name, scratch / name, options.keys)
    for case, (sync, writes) in CASES.items():
        rates: dict[str, list[float]] = {name: [] for name in names}
        for name in names * options.rounds:
            arguments = options.keys, writes, options.seconds
            done = together(count, name, scratch / name, sync, mix, *arguments)
            rates[name].append(sum(it[0] for it in done) / max(it[1] for it in done) / 1e3)
        report(f"{case}, thousands a second", rates, max)

    slowest: dict[str, list[float]] = {name: [] for name in names}
    rates = {name: [] for name in names}
    for name in names * options.growth_rounds:
        with tempfile.TemporaryDirectory(dir=scratch) as directory:
            create(name, path := Path(directory, name), 0)
            done = together(count, name, path, False, grow, options.grow_to)
        slowest[name].append(max(it[0] for it in done) * 1e3)
        rates[name].append(options.grow_to / max(it[1] for it in done) / 1e3)
    if options.growth_rounds:
        report("unsynced growth, thousands a second", rates, max)
        report("its slowest write, ms", slowest, min)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=4)
    parser.add_argument("--keys", type=int, default=200_000)
    parser.add_argument("--seconds", type=float, default=3, help="of each round")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--grow-to", type=int, default=2_000_000, help="keys")
    parser.add_argument("--growth-rounds", type=int, default=3)
    parser.add_argument("--stores", nargs="+", choices=STORES, default=list(STORES))
    parser.add_argument("--dir", default=".", help="on the disk that is to be measured")
    parsed = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=parsed.dir) as directory:
        main(Path(directory), parsed)
