"""What a few keys of a table in a bucket cost, with an empty cache and opening included."""

import argparse
import importlib.util
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from bucket import Bucket
from tables import users

import hidx

DELAY = 0.05


def rows(count: int) -> Any:
    return pa.RecordBatchReader.from_batches(
        next(users(1)).schema, (batch for piece in users(count) for batch in piece.to_batches())
    )


def from_hidx(name: str, ids: list[int]) -> int:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["HIDX_CACHE"] = cache
        table = hidx.Table(f"s3://bucket/{name}")
        return len(table.join(pa.table({"id": ids}), how="inner"))


def from_lance(ids: list[int]) -> int:
    import lance

    dataset = lance.dataset("s3://bucket/lance", storage_options={"allow_http": "true"})
    return len(dataset.to_table(filter=f"id in ({', '.join(map(str, ids))})"))


def costs(bucket: Bucket, root: Path, count: int, batches: list[int]) -> list[int]:
    """Write a table, print a line for each size of batch, and return some of its keys."""
    size = hidx.write_table(rows(count), root / str(count), key="id", shards=2)["file_bytes"]
    stored = np.concatenate([piece["id"].to_numpy() for piece in users(min(count, 4_000_000))])
    ids: list[int] = np.random.default_rng(1).permutation(stored)[:1_000_000].tolist()
    for keys in batches:
        bucket.reset(0)
        assert from_hidx(str(count), ids[:keys]) == len(ids[:keys])
        requests, moved = bucket.served()
        cells = f"{requests} | {moved / 1e6:.2f} | {100 * moved / size:.2f}%"
        print(f"| {count:,} | {size / 1e6:,.0f} | {len(ids[:keys]):,} | {cells} |", flush=True)
    return ids


def race(bucket: Bucket, engines: dict[str, Callable[[list[int]], int]], ids: list[int]) -> None:
    print(
        f"\n| Keys | {' | '.join(engines)} | Last over hidx |\n|--:|{'--:|' * (len(engines) + 1)}"
    )
    for keys in (1, 30, 1000):
        runs: dict[str, list[tuple[float, int]]] = {name: [] for name in engines}
        for turn in range(5):
            some = ids[turn * keys :][:keys] or ids[:keys]
            for name, engine in engines.items():
                bucket.reset(DELAY)
                start = time.perf_counter()
                assert engine(some) == len(some)
                runs[name].append((time.perf_counter() - start, bucket.served()[0]))
        medians = [[*map(statistics.median, zip(*it, strict=True))] for it in runs.values()]
        cells = " | ".join(f"{1000 * took:,.0f} ({requests:,})" for took, requests in medians)
        print(f"| {keys:,} | {cells} | {medians[-1][0] / medians[0][0]:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=4_000_000)
    count = parser.parse_args().records
    with tempfile.TemporaryDirectory() as scratch:
        bucket = Bucket(root := Path(scratch))
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(
            AWS_ENDPOINT_URL=bucket.endpoint,
            AWS_ACCESS_KEY_ID="dummy",
            AWS_SECRET_ACCESS_KEY="dummy",
            AWS_REGION="us-east-1",
            AWS_EC2_METADATA_DISABLED="true",
        )
        print(
            "| Rows | Table, MB | Keys | Requests | MB read | Of the table |\n" + "|--:" * 6 + "|"
        )
        ids = costs(bucket, root, count, [1, 30, 1_000_000])
        costs(bucket, root, 10 * count, [1, 30])
        engines: dict[str, Callable[[list[int]], int]] = {"hidx": partial(from_hidx, str(count))}
        if importlib.util.find_spec("lance"):
            import lance

            lance.write_dataset(rows(count), root / "lance").create_scalar_index("id", "BTREE")
            engines["Lance"] = from_lance
        race(bucket, engines, ids)


if __name__ == "__main__":
    main()
