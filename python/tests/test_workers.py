"""What Spark's workers do, without the cost of a cluster."""

import gc
import shutil
from pathlib import Path

import fsspec
import pyarrow as pa
import pytest
from pyspark.sql import functions as sf

import hidx
from hidx.spark import value_of


@pytest.fixture
def task(monkeypatch):
    """Gives what a worker would run for a lookup, as a function of batches of keys."""
    monkeypatch.setattr(sf, "arrow_udf", lambda function, _: lambda _: function)

    def task(path, kind=None, **options):
        find = value_of(path, "key", **options)
        return lambda *batches: [it.to_pylist() for it in find(pa.array(b, kind) for b in batches)]

    return task


def maps(path):
    gc.collect()
    return Path("/proc/self/maps").read_text().count(str(path))


def test_the_kept_readers_stay_within_the_limit_on_maps(task, path, tmp_path):
    keys = [str(n) for n in range(40_000)]
    with hidx.Builder(path, shards=4096, threads=1) as builder:
        builder.update(zip(keys, keys, strict=True))
    for n in range(9):
        (link := tmp_path / str(n)).symlink_to(path)
        assert all(task(link, follow=True)(keys)[0])
        assert 4000 < maps(path) < 65_530 // 2


def test_a_reader_is_kept_while_its_index_is_there(task, path):
    with hidx.Builder(path, shards=2) as builder:
        builder.insert("key", "value")
    find = task(path, follow=True)
    assert find(["key"]) == [[b"value"]] and maps(path)
    shutil.rmtree(path)
    with pytest.raises(FileNotFoundError):
        find(["key"])
    assert not maps(path)


def test_a_lookup_outlasts_a_repointed_link(task, tmp_path):
    for name in ("old", "new"):
        with hidx.Builder(tmp_path / name, shards=2) as builder:
            builder.insert("key", name)
    (link := tmp_path / "current").symlink_to("old")
    find = task(link)
    link.unlink()
    link.symlink_to("new")
    assert find(["key"]) == [[b"old"]]


@pytest.mark.parametrize("limit", ["1G", "1"])
def test_gathered_and_grouped_keys_get_their_own_values(task, url, fs, monkeypatch, limit):
    monkeypatch.setenv("HIDX_CACHE_SIZE", limit)
    values = {n: b"a value that repeats itself, %d" % n for n in range(0, 6000, 2)}
    with hidx.Builder(url, shards=3, compress=True, filesystem=fs) as builder:
        builder.insert_many(pa.array(values), pa.array(values.values()))
    assert hidx.Reader(url, filesystem=fs).stats()["dictionary_bytes"]
    # More than are gathered at once for grouping.
    batches = [[*range(n, n + 4000), None] for n in range(0, 3000, 100)] + [[]]
    found = task(url, pa.int64(), filesystem=fs)(*batches)
    assert found == [[*map(values.get, keys)] for keys in batches]


def test_a_kept_reader_serves_neither_another_filesystem_nor_another_version(task, path):
    memory = fsspec.filesystem("memory")
    for value, filesystem in ((b"old", None), (b"new", None), (b"other", memory)):
        with hidx.Builder(path, filesystem=filesystem) as builder:
            builder.insert("key", value)
        for follow in (False, True):
            assert task(path, follow=follow, filesystem=filesystem)(["key"]) == [[value]]
