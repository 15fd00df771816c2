"""Processes that share a cache: `hidx.Cache` beside diskcache's, both at default settings."""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import diskcache
import processes
from processes import Pairs, Store

import hidx

# How many in a hundred calls are writes, and whether the keys are tuples, as `memoize` has them.
CASES = {
    "`get`": (0, False),
    "`set`": (100, False),
    "95% `get`": (5, False),
    "`get`, tuples": (0, True),
}


def open_cache(cls: Any, has_tuples: bool, path: Path, _sync: bool) -> Store:
    cache = cls(str(path))

    def load(pairs: Pairs) -> None:
        with cache.transact():
            for key, value in pairs:
                cache.set(("name", key) if has_tuples else key, value)

    get = (lambda key: cache.get(("name", key))) if has_tuples else cache.get
    return Store(get, cache.set, load, cache.close)


def main(scratch: Path, options: argparse.Namespace) -> None:
    classes = {"hidx": hidx.Cache, "diskcache": diskcache.Cache}
    print("| |", " | ".join(classes), "| hidx / diskcache |\n|---|--:|--:|--:|")
    for number, (case, (writes, has_tuples)) in enumerate(CASES.items()):
        rates: dict[str, list[float]] = {name: [] for name in classes}
        for name, cls in classes.items():
            processes.STORES[name] = partial(open_cache, cls, has_tuples)
            processes.create(name, scratch / f"{name}{number}", options.keys)
        for name in [*classes] * options.rounds:
            job = processes.mix, options.keys, writes, options.seconds
            done = processes.together(4, name, scratch / f"{name}{number}", False, *job)
            rates[name].append(sum(it[0] for it in done) / max(it[1] for it in done) / 1e3)
        processes.report(f"{case}, thousands a second", rates, max)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=200_000)
    parser.add_argument("--seconds", type=float, default=3, help="of each round")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--dir", default=".", help="on the disk that is to be measured")
    parsed = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=parsed.dir) as directory:
        main(Path(directory), parsed)
