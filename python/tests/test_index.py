import array
import ctypes
import errno
import os
import pickle
import resource
import shelve
from collections.abc import MutableMapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import hidx


def test_is_a_mutable_mapping(path):
    with hidx.Index(path) as index:
        assert isinstance(index, MutableMapping)
        assert (index.setdefault("a", "1"), index.setdefault("a", None)) == (b"1", b"1")
        assert (index.pop("a"), index.pop("a", default=7)) == (b"1", 7)
        for call in (index.popitem, lambda: index.pop("a")):
            with pytest.raises(KeyError):
                call()
        with pytest.raises(TypeError):
            index.setdefault("a", None)


@pytest.mark.parametrize("view", ["keys", "items", "values"])
@pytest.mark.parametrize("how", ["del", "rollback"])
def test_a_loop_passes_over_keys_that_have_gone(path, view, how):
    with hidx.Index(path) as index:
        index.update(a="a", b="b")
        index.commit()
        index.update(c="c")
        seen = []
        for item in getattr(index, view)():
            seen.append(item[0] if view == "items" else item)
            index.rollback() if how == "rollback" else index.pop("c", None)
        assert seen == [b"a", b"b"]


def test_popitem_takes_the_oldest(path):
    with hidx.Index(path) as index:
        keys = [b"%d" % n for n in range(20_000)]
        index.update(zip(keys, keys, strict=True))
        assert [index.popitem() for _ in keys] == list(zip(keys, keys, strict=True))
        for burst in (1, 2000):  # As a queue.
            for start in range(0, 10_000, burst):
                index.update(dict.fromkeys(keys[start : start + burst], ""))
                assert [index.popitem()[0] for _ in range(burst)] == keys[start : start + burst]


def test_buffers_of_plain_data(path):
    grid = np.arange(6, dtype="<f4").reshape(2, 3)
    plain = [grid, grid.T, grid[:, 1], grid[:0], grid * 1j, array.array("i", [1, 2])]
    plain.append(np.zeros(2, [("Ozone", "i2"), ("name", "U2")]))
    pointers = [np.array([b"a"], object), np.zeros(1, [("a", "O")]), (ctypes.c_char_p * 1)()]
    pointers += [memoryview(pointers[0]), ctypes.pointer(ctypes.c_int())]
    ambiguous = [np.int64(5), np.float64(1), np.True_, np.array(5), np.array(["a"])]
    ambiguous += [np.datetime64("2020"), np.array(["2020"], "M8[D]")]
    with hidx.Index(path) as index:
        for value in plain:
            index[value] = value
            assert index[value.tobytes()] == value.tobytes()
        index[np.str_("s")] = np.bytes_(b"b")
        assert index["s"] == b"b"
        for bad in pointers + ambiguous:
            with pytest.raises(TypeError, match="bytes or str"):
                index["a"] = bad


def test_paths_of_bytes(tmp_path):
    class Entry:
        def __fspath__(self):
            return live

    live, frozen, shards = (bytes(tmp_path) + b"/\xff" + name for name in (b"l", b"f", b"s"))
    with hidx.Index(Entry()) as index:
        index["a"] = "1"
        index.freeze(frozen)
    assert pickle.loads(pickle.dumps(hidx.Reader(live))) == hidx.Reader(frozen) == {b"a": b"1"}
    assert os.fsencode(index.path) == live
    hidx.Builder(frozen).finish()
    plan = hidx.ShardPlan(1)
    plan.publish(shards, [hidx.ShardBuilder(shards, plan, 0).finish()])
    assert hidx.verify(shards) == hidx.verify(frozen) == hidx.open(frozen).keys() == []


def test_a_value_that_does_not_fit_in_memory(path, in_child):
    with hidx.Index(path) as index:
        index["big"] = bytes(80 << 20)

    def child():
        reader = hidx.Reader(path)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (8 << 20),) * 2)
        for call in (reader.get, lambda key: reader.get_many([key]), lambda _: [*reader.items()]):
            with pytest.raises(MemoryError):
                call("big")

    in_child(child)


def test_a_commit_to_a_file_that_was_replaced_fails(path, tmp_path):
    index = hidx.Index(path)
    hidx.Index(tmp_path / "other").close()
    os.replace(tmp_path / "other", path)
    index["a"] = "1"
    for call in (index.commit, index.close):
        with pytest.raises(hidx.Error, match="replaced"):
            call()
    assert index == {b"a": b"1"}
    index.close()


def test_one_seed_does_not_crowd_a_copy(path, tmp_path):
    # With one hash, the frozen file's order would fill one end of the live table first.
    with hidx.Builder(tmp_path / "frozen", seed=42) as builder:
        builder.insert("a", "")
    hidx.Index(path, seed=42).close()
    seed = slice(16, 24)
    assert path.read_bytes()[seed] != (tmp_path / "frozen").read_bytes()[seed]


def test_key_and_value_types(path):
    with hidx.Index(path) as index:
        index["é"] = "ü"
        index[bytearray(b"a")] = memoryview(b"1-2-3")[::2]
        assert dict(index) == {"é".encode(): "ü".encode(), b"a": b"123"}
        for bad in (3, None, [97]):
            with pytest.raises(TypeError, match="bytes or str"):
                index[bad] = b""
            with pytest.raises(TypeError, match="bytes or str"):
                index[b"a"] = bad
        with pytest.raises(UnicodeEncodeError):
            index["\ud800"] = b""
        with pytest.raises(ValueError, match="key"):
            index[bytes(2**20 + 1)] = b""
        with pytest.raises(KeyError, match="absent"):
            del index["absent"]
        assert len(index) == 2


def test_with_block_and_collection_keep_changes(path):
    with pytest.raises(ZeroDivisionError), hidx.Index(path) as index:
        index["a"] = "1"
        raise ZeroDivisionError
    with pytest.raises(ValueError, match="closed"):
        index["a"]
    index.close()
    hidx.Index(path)["b"] = "2"
    assert hidx.Reader(path) == {b"a": b"1", b"b": b"2"}


def test_an_idle_writer_finishes_its_rebuild(path):
    with hidx.Index(path, sync=False) as index:
        while not index.needs_maintenance:
            index[str(len(index))] = bytes(50_000)
            index.commit()
            assert len(index) < 1000
        slots = index.stats()["slots"]
        assert len(list(path.parent.iterdir())) == 2
        index["pending"] = "committed too"
        index.maintain()
        assert not index.needs_maintenance and index.stats()["slots"] > slots
        assert list(path.parent.iterdir()) == [path] and "pending" in hidx.Reader(path)


def test_compact_and_freeze(path, tmp_path, records):
    with hidx.Index(path, capacity=10, seed=1) as index:
        index.update(dict.fromkeys(records, "old"))
        index.commit()
        index.update(records)
        index.compact()
        assert index.stats()["garbage_bytes"] == 0
        assert index.freeze(tmp_path / "frozen")["keys"] == len(records)
    assert hidx.Reader(tmp_path / "frozen") == records
    with pytest.raises(hidx.FrozenError):
        hidx.Index(tmp_path / "frozen")


def test_backs_a_shelf(path):
    with shelve.Shelf(hidx.Index(path)) as shelf:
        shelf["a"] = {1: [2]}
        shelf.sync()
        assert dict(shelve.Shelf(hidx.Reader(path))) == {"a": {1: [2]}}


def test_open_errors(path):
    with pytest.raises(FileNotFoundError) as raised:
        hidx.Index(path, create=False)
    assert (raised.value.errno, raised.value.filename) == (errno.ENOENT, str(path))
    with hidx.Index(path) as index:
        with pytest.raises(hidx.LockedError):
            hidx.Index(path)
        with pytest.raises(TypeError):
            pickle.dumps(index)
    path.write_text("not an index")
    with pytest.raises(hidx.FormatError):
        hidx.Index(path)
    assert path.read_text() == "not an index"


def test_threads_share_it(path):
    def work(thread):
        for i in range(200):
            index[f"{thread} {i}"] = str(i)
            index.commit()
            assert index.get_many([f"{thread} {i}"]) == [b"%d" % i]

    with hidx.Index(path, sync=False) as index, ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert len(hidx.Reader(path)) == 800


def test_a_forked_child_cannot_write(path, in_child):
    index = hidx.Index(path)
    index["pending"] = "1"
    before = path.read_bytes()

    def child():
        nonlocal index
        for use in (index.commit, index.compact, index.clear, lambda i=index: i.update(a="b")):
            with pytest.raises(hidx.Error, match="parent process"):
                use()
        index.close()
        index = use = None

    in_child(child)
    assert path.read_bytes() == before
    with pytest.raises(hidx.LockedError):
        hidx.Index(path)
    index.close()
    assert hidx.Reader(path) == {b"pending": b"1"}


def test_a_living_child_does_not_keep_the_lock(path):
    index = hidx.Index(path)
    wait, release = os.pipe()
    if (pid := os.fork()) == 0:
        os.read(wait, 1)
        os._exit(0)
    try:
        index.close()
        with hidx.Index(path) as index:
            assert len(index) == 0
    finally:
        os.write(release, b".")
        os.waitpid(pid, 0)
