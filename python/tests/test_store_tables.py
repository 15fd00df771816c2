import os
import pickle

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from s3 import Fault
from stored import SHARD_GET, flipped, names

import hidx

USERS = pl.DataFrame(
    {
        "id": [n % 250 for n in range(300)],
        "part": "a",
        "name": [None if n % 7 == 0 else f"user {n}" for n in range(300)],
        "plan": pl.Series(["free", "pro"] * 150, dtype=pl.Enum(["pro", "free", "unused"])),
    }
)
EVENTS = {"user": [None if n % 11 == 0 else n * 37 % 300 for n in range(100)], "part": ["a"] * 100}


@pytest.mark.parametrize(("shards", "limit"), [(None, "1G"), (3, "1G"), (3, "1")])
@pytest.mark.parametrize("policy", ["first", "all"])
def test_a_table_at_a_url_is_like_a_local_one(url, fs, path, shards, limit, policy, monkeypatch):
    monkeypatch.setenv("HIDX_CACHE_SIZE", limit)
    options = {"key": ["id", "part"], "shards": shards, "on_duplicate": policy, "seed": 1}
    hidx.write_table(USERS, path, **options)
    hidx.write_table(USERS, url, filesystem=fs, **options)
    local, on = hidx.Table(path), ["user", "part"]
    remote = pickle.loads(pickle.dumps(hidx.Table(url, filesystem=fs)))
    for ask in (
        lambda it: (len(it), it.schema, it.key, it.get_all((3, "a")), (999, "a") in it),
        lambda it: it.join(pa.table(EVENTS), on, "inner").to_pylist(),
        lambda it: it.join(pa.table(EVENTS).to_reader(60), on, "anti").read_all(),
        lambda it: it.join(pl.LazyFrame(EVENTS), on).collect().rows(),
        lambda it: it.join(pd.DataFrame(EVENTS).convert_dtypes(), on).to_csv(),
        lambda it: it.join(pl.DataFrame(EVENTS).clear(), on).schema,
        lambda it: it.scan().read_all().to_pylist(),
    ):
        assert ask(remote) == ask(local)
    assert repr(remote) == f"hidx.Table({url!r})"
    with pytest.raises(TypeError, match="cast"), pytest.warns(RuntimeWarning, match="order"):
        remote.join(pl.DataFrame(EVENTS), ["part", "part"])


def test_downloads_faults_and_generations(url, fs, server, cache):
    def publish(value):
        data = pa.table({"id": range(2000), "value": [value] * 2000})
        hidx.write_table(data, url, key="id", shards=2, filesystem=fs)

    publish("old")
    table, ids = hidx.Table(url, filesystem=fs), pa.table({"id": range(2000)})
    assert table.schema and not server.seen(SHARD_GET)
    assert table[1]["value"] == "old" and len(server.seen(SHARD_GET)) == 1
    (copy,) = cache.iterdir()
    data = copy.read_bytes()
    copy.unlink()
    copy.write_bytes(flipped(data, 5000))
    table = hidx.Table(url, filesystem=fs)
    publish("new")
    server.faults.append(Fault(SHARD_GET, 403))
    with pytest.raises(PermissionError):
        table.join(ids)
    server.faults.clear()
    assert set(table.join(ids)["value"].to_pylist()) == {"old"}
    assert table.refresh() and table[1]["value"] == "new" and len(names(url, fs)) == 7


def test_a_local_table_keeps_a_day_of_generations_unless_told(path):
    rules = [{}] * 4 + [{"keep": 2, "keep_for": 0}, {}, {"keep": 0}]
    for rule, generations in zip(rules, (1, 2, 3, 4, 3, 3, 1), strict=True):
        hidx.write_table(pa.table({"id": [1]}), path, key="id", shards=1, **rule)
        assert len(os.listdir(path)) == 1 + 2 * generations
