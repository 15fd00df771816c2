"""What Spark's workers do, without the cost of a cluster."""

import shutil
from pathlib import Path

import fsspec
import pyarrow as pa
import pytest

import hidx
from hidx._spark import workers
from hidx._store import locate


@pytest.fixture(autouse=True)
def no_readers(monkeypatch):
    monkeypatch.setattr(workers, "readers", {})
    monkeypatch.setattr(workers, "carry", lambda value, _: lambda: value)


def test_the_kept_readers_stay_within_the_limit_on_maps(path, tmp_path):
    keys = [str(n) for n in range(40_000)]
    with hidx.Builder(path, shards=4096, threads=1) as builder:
        builder.update(zip(keys, keys, strict=True))
    for n in range(9):
        (link := tmp_path / str(n)).symlink_to(path)
        assert all(workers.Pin.of(locate(link), follow=True).kept_open().get_many(keys))
        assert Path("/proc/self/maps").read_text().count(str(path)) < 65_530 // 2


def test_a_reader_is_kept_while_its_index_is_there(path):
    hidx.Builder(path, shards=2).finish()
    pin = workers.Pin.of(locate(path), follow=True)
    assert pin.kept_open() is pin.kept_open()
    shutil.rmtree(path)
    with pytest.raises(FileNotFoundError):
        pin.kept_open()
    assert not workers.readers


def test_a_pin_outlasts_a_repointed_link(tmp_path):
    for name in ("old", "new"):
        with hidx.Builder(tmp_path / name, shards=2) as builder:
            builder.insert("key", name)
    (link := tmp_path / "current").symlink_to("old")
    pin = workers.Pin.of(locate(link))
    link.unlink()
    link.symlink_to("new")
    assert pin.open().get("key") == b"old"


@pytest.mark.parametrize("limit", ["1G", "1"])
def test_gathered_and_grouped_keys_get_their_own_values(url, fs, monkeypatch, limit):
    monkeypatch.setenv("HIDX_CACHE_SIZE", limit)
    values = {n: b"a value that repeats itself, %d" % n for n in range(0, 6000, 2)}
    with hidx.Builder(url, shards=3, compress=True, filesystem=fs) as builder:
        builder.insert_many(pa.array(values), pa.array(values.values()))
    assert hidx.Reader(url, filesystem=fs).stats()["dictionary_bytes"]
    pin = workers.Pin.of(locate(url, fs))
    # More than are gathered at once for grouping.
    batches = [[*range(n, n + 4000), None] for n in range(0, 3000, 100)] + [[]]
    found = workers.find(pin, False, (pa.array(keys, pa.int64()) for keys in batches))
    assert [it.to_pylist() for it in found] == [[*map(values.get, keys)] for keys in batches]


def test_a_kept_reader_serves_neither_another_filesystem_nor_another_version(path):
    memory = fsspec.filesystem("memory")
    for value, filesystem in ((b"old", None), (b"new", None), (b"other", memory)):
        with hidx.Builder(path, filesystem=filesystem) as builder:
            builder.insert("key", value)
        for follow in (False, True):
            pin = workers.Pin.of(locate(path, filesystem), follow=follow)
            assert pin.kept_open()["key"] == value and len(workers.readers) == 1
