import shutil
from pathlib import Path

import pytest

import hidx
from hidx import _workers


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
