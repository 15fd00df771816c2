import shutil
from pathlib import Path

import pyarrow as pa
import pytest

import hidx
from hidx._spark import workers as _workers
from hidx._store import urls as _urls


@pytest.fixture(autouse=True)
def no_readers(monkeypatch):
    monkeypatch.setattr(_workers, "readers", {})


def test_the_kept_readers_stay_within_the_limit_on_maps(path, tmp_path):
    keys = [str(n) for n in range(40_000)]
    with hidx.Builder(path, shards=4096, threads=1) as builder:
        builder.update(zip(keys, keys, strict=True))
    for n in range(9):
        (link := tmp_path / str(n)).symlink_to(path)
        assert all(_workers.fresh_reader(str(link)).get_many(keys))
        assert Path("/proc/self/maps").read_text().count(str(path)) < 65_530 // 2


def test_a_reader_is_kept_while_its_index_is_there(path):
    hidx.Builder(path, shards=2).finish()
    assert _workers.fresh_reader(str(path)) is _workers.fresh_reader(str(path))
    shutil.rmtree(path)
    with pytest.raises(FileNotFoundError):
        _workers.fresh_reader(str(path))
    assert not _workers.readers


def test_a_pin_outlasts_a_repointed_link(tmp_path):
    for name in ("old", "new"):
        with hidx.Builder(tmp_path / name, shards=2) as builder:
            builder.insert("key", name)
    (link := tmp_path / "current").symlink_to("old")
    pin = _workers.Pin.of(str(link), lambda head, _: lambda: head)
    link.unlink()
    link.symlink_to("new")
    assert pin.open().get("key") == b"old"


@pytest.mark.parametrize("limit", ["1G", "1"])
def test_gathered_and_grouped_keys_get_their_own_values(url, fs, monkeypatch, limit):
    monkeypatch.setenv("HIDX_CACHE_SIZE", limit)
    monkeypatch.setattr(_workers, "_FOR_A_PASS", (900, 1 << 20))
    monkeypatch.setattr(_workers, "_FOR_GROUPING", (900, 1 << 20))
    values = {n: b"a value that repeats itself, %d" % n for n in range(0, 6000, 2)}
    with hidx.Builder(url, shards=3, compress=True, filesystem=fs) as builder:
        builder.insert_many(pa.array(values), pa.array(values.values()))
    assert hidx.Reader(url, filesystem=fs).stats()["dictionary_bytes"]
    pin = _workers.Pin.of(_urls.locate(url, fs), lambda head, _: lambda: head)
    batches = [[*range(n, n + 400), None] for n in range(0, 2000, 400)] + [[]]
    found = _workers.find(pin, False, (pa.array(keys, pa.int64()) for keys in batches))
    assert [it.to_pylist() for it in found] == [[*map(values.get, keys)] for keys in batches]
